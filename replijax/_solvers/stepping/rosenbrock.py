"""The stiff stepper of a flow: the Rosenbrock method RODAS, in log-frequencies.

See Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.7. The method is
implicit, so its steps follow the slow motion, however much faster a hopeless strategy dies, and
they grow without bound as a flow comes to rest. Diffrax's implicit methods iterate at each stage,
whereas this one needs a single small inverse a step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.devices.backend import unrolled_sum
from replijax._solvers.stepping.log_model import (
    LogModel,
    relative_jacobian,
    relative_rates,
    with_jacobian,
)
from replijax._solvers.stepping.stepper import Interpolant, LogStepper, Position, Step
from replijax.spaces import logs as lg

# The method's coefficients. Row i of each table serves stage i + 1.
STAGES = 6
GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
POSITIONS = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
COUPLINGS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)

# The error may be at most this share of the step's own motion. Otherwise the method would take
# long steps around a small spiral, and damp it.
MOTION_TOLERANCE = 1e-4
# A logarithm may also be off by this share of the tolerance for each unit of its size, so that a
# strategy which is dying out does not shorten the steps.
LOG_ALLOWANCE = 1e-3
# A strategy that inflow lifts faster than anything else moves soon forgets its errors. They may
# be larger in proportion, up to this size.
MOST_FORGOTTEN_ERROR = 0.05
FIRST_STEP = 0.01  # in units of the time of the fastest rate
# The next step is this share of the longest that is expected to pass, within these factors.
SAFETY, MOST_SHRINKAGE, MOST_GROWTH = 0.9, 0.1, 6
# A tangent is carried as an orbit this far away, which is cheaper than differentiating the
# inverse. It is near the square root of the precision, where a finite difference is best.
PERTURBATION = 1e-7


class Increment(NamedTuple):
    """What one step of a given size would do."""

    change: Array  # of the logarithms
    error: Array
    rates: Array  # before the step


def long_run_tolerance(dtype: DTypeLike) -> float:
    """The error that a step may make where only the long run matters."""
    return max(1e-8, 200 * float(jnp.finfo(dtype).eps))


@dataclasses.dataclass(frozen=True)
class StiffFlow(LogStepper):
    """A flow in logarithms, with steps whose error is within `tolerance`."""

    tolerance: Array | float

    is_flow = True
    tangent_resolution = PERTURBATION

    def first_step_size(self, logs: Array) -> Array:
        """A step that is short for this flow."""
        return jnp.asarray(FIRST_STEP / self.model.fastest_rate, logs.dtype)

    def step(self, position: Position) -> Step:
        """Try a step, and take it if its error is small enough."""
        model = self.model
        dtype = position.state.dtype
        logs, size = self._with_first_inflow(position.state, position.step_size)
        (change, error, rates), tangents = self._increment_with(logs, size, position.tangents)
        excess = jnp.abs(error / self._allowed_error(logs, change, rates)).max()
        excess = jnp.nan_to_num(excess, nan=jnp.inf, posinf=jnp.inf)
        is_accurate = excess <= 1

        # The shortest step is taken by Euler's method whatever its error, to get past a kink in a
        # user's flow.
        shortest = self._instant(dtype) / 100
        is_taken = is_accurate | (size <= shortest)
        change = jnp.where(is_accurate, change, jnp.clip(size * rates, -1, 1))
        after = jnp.where(is_taken, self.space.moved(logs, change), logs)
        after = jnp.where(jnp.isfinite(rates).all(), after, jnp.nan)

        factor = jnp.clip(SAFETY * lax.stop_gradient(excess) ** -0.25, MOST_SHRINKAGE, MOST_GROWTH)
        longest = jnp.finfo(dtype).max ** (1 / 2) / model.fastest_rate
        following = Position(
            after,
            jnp.clip(size * factor, shortest, longest).astype(dtype),
            jnp.where(is_accurate, tangents, position.tangents),
        )
        elapsed = jnp.where(is_taken, size, 0)
        velocity = model.rates(after)
        ends = (after, elapsed * rates, elapsed * velocity)
        return Step(following, elapsed, _interpolant(logs, *ends), velocity)

    def log_velocity(self, state: Array) -> Array:
        """The model's rates."""
        return self.model.rates(state)

    def replay(self, logs: Array, elapsed: Array) -> Array:
        """The end of a step of exactly this length."""
        return self.space.moved(logs, increment(self.model, logs, elapsed).change)

    def _instant(self, dtype: DTypeLike) -> Array:
        """A time so short that nothing changes by much more than rounding."""
        return jnp.finfo(dtype).eps ** (3 / 4) / self.model.fastest_rate

    def _with_first_inflow(self, logs: Array, size: Array) -> tuple[Array, Array]:
        """Give an instant's inflow to each strategy that has less, and then take a short step.

        A logarithm cannot rise from minus infinity by integration.
        """
        assert self.model.inflow is not None
        instant = self._instant(logs.dtype)
        fed = self.model.inflow(logs) + jnp.log(instant)
        is_lifted = (fed > logs + 1) & lg.is_known(fed.astype(logs.dtype))
        size = jnp.where(is_lifted.any(), jnp.minimum(size, instant / 10), size)
        return jnp.where(is_lifted, fed, logs).astype(logs.dtype), size.astype(logs.dtype)

    def _increment_with(self, logs: Array, size: Array, tangents: Array) -> tuple[Increment, Array]:
        """The increment at `logs`, and what the same step makes of the tangents."""
        if not len(tangents):
            return increment(self.model, logs, size), tangents
        points = logs[None] + PERTURBATION * jnp.pad(tangents, ((1, 0), (0, 0)))
        together = jax.vmap(lambda point: increment(self.model, point, size))(points)
        own = Increment(*(field[0] for field in together))
        return own, tangents + (together.change[1:] - own.change[None]) / PERTURBATION

    def _allowed_error(self, logs: Array, change: Array, rates: Array) -> Array:
        tolerance = self.tolerance
        motion = jnp.maximum((self.space.weights(logs) * jnp.abs(change)).sum(), jnp.abs(change))
        allowed = jnp.minimum(tolerance, MOTION_TOLERANCE * motion)
        allowed += LOG_ALLOWANCE * tolerance * (1 + jnp.abs(logs))
        forgotten = jnp.clip(tolerance * rates / self.model.fastest_rate, 0, MOST_FORGOTTEN_ERROR)
        return allowed + (forgotten + 8 * jnp.finfo(logs.dtype).eps)


def increment(model: LogModel, logs: Array, size: Array) -> Increment:
    """One step of RODAS, which is of fourth order, with an error estimate of third order."""
    own_rates, jacobian = with_jacobian(model.rates, logs)
    jacobian = relative_jacobian(model.space, logs, jacobian)
    inverse = jnp.linalg.inv(jnp.eye(len(logs), dtype=logs.dtype) - GAMMA * size * jacobian)

    def solved(side: Array) -> Array:
        return GAMMA * (inverse * side[None]).sum(axis=1)

    def padded(table: tuple[tuple[float, ...], ...]) -> Array:
        return jnp.asarray([[*row, *[0] * (STAGES - len(row))] for row in table], logs.dtype)

    # One loop body serves all the stages, which keeps the compiled program small.
    def add_stage(stages: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        number, position, coupling = row
        there = logs + (position[:, None] * stages).sum(axis=0)
        rates = relative_rates(model.space, logs, model.rates(there))
        latest = solved(size * rates + (coupling[:, None] * stages).sum(axis=0))
        return jnp.where((jnp.arange(STAGES) == number)[:, None], latest[None], stages), None

    opening = solved(size * relative_rates(model.space, logs, own_rates))
    first = jnp.zeros((STAGES, len(logs)), logs.dtype).at[0].set(opening)
    rows = (jnp.arange(1, STAGES), padded(POSITIONS), padded(COUPLINGS))
    stages, _ = lax.scan(add_stage, first, rows)
    weights = (*POSITIONS[-1], 1.0)
    change = unrolled_sum(weight * stage for weight, stage in zip(weights, stages, strict=True))
    return Increment(change, stages[-1], own_rates)


def _interpolant(start: Array, end: Array, start_slope: Array, end_slope: Array) -> Interpolant:
    """Hermite's cubic, on which an absent strategy stays absent whatever its rate."""
    is_present = lg.is_present(start)
    return Interpolant(
        start,
        jnp.where(is_present, end, start),
        jnp.where(is_present, start_slope, 0),
        jnp.where(is_present, end_slope, 0),
        jnp.zeros_like(start),
    )
