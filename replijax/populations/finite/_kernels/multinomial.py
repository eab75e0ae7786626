"""Exact multinomial draws, from one uniform number a category.

Each category's count is binomial, given the counts before it (the conditional method). A binomial
is drawn by inversion, with a sequential search that starts at zero or at the mode. For both, see
Devroye (1986), "Non-Uniform Random Variate Generation".

The search uses only the ratios of neighbouring probabilities. That needs no factorial, stays
accurate in float32, and has no special case for a category of weight zero. Its time grows as the
standard deviation of the count.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.profile import DeviceProfile

SMALL_MODE = 16  # below this mode, one search from zero is quicker than two from the mode
LONGEST_SEARCH_FROM_ZERO = 72  # with such a mode, a count above this is rarer than 1e-20
UNROLL = 4  # the iterations of a search that an accelerator fuses into one

# For a count k: the numerator and denominator of P(k + 1) / P(k).
Ratio = Callable[[Array], tuple[Array, Array]]


class Odds(NamedTuple):
    """The weights of success and failure in a trial, and what follows from them alone."""

    success: Array
    failure: Array
    rarer: Array  # the probability of the rarer outcome
    log_commoner: Array  # the logarithm of the probability of the other

    @staticmethod
    def of(success: Array, failure: Array) -> "Odds":
        """The odds of `success` to `failure`."""
        has_weight = success + failure > 0
        rarer = jnp.where(has_weight, jnp.minimum(success, failure) / (success + failure), 0)
        return Odds(success, failure, rarer, jnp.log1p(-rarer))


class _Window(NamedTuple):
    """The counts within `radius` of the mode. Probabilities are in units of the mode's."""

    radius: Array
    upper: Array  # the probability of the count mode + radius
    lower: Array  # the probability of the count mode - radius
    mass: Array  # the probability of the whole window


def draw(
    uniforms: Array, trials: int, weights: Array, profile: DeviceProfile, small_mode: int = 0
) -> Array:
    """The count of each category in `trials` trials. It takes one uniform fewer than `weights`.

    A count whose mode is below `small_mode` is sought from zero. That changes which uniform gives
    which count, but not the distribution.
    """

    def draw_category(remaining: Array, category: tuple[Array, Odds]) -> tuple[Array, Array]:
        uniform, odds = category
        count = binomial(uniform, remaining, odds, trials, profile, small_mode)
        return remaining - count, count

    # Each category but the last is drawn against the total weight of those after it.
    odds = Odds.of(weights[:-1], running_sums(weights[:0:-1], profile)[::-1])
    last, others = lax.scan(draw_category, jnp.int32(trials), (uniforms, odds))
    return jnp.append(others, last)


def running_sums(values: Array, profile: DeviceProfile) -> Array:
    """`cumsum`, which a TPU compiles many times faster as shifts of doubling length.

    That is the parallel prefix sum of Hillis and Steele (1986), "Data parallel algorithms".
    """
    if profile.on_cpu:
        return lax.cumsum(values)
    for doubling in range((len(values) - 1).bit_length()):
        shift = 2**doubling
        values += jnp.pad(values[:-shift], (shift, 0))
    return values


def binomial(
    uniform: Array,
    trials: Array,
    odds: Odds,
    most_trials: int,
    profile: DeviceProfile,
    small_mode: int = 0,
) -> Array:
    """How many of `trials` succeed. `most_trials` bounds them, and so the length of the search."""
    success, failure, rarer, log_commoner = odds

    def ratio(k: Array) -> tuple[Array, Array]:
        numerator = (trials - k).astype(success.dtype) * success
        denominator = (k + 1).astype(failure.dtype) * failure
        return numerator, denominator

    # The mode is floor((trials + 1) p). Working it out for the rarer outcome keeps it exact when
    # that outcome is impossible.
    rarer_mode = jnp.minimum(((trials + 1).astype(rarer.dtype) * rarer).astype(jnp.int32), trials)
    from_zero = (success <= failure) & (rarer_mode < small_mode)
    mode = jnp.where(success > failure, trials - rarer_mode, rarer_mode)
    # By Hoeffding's inequality, a count further than this from the mean is rarer than the dtype's
    # rounding error.
    radius = 2 + math.isqrt(round(-most_trials * math.log(jnp.finfo(success.dtype).eps) / 2))
    longest = min(max(radius, LONGEST_SEARCH_FROM_ZERO), most_trials + 1)
    loop = functools.partial(profile.bounded_loop, most=longest, unroll=UNROLL)
    if not (small_mode and profile.on_cpu):
        # An accelerator would run both branches of the conditional below. A search around 0 gives
        # the same count as the search from zero, so one kind of search serves for both.
        return _invert_around(uniform, jnp.where(from_zero, 0, mode), ratio, loop)
    return lax.cond(
        from_zero,
        lambda: _invert_from_zero(uniform, jnp.exp(trials * log_commoner), ratio),
        lambda: _invert_around(uniform, mode, ratio, loop),
    )


def _invert_from_zero(uniform: Array, chance_of_zero: Array, ratio: Ratio) -> Array:
    """The first count at which the cumulative probability passes `uniform`."""

    def next_count(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, chance, cumulative = search
        numerator, denominator = ratio(count)
        chance *= numerator / denominator
        return count + (chance > 0), chance, cumulative + chance

    def falls_short(search: tuple[Array, Array, Array]) -> Array:
        _, chance, cumulative = search
        # Rounding may leave the total just short of the uniform, so the search also ends once its
        # terms are too small to add anything.
        return (cumulative <= uniform) & (chance > jnp.finfo(chance.dtype).eps * cumulative)

    first = (jnp.int32(0), chance_of_zero, chance_of_zero)
    count, _, _ = lax.while_loop(falls_short, next_count, first)
    return count


def _invert_around(
    uniform: Array, mode: Array, ratio: Ratio, loop: Callable[..., _Window]
) -> Array:
    """Invert the distribution, with the counts taken in order of their distance from the mode.

    The probability of the mode is not known, so a window around it is widened twice: first to find
    the total mass, then until it holds `uniform`'s share of that.
    """
    one = jnp.ones_like(uniform)

    def widen(window: _Window) -> _Window:
        """Take in the next count above the window and the next below it."""
        radius, upper, lower, mass = window
        numerator, denominator = ratio(mode + radius)
        upper = jnp.where(numerator > 0, upper * (numerator / denominator), 0)
        numerator, denominator = ratio(mode - radius - 1)
        lower = jnp.where(denominator > 0, lower * (denominator / numerator), 0)
        return _Window(radius + 1, upper, lower, mass + (upper + lower))

    def can_grow(window: _Window) -> Array:
        return window.upper + window.lower > jnp.finfo(one.dtype).eps

    def falls_short(window: _Window) -> Array:
        return (window.mass <= target) & can_grow(window)

    mode_alone = _Window(jnp.int32(0), one, one, one)
    target = uniform * loop(can_grow, widen, mode_alone).mass
    radius, upper, lower, mass = loop(falls_short, widen, mode_alone)
    # The target lies in one of the two counts that were taken in last, and the upper comes first.
    is_upper = (upper > 0) & ((target < mass - lower) | (lower == 0))
    # If rounding carried the window past both ends, neither is possible and the mode stands.
    return mode + jnp.where(is_upper, radius, jnp.where(lower > 0, -radius, 0))
