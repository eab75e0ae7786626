"""Flags that are both a command's option and a parameter of a user's game.

Such a parameter is `--game.NAME`. But the first release lacked some of the options, so a command
line that was written for it sets the parameter by its plain flag. The values tell the two apart.
"""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

Fits = Callable[[list[str], set[str]], bool]
"""Whether an option can take these values, on a command line that has these flags."""


def _each_matches(pattern: str, fewest: int = 1) -> Fits:
    return lambda values, _: (
        len(values) >= fewest and all(re.fullmatch(pattern, value) for value in values)
    )


def _one_matches(pattern: str) -> Fits:
    return lambda values, _: len(values) == 1 and bool(re.fullmatch(pattern, values[0]))


def _only_beside(other: str) -> Fits:
    return lambda values, flags: len(values) == 1 and other in flags


def _is_switch(values: list[str], _: set[str]) -> bool:
    return not values


def _names_a_file(values: list[str], _: set[str]) -> bool:
    return bool(values) and Path(values[0]).expanduser().is_file()


def _never(values: list[str], _: set[str]) -> bool:
    return False


_OF_EVERY_COMMAND: dict[str, Fits] = {
    "config": _names_a_file,
    "graph": _never,  # beside a game's `graph`, a network's is `--population.graph`
    "together": _each_matches(r"[^\W\d].*", fewest=2),
}
_OF_RUNS: dict[str, Fits] = {
    "observe": _each_matches(r"(.*=)?(mean[-_]payoff|.*\.py:.*)"),
    "xscale": _one_matches("linear|log"),
    "yscale": _one_matches("linear|log"),
}
_OF_SCANS = ("samples", "max_period", "resolution", "starts", "seed", "threads")
LATER_OPTIONS: dict[str, dict[str, Fits]] = {
    "simulate": _OF_EVERY_COMMAND | _OF_RUNS,
    "sweep": {
        **_OF_EVERY_COMMAND,
        **_OF_RUNS,
        "refine": _one_matches(r"\d+(\.0*)?"),
        "refine_tolerance": _only_beside("refine"),
        "distributed": _is_switch,
        "coordinator": _one_matches(r"(\[.*\]|[^:]+):\d+"),
        "process_count": _only_beside("coordinator"),
        "process_index": _only_beside("coordinator"),
    },
    "basins": _OF_EVERY_COMMAND | {"link_distance": _one_matches(r"[^-:][^:]*")},
    "bifurcate": {
        **_OF_EVERY_COMMAND,
        **dict.fromkeys(_OF_SCANS, _only_beside("scan")),
        "scan": _is_switch,
    },
}
# For these, the same words may be meant for the option or for the parameter.
UNDECIDABLE = {
    "sweep": ("refine", "distributed"),
    "basins": ("link_distance",),
    "bifurcate": ("scan",),
}


def name_in(argument: str) -> str:
    """The name that a flag spells, as in "game.c_punish" for `--game.c-punish=2`; or ""."""
    if not re.match(r"--[^\d.]", argument):
        return ""
    return argument[2:].partition("=")[0].lower().replace("-", "_")


def with_owners(arguments: list[str]) -> list[str]:
    """The command line, with `--game.NAME` for each plain flag that only the game can take."""
    options = LATER_OPTIONS.get(arguments[0], {}) if arguments else {}
    names = [name_in(argument) for argument in arguments]
    unfit = {}
    for index, name in enumerate(names):
        plain = name.removeprefix("no_")
        if plain not in options:
            continue
        if name != plain or not options[plain](_values_at(arguments, index), set(names)):
            unfit[index] = plain
    if not unfit or "game" not in names:
        return arguments
    fields = _fields_of_game(_values_at(arguments, names.index("game")))
    spelt = list(arguments)
    for index, plain in unfit.items():
        if plain in fields:
            prefix = "--" if names[index] == plain else "--no-"
            spelt[index] = f"{prefix}game.{arguments[index][len(prefix) :]}"
    return spelt


def _values_at(arguments: list[str], index: int) -> list[str]:
    """The values of the flag at this index of the command line."""
    attached = arguments[index].split("=", 1)[1:]
    following = itertools.takewhile(lambda word: not name_in(word), arguments[index + 1 :])
    return [*attached, *following]


def _fields_of_game(values: list[str]) -> set[str]:
    """The fields of the class that `--game` names, if it is a user's."""
    if len(values) != 1 or ":" not in values[0]:
        return set()
    # These import JAX, which most command lines need not wait for here.
    from replijax._core.parameters import specs_of
    from replijax.cli.options.classes import ClassFinder

    return {name.lower() for name in specs_of(ClassFinder().find("game", values[0], {}))}
