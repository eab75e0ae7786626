"""Iterating until the state has converged: bursts of steps, with a convergence test after each."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.devices.backend import largest
from replijax._core.devices.profile import STRIDE, DeviceProfile
from replijax._core.errors import InputError
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run import convergence_test, run_state
from replijax._solvers.long_run.convergence_test import Forecast, Verdict
from replijax._solvers.long_run.run_state import RunState
from replijax._solvers.stepping import extrapolation
from replijax._solvers.stepping.log_model import LogModel, linearised
from replijax._solvers.stepping.loop import Progress, TunedKernel, march, where_in_lanes
from replijax._solvers.stepping.stepper import LogStepper
from replijax.spaces.flat import TOO_FAR_TO_REST, UNBOUNDED, FlatSpace

DEFAULT_MAX_STEPS = 1_000_000
# The default tolerances, which leave a margin of 100 roundings or more.
FLOAT64_TOLERANCE, FLOAT32_TOLERANCE = 1e-10, 1e-5

# A burst is an eighth of the steps so far, within these bounds, so that few steps are wasted after
# convergence. In logarithms bursts stay short, since a jump may follow each one.
SHORTEST_BURST = 8
LONGEST_TUNED_BURST = 2048
LONGEST_BURST = 64

# A map tries jumps after this many steps, if no frequency changes by more than this in a step.
STEPS_BEFORE_JUMPS = 1024
SLOW_ENOUGH_TO_JUMP = 1e-2
# The tuned kernel tries Newton's method likewise. A run that ends sooner would gain nothing by it.
STEPS_BEFORE_NEWTON = 32
SLOW_ENOUGH_FOR_NEWTON = 1e-7

Run = TypeVar("Run")


def checked_limits(
    tolerance: float | None, max_steps: int | None, dtype: DTypeLike
) -> tuple[float, int]:
    """The tolerance and the most steps to take: those given, or the defaults for `dtype`."""
    limit = DEFAULT_MAX_STEPS if max_steps is None else checks.step_count("max_steps", max_steps, 1)
    if tolerance is None:
        return FLOAT64_TOLERANCE if np.dtype(dtype) == np.float64 else FLOAT32_TOLERANCE, limit
    finest = 8 * float(np.finfo(dtype).eps)
    if checks.positive("tolerance", tolerance) < finest:
        raise InputError(
            f"tolerance {tolerance:g} is finer than {np.dtype(dtype)} can resolve; "
            f"use at least {finest:.1e}"
        )
    return float(tolerance), limit


def settle(
    stepper: LogStepper,
    run: RunState,
    done: Array | int,
    limit: Array | int,
    tolerance: Array | float,
) -> tuple[RunState, Progress]:
    """Take one point on from step `done` until it has a status, or to step `limit`."""
    model = stepper.model
    space = model.space

    def take_step(_: Array, carry: tuple[Array, RunState]) -> tuple[Array, RunState]:
        run = carry[1]
        after = stepper.step(stepper.init(run.logs, run.step_size)).position
        moved = run_state.moved_to(run, after.state)._replace(step_size=after.step_size)
        if not space.is_bounded:  # a run that has escaped must stop before it overflows
            moved = where_in_lanes(space.is_beyond(run.logs, UNBOUNDED), run, moved)
        return run.logs, moved

    def burst(run: RunState, done: Array, length: Array) -> tuple[RunState, Progress]:
        before, run = march(take_step, (run.logs, run), 0, length, model.profile)
        motion = space.compressed(jnp.exp(run.logs)) - space.compressed(jnp.exp(before))
        residual = jnp.abs(motion).max()
        is_slow = (done >= STEPS_BEFORE_JUMPS) & (residual < SLOW_ENOUGH_TO_JUMP)
        may_jump = is_slow & (not model.is_flow)
        run, (frequency, code) = _test(model, run, tolerance, residual <= tolerance, may_jump)
        is_circling = (code == UNDECIDED.value) & run_state.is_heteroclinic(run, False)
        code = jnp.where(is_circling, Code.HETEROCLINIC.value, code)
        if not space.is_bounded:
            rests_too_far = (code != UNDECIDED.value) & space.is_beyond(run.logs, TOO_FAR_TO_REST)
            has_escaped = rests_too_far | space.is_beyond(run.logs, UNBOUNDED)
            code = jnp.where(has_escaped, Code.UNBOUNDED.value, code)
            frequency = jnp.where(has_escaped, jnp.exp(run.logs), frequency)
        return run, Progress(frequency, code, done + length, residual)

    # The first test comes after one step, before rounding can tip a start off a repeller.
    return _in_bursts(burst, run, jnp.exp(run.logs), done, limit, 1, LONGEST_BURST, model.profile)


class _Testing(NamedTuple):
    """What `_test` has found so far."""

    linearisations: Array  # how many it has made
    next_point: Array  # where it makes the next one
    is_promising: Array  # whether the first forecast promised convergence
    first: Forecast
    second: Forecast
    jump: extrapolation.Jump
    latest_rates: Array


def _test(
    model: LogModel, run: RunState, tolerance: Array | float, may_converge: Array, may_jump: Array
) -> tuple[RunState, Verdict]:
    """Judge whether the run has converged, and if not, let a map try a jump.

    The model is linearised here, then at the limit that this predicts, then where a jump would
    land. As a loop, that is compiled once, and even under `vmap` takes only the turns needed.
    """
    logs = run.logs

    def linearise(so_far: _Testing) -> _Testing:
        is_first = so_far.linearisations == 0
        is_at_limit = (so_far.linearisations == 1) & so_far.is_promising
        here = linearised(model, so_far.next_point)
        is_wanted = (is_first & may_converge) | is_at_limit
        ahead = convergence_test.forecast(model, so_far.next_point, here, is_wanted)
        is_promising = may_converge & convergence_test.promises_convergence(ahead, tolerance)
        jump = so_far.jump
        if not model.is_flow:
            predicted = extrapolation.predict(
                model, logs, here, run.doublings * (is_first & may_jump)
            )
            jump = where_in_lanes(is_first, predicted, jump)
        landing = model.space.moved(logs, jump.change)
        return _Testing(
            linearisations=so_far.linearisations + 1,
            next_point=jnp.where(is_first & is_promising, ahead.limit, landing),
            is_promising=jnp.where(is_first, is_promising, so_far.is_promising),
            first=where_in_lanes(is_first, ahead, so_far.first),
            second=where_in_lanes(is_at_limit, ahead, so_far.second),
            jump=jump,
            latest_rates=here.rates,
        )

    def is_needed(so_far: _Testing) -> Array:
        needed = 1 + so_far.is_promising.astype(int) + may_jump
        return (may_converge | may_jump) & (so_far.linearisations < needed)

    found = model.profile.while_loop(is_needed, linearise, _untested(logs), stride=3)
    judged = convergence_test.judge(model, logs, found.first, found.second, tolerance)
    moving = Verdict(jnp.exp(logs), jnp.int32(UNDECIDED.value))
    if not model.is_flow:
        landed, doublings = extrapolation.correct(
            model, logs, found.jump, found.latest_rates, run.doublings
        )
        jumped = run_state.moved_to(run, landed)._replace(doublings=doublings)
        run = where_in_lanes(may_jump, jumped, run)
    return run, where_in_lanes(may_converge, judged, moving)


def _untested(logs: Array) -> _Testing:
    """The first turn's input. Only `next_point` is read; the rest gives the loop its shapes."""
    no = jnp.array(False)
    square = jnp.zeros((len(logs), len(logs)), logs.dtype)
    blank = Forecast(logs, logs, jnp.zeros((), logs.dtype), no, no)
    jump = extrapolation.Jump(logs, logs, square, logs)
    return _Testing(jnp.int32(0), logs, no, blank, blank, jump, logs)


def settle_tuned(
    space: FlatSpace, kernel: TunedKernel, state: Array, done: Array, limit: Array, tolerance: Array
) -> Progress:
    """As `settle`, for the lanes of a tuned kernel. Only the status `CONVERGED` is final."""

    def burst(state: Array, done: Array, length: Array) -> tuple[Array, Progress]:
        last = kernel.advance(state, length)
        residual = largest(last.after - last.before)
        may_converge = residual <= tolerance
        is_slow = may_converge | (
            (done >= STEPS_BEFORE_NEWTON) & (residual < SLOW_ENOUGH_FOR_NEWTON)
        )
        moving = Verdict(last.after, jnp.full(residual.shape, UNDECIDED.value, jnp.int32))
        judged = lax.cond(
            (is_slow & jnp.isfinite(state[0])).any(),
            lambda: convergence_test.judge_sinks(space, kernel, last, tolerance),
            lambda: moving,
        )
        frequency, code = where_in_lanes(is_slow, judged, moving)
        code = jnp.where(may_converge, code, UNDECIDED.value)
        # A lane that has its status goes on as NaN, so that it asks for no more tests.
        finished = jnp.full_like(state, jnp.nan)
        state = where_in_lanes(code == UNDECIDED.value, frequency, finished)
        return state, Progress(frequency, code, jnp.full(code.shape, done + length), residual)

    lengths = (SHORTEST_BURST, LONGEST_TUNED_BURST)
    return _in_bursts(burst, state, state, done, limit, *lengths, kernel.profile)[1]


def _in_bursts(
    burst: Callable[[Run, Array, Array], tuple[Run, Progress]],
    run: Run,
    frequency: Array,
    done: Array | int,
    limit: Array | int,
    first_length: int,
    longest: int,
    profile: DeviceProfile,
) -> tuple[Run, Progress]:
    """Run ever longer bursts until each lane has a status. No lane depends on another."""

    def unfinished(carry: tuple[Run, Progress, Array]) -> Array:
        _, progress, done = carry
        return (progress.code == UNDECIDED.value).any() & (done < limit)

    def body(carry: tuple[Run, Progress, Array]) -> tuple[Run, Progress, Array]:
        run, progress, done = carry
        length = jnp.clip(done // 8, SHORTEST_BURST, longest)
        if not profile.on_cpu:
            length -= length % STRIDE
        length = jnp.where(done == 0, first_length, length)
        length = jnp.minimum(length, limit - done).astype(jnp.int32)
        run, latest = burst(run, done, length)
        is_finite = jnp.isfinite(latest.state).all(axis=0)
        latest = latest._replace(code=jnp.where(is_finite, latest.code, Code.INVALID.value))
        was_moving = progress.code == UNDECIDED.value
        return run, where_in_lanes(was_moving, latest, progress), done + length

    done = jnp.asarray(done, jnp.int32)
    lanes = frequency.shape[1:]
    codes = jnp.full(lanes, UNDECIDED.value, jnp.int32)
    first = Progress(frequency, codes, jnp.full(lanes, done), jnp.full_like(frequency[0], jnp.inf))
    run, progress, _ = lax.while_loop(unfinished, body, (run, first, done))
    return run, progress
