"""`--config FILE`: a command's options in a TOML file, which flags override."""

import re
from collections.abc import Collection, Mapping

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.cli.configs import toml_files
from replijax.storage import paths

OPTION = "--config"
COMMAND = "command"
POSITIONAL = {"plot": "result", "info": "result", "reproduce": "names"}
SWITCHES = ("scan", "list", "draw-only", "distributed", "quiet")  # these take no true or false
_IS_OPTION = re.compile(r"--[^\d.]")


def with_config(arguments: list[str], commands: Collection[str]) -> list[str]:
    """A whole command line, with the options of its config file in place of `--config`."""
    groups = _grouped(arguments)
    configs = [group for group in groups[1:] if _key(group[0]) == _key(OPTION)]
    # For `info`, the option with no file after it asks for one to be printed.
    has_file = configs and (configs[0][1:] or "=" in configs[0][0])
    is_printing = groups[0][:1] == ["info"] and not (has_file and ".toml" in str(configs).lower())
    if not configs or is_printing:
        return arguments
    words = [*configs[0][0].split("=", 1), *configs[0][1:]]
    if len(configs) > 1 or len(words) < 2:
        raise InputError(f"{OPTION} takes one file, as in {OPTION} run.toml")
    path = words[1]
    given = groups[0] + words[2:]  # the command and its positional arguments, if they were typed
    table = toml_files.read(paths.local(path))
    if not table:
        raise InputError(f"{path} is empty; put options into it, or leave out {OPTION}")
    named = table.pop(COMMAND, None)
    if not given and not named:
        raise InputError(f'{path} names no command; add {COMMAND} = "sweep", or type one first')
    command = checks.choice("command", given[0] if given else named, commands)
    if named and checks.choice("command", named, commands) != command:
        raise InputError(f"{path} is for the command {named}, not {command}; run that one")
    # A section such as [sweep] is for one command, so that several can share the model above it.
    sections = {name: table.pop(name) for name in commands if isinstance(table.get(name), dict)}
    table |= sections.get(command, {})
    if not table and not named:
        raise InputError(f"{path} has no options for {command}; add some, or leave out {OPTION}")
    listed = table.pop(POSITIONAL.get(command, ""), [])
    flags = [group for group in groups[1:] if group is not configs[0]]
    merged = []
    for name, value in table.items():
        # A flag takes the place of the entry, so that the axes keep their order.
        overriding = [group for group in flags if _key(group[0]) == _key(name)]
        flags = [group for group in flags if group not in overriding]
        merged += overriding or _as_groups(path, name, value)
    options = [word for group in merged + flags for word in group]
    return [command, *(given[1:] or _words(listed)), *options]


def _grouped(arguments: list[str]) -> list[list[str]]:
    """What comes before any option, and then each option with its values."""
    groups: list[list[str]] = [[]]
    for word in arguments:
        if _IS_OPTION.match(word):
            groups.append([])
        groups[-1].append(word)
    return groups


def _key(option: str) -> str:
    """What all the spellings of one option share."""
    plain = option.partition("=")[0].lower().replace("_", "-").replace(" ", "")
    return plain.removeprefix("--").removeprefix("no-")


def as_arguments(table: Mapping[str, object]) -> list[str]:
    """The options of a flat table as the words of a command line."""
    groups = (it for name, value in table.items() for it in _as_groups("the config", name, value))
    return [word for group in groups for word in group]


def _as_groups(path: str, name: str, value: object) -> list[list[str]]:
    option = f"--{name}"
    if isinstance(value, dict) and name == "survival":
        return [[option, *(f"{strategy}={share}" for strategy, share in value.items())]]
    if isinstance(value, dict):
        raise InputError(
            f"in {path}, [{name}] is no command; move its entries to the top, and put a name "
            'with a dot in quotes, as in "game.r" = 2'
        )
    if isinstance(value, bool) and _key(name) in SWITCHES:
        return [[option]] if value else []
    if isinstance(value, bool):
        return [[f"{option}={str(value).lower()}"]]
    if isinstance(value, list) and checks.has_rows(value):
        if name == "together":
            return [[option, *_words(row)] for row in value]
        return [[option, "; ".join(" ".join(_words(row)) for row in value)]]
    return [[option, *_words(value)]]


def _words(value: object) -> list[str]:
    return [str(it) for it in (value if isinstance(value, list) else [value])]
