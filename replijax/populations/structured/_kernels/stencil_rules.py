"""The pieces from which a rule builds its choice for all the sites of a lattice at once.

All are plain arithmetic on whole arrays, which vectorises.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import threefry

MAX_SELECTED = 8  # for more strategies, a gather beats a chain of selects
MANTISSA_BITS = 23  # of a float32
EXPONENT_PERIOD = 512  # the nine bits above the mantissa wrap round at this
# A site with less than 2 ** -32 of the top fitness is never a parent. A uniform float32 could not
# resolve its chance, and its wrapped exponent could pass for a large one.
NEGLIGIBLE_LOG2 = 32
SMALLEST_UNIFORM = 2.0**-24  # that `threefry.to_unit` gives


class StencilView(NamedTuple):
    """What all the sites see. A list has one array for each site that they may copy.

    Attributes:
        strategy: Each site's own.
        payoff: Its own. If the rule `reads_fitness`, this is the logarithm of fitness to base 2.
        strategies: Those of the sites that it may copy.
        payoffs: Theirs, likewise.
        uniform: One random number for each site.
        beta: The strength of selection.
        fitness_bits: If the rule `reads_fitness`, the `wrapped_bits` of `payoffs`.
        payoff_range: If the rule `reads_scales`, the widest gap expected between two payoffs.
        rounding: If the rule `reads_scales`, the gap near 0 that rounding alone can make.
    """

    strategy: Array
    payoff: Array
    strategies: list[Array]
    payoffs: list[Array]
    uniform: Array
    beta: Array
    fitness_bits: Any
    payoff_range: Any
    rounding: Any


class StencilForm(NamedTuple):
    """An update rule for a synchronous step on a plane lattice.

    Attributes:
        choose: Gives each site's next strategy, before mutation.
        includes_self: Whether a site is itself in the view's lists, beside its neighbours.
        reads_fitness: Whether the view is to hold fitness in place of payoffs.
        reads_scales: Whether the view is to hold `payoff_range` and `rounding`.
        has_patch_loop: Whether `patch_loop` makes the very same choice.
    """

    choose: Callable[[StencilView], Array]
    includes_self: bool = False
    reads_fitness: bool = False
    reads_scales: bool = False
    has_patch_loop: bool = False


def by_fitness(*, includes_self: bool) -> StencilForm:
    """The form of a rule that draws a parent in proportion to fitness."""
    return StencilForm(_parent_by_fitness, includes_self, reads_fitness=True, has_patch_loop=True)


def _parent_by_fitness(view: StencilView) -> Array:
    """A parent in proportion to `2 ** payoff`.

    No float can hold the weights, so each is kept as the bits of a float32 whose exponent has
    wrapped round. Subtracting the neighbourhood's highest exponent unwraps all that matter.
    So no strength of selection overflows, and a site costs only one `exp`.
    """
    top = jnp.floor(highest(view.payoffs))
    unwrap = _exponent_bits(top)

    def weight(log2_fitness: Array, bits: Array) -> Array:
        is_negligible = log2_fitness < top - NEGLIGIBLE_LOG2
        return jnp.where(is_negligible, 0, lax.bitcast_convert_type(bits - unwrap, jnp.float32))

    return drawn_by_odds(view, map(weight, view.payoffs, view.fitness_bits))


def drawn_by_odds(view: StencilView, odds: Iterable[Array]) -> Array:
    """One of `view.strategies` for each site, drawn in proportion to its `odds`."""
    cumulative = list(itertools.accumulate(odds))
    draw = view.uniform * cumulative[-1]
    parent, *others = view.strategies
    for before, candidate in zip(cumulative, others, strict=False):
        parent = jnp.where(draw >= before, candidate, parent)
    return parent


def random_neighbour(view: StencilView) -> tuple[Array, Array, Array]:
    """A random neighbour's strategy and payoff, and a uniform number that is independent of it."""
    draw = view.uniform * len(view.payoffs)
    index = jnp.floor(draw)
    strategy = select(index, view.strategies)
    payoff = select(index, view.payoffs)
    # Where the product rounds to a whole number, a uniform of 0 would copy at any odds.
    return strategy, payoff, jnp.maximum(draw - index, SMALLEST_UNIFORM)


def highest(terms: Sequence[Array]) -> Array:
    """The maximum, as a tree of bare comparisons: `jnp.maximum` also pays for passing on NaN."""
    if len(terms) == 1:
        return terms[0]
    of_even = highest(terms[::2])
    of_odd = highest(terms[1::2])
    return jnp.where(of_even > of_odd, of_even, of_odd)


def select(index: Array | np.ndarray, options: Sequence[Array]) -> Array:
    """`options[index]` as a chain of selects, which vectorises where a gather does not."""
    chosen = options[0]
    for number, option in enumerate(options[1:], start=1):
        chosen = jnp.where(index == number, option, chosen)
    return chosen


def looked_up(values: Array, strategies: Array) -> Array:
    """`values[strategies]`."""
    return select(strategies, list(values)) if len(values) <= MAX_SELECTED else values[strategies]


def mutation_tails(mutation: Array) -> Array:
    """Entry (i, d): 2**31 times the chance that a child of i plays i + k mod n, with k > d."""
    n = len(mutation)
    parents = np.arange(n)[:, None]
    shifts = np.arange(1, n)[None]
    by_shift = mutation[parents, (parents + shifts) % n]
    return lax.cumsum(by_shift, axis=1, reverse=True) * 2.0**31


def mutation_thresholds(key: Array, mutation: Array) -> Array:
    """The same as whole numbers for the step with this key, to compare with 31 random bits."""
    # Rounding at random keeps even a rate below 2**-31 right on average.
    dither = threefry.to_unit(threefry.threefry(key, np.uint32(0), np.uint32(1))[0])
    tails = mutation_tails(mutation)
    return jnp.floor(tails).astype(jnp.uint32) + (dither < tails - jnp.floor(tails))


def mutated(parent: Array, draw: Array, thresholds: Array) -> Array:
    """Move each child on by one strategy for each of its parent's thresholds above its draw."""
    n = len(thresholds)
    child = parent
    for column in thresholds.T:
        child += draw < looked_up(column, parent)
    return jnp.where(child >= n, child - n, child)


def _exponent_bits(whole: Array) -> Array:
    """A whole number of any size in the place of a float32's exponent, wrapping round."""
    remainder = whole - EXPONENT_PERIOD * jnp.floor(whole / EXPONENT_PERIOD)
    # Adding 2 ** 23 puts it in the low bits of a float, which is quicker than a conversion.
    in_low_bits = (remainder + 2.0**MANTISSA_BITS).astype(jnp.float32)
    return lax.bitcast_convert_type(in_low_bits, jnp.int32) << MANTISSA_BITS


def wrapped_bits(log2_weight: Array) -> Array:
    """The bits of the float32 `2 ** log2_weight`, whose exponent wraps and never overflows."""
    whole = jnp.floor(log2_weight)
    mantissa = jnp.exp2((log2_weight - whole).astype(jnp.float32))
    return lax.bitcast_convert_type(mantissa, jnp.int32) + _exponent_bits(whole)
