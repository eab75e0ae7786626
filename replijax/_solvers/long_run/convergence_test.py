"""Telling whether a run has come to rest.

A small step proves little: it is also what a slow drift and a passage by a saddle look like. So
the dynamics are linearised, in relative units that give a rare strategy its full weight. A run has
converged only if no direction repels, and all further steps together would move it by less than
the tolerance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.status import Code
from replijax._solvers.linear import powers
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import Linearised, LogModel
from replijax._solvers.stepping.loop import Stride, Tuned

VANISHING = -0.01  # a tiny frequency that has this share of itself to lose is taken to vanish
UNDECIDED = Code.PENDING.value


class Verdict(NamedTuple):
    """A status, and the frequencies: those of the limit, if the run has converged."""

    frequency: Array
    code: Array


class Outlook(NamedTuple):
    """What the linearised dynamics foresee from some logarithms."""

    rates: Array
    limit: Array  # as logarithms
    distance: Array
    repels: Array
    still: Array  # nothing moves but what is dying out


def relative_motion(
    model: LogModel, logs: Array, here: Linearised, leader: Array
) -> tuple[Array, Array, Array]:
    """The motion of the frequencies in units of themselves, its Jacobian, and its noise."""
    own, slopes, noise = here
    if not model.is_flow:
        # Past the cap a direction repels all the same, and products of it stay finite.
        capped = jnp.minimum(own, math.log(jnp.finfo(logs.dtype).max) / 2)
        own, slopes = jnp.expm1(capped), jnp.exp(capped)[:, None] * slopes
        noise = noise * jnp.exp(capped) + jnp.finfo(logs.dtype).eps * jnp.abs(own)
    # The leader's share is what the others leave, which keeps the sum at 1.
    jacobian = slopes + jnp.diag(own)
    jacobian -= jacobian[:, leader][:, None] * jnp.exp(logs - logs[leader])[None]
    return own, jacobian, noise


def look_ahead(model: LogModel, logs: Array, here: Linearised, wanted: Array) -> Outlook:
    """Follow the linearised dynamics for as long as they can be trusted, if that is `wanted`."""
    n, shares = len(logs), jnp.exp(logs)
    motion, jacobian, noise = relative_motion(model, logs, here, logs.argmax())
    is_leader = jnp.arange(n) == logs.argmax()
    free = lg.is_present(logs) & ~is_leader
    motion = jnp.where(free, lg.denoised(motion, noise + noise[logs.argmax()]), 0)
    change = jnp.where(free[:, None] & free[None], jacobian, 0)
    span, push = jnp.ones((), logs.dtype), motion[:, None]
    if model.is_flow:
        span, change, response = powers.sampled(change)
        push = powers.product(response, push)
    change = jnp.where(jnp.diag(~free), -1, change)
    # Any rate below this may be an artefact of rounding, or of not being quite at rest yet.
    slowest = (shares * (8 * noise + 2 * jnp.abs(motion))).sum()
    doublings = wanted * powers.doublings_in(1 / (slowest * span))
    ahead = powers.squared(change, push, doublings, model.profile)
    gain = jnp.where(free, ahead.total[:, 0], 0)
    gain = jnp.where(is_leader, -(shares * gain).sum() / shares.max(), gain)
    vanishing = gain < VANISHING
    # A common shift takes these out of every payoff, but keeps their ratios to each other.
    depth = jnp.finfo(logs.dtype).eps ** -0.5 + 10 * jnp.max(-logs, where=vanishing, initial=0)
    sunk = jnp.maximum(-depth, lg.lost(logs.dtype) / 8)
    limit = lg.moved(logs, jnp.where(vanishing, sunk, jnp.log1p(jnp.maximum(gain, VANISHING))))
    distance = (shares * jnp.abs(gain)).max()
    still = ((motion == 0) | ((motion < 0) & (shares * -motion <= slowest * 1e-6))).all()
    return Outlook(here.rates, limit, distance, ahead.repels, still)


def is_near(outlook: Outlook, tolerance: Array | float) -> Array:
    """Whether an outlook promises convergence."""
    return ~outlook.repels & (outlook.distance <= tolerance)


def judge(
    model: LogModel, logs: Array, first: Outlook, second: Outlook, tolerance: Array | float
) -> Verdict:
    """The status at these logarithms: converged, unstable, or else still moving.

    The `second` outlook is from the limit that the `first` foresaw. It is needed because, under
    strong selection, a strategy far below the tolerance may be all that holds another down.
    """
    converged = is_near(first, tolerance) & is_near(second, tolerance)
    if not model.is_flow:
        same = jnp.abs(second.rates - first.rates) <= 1e-3 * (1 + jnp.abs(first.rates))
        converged &= (same | ~lg.is_present(logs)).all()
    code = jnp.where(converged, Code.CONVERGED.value, Code.MAX_STEPS.value)
    code = jnp.where(first.repels & first.still, Code.UNSTABLE.value, code)
    return Verdict(jnp.exp(jnp.where(converged, first.limit, logs)), code.astype(jnp.int32))


def judge_sinks(kernel: Tuned, stride: Stride, tolerance: Array) -> Verdict:
    """A short cut for `judge`, for the lanes of a tuned kernel, which steps plain frequencies.

    It knows only fixed points that clearly attract, and leaves any other rest `UNDECIDED`.
    """
    (before, after), n = stride, len(stride.after)
    precision = jnp.finfo(after.dtype)
    nudge = math.sqrt(precision.eps)
    counted = (before > tuned_floor(after.dtype)) & (after > 0)
    per_unit = jnp.where(counted, 1 / before, 0)

    def column(strategy: Array) -> Array:
        nudged = before * (1 + nudge * (lax.broadcasted_iota(int, before.shape, 0) == strategy))
        return (kernel.step(nudged.astype(after.dtype)) - after) * per_unit / nudge

    motion = lg.denoised((after - before) * per_unit, 4 * precision.eps)
    jacobian = lax.map(column, jnp.arange(n)).swapaxes(0, 1)
    identity = powers.identity_like(jacobian)
    # Look as far ahead as the accuracy of the differences allows: 2**22 steps in float64.
    doublings = round(-math.log2(16 * nudge))
    ahead = powers.squared(jacobian - identity, motion[:, None], doublings, kernel.profile)
    gain = ahead.total[:, 0]
    limit = jnp.where(counted, jnp.maximum(before * (1 + gain), 0), 0)
    near = ~ahead.repels & (jnp.abs(limit - before).max(axis=0) <= tolerance)
    attracts = jnp.abs(ahead.change + identity).max(axis=(0, 1)) < 1e-3
    harmless = ((jnp.abs(gain) < -VANISHING) | (before < jnp.asarray(kernel.negligible)[None])).all(
        axis=0
    )
    # Beside a repeller, rounding would decide which way the run goes.
    balanced = ahead.repels & (
        (jnp.abs(motion) < 1e4 * precision.eps) | (gain < 0) & (before < tolerance)
    ).all(axis=0)
    converged = near & attracts & harmless
    code = jnp.where((near & ~attracts) | balanced, UNDECIDED, Code.MAX_STEPS.value)
    code = jnp.where(converged, Code.CONVERGED.value, code).astype(jnp.int32)
    limit = jnp.where(gain < -0.99, 0, limit)
    return Verdict(
        jnp.where(converged[None], limit / limit.sum(axis=0, keepdims=True), after), code
    )


def tuned_floor(dtype: DTypeLike) -> float:
    """A tuned kernel lets no frequency fall below this, and none rise again from it."""
    return float(jnp.finfo(dtype).tiny) ** 0.8
