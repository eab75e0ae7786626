"""Telling whether a run has converged to a fixed point.

A small step proves little: it is also what a slow drift and a passage by a saddle look like. So
the dynamics are linearised, in relative units that give a rare strategy its full weight. A run has
converged only if no direction repels, and all further steps together would move it by less than
the tolerance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.backend import largest
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.linear import powers
from replijax._solvers.stepping.log_model import Linearised, LogModel, denoised
from replijax._solvers.stepping.loop import LastStep, TunedKernel
from replijax._solvers.stepping.plain import plain_floor
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace
from replijax.spaces.references import References

# In a converged run, only a tiny frequency can still have this share of itself to lose. It is then
# taken to vanish.
VANISHING = 0.01
# A dying strategy counts as motion only if it loses more than this share of the slowest rate that
# can be told from rounding.
NEGLIGIBLE_LOSS = 1e-6
# A map's rates at the predicted limit must agree this well with its present ones. Otherwise a
# strategy that vanishes on the way was holding another one down.
SAME_RATES = 1e-3
# A fixed point clearly attracts if every perturbation shrinks to this within the horizon.
CLEARLY_SHRUNK = 1e-3
# A state whose relative motion is within this many roundings of zero sits on a fixed point.
BALANCED_ROUNDINGS = 1e4
WHOLLY_LOST = 0.99  # a frequency that is predicted to lose this share of itself is reported as 0
# A rate is trusted only if it is this many times its rounding error, and this many times the motion
# that is left. Both errors are only estimated, so these are margins of safety.
NOISE_MARGIN = 8
MOTION_MARGIN = 2
LINEAR_RANGE = 1e-4  # within this share of each frequency, the dynamics are linear to eight digits
NEEDS_FULL_TEST = Code.PENDING  # the short cut's answer where only `judge` can tell


class Verdict(NamedTuple):
    """A status, and the frequencies: those of the limit, if the run has converged."""

    frequency: Array
    code: Array


class Forecast(NamedTuple):
    """What the linearised dynamics predict from some logarithms."""

    rates: Array
    limit: Array  # as logarithms
    distance: Array  # the most that any frequency has still to move
    repels: Array
    is_still: Array  # nothing moves but what is dying out


def relative_motion(
    model: LogModel, logs: Array, here: Linearised, references: References
) -> Linearised:
    """The motion of the frequencies in units of themselves, with its Jacobian in those units."""
    motion, jacobian, noise = here
    if not model.is_flow:
        # A map multiplies each frequency by the exponential of its rate. Past this cap a direction
        # repels all the same, and products of it stay finite.
        capped = jnp.minimum(motion, math.log(jnp.finfo(logs.dtype).max) / 2)
        motion = jnp.expm1(capped)
        jacobian = jnp.exp(capped)[:, None] * jacobian
        noise = noise * jnp.exp(capped) + jnp.finfo(logs.dtype).eps * jnp.abs(motion)
    jacobian = jacobian + jnp.diag(motion)
    # What any other strategy gains, its reference loses.
    jacobian -= references.value_in(jacobian, axis=1) * jnp.exp(references.relative(logs))[None]
    return Linearised(motion, jacobian, noise)


def forecast(model: LogModel, logs: Array, here: Linearised, wanted: Array) -> Forecast:
    """Follow the linearised dynamics for as long as they can be trusted, if that is `wanted`."""
    shares = model.space.weights(logs)
    references = model.space.references(logs)
    free = references.free(logs)
    motion, jacobian, noise = relative_motion(model, logs, here, references)
    motion = jnp.where(free, denoised(motion, noise + references.value_in(noise)), 0)

    # The linearised dynamics as a map, in which a perturbation d becomes d + change @ d + push.
    change = jnp.where(free[:, None] & free[None], jacobian, 0)
    push = motion[:, None]
    step_size = jnp.ones((), logs.dtype)
    if model.is_flow:
        step_size, change, response = powers.sampled(change)
        push = powers.product(response, push)
    # A reference or an absent strategy is no direction of its own, so it gets the eigenvalue 0.
    change = jnp.where(jnp.diag(~free), -1, change)

    # Any rate below this may be an artefact of rounding, or of not having quite converged yet. So
    # the forecast ends before such a rate could have an effect.
    slowest_trusted = (shares * (NOISE_MARGIN * noise + MOTION_MARGIN * jnp.abs(motion))).sum()
    doublings = wanted * powers.doublings_in(1 / (slowest_trusted * step_size))
    ahead = powers.squared(change, push, doublings, model.profile)
    gain = references.balanced(shares, jnp.where(free, ahead.total[:, 0], 0))

    is_fading = (motion < 0) & (shares * -motion <= slowest_trusted * NEGLIGIBLE_LOSS)
    return Forecast(
        rates=here.rates,
        limit=_after_gain(model.space, logs, gain),
        distance=(shares * jnp.abs(gain)).max(),
        repels=ahead.repels,
        is_still=((motion == 0) | is_fading).all(),
    )


def _after_gain(space: FlatSpace, logs: Array, gain: Array) -> Array:
    """The logarithms after these relative gains.

    The strategies that vanish all fall by the same large amount. That takes them out of every
    payoff, but keeps their ratios to each other.
    """
    is_vanishing = gain < -VANISHING
    lowest = jnp.max(-logs, where=is_vanishing, initial=0)
    fall = jnp.finfo(logs.dtype).eps ** -0.5 + 10 * lowest
    vanished = jnp.maximum(-fall, lg.lost(logs.dtype) / 8)
    kept = jnp.log1p(jnp.maximum(gain, -VANISHING))
    return space.moved(logs, jnp.where(is_vanishing, vanished, kept))


def promises_convergence(ahead: Forecast, tolerance: Array | float) -> Array:
    """Whether nothing repels, and the limit is within the tolerance."""
    return ~ahead.repels & (ahead.distance <= tolerance)


def judge(
    model: LogModel, logs: Array, first: Forecast, second: Forecast, tolerance: Array | float
) -> Verdict:
    """The status at these logarithms: converged, unstable, or else still moving.

    The `second` forecast is from the limit that the `first` predicted. It is needed because, under
    strong selection, a strategy far below the tolerance may be all that holds another down.
    """
    converged = promises_convergence(first, tolerance) & promises_convergence(second, tolerance)
    if not model.is_flow:
        same = jnp.abs(second.rates - first.rates) <= SAME_RATES * (1 + jnp.abs(first.rates))
        converged &= (same | ~lg.is_present(logs)).all()
    code = jnp.where(converged, Code.CONVERGED.value, UNDECIDED.value)
    code = jnp.where(first.repels & first.is_still, Code.UNSTABLE.value, code)
    return Verdict(jnp.exp(jnp.where(converged, first.limit, logs)), code.astype(jnp.int32))


def judge_sinks(space: FlatSpace, kernel: TunedKernel, last: LastStep, tolerance: Array) -> Verdict:
    """A short cut for `judge`, for the lanes of a tuned kernel, which steps plain frequencies.

    It knows only fixed points that clearly attract. Any other state that has stopped moving gets
    the code `NEEDS_FULL_TEST`. A state that is within `LINEAR_RANGE` of such a point, but has not
    converged, is moved to it: this is a step of Newton's method.
    """
    before, after = last
    precision = jnp.finfo(after.dtype)
    nudge = math.sqrt(precision.eps)
    counted = (before > plain_floor(after.dtype)) & (after > 0)
    per_unit = jnp.where(counted, 1 / before, 0)

    def column(strategy: Array) -> Array:
        """One column of the Jacobian in relative units, by a finite difference."""
        nudged = before * (1 + nudge * (lax.broadcasted_iota(int, before.shape, 0) == strategy))
        return (kernel.step(nudged.astype(after.dtype)) - after) * per_unit / nudge

    motion = denoised((after - before) * per_unit, 4 * precision.eps)
    jacobian = lax.map(column, jnp.arange(len(after))).swapaxes(0, 1)
    identity = powers.identity_like(jacobian)
    # Look as far ahead as the accuracy of the differences allows: 2**22 steps in float64.
    doublings = round(-math.log2(16 * nudge))
    ahead = powers.squared(jacobian - identity, motion[:, None], doublings, kernel.profile)
    gain = ahead.total[:, 0]
    limit = jnp.where(counted, jnp.maximum(before * (1 + gain), 0), 0)

    is_near = ~ahead.repels & (largest(limit - before) <= tolerance)
    attracts = largest(largest(ahead.change + identity)) < CLEARLY_SHRUNK
    # A strategy that vanishes must already be too rare to affect the others.
    is_negligible = before < jnp.asarray(kernel.negligible)[None]
    is_harmless = ((jnp.abs(gain) < VANISHING) | is_negligible).all(axis=0)
    # Beside a repeller, rounding would decide which way the run goes.
    is_still = jnp.abs(motion) < BALANCED_ROUNDINGS * precision.eps
    is_dying = (gain < 0) & (before < tolerance)
    is_balanced = ahead.repels & (is_still | is_dying).all(axis=0)

    converged = is_near & attracts & is_harmless
    code = jnp.where((is_near & ~attracts) | is_balanced, NEEDS_FULL_TEST.value, UNDECIDED.value)
    code = jnp.where(converged, Code.CONVERGED.value, code).astype(jnp.int32)
    is_linear = attracts & ~ahead.repels & (largest(gain) < LINEAR_RANGE)
    limit = jnp.where(gain < -WHOLLY_LOST, 0, limit)
    goes_on_from = jnp.where(is_linear[None] & counted, limit, after)
    return Verdict(jnp.where(converged[None], space.rescaled(limit), goes_on_from), code)
