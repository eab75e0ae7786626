"""The update rules for all the sites of a lattice at once, as arithmetic that vectorises."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax.populations.structured.rules.base import is_ahead


class Seen(NamedTuple):
    """What each site sees. A list has one array for each site that it may copy."""

    strategy: Array
    payoff: Array
    strategies: list[Array]
    payoffs: list[Array]
    uniform: Array


def by_fitness(seen: Seen, wrapped: list[Array]) -> Array:
    """A parent in proportion to `2 ** payoff`, whose `wrapped_bits` are given.

    No float can hold the weights, so each is kept as the bits of a float32 whose exponent has
    wrapped round. Subtracting the neighbourhood's highest exponent unwraps all that matter.
    So no strength of selection overflows, and a site costs only one `exp`.
    """
    top = jnp.floor(_highest(seen.payoffs))
    unwrap = _exponent_bits(top)
    weights = (
        jnp.where(log < top - 32, 0, lax.bitcast_convert_type(bits - unwrap, jnp.float32))
        for log, bits in zip(seen.payoffs, wrapped, strict=True)
    )
    return _drawn(seen, weights)


def fermi(seen: Seen, beta: Array) -> Array:
    """One neighbour, with a chance that is a sigmoid of its lead."""
    strategy, payoff, uniform = _one_neighbour(seen)
    copies = uniform * (1 + jnp.exp(beta * (seen.payoff - payoff))) < 1
    return jnp.where(copies, strategy, seen.strategy)


def linear(seen: Seen, span: Array, rounding: Array) -> Array:
    """One neighbour, with a chance in proportion to its lead."""
    strategy, payoff, uniform = _one_neighbour(seen)
    copies = is_ahead(payoff, seen.payoff, rounding) & (uniform * span < payoff - seen.payoff)
    return jnp.where(copies, strategy, seen.strategy)


def best(seen: Seen, rounding: Array) -> Array:
    """The best earner, or one of several at random, unless the site itself ties with it."""
    top = _highest(seen.payoffs)
    leads = (jnp.where(is_ahead(top, it, rounding), 0, np.float32(1)) for it in seen.payoffs)
    return jnp.where(is_ahead(top, seen.payoff, rounding), _drawn(seen, leads), seen.strategy)


def _drawn(seen: Seen, weights: Iterable[Array]) -> Array:
    running = list(itertools.accumulate(weights))
    dart, (parent, *others) = seen.uniform * running[-1], seen.strategies
    for passed, candidate in zip(running, others, strict=False):
        parent = jnp.where(dart >= passed, candidate, parent)
    return parent


def _one_neighbour(seen: Seen) -> tuple[Array, Array, Array]:
    """A random neighbour's strategy and payoff, and what is left of the uniform number."""
    dart = seen.uniform * len(seen.payoffs)
    whole = jnp.floor(dart)
    # Where the product rounds to a whole number, a uniform of 0 would copy at any odds.
    return (
        select(whole, seen.strategies),
        select(whole, seen.payoffs),
        jnp.maximum(dart - whole, 2.0**-24),
    )


def _highest(terms: Sequence[Array]) -> Array:
    """The maximum, as a tree of bare comparisons: `jnp.maximum` also pays for passing on NaN."""
    if len(terms) == 1:
        return terms[0]
    a, b = _highest(terms[::2]), _highest(terms[1::2])
    return jnp.where(a > b, a, b)


def select(index: Array | np.ndarray, options: Sequence[Array]) -> Array:
    """`options[index]` as a chain of selects, which vectorises where a gather does not."""
    chosen = options[0]
    for number, option in enumerate(options[1:], start=1):
        chosen = jnp.where(index == number, option, chosen)
    return chosen


def _exponent_bits(whole: Array) -> Array:
    """A whole number of any size in the place of a float32's exponent, wrapping round."""
    # Adding 2 ** 23 puts it in the low bits of a float, which is quicker than a conversion.
    wrapped = whole - 512 * jnp.floor(whole / 512) + 2.0**23
    return lax.bitcast_convert_type(wrapped.astype(jnp.float32), jnp.int32) << 23


def wrapped_bits(log2_weight: Array) -> Array:
    """The bits of the float32 `2 ** log2_weight`, whose exponent wraps and never overflows."""
    whole = jnp.floor(log2_weight)
    mantissa = jnp.exp2((log2_weight - whole).astype(jnp.float32))
    return lax.bitcast_convert_type(mantissa, jnp.int32) + _exponent_bits(whole)
