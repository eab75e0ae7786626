"""What the deterministic, well-mixed populations have in common."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from replijax._core import checks, compositions
from replijax._core.backend import Form, as_float
from replijax.populations.base import Population, Stepper

Map = Callable[[Array], Array]


class DeterministicPopulation(Population):
    """A population whose state is its frequencies."""

    neutral_eigenvalue: ClassVar[int]  # of a direction in which nothing moves
    oscillation_onset: ClassVar[str]  # the bifurcation at which a complex pair turns unstable

    def __post_init__(self) -> None:
        super().__post_init__()
        compositions.check_table_size(self.game.group_size, len(self.strategies))

    def step(self, frequencies: ArrayLike) -> Array:
        """The frequencies one step later, in the dtype of these. Pure JAX."""
        state = self.as_state(frequencies)
        return self.stepper(state.dtype)(state)

    def as_state(self, frequencies: ArrayLike) -> Array:
        """Frequencies as a JAX array, checked as far as tracing allows."""
        if not checks.is_traced(frequencies):
            frequencies = checks.in_order(frequencies, self.strategies)
            # The sum is free, so that finite differences may step off the simplex.
            checks.real_array("frequencies", frequencies)
        state = as_float(frequencies)
        checks.one_per_strategy("frequencies", state.shape, self.strategies)
        return state

    def stepper(self, dtype: Any) -> Map:
        """`step` with its table built once, for use in a loop."""
        raise NotImplementedError

    def relaxer(self, dtype: Any) -> Map:
        """A smooth map that has the attractors and basins of the dynamics."""
        return self.stepper(dtype)

    def drifter(self, dtype: Any) -> Map:
        """The rate of change, which is zero at a fixed point."""
        raise NotImplementedError

    def fastest_rate(self, dtype: Any) -> Array:
        """The scale of the drift, against which a rate counts as small."""
        return jnp.ones((), dtype)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Above zero for each eigenvalue whose direction repels."""
        raise NotImplementedError

    def timed_stepper(self, key: Array, dtype: Any, form: Form) -> Stepper:
        """A step depends on neither key nor time. The state may hold one start a row."""
        step = self.stepper(dtype)
        return lambda time, state: (step if state.ndim == 1 else jax.vmap(step))(state)

    @property
    def step_cost(self) -> int:
        """A few nanoseconds for each entry of the table."""
        return 1000 + 5 * self.mates().size
