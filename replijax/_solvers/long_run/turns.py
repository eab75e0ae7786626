"""Taking a flow near to its end with explicit steps, one turn at a time. It names no status.

A turn begins at an *anchor*, and ends when the orbit next comes back to the Poincaré section
through that. The run stops once it has all but come to rest, or once a turn closes.

An orbit may need thousands of turns to wind onto a focus or a cycle. Its *growth*, the share by
which one turn widens it, is then a smooth function of its radius: this is the amplitude equation of
the method of averaging. So the orbit is moved along its radius, over many turns at once. Each such
jump is too short for the growth to change its sign unseen, which is what a cycle in between would
make it do. The last ones are steps of the secant method.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._core.devices.backend import largest, unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.stepping.dormand_prince import FIRST_STEP_SIZE, MOST_GROWTH, ExplicitFlow
from replijax._solvers.stepping.loop import where_in_lanes
from replijax._solvers.stepping.stepper import Position

MOST_TURNS, MOST_STEPS = 64, 8192  # with jumps, these reach nearly any focus or cycle
# An orbit that has not come back after these steps gets a new anchor, and twice as many. Past the
# second number it must also be going far, or else it is taken to be stiff.
FIRST_PATIENCE, LONG_PATIENCE, FAR = 128, 1024, 0.9
# A run is at rest, or too stiff for this method, once a full step changes no frequency by more than
# this share of itself. One that is below `VANISHED` and still falling does not count.
RESTING_MOTION, VANISHED = 1e-5, 1e-12
# An orbit on which a strategy comes back from below this takes fewer steps in logarithms.
DEEP = 1e-60
NEAR_BOUNDARY = 1e-9  # so does a widening spiral in a plane, from here on

# As shares of the farthest that the orbit has been from its anchor:
NEAR_RETURN = 0.5  # a crossing of the section that is farther off belongs to another loop
ON_SECTION = 1e-6  # the rest is removed to first order, which leaves the square of this
CLOSED = 2e-7  # a turn that ends this near to its anchor is a cycle, to the integrator's accuracy

# A smaller growth may be the integrator's error, and an orbit with a larger one needs no jumps.
LEAST_GROWTH, MOST_GROWTH_TO_JUMP = 1e-5, 0.3
# With more than two dimensions, the other directions must have died down before a jump. That shows
# in a turn whose miss lies along the radius, so that the square of their cosine is above `RADIAL`.
# Where the spiral lies on a curved surface, it shows in a miss that is roughly radial, and that
# repeats the one before to within the share `REPEATED`.
RADIAL, ROUGHLY_RADIAL, REPEATED = 0.999, 0.5, 0.02
LEAST_ANGLE = 0.1  # the sine of the angle between the orbit and its radius
# The lengths of jumps, in e-folds of the radius. Each is at most twice the one before.
FIRST_JUMP, LONGEST_JUMP = 0.25, 2.0
CAUTION = 0.5  # the share by which a jump may be expected to change the growth
SECANT_RANGE = 0.03  # a cycle that is expected within this distance is jumped to at once


class Phase(enum.IntEnum):
    """What a run is doing. It has stopped in all but the first three."""

    MOVING = 0
    ON_SECTION = 1
    OVERDUE = 2
    AT_REST = 3
    CLOSED = 4
    DEEP = 5
    GIVEN_UP = 6


class Turn(NamedTuple):
    """What changes at every step."""

    phase: Field
    state: Field
    step_size: Field
    velocity: Field  # of the logarithms
    steps: Field  # since the anchor, as are the rest
    time: Field
    reach: Field
    total: Field  # the integral of the frequencies, less those of the anchor


class Run(NamedTuple):
    """Where an orbit stands. On the host, one row an orbit."""

    turn: Turn
    anchor: Field
    normal: Field  # of the section, in logarithms
    counted: Field  # the strategies that are present and not dying out
    patience: Field
    steps: Field  # before the anchor
    returns: Field
    period: Field  # the time of the last whole turn
    miss: Field  # by which that turn ended beside its anchor, in logarithms

    growth: Field  # in the last radial turn; NaN before there was one
    distance: Field  # by how many e-folds the radius has changed since that turn began
    has_jumped: Field
    unjumped: Field  # the last anchor that the orbit reached by steps alone


def begin(states: np.ndarray) -> Run:
    """Runs from the rows of `states`. They have no section until they are first overdue."""

    def each(value: float, dtype: type = float) -> np.ndarray:
        return np.full(len(states), value, dtype)

    turn = Turn(
        phase=each(Phase.MOVING, np.int32),
        state=states.copy(),
        step_size=each(FIRST_STEP_SIZE),
        velocity=np.zeros_like(states),
        steps=each(0, np.int32),
        time=each(0),
        reach=each(0),
        total=np.zeros_like(states),
    )
    return Run(
        turn,
        anchor=states.copy(),
        normal=np.zeros_like(states),
        counted=states > 0,
        patience=each(FIRST_PATIENCE // 2, np.int32),
        steps=each(0, np.int32),
        returns=each(0, np.int32),
        period=each(0),
        miss=np.zeros_like(states),
        growth=each(np.nan),
        distance=each(0),
        has_jumped=each(False, bool),
        unjumped=states.copy(),
    )


def is_open(run: Run) -> Field:
    """Whether a run has more to do."""
    return run.turn.phase < Phase.AT_REST.value


def extend(stepper: ExplicitFlow, profile: DeviceProfile, run: Run, most_steps: Array) -> Run:
    """Go on until every lane has stopped, or for about `most_steps` steps. Pure JAX.

    The lanes wait for each other at the end of each turn, so that the steps in between stay cheap.
    """

    def take_turn(carry: tuple[Run, Array]) -> tuple[Run, Array]:
        run, done = carry

        def is_moving(carry: tuple[Turn, Array]) -> Array:
            turn, done = carry
            return (turn.phase == Phase.MOVING.value).any() & (done < most_steps)

        def take_step(carry: tuple[Turn, Array]) -> tuple[Turn, Array]:
            turn, done = carry
            after = _after_step(stepper, run, turn)
            return where_in_lanes(turn.phase == Phase.MOVING.value, after, turn), done + 1

        turn, done = profile.while_loop(is_moving, take_step, (run.turn, done))
        run = run._replace(turn=turn)
        has_ended = (turn.phase == Phase.ON_SECTION.value) | (turn.phase == Phase.OVERDUE.value)
        return where_in_lanes(has_ended, _after_turn(stepper, run), run), done

    def unfinished(carry: tuple[Run, Array]) -> Array:
        run, done = carry
        return is_open(run).any() & (done < most_steps)

    return lax.while_loop(unfinished, take_turn, (run, jnp.int32(0)))[0]


def _offsets(state: Array, anchor: Array) -> Array:
    """Half the change of each logarithm, if that is small. It is bounded, and quick to take."""
    return (state - anchor) / jnp.maximum(state + anchor, jnp.finfo(state.dtype).tiny)


def _dot(first: Array, second: Array) -> Array:
    return unrolled_sum(first * second)


def _after_step(stepper: ExplicitFlow, run: Run, turn: Turn) -> Turn:
    """One step. Beside the section it is Newton's step in time, which may go backwards."""
    offsets = jnp.where(run.counted, _offsets(turn.state, run.anchor), 0)
    distance = largest(offsets)
    reach = jnp.maximum(turn.reach, distance)
    height = _dot(run.normal, offsets)
    climb = _dot(run.normal, (1 - offsets**2) * turn.velocity) / 2
    is_landing = (distance < NEAR_RETURN * reach) & (jnp.abs(height) < climb * turn.step_size)
    has_landed = is_landing & (jnp.abs(height) <= ON_SECTION * reach)
    size = jnp.where(is_landing, -height / climb, turn.step_size)

    step = stepper.step(Position(turn.state, size, turn.state[:0, None]))
    assert step.velocity is not None
    state = step.position.state
    is_taken = step.elapsed != 0
    proposed = jnp.abs(step.position.step_size)

    moving = jnp.where((state < VANISHED) & (step.velocity < 0), 0, step.velocity)
    rising = jnp.maximum(step.velocity, 0)
    is_full_step = is_taken & ~is_landing & (proposed < MOST_GROWTH * size)
    is_at_rest = is_full_step & (largest(moving) * size < RESTING_MOTION)
    if stepper.kink_step:
        is_at_rest &= size > stepper.kink_step
    phase = jnp.where(turn.steps >= run.patience, Phase.OVERDUE.value, Phase.MOVING.value)
    phase = jnp.where(is_at_rest, Phase.AT_REST.value, phase)
    phase = jnp.where(has_landed, Phase.ON_SECTION.value, phase)
    phase = jnp.where(jnp.isnan(unrolled_sum(state)), Phase.GIVEN_UP.value, phase)
    phase = jnp.where(largest(jnp.where(state < DEEP, rising, 0)) > 0, Phase.DEEP.value, phase)
    return Turn(
        phase=phase.astype(jnp.int32),
        state=state,
        step_size=jnp.where(is_landing & is_taken | has_landed, turn.step_size, proposed),
        velocity=step.velocity,
        steps=turn.steps + 1,
        time=turn.time + step.elapsed,
        reach=reach,
        total=turn.total + step.elapsed[None] * ((turn.state + state) / 2 - run.anchor),
    )


def _after_turn(stepper: ExplicitFlow, run: Run) -> Run:
    """The run at its next anchor, after a jump if the turn that has just ended allows one."""
    turn = run.turn
    space = stepper.space
    # A strategy is dying out if it has fallen since the anchor, and was too rare to matter all
    # along. The others may be on a cycle without it.
    mean = run.anchor + turn.total / turn.time[None]
    is_dying = (turn.state < run.anchor) & (jnp.maximum(mean, run.anchor) < VANISHED)
    is_present = (turn.state > 0) & ~is_dying
    has_returned = (turn.phase == Phase.ON_SECTION.value) & (is_present == run.counted).all(axis=0)

    def log_ratio(state: Array, other: Array) -> Array:
        return space.without_shift(jnp.log(state / other), is_present)

    def across(change: Array) -> Array:
        return change - _dot(change, run.normal)[None] * run.normal

    miss = across(log_ratio(turn.state, run.anchor))
    radius = log_ratio(turn.state, mean)
    outwards = across(radius)
    growth = _dot(miss, outwards) / _dot(outwards, outwards)
    repeats = largest(miss - run.miss) < (REPEATED + 2 * jnp.abs(growth)) * largest(miss)
    least_cosine = jnp.where(repeats, ROUGHLY_RADIAL, RADIAL)
    is_radial = has_returned & (growth * _dot(miss, outwards) > least_cosine * _dot(miss, miss))
    is_radial &= _dot(outwards, outwards) > LEAST_ANGLE**2 * _dot(radius, radius)
    is_closed = has_returned & (largest(miss) <= CLOSED * turn.reach)

    # Nothing tells how far a dying strategy would fall in the turns that a jump leaves out.
    may_jump = is_radial & ~is_closed & ~is_dying.any(axis=0)
    jump = jnp.where(may_jump, _jump(run, growth), 0)
    # Across the orbit, jump in the direction in which the last turn drifted. That keeps to the
    # surface that the spiral lies on. In a plane, it is the direction of the radius.
    direction = radius - outwards + miss / growth[None]
    jumped = space.rescaled(turn.state * jnp.exp(jnp.expm1(jump)[None] * direction))
    anchor = jnp.where((jump != 0)[None], jumped, turn.state)
    velocity = stepper.log_velocity(anchor)
    normal = space.without_shift(velocity, is_present)
    speed = jnp.sqrt(_dot(normal, normal))

    returns = run.returns + has_returned
    patience = jnp.where(has_returned, 2 * turn.steps + FIRST_PATIENCE // 4, 2 * run.patience)
    steps = run.steps + turn.steps
    gives_up = (returns >= MOST_TURNS) | (steps >= MOST_STEPS)
    gives_up |= ~has_returned & (patience > LONG_PATIENCE) & (turn.reach < FAR)
    # Near the boundary a widening spiral misses its anchor by whole powers of ten.
    is_planar = is_present.sum(axis=0) - (space.size - space.dimension) == 2
    is_near_boundary = (is_present & (turn.state < NEAR_BOUNDARY)).any(axis=0)
    gives_up |= ~has_returned & is_planar & is_near_boundary & (run.growth > 0)
    phase = jnp.where(gives_up, Phase.GIVEN_UP.value, Phase.MOVING.value)
    phase = jnp.where(is_closed, Phase.CLOSED.value, phase).astype(jnp.int32)
    zero = jnp.zeros_like(turn.time)
    return Run(
        Turn(phase, anchor, turn.step_size, velocity, 0 * turn.steps, zero, zero, 0 * anchor),
        anchor=anchor,
        normal=jnp.where(speed[None] > 0, normal / speed[None], 0),
        counted=is_present,
        patience=patience,
        steps=steps,
        returns=returns,
        period=turn.time,
        miss=miss,
        growth=jnp.where(is_radial, growth, run.growth),
        distance=jnp.where(is_radial, growth + jump, run.distance),
        has_jumped=run.has_jumped | (jump != 0),
        unjumped=jnp.where(run.has_jumped[None], run.unjumped, turn.state),
    )


def _jump(run: Run, growth: Array) -> Array:
    """By how many e-folds to change the radius, beyond the `growth` of the last turn."""
    slope = (growth - run.growth) / run.distance
    # Over this distance the growth would vanish, or double if the slope is positive.
    scale = jnp.abs(growth / slope)
    length = jnp.where((slope < 0) & (scale < SECANT_RANGE), scale, CAUTION * scale)
    length = jnp.minimum(length, jnp.clip(2 * jnp.abs(run.distance), FIRST_JUMP, LONGEST_JUMP))
    length = jnp.where(growth > 0, jnp.minimum(length, FIRST_JUMP), length)
    is_real = run.has_jumped | (jnp.abs(growth) > LEAST_GROWTH)
    is_worthwhile = (jnp.abs(growth) < MOST_GROWTH_TO_JUMP) & (length > 1.5 * jnp.abs(growth))
    return jnp.where(is_real & is_worthwhile, jnp.sign(growth) * length - growth, 0)
