"""What the analyses of maps and flows ask of a population."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Map, Start
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._solvers.linear.frames import Linearisation
from replijax._solvers.stepping.log_model import LogModel
from replijax._solvers.stepping.loop import TunedKernel
from replijax._solvers.stepping.stepper import LogStepper, Stepper
from replijax.populations._dynamics.base import Dynamics, TimedStep
from replijax.populations._dynamics.stand_ins import stand_in_log
from replijax.populations.base import Population
from replijax.spaces import logs as lg
from replijax.spaces import units
from replijax.spaces.flat import FlatSpace
from replijax.spaces.pullback import step_of_entries, velocity_of_entries
from replijax.spaces.traced import checked_blocks

Result = TypeVar("Result")

# Stand-ins that feed each other hold a dying strategy within about this many e-folds of their own
# logarithm.
STAND_IN_MARGIN = 50
# Saved logarithms belong to the saved frequencies if they agree as well as float32 could hold them.
SAVED_RTOL, SAVED_ATOL = 1e-4, 1e-37


@dataclasses.dataclass(frozen=True)
class Deterministic(Dynamics):
    """A map or a flow, which the population's method named `method` defines."""

    population: Population
    method: str
    space: FlatSpace
    step_duration: float  # the time that one step takes

    is_flow: ClassVar[bool]
    is_built_in: ClassVar[bool] = False  # whether it runs from tables, and calls no user's method
    has_tuned_kernel: ClassVar[bool] = False
    settles_tuned: ClassVar[bool] = False  # whether that kernel also serves the long run
    has_uniform_unit: ClassVar[bool] = False  # whether `rate_unit` is known to suit every state
    neutral_eigenvalue: ClassVar[int]  # of a direction in which nothing moves
    oscillation_onset: ClassVar[str]  # the bifurcation at which a complex pair turns unstable

    @abc.abstractmethod
    def step_function(self, dtype: DTypeLike) -> Map:
        """One whole step on plain frequencies, which can be differentiated. NaN marks a failure."""

    @abc.abstractmethod
    def log_step_function(self, dtype: DTypeLike) -> Map:
        """One whole step in log-frequencies."""

    @abc.abstractmethod
    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The dynamics in log-frequencies, with its tables built once."""

    @abc.abstractmethod
    def log_stepper(self, model: LogModel, tolerance: float) -> LogStepper:
        """The stepper of its `log_model`. A flow's steps have errors within `tolerance`."""

    @abc.abstractmethod
    def plain_stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """The stepper on plain frequencies, for a population that is a block of points."""

    @abc.abstractmethod
    def rate_of_change(self, dtype: DTypeLike) -> Map:
        """A flow's velocity, or the change that a map makes. It is zero at a fixed point."""

    @abc.abstractmethod
    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The usual size of that rate. It follows the unit of payoff, but no extreme payoff."""

    @abc.abstractmethod
    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Above zero for each eigenvalue of that rate's Jacobian whose direction repels."""

    @abc.abstractmethod
    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """What is wrong with the `outcome` of the user's method at `state`, if anything."""

    @property
    def space_in_words(self) -> str:
        """For an error message."""
        return "its space" if self.population._coordinates.by_block else "the simplex"

    def leaving(self, entry: int) -> str:
        """The opening of a complaint about the block that an entry belongs to."""
        chart = self.population._chart
        if not chart.coordinates.by_block:
            return f"{self.name} leaves the simplex"
        block = chart.coordinates.block_of(chart.column_of_entry[entry])
        declared = chart.coordinates.space[block]
        return f"{self.name} leaves its space in the block {block}, which is {declared}"

    def in_words(self, state: np.ndarray) -> str:
        """A state, for an error message."""
        chart = self.population._chart
        return chart.coordinates.in_words(chart.values(state))

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> TunedKernel:
        """If `has_tuned_kernel`: the quickest way to take whole steps of a block."""
        raise NotImplementedError

    def tuned_log_step(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """If `settles_tuned`: a quick step of a block in logarithms, or NaN where it has none."""
        raise NotImplementedError

    def linearisation(self, dtype: DTypeLike) -> Linearisation | None:
        """For a map: what one step does to small changes."""
        return None

    @property
    def vanishing_log(self) -> float:
        """The logarithm below which a strategy counts as gone, though it may not seem to fall."""
        return stand_in_log(np.float64) + STAND_IN_MARGIN

    def definition(self, state: Array) -> Array:
        """What the user's method returns at `state`, which must be one number a strategy."""
        population = self.population
        if population._coordinates.by_block:
            of_entries = velocity_of_entries if self.is_flow else step_of_entries
            return of_entries(population._chart, self._rule, self.space.rescaled(state))
        with user_code.explained(population, self.method):
            # Rescaling spares a user's formula from having to hold outside the space.
            given = getattr(population, self.method)(self.space.rescaled(state))
            outcome = None if given is None else jnp.asarray(given, state.dtype)
        if outcome is None or outcome.shape != state.shape:
            raise InputError(
                f"{self.name} must return one number for each of "
                f"{', '.join(self.space.entries)}, so shape {state.shape}; it returned "
                + ("nothing" if outcome is None else f"shape {outcome.shape}")
            )
        return outcome

    def measured_units(self, guesses: dict[str, Array]) -> dict[str, Array]:
        """The unit of each unbounded interval, from first guesses. Pure JAX."""
        return units.measured(self.population._chart, self._rule, self.is_flow, guesses)

    def _rule(self, state: dict[str, Array]) -> dict[str, Array]:
        """What the user's method returns for a state by block, checked."""
        population = self.population
        dtype = next(iter(state.values())).dtype
        with user_code.explained(population, self.method):
            outcome = getattr(population, self.method)(dict(state))
        return checked_blocks(population._coordinates, outcome, f"{self.name} must return", dtype)

    def in_each_lane(
        self, function: Callable[..., Result], *axes: int | None
    ) -> Callable[..., Result]:
        """`function(dynamics, ...)` of one point, as a function of a block with its lanes last.

        `axes` gives the lanes' axis in each further argument, or None if they share it.
        """

        def in_one(population: Population, *arguments: Array) -> Result:
            duration = getattr(population, "dt", self.step_duration)
            own = dataclasses.replace(self, population=population, step_duration=duration)
            return function(own, *arguments)

        mapped = jax.vmap(in_one, (self.population._lane_axes(), *axes), -1)
        return lambda *arguments: mapped(self.population, *arguments)

    @property
    def name(self) -> str:
        """The defining method, as in "Logit.step"."""
        return f"{type(self.population).__name__}.{self.method}"

    @property
    def table_size(self) -> int:
        """The number of payoffs that a step reads."""
        return self.population._table_size

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.space.size

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        return 1000 + 5 * self.table_size

    def checked_start(self, start: Start) -> np.ndarray:
        """The entries of a point of the space."""
        return self.population._chart.checked(start)

    def restored(self, leaves: list[np.ndarray]) -> np.ndarray:
        """The logarithms, in float64, from the values and perhaps the saved logarithms."""
        values, *logs = leaves
        chart = self.population._chart
        chart.checked_rows(np.atleast_2d(values))
        # A result of an earlier release has no logarithms, and an edited one has stale ones.
        if logs and np.allclose(chart.values(np.exp(logs[0])), values, SAVED_RTOL, SAVED_ATOL):
            return lg.cast_on_host(logs[0], float)
        return lg.log_on_host(chart.entries(values), float)

    def saved(self, state: np.ndarray) -> list[np.ndarray]:
        """The frequencies, then their logarithms, in which minus infinity means absent."""
        return [np.exp(state), np.where(lg.is_present_on_host(state), state, -np.inf)]

    def first_state(self, key: Array, start: Array | None) -> Array:
        """The logarithms of the start. They are the state of a run."""
        return lg.log_of(jnp.asarray(start, float))

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """A step depends on neither key nor time. The state may hold one start a row."""
        step = self.log_step_function(dtype)
        return lambda time, state: (step if state.ndim == 1 else jax.vmap(step))(state)

    def frequencies(self, state: Array) -> Array:
        """The frequencies whose logarithms the state holds."""
        return jnp.exp(state)

    def shown(self, state: Array) -> Array:
        """The frequencies."""
        return self.frequencies(state)

    def mean_payoff(self, state: Array) -> Array:
        """That of an infinite, well-mixed population with these frequencies."""
        return mean_payoff_at(self.population, state)

    def exercise(self, frequencies: Array) -> Array:
        """The defining method alone."""
        return self.definition(frequencies)

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """The time after these numbers of steps: each takes `dt`, if there is one."""
        return steps * self.step_duration

    def without_rounding(self, state: Array) -> Array:
        """`state` put back into the space, or NaN if rounding cannot explain where it is."""
        is_inside = self.space.contains(state, rounding_slack(state.dtype))
        return jnp.where(is_inside[None], self.space.projected(state), jnp.nan)


def mean_payoff_at(population: Population, frequencies: Array) -> Array:
    """The mean payoff at these frequencies. A game between roles has one for each role."""
    if not population._plays_its_game:
        raise InputError(
            f"the state of {type(population).__name__} is not that of a game, so it has no "
            "mean_payoff; observe a function(population, state) of your own"
        )
    state = population._shown(frequencies)
    payoffs = population.game.expected_payoffs(state)
    if not population._coordinates.by_block:
        return (state * payoffs).sum()
    return jnp.stack([(state[role] * payoffs[role]).sum() for role in state])


def rounding_slack(dtype: DTypeLike) -> float:
    """How far outside its space a user's arithmetic may land by rounding alone."""
    return max(checks.SIMPLEX_SLACK, 1000 * float(jnp.finfo(dtype).eps))
