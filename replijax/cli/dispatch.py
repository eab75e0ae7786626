"""The table of commands, and running one of them with its errors and warnings on one line each."""

import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Iterator

import replijax
from replijax._core import checks
from replijax._core.errors import ConvergenceWarning, InputError
from replijax.cli.configs.reading import with_config
from replijax.cli.options.parser import Parser
from replijax.cli.shared_flags import with_owners

# Each is a module in commands/ with a function `run`, and is imported only if it is asked for.
COMMANDS = {
    "sweep": "Compute a phase diagram over any parameters.",
    "simulate": "Run one population and draw or save its trajectory.",
    "threshold": "Find where a strategy survives in half of the runs.",
    "waiting-time": "Compute the mean number of steps until a condition holds.",
    "basins": "Find the attractors and the share of starts that each one draws.",
    "bifurcate": "Follow a fixed point along a parameter and locate its bifurcations.",
    "plot": "Draw a saved or unfinished result.",
    "info": "Describe a saved or unfinished result.",
    "reproduce": "Reproduce the paper's figures, videos and claims.",
    "games": "List the built-in games.",
    "doctor": "Check each kernel on a GPU or TPU against the CPU, and print the rates.",
}


def run(arguments: list[str]) -> int:
    """Run the command that the first argument names, and give the exit code."""
    os.environ.setdefault("MPLBACKEND", "agg")  # pictures go to files, never to a window
    try:
        with _escaping_unprintable():
            arguments = with_config(with_owners(arguments), COMMANDS)
            if arguments and not arguments[0].startswith("-"):
                _run_command(checks.choice("command", arguments[0], COMMANDS), arguments[1:])
            else:
                _introduce(arguments)
    except (InputError, OSError) as error:
        print(f"replijax: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


@contextlib.contextmanager
def _escaping_unprintable() -> Iterator[None]:
    """Print a letter that the output's encoding lacks as an escape, as Python does for errors."""
    output = sys.stdout
    if not isinstance(output, io.TextIOWrapper):
        yield
        return
    earlier = output.errors
    output.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        output.reconfigure(errors=earlier)


def _run_command(name: str, arguments: list[str]) -> None:
    command = importlib.import_module(f"replijax.cli.commands.{name.replace('-', '_')}")
    with warnings.catch_warnings():
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.showwarning = _show_warning
        epilog = "--config FILE.toml may hold any of these options, and flags override it."
        command.run(Parser(f"replijax {name}", command.__doc__, epilog=epilog), arguments)


def _introduce(arguments: list[str]) -> None:
    """Print the list of commands, or the version."""
    summaries = (f"  {name:<14}{summary}" for name, summary in COMMANDS.items())
    parser = Parser(
        prog="replijax",
        usage="replijax COMMAND [options]",
        description="\n".join([str(replijax.__doc__), "", "commands:", *summaries]),
        epilog="`replijax COMMAND --help` lists a command's options, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"replijax {replijax.__version__}")
    parser.read(arguments)
    parser.print_help()


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"replijax: warning: {message}", file=sys.stderr)
