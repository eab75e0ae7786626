"""What the analyses of maps and flows ask of a population."""

import abc
import dataclasses
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Map, Start
from replijax._core.backend import Form
from replijax._core.errors import InputError
from replijax._solvers.stepping import Advance
from replijax.populations._dynamics.base import Dynamics, TimedStep

if TYPE_CHECKING:
    from replijax.populations.deterministic import DeterministicPopulation


@dataclasses.dataclass(frozen=True)
class Deterministic(Dynamics):
    """A population whose state is its frequencies, defined by its method named `method`."""

    population: "DeterministicPopulation"
    method: str

    is_flow: ClassVar[bool]
    has_tuned_kernel: ClassVar[bool] = False
    neutral_eigenvalue: ClassVar[int]  # of a direction in which nothing moves
    oscillation_onset: ClassVar[str]  # the bifurcation at which a complex pair turns unstable

    @abc.abstractmethod
    def stepper(self, dtype: DTypeLike) -> Map:
        """One step, for use in a loop. It gives NaN where it fails."""

    @abc.abstractmethod
    def relaxer(self, dtype: DTypeLike) -> Map:
        """A smooth map that has the attractors and basins of the dynamics."""

    @abc.abstractmethod
    def drifter(self, dtype: DTypeLike) -> Map:
        """The rate of change, which is zero at a fixed point."""

    @abc.abstractmethod
    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """The scale of the drift, against which a rate counts as small."""

    @abc.abstractmethod
    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Above zero for each eigenvalue whose direction repels."""

    @abc.abstractmethod
    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """What is wrong with the `outcome` of the user's method at `state`, if anything."""

    def unrest(self, dtype: DTypeLike) -> Map:
        """How far from rest each strategy is, from 0 to 1, however short the relaxer's steps."""
        return jnp.zeros_like

    def tuned_advance(self, dtype: DTypeLike, form: Form) -> Advance:
        """If `has_tuned_kernel`: many steps of a whole block. A lane that is unsafe gets NaN."""
        raise NotImplementedError

    def definition(self, state: Array) -> Array:
        """What the user's method returns at `state`, which must be one number a strategy."""
        population = self.population
        with user_code.explained(population, self.method):
            # Dividing by the sum spares a user's formula from having to hold off the simplex.
            given = getattr(population, self.method)(state / state.sum())
            outcome = None if given is None else jnp.asarray(given, state.dtype)
        if outcome is None or outcome.shape != state.shape:
            raise InputError(
                f"{self.name} must return one number for each of "
                f"{', '.join(population.strategies)}, so shape {state.shape}; it returned "
                + ("nothing" if outcome is None else f"shape {outcome.shape}")
            )
        return outcome

    @property
    def name(self) -> str:
        """The defining method, as in "Logit.step"."""
        return f"{type(self.population).__name__}.{self.method}"

    @property
    def table_size(self) -> int:
        """The number of payoffs that a step reads."""
        return self.population.mates().size

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        return 1000 + 5 * self.table_size

    def checked_start(self, start: Start) -> np.ndarray:
        """A point of the simplex."""
        return checks.frequencies(start, self.population.strategies)

    def restored(self, leaves: list[np.ndarray]) -> np.ndarray:
        """Frequencies, or one row of them a start."""
        checks.frequency_rows(np.atleast_2d(leaves[0]), self.population.strategies)
        return np.asarray(leaves[0], float)

    def first_state(self, key: Array, start: Array | None) -> Array:
        """The start itself."""
        return jnp.asarray(start, float)

    def timed_stepper(self, key: Array, dtype: DTypeLike, form: Form) -> TimedStep:
        """A step depends on neither key nor time. The state may hold one start a row."""
        step = self.stepper(dtype)
        return lambda time, state: (step if state.ndim == 1 else jax.vmap(step))(state)

    def frequencies(self, state: Array) -> Array:
        """The state itself."""
        return state

    def exercise(self, frequencies: Array) -> Array:
        """The defining method alone."""
        return self.definition(frequencies)

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """The time after these numbers of steps: each takes `dt`, if there is one."""
        return steps * self.population.step_duration


def rounding_slack(dtype: DTypeLike) -> float:
    """How far off the simplex a user's arithmetic may land by rounding alone."""
    return max(checks.SIMPLEX_SLACK, 1000 * float(jnp.finfo(dtype).eps))


def kept_on_simplex(state: Array) -> Array:
    """`state` with its rounding removed, or NaN if it is further off the simplex than that."""
    slack = rounding_slack(state.dtype)
    inside = (state >= -slack).all(axis=0) & (jnp.abs(state.sum(axis=0) - 1) <= slack)
    state = jnp.where(state < 0, 0, state)
    return jnp.where(inside[None], state / state.sum(axis=0, keepdims=True), jnp.nan)


def in_words(numbers: np.ndarray) -> str:
    """A short vector, for an error message."""
    return f"[{', '.join(f'{it:.6g}' for it in numbers)}]"
