"""The explicit stepper of a flow: the Runge-Kutta pair of orders 5 and 4 of Dormand and Prince.

See Dormand and Prince (1980), "A family of embedded Runge-Kutta formulae". The interpolant is that
of Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations I", section II.6.

Each lane has its own step size, and all lanes make the same number of attempts. So none waits for
another, as it would in Diffrax.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Map
from replijax._core.devices.backend import largest, unrolled_sum
from replijax._core.quick_math import quick_log
from replijax._solvers.stepping.plain import PlainStepper, with_tangents
from replijax._solvers.stepping.rosenbrock import LOG_ALLOWANCE
from replijax._solvers.stepping.stepper import Interpolant, Position, Step
from replijax.spaces.flat import FlatSpace

# Row i gives the point of stage i from the stages before it. The last point is the new state.
TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
QUARTIC_WEIGHTS = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)

# The error that a step may make, as a share of each frequency. The orbits of a conservative flow
# then close to six digits over dozens of turns, which is how a cycle is recognised.
TOLERANCE = 1e-8
# The error may also be at most this share of the step's own motion. Otherwise the method would
# take long steps around a small spiral, and damp it.
MOTION_TOLERANCE = 1e-6
ROUNDING_TOLERANCE = 1e-14  # a relative error that is always allowed, since rounding makes it
# A lane is given up below this frequency, which is just above where a user's own velocity would be
# shown a stand-in.
RAREST = 1e-200
FIRST_STEP_SIZE = 1e-6  # short for most flows; the controller mends it within a few attempts
# The next step is this share of the longest that is expected to pass, within these factors.
SAFETY, MOST_SHRINKAGE, MOST_GROWTH = 0.9, 0.2, 4
EXCESS_RANGE = (1e-9, 1e9)  # beyond it, an error changes the next step by no more
LONGEST_STEP = 1e100  # at a fixed point the steps would otherwise grow until they overflow


@dataclasses.dataclass(frozen=True)
class ExplicitFlow(PlainStepper):
    """A flow on plain frequencies. A lane gets NaN once a strategy is too rare for those."""

    velocity: Map
    slack: float  # how far outside the space a step may land by rounding
    kink_step: float = 0  # a shorter step may be due to a kink, and is no sign of rest

    is_flow = True

    def first_step_size(self, logs: Array) -> float:
        """A short one, which needs no knowledge of the flow."""
        return FIRST_STEP_SIZE

    def step(self, position: Position) -> Step:
        """Try a step in every lane, and take it where its error is small enough."""
        before = position.state
        size = position.step_size[None]
        changes = position.tangents * before[None]
        if len(changes):
            # Keep each tangent on the simplex. Off it the velocity may differ, and bias the growth.
            changes -= before[None] * self.space.totals(changes, axis=1)
        slopes, tangent_slopes = _stages(self.velocity, before, changes, size)
        after = before + size * _combined(TABLEAU[-1], slopes)
        excess = _excess(before, after, size * _combined(ERROR_WEIGHTS, slopes))
        is_taken = (excess <= 1)[None]

        is_too_rare = (before > 0) & (before < RAREST)
        has_left = is_taken & (jnp.abs(self.space.excess(after)) > self.slack)
        has_failed = is_too_rare | has_left | ~jnp.isfinite(slopes[0])
        state = jnp.where(is_taken, self.space.rescaled(after), before)
        changes += size[None] * _combined(TABLEAU[-1], tangent_slopes)
        tangents = self.log_change(after[None], changes)
        following = Position(
            jnp.where(has_failed, jnp.nan, state),
            _next_size(position.step_size, excess),
            jnp.where(is_taken[None], tangents, position.tangents),
        )

        def over_step(rate: Array) -> Array:
            return jnp.where(is_taken, size * rate, 0)

        quartic = _combined(QUARTIC_WEIGHTS, slopes)
        return Step(
            following,
            jnp.where(is_taken[0], position.step_size, 0),
            Interpolant(before, state, *map(over_step, (slopes[0], slopes[-1], quartic))),
            self.log_change(state, jnp.where(is_taken, slopes[-1], slopes[0])),
        )

    def log_velocity(self, state: Array) -> Array:
        """The velocity as a share of each frequency."""
        return self.log_change(state, self.velocity(state))


def explicit_step_in_logs(space: FlatSpace, rates: Map, position: Position) -> Position:
    """The same method for a block's logarithms, which can be as low as they like.

    It carries no tangents. A lane whose rates are not finite gets NaN.
    """
    before = position.state
    size = position.step_size[None]
    slopes, _ = _stages(rates, before, position.tangents, size)
    error = size * _combined(ERROR_WEIGHTS, slopes)
    # A strategy that is very rare needs fewer digits, as in the implicit method.
    excess = largest(error / (TOLERANCE * (1 + LOG_ALLOWANCE * jnp.abs(before))))
    excess = jnp.where(excess >= 0, excess, jnp.inf)
    change = size * _combined(TABLEAU[-1], slopes)
    # A logarithm may rise at most halfway to 0, or a step could skip a time when it is common.
    excess = jnp.maximum(excess, largest(jnp.maximum(change, 0) / jnp.maximum(-before / 2, 1)) ** 5)
    after = jnp.where((excess <= 1)[None], space.moved(before, change), before)
    after = jnp.where(jnp.isfinite(slopes[0]), after, jnp.nan)
    return Position(after, _next_size(position.step_size, excess), position.tangents)


def _next_size(size: Array, excess: Array) -> Array:
    log_excess = quick_log(jnp.clip(excess, *EXCESS_RANGE))
    factor = jnp.clip(SAFETY * jnp.exp(-log_excess / 5), MOST_SHRINKAGE, MOST_GROWTH)
    return jnp.minimum(size * factor, LONGEST_STEP)


def _stages(velocity: Map, state: Array, changes: Array, size: Array) -> tuple[Array, Array]:
    """The velocity at each stage, and its derivatives along these changes of the state.

    The stages are a loop, so that the velocity is compiled once.
    """
    tableau = jnp.asarray(TABLEAU, state.dtype)

    def add_stage(number: Array, stages: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, tangent_slopes = stages
        weights = lax.dynamic_index_in_dim(tableau, number, keepdims=False)
        slope, tangent_slope = with_tangents(
            velocity,
            state + size * _combined(weights, slopes),
            changes + size[None] * _combined(weights, tangent_slopes),
        )
        return (
            lax.dynamic_update_index_in_dim(slopes, slope, number, 0),
            lax.dynamic_update_index_in_dim(tangent_slopes, tangent_slope, number, 0),
        )

    count = len(TABLEAU)
    blank = (
        jnp.zeros((count, *state.shape), state.dtype),
        jnp.zeros((count, *changes.shape), state.dtype),
    )
    return lax.fori_loop(0, count, add_stage, blank)


def _combined(weights: Array | np.ndarray | tuple[float, ...], stages: Array) -> Array:
    """The weighted sum of the first stages."""
    return unrolled_sum(weights[k] * stages[k] for k in range(len(weights)))


def _excess(before: Array, after: Array, error: Array) -> Array:
    """For each lane, the error of a step as a multiple of what is allowed. NaN counts as huge."""
    scale = jnp.maximum(jnp.maximum(before, after), RAREST)
    motion = largest((after - before) / scale)
    allowed = jnp.minimum(TOLERANCE, MOTION_TOLERANCE * motion) + ROUNDING_TOLERANCE
    errors = jnp.where(after >= 0, jnp.abs(error) / scale, jnp.inf)
    excess = largest(errors) / allowed
    return jnp.where(excess >= 0, excess, jnp.inf)
