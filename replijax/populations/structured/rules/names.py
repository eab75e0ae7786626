"""The list of the built-in rules, by the names that `rule=` and `--rule` take."""

from replijax.populations.structured.rules.base import Rule
from replijax.populations.structured.rules.best import Best
from replijax.populations.structured.rules.birth_death import BirthDeath
from replijax.populations.structured.rules.death_birth import DeathBirth
from replijax.populations.structured.rules.fermi import Fermi
from replijax.populations.structured.rules.function import FunctionRule, OddsFunction
from replijax.populations.structured.rules.linear import Linear
from replijax.populations.structured.rules.proportional import Proportional

RULES: dict[str, Rule] = {
    "proportional": Proportional(),
    "death_birth": DeathBirth(),
    "fermi": Fermi(),
    "linear": Linear(),
    "best": Best(),
    "birth_death": BirthDeath(),
}
DEFAULT_RULE = "proportional"


def as_rule(given: str | OddsFunction) -> Rule:
    """The rule that a population's checked field `rule` stands for."""
    return FunctionRule(given) if callable(given) else RULES[given]
