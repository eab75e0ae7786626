"""The dynamics of a population that is given by its `step`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax.populations._dynamics.deterministic import (
    Deterministic,
    in_words,
    kept_on_simplex,
    rounding_slack,
)


class MapDynamics(Deterministic):
    """Time passes in whole steps."""

    is_flow = False
    neutral_eigenvalue = 1
    oscillation_onset = "neimark_sacker"

    def stepper(self, dtype: DTypeLike) -> Map:
        """The user's step, which gives NaN if it leaves the simplex."""
        return lambda state: kept_on_simplex(self.definition(state))

    def relaxer(self, dtype: DTypeLike) -> Map:
        """The step itself."""
        return self.stepper(dtype)

    def drifter(self, dtype: DTypeLike) -> Map:
        """The change in one step. It is not guarded, as Newton's method may look outside."""
        return lambda state: self.definition(state) - state

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """No frequency can change by more than 1 in a step."""
        return jnp.ones((), dtype)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """How far each eigenvalue lies outside the unit circle."""
        return np.abs(eigenvalues) - 1

    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """A step must give frequencies."""
        slack = rounding_slack(outcome.dtype)
        if outcome.min() < -slack or abs(outcome.sum() - 1) > slack:
            return (
                f"{self.name} leaves the simplex: from {in_words(state)} it gives "
                f"{in_words(outcome)} (sum {outcome.sum():.9g}). It must return frequencies that "
                "are not negative and sum to 1"
            )
        return None

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            f"{self.name} left the simplex, or a number in it is not finite; it must return "
            "frequencies that are not negative and sum to 1"
        )
