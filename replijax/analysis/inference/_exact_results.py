"""The exact results of a birth-death population that `sensitivity` and `optimize` differentiate."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import InputError
from replijax.analysis.stochastic._waiting.conditions import Until
from replijax.analysis.stochastic.fixation_probabilities import DIMS, fixation_probabilities
from replijax.analysis.stochastic.rare_mutation_distribution import rare_mutation_distribution
from replijax.analysis.stochastic.stationary_distribution import stationary_distribution
from replijax.analysis.stochastic.waiting_time import waiting_time
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.phases import Phases
from replijax.run._compute.rare_mutation import pure_states

Of: TypeAlias = str | Callable[..., object] | None
"""One of the four exact analyses, or its name."""

RARE, STATIONARY, FIXATION, WAITING = NAMES = (
    "rare_mutation_distribution",
    "stationary_distribution",
    "fixation_probabilities",
    "waiting_time",
)


@dataclasses.dataclass(frozen=True)
class ExactResult:
    """One of `NAMES`, as a plain array that depends on the population."""

    name: str
    start: Start
    until: Until | None

    @staticmethod
    def checked(population: BirthDeath, of: Of, start: Start, until: Until | None) -> "ExactResult":
        """Read the arguments, and raise as the analysis itself would for this population."""
        default = RARE if until is None else WAITING
        name = checks.choice("result", getattr(of, "__name__", of) or default, NAMES)
        if name != WAITING and (start is not None or until is not None):
            raise InputError(f"{name} takes no start and no until; leave them out")
        result = ExactResult(name, start, until)
        if not np.isfinite(np.asarray(result(population))).all():
            raise InputError(
                "this waiting time is not finite, so it has no derivative; see the status that "
                "waiting_time gives it"
            )
        return result

    def __call__(self, population: BirthDeath) -> Array:
        """Mean frequencies, a matrix of chances, or a time."""
        found: Any
        if self.name == WAITING:
            found = waiting_time(population, self.start, self.until, method="exact").time
        elif self.name == STATIONARY:
            found = stationary_distribution(population).frequency
        elif self.name == FIXATION:
            found = fixation_probabilities(population)
        else:
            shares: Any = rare_mutation_distribution(population)
            found = jnp.ravel(getattr(shares, "values", shares)) @ pure_states(population)
        return jnp.asarray(getattr(found, "values", found))

    def axes(self, population: BirthDeath) -> dict[str, list[str]]:
        """The labels of that array."""
        if self.name == FIXATION:
            return dict.fromkeys(DIMS, Phases(population._coordinates).names.tolist())
        return {} if self.name == WAITING else {"strategy": list(population.strategies)}

    def shown(self, population: BirthDeath) -> Any:
        """The array as an objective takes it: with roles, frequencies are a dict by role."""
        found = self(population)
        return population._coordinates.state(found) if self.name in (RARE, STATIONARY) else found

    def ignores(self, population: BirthDeath, parameter: str) -> bool:
        """Whether this is the one rate of mutation, in a result that does not depend on it."""
        return self.name in (RARE, FIXATION) and population._full_name(parameter) == "population.nu"


def refuse_for_deterministic(of: Of, until: Until | None) -> None:
    """Refuse these arguments beside a map or a flow."""
    if of is not None or until is not None:
        raise InputError("of and until are for a Moran or PairwiseComparison; leave them out")
