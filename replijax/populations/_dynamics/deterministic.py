"""What the analyses of maps and flows ask of a population."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Map, Start
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._solvers.linear.frames import Linearisation
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel
from replijax._solvers.stepping.loop import Tuned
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
    settles_tuned: ClassVar[bool] = False  # whether that kernel also serves the long run
    has_uniform_unit: ClassVar[bool] = False  # whether `rate_unit` is known to suit every state
    neutral_eigenvalue: ClassVar[int]  # of a direction in which nothing moves
    oscillation_onset: ClassVar[str]  # the bifurcation at which a complex pair turns unstable

    @abc.abstractmethod
    def stepper(self, dtype: DTypeLike) -> Map:
        """One step, for use in a loop. It gives NaN where it fails."""

    @abc.abstractmethod
    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The dynamics in log-frequencies, with its tables built once."""

    @abc.abstractmethod
    def log_stepper(self, dtype: DTypeLike) -> Map:
        """One step in log-frequencies."""

    @abc.abstractmethod
    def drifter(self, dtype: DTypeLike) -> Map:
        """The rate of change, which is zero at a fixed point."""

    @abc.abstractmethod
    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The usual size of the drift. It follows the unit of payoff, but no extreme payoff."""

    @abc.abstractmethod
    def growth_rates(self, of_drift: np.ndarray) -> np.ndarray:
        """Above zero for each eigenvalue of the drift's Jacobian whose direction repels."""

    @abc.abstractmethod
    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """What is wrong with the `outcome` of the user's method at `state`, if anything."""

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> Tuned:
        """If `has_tuned_kernel`: the quick way to step a whole block."""
        raise NotImplementedError

    def linearisation(self, dtype: DTypeLike) -> Linearisation | None:
        """For a map: what one step does to small changes."""
        return None

    @property
    def vanishing_depth(self) -> float:
        """The logarithm below which a strategy is as good as gone, though it may not seem to fall.

        In a user's method stand-ins feed each other, which holds a dying strategy near their depth.
        """
        return stand_in_depth(np.float64) + 50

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
        return self.population._mates().size

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        return 1000 + 5 * self.table_size

    def checked_start(self, start: Start) -> np.ndarray:
        """A point of the simplex."""
        return checks.frequencies(start, self.population.strategies)

    def restored(self, leaves: list[np.ndarray]) -> np.ndarray:
        """The logarithms, in float64, from the frequencies and perhaps the saved logarithms."""
        checks.frequency_rows(np.atleast_2d(leaves[0]), self.population.strategies)
        # A result of an earlier release has no logarithms, and an edited one has stale ones.
        if len(leaves) > 1 and np.allclose(np.exp(leaves[1]), leaves[0], rtol=1e-4, atol=1e-37):
            return lg.cast_on_host(leaves[1], float)
        return lg.log_on_host(leaves[0], float)

    def saved(self, state: np.ndarray) -> list[np.ndarray]:
        """The frequencies, then their logarithms, in which minus infinity means absent."""
        return [np.exp(state), np.where(state > 2 * lg.lost(state.dtype), state, -np.inf)]

    def first_state(self, key: Array, start: Array | None) -> Array:
        """The logarithms of the start. They are the state of a run."""
        return lg.log_of(jnp.asarray(start, float))

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """A step depends on neither key nor time. The state may hold one start a row."""
        step = self.log_stepper(dtype)
        return lambda time, state: (step if state.ndim == 1 else jax.vmap(step))(state)

    def frequencies(self, state: Array) -> Array:
        """The frequencies whose logarithms the state holds."""
        return jnp.exp(state)

    def shown(self, state: Array) -> Array:
        """The frequencies."""
        return self.frequencies(state)

    def mean_payoff(self, state: Array) -> Array:
        """That of an infinite, well-mixed population with these frequencies."""
        return (state * self.population.game.expected_payoffs(state)).sum()

    def exercise(self, frequencies: Array) -> Array:
        """The defining method alone."""
        return self.definition(frequencies)

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """The time after these numbers of steps: each takes `dt`, if there is one."""
        return steps * self.population._step_duration


def stand_in_depth(dtype: DTypeLike) -> float:
    """The logarithm of the rarest frequency that a user's method is given, other than 0."""
    return math.log(jnp.finfo(dtype).tiny) * 2 / 3


def shown_to_user(logs: Array) -> tuple[Array, Array, Array]:
    """The frequencies to call a user's method with, their logarithms, and which are stand-ins.

    A method that takes plain frequencies cannot be given 1e-1000. But a strategy that rare has
    the same rate of growth as one at 1e-200, which therefore stands in for it.
    """
    floor = stand_in_depth(logs.dtype)
    held = lax.stop_gradient(logs)
    raised = jnp.maximum(held, floor) + (logs - held)
    return jnp.where(lg.is_present(logs), jnp.exp(raised), 0), raised, logs < floor


def measured_noise(rates: Map, samples: int = 3) -> Map:
    """The rounding error of a user's rates, from their second differences over a tiny distance."""

    def noise(logs: Array) -> Array:
        eps = jnp.finfo(logs.dtype).eps
        ways = np.random.default_rng(0).normal(size=(samples, len(logs))).astype(logs.dtype)
        nudges = 32 * eps * ways * (1 + jnp.minimum(jnp.abs(logs), 1e3))[None]
        nearby = jax.vmap(rates)(logs[None] + jnp.concatenate([nudges, -nudges, 0 * nudges[:1]]))
        bends = jnp.abs(nearby[:samples] + nearby[samples:-1] - 2 * nearby[-1:]).max(axis=0)
        return 2 * bends + 4 * eps * jnp.abs(nearby[-1])

    return noise


def usual_gap(payoffs: Array) -> Array:
    """About how far a table's payoffs spread, if a few extreme ones are left aside."""
    ordered = jnp.sort(lax.stop_gradient(payoffs).ravel())
    gaps = jnp.diff(ordered)
    real = gaps > 16 * jnp.finfo(gaps.dtype).eps * jnp.abs(ordered[1:])
    middle = jnp.sort(jnp.where(real, gaps, jnp.inf))[jnp.maximum(real.sum() - 1, 0) // 2]
    return jnp.where(real.any(), jnp.minimum(middle * real.sum(), gaps.sum()), 0).astype(gaps.dtype)


def without_offset(payoffs: Array) -> Array:
    """Payoffs less their common part, which cancels in the dynamics and would only cost digits.

    That part is the number nearest to zero within their range. Any one entry might be a huge
    penalty, and subtracting it would cost all the others their digits.
    """
    return payoffs - lax.stop_gradient(jnp.clip(0, payoffs.min(), payoffs.max()))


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
