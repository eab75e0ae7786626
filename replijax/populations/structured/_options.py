"""The fields that a lattice and a network share."""

import dataclasses
import functools
from typing import Any, NamedTuple

from replijax._core import user_code
from replijax._core.errors import InputError
from replijax._core.parameters import parameter, specs_of
from replijax.populations.structured.rules.base import Rule
from replijax.populations.structured.rules.names import DEFAULT_RULE, RULES, RuleLike, as_rule


class Options(NamedTuple):
    """How individuals play and update."""

    rule: RuleLike = DEFAULT_RULE
    schedule: str = "synchronous"
    interaction: str | None = None
    accounting: str = "sum"
    self_interaction: bool = False

    @property
    def update_rule(self) -> Rule:
        """The object that `rule` is, names, or is the function of."""
        return as_rule(self.rule)


DEFAULTS = Options()


@functools.cache
def fields_of(cls: type) -> frozenset[str]:
    """The options that a class of lattice or network has as fields.

    A subclass may declare one again to change its default. But if the option could not have that
    default, the subclass uses the name for a parameter of its own.
    """
    built_in = specs_of(user_code.built_in_base(cls))
    names = set()
    for name in Options._fields:
        declared = specs_of(cls)[name]
        if declared.kind in ("float", "int", "array", "tuple"):
            continue
        try:
            if declared.default is not dataclasses.MISSING:
                built_in[name].check(declared.default)
        except InputError:
            continue
        names.add(name)
    return frozenset(names)


def update_rule() -> Any:
    """The field `rule`."""
    about = {
        "kind": "function",
        "choices": tuple(RULES),
        "doc": "how a node picks its next strategy",
    }
    return dataclasses.field(default=DEFAULTS.rule, metadata=about)


def update_schedule() -> Any:
    """The field `schedule`."""
    return parameter(
        DEFAULTS.schedule, choices=("synchronous", "sequential"), doc="who updates when"
    )


def interaction_kind() -> Any:
    """The field `interaction`."""
    doc = "who plays together; by default groups, if the game has them"
    return parameter(DEFAULTS.interaction, choices=("groups", "pairs"), doc=doc)


def payoff_accounting() -> Any:
    """The field `accounting`."""
    return parameter(DEFAULTS.accounting, choices=("sum", "mean"), doc="of an individual's games")


def playing_oneself() -> Any:
    """The field `self_interaction`."""
    return parameter(DEFAULTS.self_interaction, doc="whether each also plays a pair against itself")
