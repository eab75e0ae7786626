"""The option `--rule`, which decides which parameters of a rule are options too."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

from replijax._core.errors import InputError
from replijax._core.parameters import check_dataclass, label_of, specs_of
from replijax.cli.options.classes import ClassFinder
from replijax.cli.options.parser import Parser
from replijax.populations import Rule
from replijax.populations.structured import _options
from replijax.populations.structured._base import Structured
from replijax.populations.structured.rules.names import as_rule


def chosen_class(
    prog: str, arguments: Sequence[str], population: Any, game: type, finder: ClassFinder
) -> type | None:
    """The class of the first rule on the command line that has parameters, if any has."""
    if not issubclass(population, Structured) or "rule" not in _options.fields_of(
        cast(type, population)
    ):
        return None
    chooser = Parser(prog=prog, add_help=False)
    # A game's parameter of that name keeps the plain flag.
    flags = ["--population.rule", *([] if "rule" in specs_of(game) else ["--rule"])]
    chooser.add_argument(*flags, dest="rules", nargs="+")
    words = chooser.read(arguments, partly=True).rules
    given = [finder.function("--rule", it) for it in words or ()]
    for rule in given or [specs_of(cast(type, population))["rule"].default]:
        rule = as_rule(rule) if isinstance(rule, str) else rule
        cls = rule if isinstance(rule, type) else type(rule)
        if issubclass(cls, Rule):
            check_dataclass(cls)
            if dataclasses.fields(cls):
                return cls
    return None


def built(found: Any, values: dict[str, object]) -> object:
    """A user's class of rule as an instance. Any other value of an option stays as it is."""
    if not (isinstance(found, type) and issubclass(found, Rule)):
        return found
    required = [
        it.name for it in specs_of(cast(type, found)).values() if it.default is dataclasses.MISSING
    ]
    try:
        return found(**{name: values[name] for name in required if name in values})
    except TypeError:
        raise InputError(
            f"{label_of(found)} has a parameter without a default; give it one"
        ) from None
