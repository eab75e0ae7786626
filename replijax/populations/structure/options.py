"""The fields that a lattice and a network share."""

import dataclasses
from typing import Any

from replijax._core.parameters import parameter
from replijax.populations.structure import rules


def update_rule() -> Any:
    """The field `rule`."""
    about = {"kind": "function", "choices": rules.RULES, "doc": "whom an individual copies"}
    return dataclasses.field(default="proportional", metadata=about)


def update_schedule() -> Any:
    """The field `schedule`."""
    return parameter("synchronous", choices=("synchronous", "sequential"), doc="who updates when")


def interaction_kind() -> Any:
    """The field `interaction`."""
    doc = "who plays together; by default groups, if the game has them"
    return parameter(None, choices=("groups", "pairs"), doc=doc)


def payoff_accounting() -> Any:
    """The field `accounting`."""
    return parameter("sum", choices=("sum", "mean"), doc="of an individual's games")


def playing_oneself() -> Any:
    """The field `self_interaction`."""
    return parameter(False, doc="whether each also plays a pair against itself")
