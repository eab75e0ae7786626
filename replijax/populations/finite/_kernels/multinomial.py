"""Exact multinomial draws, from one uniform a colour.

The distribution is inverted using only the ratios of neighbouring probabilities. That needs no
factorial, stays accurate in float32, and has no special case for an empty colour. The time grows
as the standard deviation.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.profile import DeviceProfile

FEW = 16  # up to this mean, one pass from zero is quicker than two from the mode
FAR_PAST_FEW = 72  # with such a mean, a count above this is rarer than 1e-20
UNROLL = 4  # turns of a walk that an accelerator fuses

Walk = tuple[Array, Array, Array, Array]
# For a count k: the numerator and denominator of P(k + 1) / P(k).
Ratio = Callable[[Array], tuple[Array, Array]]


class Odds(NamedTuple):
    """The weights of success and failure in a trial, and what follows from them alone."""

    good: Array
    bad: Array
    rarer: Array  # the chance of the rarer outcome
    log_commoner: Array

    @staticmethod
    def of(good: Array, bad: Array) -> "Odds":
        """The odds of `good` to `bad`."""
        rarer = jnp.where(good + bad > 0, jnp.minimum(good, bad) / (good + bad), 0)
        return Odds(good, bad, rarer, jnp.log1p(-rarer))


def multinomial(
    uniforms: Array, draws: int, weights: Array, profile: DeviceProfile, few: int = 0
) -> Array:
    """Counts of `draws` trials with these weights, from one uniform fewer than there are.

    A count whose mean is below `few` is sought from zero. That changes only which uniform gives it.
    """

    def colour(left: Array, given: tuple[Array, Odds]) -> tuple[Array, Array]:
        count = binomial(given[0], left, given[1], draws, profile, few)
        return left - count, count

    odds = Odds.of(weights[:-1], running_sums(weights[:0:-1], profile)[::-1])
    last, others = lax.scan(colour, jnp.int32(draws), (uniforms, odds))
    return jnp.append(others, last)


def running_sums(values: Array, profile: DeviceProfile) -> Array:
    """`cumsum`, which a TPU compiles many times faster as shifts of doubling length."""
    if profile.on_cpu:
        return lax.cumsum(values)
    for doubling in range((len(values) - 1).bit_length()):
        values += jnp.pad(values[: -(2**doubling)], (2**doubling, 0))
    return values


def binomial(
    uniform: Array, draws: Array, odds: Odds, most: int, profile: DeviceProfile, few: int = 0
) -> Array:
    """How many of `draws` trials succeed. There are never more than `most`."""
    good, bad, rarer, log_commoner = odds

    def ratio(k: Array) -> tuple[Array, Array]:
        return (draws - k).astype(good.dtype) * good, (k + 1).astype(bad.dtype) * bad

    # Counting from the rarer side keeps the mode exact where one side is impossible.
    mode = jnp.minimum(((draws + 1).astype(rarer.dtype) * rarer).astype(jnp.int32), draws)
    from_zero = (good <= bad) & (mode < few)
    mode = jnp.where(good > bad, draws - mode, mode)
    # By Hoeffding's inequality, counts further from the mean are too rare for this dtype.
    reach = 2 + math.isqrt(round(-most * math.log(jnp.finfo(good.dtype).eps) / 2))
    walk = functools.partial(
        profile.bounded_loop, most=min(max(reach, FAR_PAST_FEW), most + 1), unroll=UNROLL
    )
    if not (few and profile.on_cpu):  # where both branches would run, a mode of 0 gives the same
        return _invert(uniform, jnp.where(from_zero, 0, mode), ratio, walk)
    return lax.cond(
        from_zero,
        lambda: _invert_from_zero(uniform, jnp.exp(draws * log_commoner), ratio),
        lambda: _invert(uniform, mode, ratio, walk),
    )


def _invert_from_zero(uniform: Array, none: Array, ratio: Ratio) -> Array:
    """One pass instead of two, where the chance of 0 is known."""

    def climb(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, chance, mass = walk
        gain, loss = ratio(k)
        chance *= gain / loss
        return k + (chance > 0), chance, mass + chance

    def falls_short(walk: tuple[Array, Array, Array]) -> Array:
        # Rounding may leave the whole mass just short of the uniform.
        return (walk[2] <= uniform) & (walk[1] > jnp.finfo(none.dtype).eps * walk[2])

    return lax.while_loop(falls_short, climb, (jnp.int32(0), none, none))[0]


def _invert(uniform: Array, mode: Array, ratio: Ratio, loop: Callable[..., Walk]) -> Array:
    """Walk out from the mode twice: to find the total mass, then to `uniform`'s share of it."""
    one = jnp.ones_like(uniform)

    def widen(walk: Walk) -> Walk:
        """Take in the next count above the mode and the next below it."""
        reach, above, below, mass = walk
        gain, loss = ratio(mode + reach)
        above = jnp.where(gain > 0, above * (gain / loss), 0)
        gain, loss = ratio(mode - reach - 1)
        below = jnp.where(loss > 0, below * (loss / gain), 0)
        return reach + 1, above, below, mass + (above + below)

    def has_weight(walk: Walk) -> Array:
        return walk[1] + walk[2] > jnp.finfo(one.dtype).eps

    first = (jnp.int32(0), one, one, one)
    target = uniform * loop(has_weight, widen, first)[3]
    reach, above, below, mass = loop(lambda it: (it[3] <= target) & has_weight(it), widen, first)
    upwards = (above > 0) & ((target < mass - below) | (below == 0))
    # If rounding carried the walk past both ends, neither is possible and the mode stands.
    return mode + jnp.where(upwards, reach, jnp.where(below > 0, -reach, 0))
