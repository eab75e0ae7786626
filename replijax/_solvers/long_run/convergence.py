"""Iterating until the state has settled: bursts of steps, with a look at the state after each."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.devices.profile import STRIDE, DeviceProfile
from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.long_run import convergence_test as rest
from replijax._solvers.long_run import run_state as walks
from replijax._solvers.long_run.run_state import Walk
from replijax._solvers.stepping import extrapolation as leaps
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel
from replijax._solvers.stepping.loop import Progress, Tuned, march

DEFAULT_MAX_STEPS = 1_000_000
SHORTEST_BURST = 8
LONGEST_TUNED_BURST, LONGEST_BURST = 2048, 64  # a leap may follow each of the second kind
STEPS_BEFORE_LEAPS = 1024
SLOW_ENOUGH_TO_LEAP = 1e-2

Position = TypeVar("Position")


class _Seen(NamedTuple):
    turns: Array
    following: Array  # the point to linearise at next
    near: Array  # whether the first outlook promised convergence
    first: rest.Outlook
    second: rest.Outlook
    leap: leaps.Leap
    there: lg.Linearised


def checked_limits(
    tolerance: float | None, max_steps: int | None, dtype: DTypeLike
) -> tuple[float, int]:
    """The tolerance and the most steps to take: those given, or the defaults for `dtype`."""
    limit = DEFAULT_MAX_STEPS if max_steps is None else checks.step_count("max_steps", max_steps, 1)
    if tolerance is None:
        return 1e-10 if np.dtype(dtype) == np.float64 else 1e-5, limit
    finest = 8 * float(np.finfo(dtype).eps)
    if checks.positive("tolerance", tolerance) < finest:
        raise InputError(
            f"tolerance {tolerance:g} is finer than {np.dtype(dtype)} can resolve; "
            f"use at least {finest:.1e}"
        )
    return float(tolerance), limit


def settle(
    model: LogModel, walk: Walk, done: Array | int, limit: Array | int, tolerance: Array | float
) -> tuple[Walk, Progress]:
    """Take one point on from step `done` until it has a verdict, or to step `limit`."""

    def burst(walk: Walk, done: Array, length: Array) -> tuple[Walk, Progress]:
        def body(_: Array, pair: tuple[Array, Walk]) -> tuple[Array, Walk]:
            return pair[1].logs, walks.step(model, pair[1])

        before, walk = march(body, (walk.logs, walk), 0, length, model.profile)
        residual = jnp.abs(jnp.exp(walk.logs) - jnp.exp(before)).max()
        slow = (done >= STEPS_BEFORE_LEAPS) & (residual < SLOW_ENOUGH_TO_LEAP) & (not model.is_flow)
        walk, (frequency, code) = _look(model, walk, tolerance, residual <= tolerance, slow)
        circling = (code == Code.MAX_STEPS.value) & walks.is_heteroclinic(walk, False)
        code = jnp.where(circling, Code.HETEROCLINIC.value, code)
        return walk, Progress(frequency, code, done + length, residual)

    walk = walks.paced(model, walk)
    # The first look comes after one step, before rounding can tip a start off a repeller.
    return _in_bursts(burst, walk, jnp.exp(walk.logs), done, limit, 1, LONGEST_BURST, model.profile)


def _look(
    model: LogModel, walk: Walk, tolerance: Array | float, may_rest: Array, may_leap: Array
) -> tuple[Walk, rest.Verdict]:
    """Judge whether the walk has come to rest, and if not, let a map try a leap.

    The model is linearised here, then at the limit that this foresees, then where a leap would
    land. As a loop, that is compiled once, and even under `vmap` takes only the turns needed.
    """
    logs = walk.logs

    def turn(seen: _Seen) -> _Seen:
        here, is_first = lg.linearised(model, seen.following), seen.turns == 0
        at_limit = (seen.turns == 1) & seen.near
        outlook = rest.look_ahead(model, seen.following, here, (is_first & may_rest) | at_limit)
        near, leap = may_rest & rest.is_near(outlook, tolerance), seen.leap
        if not model.is_flow:
            leap = leaps.aim(logs, here, walk.pace * (is_first & may_leap), model.profile)
        first, leap, near = _where(
            is_first, (outlook, leap, near), (seen.first, seen.leap, seen.near)
        )
        following = jnp.where(is_first & near, outlook.limit, lg.moved(logs, leap.change))
        second = _where(at_limit, outlook, seen.second)
        return _Seen(seen.turns + 1, following, near, first, second, leap, here)

    def needed(seen: _Seen) -> Array:
        return (may_rest | may_leap) & (seen.turns < 1 + seen.near.astype(int) + may_leap)

    no, square = jnp.array(False), jnp.zeros((len(logs), len(logs)), logs.dtype)
    blank = rest.Outlook(logs, logs, jnp.zeros((), logs.dtype), no, no)
    leap, here = leaps.Leap(logs, logs, square, logs), lg.Linearised(logs, square, logs)
    unseen = _Seen(jnp.int32(0), logs, no, blank, blank, leap, here)
    seen = model.profile.while_loop(needed, turn, unseen, stride=3)
    moving = rest.Verdict(jnp.exp(logs), jnp.int32(Code.MAX_STEPS.value))
    verdict = _where(may_rest, rest.judge(model, logs, seen.first, seen.second, tolerance), moving)
    if not model.is_flow:
        landed = walks.arrived(walk, *leaps.land(logs, seen.leap, seen.there, walk.pace))
        walk = _where(may_leap, landed, walk)
    return walk, verdict


def settle_tuned(
    kernel: Tuned, state: Array, done: Array, limit: Array, tolerance: Array
) -> Progress:
    """As `settle`, for the lanes of a tuned kernel. Any status but converged is no verdict."""

    def burst(state: Array, done: Array, length: Array) -> tuple[Array, Progress]:
        stride = kernel.advance(state, length)
        residual = jnp.abs(stride.after - stride.before).max(axis=0)
        moving = jnp.full(residual.shape, Code.MAX_STEPS.value, jnp.int32)
        slow, unjudged = residual <= tolerance, rest.Verdict(stride.after, moving)
        judged = lax.cond(
            (slow & jnp.isfinite(state[0])).any(),
            lambda: rest.judge_sinks(kernel, stride, tolerance),
            lambda: unjudged,
        )
        frequency, code = _where(slow, judged, unjudged)
        # A lane that has its verdict goes on as NaN, so that it asks for no more judging.
        body = _where(code == Code.MAX_STEPS.value, stride.after, jnp.full_like(state, jnp.nan))
        return body, Progress(frequency, code, jnp.full(code.shape, done + length), residual)

    lengths = (SHORTEST_BURST, LONGEST_TUNED_BURST)
    return _in_bursts(burst, state, state, done, limit, *lengths, kernel.profile)[1]


def _in_bursts(
    burst: Callable[[Position, Array, Array], tuple[Position, Progress]],
    position: Position,
    frequency: Array,
    done: Array | int,
    limit: Array | int,
    opening: int,
    longest: int,
    profile: DeviceProfile,
) -> tuple[Position, Progress]:
    """Run ever longer bursts until each lane has a verdict. No lane depends on another."""

    def unfinished(carry: tuple[Position, Progress, Array]) -> Array:
        return (carry[1].code == Code.MAX_STEPS.value).any() & (carry[2] < limit)

    def body(carry: tuple[Position, Progress, Array]) -> tuple[Position, Progress, Array]:
        position, progress, done = carry
        length = jnp.clip(done // 8, SHORTEST_BURST, longest)
        length = jnp.where(
            done == 0, opening, length if profile.on_cpu else length - length % STRIDE
        )
        length = jnp.minimum(length, limit - done).astype(jnp.int32)
        position, latest = burst(position, done, length)
        sound = jnp.isfinite(latest.state).all(axis=0)
        latest = latest._replace(code=jnp.where(sound, latest.code, Code.INVALID.value))
        moving = progress.code == Code.MAX_STEPS.value
        return position, _where(moving, latest, progress), done + length

    done, lanes = jnp.asarray(done, jnp.int32), frequency.shape[1:]
    codes = jnp.full(lanes, Code.MAX_STEPS.value, jnp.int32)
    first = Progress(frequency, codes, jnp.full(lanes, done), jnp.full_like(frequency[0], jnp.inf))
    position, progress, _ = lax.while_loop(unfinished, body, (position, first, done))
    return position, progress


def _where(by_lane: Array, chosen: Position, other: Position) -> Position:
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(by_lane, a.shape), a, b), chosen, other
    )
