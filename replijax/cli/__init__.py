"""The `replijax` command."""

import os
import sys
import warnings
from collections.abc import Sequence

import replijax
from replijax._core import checks
from replijax._core.errors import InputError
from replijax.cli import basins, bifurcate, games, info, plot, reproduce, simulate, sweep
from replijax.cli.parser import Parser

COMMANDS = {
    "sweep": sweep,
    "simulate": simulate,
    "basins": basins,
    "bifurcate": bifurcate,
    "plot": plot,
    "info": info,
    "reproduce": reproduce,
    "games": games,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for bad input, 1 for a system failure, 130 for Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    os.environ.setdefault("MPLBACKEND", "agg")  # pictures go to files, never to a window
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", replijax.ConvergenceWarning)
            warnings.showwarning = _show_warning
            _dispatch(arguments)
    except (InputError, OSError) as error:
        print(f"replijax: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("replijax: interrupted", file=sys.stderr)
        return 130
    return 0


def _dispatch(arguments: list[str]) -> None:
    if arguments and not arguments[0].startswith("-"):
        name = checks.choice("command", arguments[0], COMMANDS)
        command = COMMANDS[name]
        command.run(Parser(prog=f"replijax {name}", description=command.__doc__), arguments[1:])
        return
    summaries = (f"  {name:<11}{str(it.__doc__).splitlines()[0]}" for name, it in COMMANDS.items())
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
