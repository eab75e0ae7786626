"""Exact multinomial and multivariate hypergeometric draws, each from one uniform a colour.

Both invert the distribution using only the ratios of neighbouring probabilities. That needs no
factorial, stays accurate in float32, and has no special case for an empty colour. The time grows
as the standard deviation.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

FEW_DRAWS = 24  # up to here, counting from zero is quicker than two passes from the mode

# For a count k: the numerator and denominator of P(k + 1) / P(k).
Ratio = Callable[[Array], tuple[Array, Array]]


def hypergeometric(uniform: Array, draws: Array, good: Array, bad: Array) -> Array:
    """How many of `draws` balls, taken without replacement, are good."""

    def real(count: Array) -> Array:
        return count.astype(uniform.dtype)

    # Count the rarer colour, so that drawing none of it is not too unlikely to start from.
    rare, common = jnp.minimum(good, bad), jnp.maximum(good, bad)

    def ratio(k: Array) -> tuple[Array, Array]:
        return real(rare - k) * real(draws - k), real(k + 1) * real(common - draws + k + 1)

    def from_zero() -> Array:
        def miss(k: Array, chance: Array) -> Array:
            return chance * (real(common - k) / real(rare + common - k))

        none = lax.fori_loop(jnp.int32(0), draws, miss, jnp.ones_like(uniform))
        return _invert_from_zero(uniform, none, jnp.minimum(draws, rare), ratio)

    def from_mode() -> Array:
        mode = (real(draws + 1) * real(rare + 1) / real(rare + common + 2)).astype(jnp.int32)
        mode = jnp.clip(mode, jnp.maximum(draws - common, 0), jnp.minimum(draws, rare))
        return _invert(uniform, mode, ratio)

    taken = lax.cond((draws <= FEW_DRAWS) & (draws <= common) & (rare > 0), from_zero, from_mode)
    return jnp.where(good <= bad, taken, draws - taken)


def binomial(uniform: Array, draws: Array, good: Array, bad: Array) -> Array:
    """How many of `draws` trials succeed, at odds of `good` to `bad`."""

    def ratio(k: Array) -> tuple[Array, Array]:
        return (draws - k).astype(good.dtype) * good, (k + 1).astype(bad.dtype) * bad

    # Counting from the rarer side keeps the mode exact where one side is impossible.
    rarer = jnp.where(good + bad > 0, jnp.minimum(good, bad) / (good + bad), 0)
    mode = jnp.minimum(((draws + 1).astype(rarer.dtype) * rarer).astype(jnp.int32), draws)
    return _invert(uniform, jnp.where(good > bad, draws - mode, mode), ratio)


def multinomial(uniforms: Array, draws: int, weights: Array) -> Array:
    """Counts of `draws` trials with these weights, from one uniform fewer than there are."""
    later = jnp.stack([weights[j + 1 :].sum() for j in range(len(uniforms))])

    def colour(left: Array, given: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        count = binomial(given[0], left, *given[1:])
        return left - count, count

    last, others = lax.scan(colour, jnp.int32(draws), (uniforms, weights[:-1], later))
    return jnp.append(others, last)


def _invert_from_zero(uniform: Array, none: Array, most: Array, ratio: Ratio) -> Array:
    """One pass instead of two, where the chance of 0 is known."""

    def climb(walk: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, chance, mass = walk
        gain, loss = ratio(k)
        chance *= gain / loss
        return k + 1, chance, mass + chance

    first = (jnp.int32(0), none, none)
    return lax.while_loop(lambda walk: (walk[2] <= uniform) & (walk[0] < most), climb, first)[0]


def _invert(uniform: Array, mode: Array, ratio: Ratio) -> Array:
    """Walk out from the mode twice: to find the total mass, then to `uniform`'s share of it."""
    one = jnp.ones_like(uniform)

    def widen(walk: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take in the next count above the mode and the next below it."""
        reach, above, below, mass = walk
        gain, loss = ratio(mode + reach)
        above = jnp.where(gain > 0, above * (gain / loss), 0)
        gain, loss = ratio(mode - reach - 1)
        below = jnp.where(loss > 0, below * (loss / gain), 0)
        return reach + 1, above, below, mass + (above + below)

    def has_weight(walk: tuple[Array, ...]) -> Array:
        return walk[1] + walk[2] > jnp.finfo(one.dtype).eps

    first: tuple[Array, ...] = (jnp.int32(0), one, one, one)
    target = uniform * lax.while_loop(has_weight, widen, first)[3]
    reach, above, below, mass = lax.while_loop(
        lambda walk: (walk[3] <= target) & has_weight(walk), widen, first
    )
    upwards = (above > 0) & ((target < mass - below) | (below == 0))
    # If rounding carried the walk past both ends, neither is possible and the mode stands.
    return mode + jnp.where(upwards, reach, jnp.where(below > 0, -reach, 0))
