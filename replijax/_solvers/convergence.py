"""Iterating until the state has settled, and knowing that it has.

A small step proves little: it is also what a slow drift and a passage by a saddle look like. So
a lane whose step is small is linearised, and it has converged only if no direction repels and
the linear map predicts that all further steps together move it by less than the tolerance.
Nothing here jumps ahead, so the attractor is always the one that plain iteration reaches.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.aliases import Map
from replijax._core.backend import unrolled_sum
from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.stepping import Advance, Progress, Stride

DEFAULT_MAX_STEPS = 1_000_000
SHORTEST_BURST, LONGEST_BURST = 8, 2048  # steps between two looks at the residual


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
    advance: Advance, state: Array, done: Array | int, limit: Array | int, tolerance: Array | float
) -> Progress:
    """Go on from step `done` until each lane has a verdict, or to step `limit` (MAX_STEPS).

    A lane's outcome does not depend on the other lanes of its block.
    """
    lanes = state.shape[1]

    def unfinished(carry: tuple[Progress, Array]) -> Array:
        return (carry[0].code == Code.MAX_STEPS.value).any() & (carry[1] < limit)

    def burst(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, done = carry
        length = jnp.minimum(jnp.clip(done // 8, SHORTEST_BURST, LONGEST_BURST), limit - done)
        stride = advance(progress.state, length)
        residual = jnp.abs(stride.after - stride.before).max(axis=0)
        moving = progress.code == Code.MAX_STEPS.value
        slow = moving & (residual <= tolerance)
        unjudged = (stride.after, progress.code)

        # Given a constant 1, XLA would drop the loop and recompute the fitness for each reader.
        def step(state: Array) -> Array:
            return advance(state, jnp.minimum(length, 1)).after

        judged = lax.cond(slow.any(), lambda: _judge(step, stride, tolerance), lambda: unjudged)
        state, code = (
            jnp.where(_spread(slow, a), a, b) for a, b in zip(judged, unjudged, strict=True)
        )
        code = jnp.where(jnp.isfinite(stride.after).all(axis=0), code, Code.INVALID.value)
        latest = Progress(state, code, jnp.full(lanes, done + length), residual)
        kept = (jnp.where(_spread(moving, a), a, b) for a, b in zip(latest, progress, strict=True))
        return Progress(*kept), done + length

    done = jnp.asarray(done, jnp.int32)
    codes = jnp.full(lanes, Code.MAX_STEPS.value, jnp.int32)
    first = Progress(state, codes, jnp.full(lanes, done), jnp.full(lanes, jnp.inf, state.dtype))
    return lax.while_loop(unfinished, burst, (first, done))[0]


def _spread(by_lane: Array, like: Array) -> Array:
    return jnp.broadcast_to(by_lane, like.shape)


def _judge(
    one_step: Callable[[Array], Array], stride: Stride, tolerance: Array | float
) -> tuple[Array, Array]:
    """The state and the verdict of lanes whose last step was small."""
    n = len(stride.after)
    precision = jnp.finfo(stride.after.dtype)
    nudge = math.sqrt(precision.eps)
    # Relative units give rare strategies their full weight, and leave extinct ones out.
    alive = ~underflowed(stride.before) & (stride.after > 0)
    per_unit = jnp.where(alive, 1 / stride.before, 0)

    def column(strategy: Array) -> Array:
        nudged = stride.before * (1 + nudge * (jnp.arange(n) == strategy)[:, None])
        return (one_step(nudged.astype(per_unit.dtype)) - stride.after) * per_unit / nudge

    step = (stride.after - stride.before) * per_unit
    step = jnp.where(jnp.abs(step) <= 4 * precision.eps, 0, step)  # rounding is not motion
    # Look as far ahead as the accuracy of the differences allows: 2**22 steps in float64.
    doublings = round(-math.log2(16 * nudge))
    remaining, repels = _extrapolate(lax.map(column, jnp.arange(n)), step, doublings)
    limit = jnp.where(alive, jnp.maximum(stride.before * (1 + remaining), 0), stride.after)
    converged = ~repels & (jnp.abs(limit - stride.before).max(axis=0) <= tolerance)
    stuck = repels & (stride.after == stride.before).all(axis=0)
    code = jnp.where(converged, Code.CONVERGED.value, Code.MAX_STEPS.value)
    code = jnp.where(stuck, Code.UNSTABLE.value, code).astype(jnp.int32)
    state = jnp.where(converged[None], limit / limit.sum(axis=0, keepdims=True), stride.after)
    return state, code


def _extrapolate(columns: Array, step: Array, doublings: int) -> tuple[Array, Array]:
    """The sum of the next 2**doublings steps of a linear map, and whether the map expands.

    Repeated squaring gives both without eigenvalues, which a TPU cannot compute.
    """
    n = len(step)

    def matters(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < doublings) & (carry[1] != 0).any()

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        done, power, total, repels = carry
        # No power of a map without an eigenvalue above 1 has a trace above n.
        repels |= ~(jnp.abs(sum(power[i, i] for i in range(n))) < n)
        total += unrolled_sum(power[k] * total[k][None] for k in range(n))
        power = unrolled_sum(power[k][None] * power[:, k][:, None] for k in range(n))
        return done + 1, power, total, repels

    first: tuple[Array, ...] = (jnp.int32(0), columns, step, jnp.zeros(step.shape[1], bool))
    *_, total, repels = lax.while_loop(matters, double, first)
    return total, repels


def underflowed(state: Array) -> Array:
    """Which frequencies are too small to move: a flow's step is lost before they reach zero."""
    precision = np.finfo(state.dtype)
    return state <= float(precision.tiny) / math.sqrt(precision.eps)


def doubt(step: Map, unrest: Map, start: Array, state: Array, tolerance: Array | float) -> Array:
    """The status of a run that seems to have converged at `state`, once rounding is ruled out."""
    precision = np.finfo(state.dtype)
    survivors = state * (state > tolerance)
    stalled = unrest(survivors / survivors.sum()).max() > 3 * jnp.sqrt(tolerance)
    # If a trace of a lost strategy would grow, exact arithmetic would not have rested.
    lost = underflowed(state) & (start > 0)
    revived = state + lost * state.dtype.type(precision.tiny ** (1 / 3))
    escapes = (lost & (step(revived) > revived * (1 + math.sqrt(precision.eps)))).any()
    code = jnp.where(stalled, Code.STALLED.value, Code.CONVERGED.value)
    return jnp.where(escapes, Code.HETEROCLINIC.value, code).astype(jnp.int32)
