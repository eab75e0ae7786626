"""The list of the built-in rules, by the names that `rule=` and `--rule` take."""

import dataclasses
from typing import TypeAlias, cast

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations.structured.rules.aspiration import Aspiration
from replijax.populations.structured.rules.base import Rule
from replijax.populations.structured.rules.best import Best
from replijax.populations.structured.rules.birth_death import BirthDeath
from replijax.populations.structured.rules.death_birth import DeathBirth
from replijax.populations.structured.rules.fermi import Fermi
from replijax.populations.structured.rules.function import FunctionRule, OddsFunction
from replijax.populations.structured.rules.linear import Linear
from replijax.populations.structured.rules.logit import MyopicLogit
from replijax.populations.structured.rules.proportional import Proportional
from replijax.populations.structured.rules.q_learning import QLearning
from replijax.populations.structured.rules.reputation import Reputation

_IMITATING = (Proportional(), DeathBirth(), Fermi(), Linear(), Best(), BirthDeath())
_LEARNING = (Aspiration(), MyopicLogit(), QLearning(), Reputation())
RULES: dict[str, Rule] = {rule._name: rule for rule in (*_IMITATING, *_LEARNING)}
DEFAULT_RULE = "proportional"

RuleLike: TypeAlias = str | Rule | OddsFunction


def as_rule(given: RuleLike) -> Rule:
    """The rule that a population's field `rule` stands for."""
    if isinstance(given, Rule):
        return given
    if isinstance(given, type) and issubclass(given, Rule):
        raise InputError(f"rule takes an instance, not a class; write {given.__name__}()")
    if callable(given):
        return FunctionRule(cast(OddsFunction, given))
    return RULES[checks.choice("rule", given, RULES)]


def as_field(given: RuleLike) -> RuleLike:
    """What a population holds: a rule with parameters as an object, and any other as given."""
    rule = as_rule(given)
    return rule if isinstance(given, str) and dataclasses.fields(rule) else given
