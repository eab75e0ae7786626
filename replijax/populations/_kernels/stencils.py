"""The lattice's step as a chain of stencils: passes that combine each site with its neighbours.

The lattice is wrapped once in a halo and flattened, so each neighbour of all sites is one
contiguous slice. Counting, paying and choosing a parent each use up one ring of the halo.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import threefry
from replijax._core.backend import Form, unrolled_sum
from replijax.games.base import Game, checked_payoffs
from replijax.populations._individuals import FAILED
from replijax.populations.structure.square import Offset

Result = TypeVar("Result")

HALO = 3  # a child's parent, that parent's groups and their members each lie one site further
STRIP_SITES, MIN_STRIP_ROWS = 14_000, 16  # a strip's stages stay in the CPU's second cache
# A group's counts share one word, so that one sum over the neighbours counts every strategy.
BITS_A_COUNT, COUNTS_A_WORD = 4, 8
MAX_SELECTED = 8  # for more strategies, a gather beats a chain of selects


@dataclasses.dataclass(frozen=True)
class Stencil:
    """One lattice's parameters, in the dtype of its payoffs."""

    game: Game
    beta: Array
    mutation: Array
    side: int
    offsets: tuple[Offset, ...]
    form: Form

    @property
    def width(self) -> int:
        """The length of a row with its halo."""
        return self.side + 2 * HALO

    def shifted(self, flat: Array, offset: Offset = (0, 0)) -> Array:
        """The neighbour at `offset` of each site. The result is one ring smaller."""
        margin, shift = self.width + 1, offset[0] * self.width + offset[1]
        return flat[margin + shift : flat.size - margin + shift]

    def around(self, flat: Array) -> list[Array]:
        """Every member of each site's neighbourhood."""
        return [self.shifted(flat, offset) for offset in self.offsets]

    def to_rows(self, flat: Array, rows: int) -> Array:
        """The sites of a flat array that has lost all its rings."""
        return jnp.pad(flat, (0, 2 * HALO)).reshape(rows, self.width)[:, : self.side]

    def step(self, key: Array, sites: Array) -> Array:
        """The next generation, computed a strip of rows at a time to stay in the cache."""
        most = max(STRIP_SITES // self.width, MIN_STRIP_ROWS) if self.form.on_cpu else self.side
        strips = -(-self.side // most)
        rows = -(-self.side // strips)
        thresholds = self._mutation_thresholds(key)
        below = HALO + strips * rows - self.side
        padded = self._stage(lambda: jnp.pad(sites, ((HALO, below), (HALO, HALO)), mode="wrap"))

        def strip(top: Array) -> Array:
            window = functools.partial(lax.dynamic_slice_in_dim, padded, top, rows + 2 * HALO)
            flat = self._stage(lambda: window().ravel().astype(jnp.int32))
            first_site = top.astype(jnp.uint32) * np.uint32(self.width)
            log2_weight = self.payoffs(flat, scale=self.beta * math.log2(math.e))
            children = self._reproduce(log2_weight, flat, key, first_site, thresholds)
            return self.to_rows(children, rows).astype(sites.dtype)

        tops = jnp.arange(strips, dtype=jnp.int32) * rows
        return lax.map(strip, tops).reshape(-1, self.side)[: self.side]

    def payoffs(self, flat: Array, scale: Array | float = 1) -> Array:
        """`scale` times each site's payoff in all its groups. Two rings smaller than `flat`."""
        n, dtype = len(self.mutation), self.beta.dtype

        bits = np.uint16 if n * BITS_A_COUNT <= 16 else np.uint32  # twice as many fit a vector

        def one_hot(word: int) -> Array:
            # A shift past the word's end gives 0, which leaves out the other words' strategies.
            places = (flat.astype(jnp.int32) - word * COUNTS_A_WORD).astype(jnp.uint32)
            return (np.uint32(1) << (places * BITS_A_COUNT)).astype(bits)

        def in_each_group() -> list[Array]:
            # One broadcast shift, because newer JAX would copy a stack of the counts.
            places = np.arange(n, dtype=np.uint32)[:, None]
            word = _select(places // COUNTS_A_WORD, [it[None].astype(jnp.uint32) for it in words])
            counts = (word >> (places % COUNTS_A_WORD * BITS_A_COUNT)) & (2**BITS_A_COUNT - 1)
            payoffs = functools.partial(checked_payoffs, self.game)
            return jax.vmap(payoffs, in_axes=1)(counts.astype(jnp.int32).astype(dtype))

        def own_total() -> Array:
            own = self._inner(flat)
            total = _select(own, totals)
            return jnp.where(own == FAILED, jnp.nan, total * scale)

        def sums(arrays: list[Array]) -> list[Array]:
            return self._stage(lambda: [unrolled_sum(self.around(it)) for it in arrays])

        words = sums(self._stage(lambda: [one_hot(word) for word in range(-(-n // COUNTS_A_WORD))]))
        totals = sums(self._stage(in_each_group))
        return self._stage(own_total)

    def _inner(self, flat: Array) -> Array:
        """The strategies of the sites that have a payoff, as wide as the payoffs that they pick."""
        return self.shifted(self.shifted(flat)).astype(jnp.int32)

    def _reproduce(
        self, log2_weight: Array, flat: Array, key: Array, first_site: Array, thresholds: Array
    ) -> Array:
        """Pick each site's parent with one random word, and mutate with another.

        No float can hold the weights, so each is kept as the bits of a float32 whose exponent has
        wrapped round. Subtracting the neighbourhood's highest exponent unwraps all that matter.
        So no strength of selection overflows, and a site costs only one `exp`.
        """
        wrapped = self._stage(lambda: _wrapped_bits(log2_weight))

        def choose() -> Array:
            logs = self.around(log2_weight)
            top = jnp.floor(_highest(logs))
            unwrap = _exponent_bits(top)
            weights = (
                jnp.where(log < top - 32, 0, lax.bitcast_convert_type(bits - unwrap, jnp.float32))
                for log, bits in zip(logs, self.around(wrapped), strict=True)
            )
            running = list(itertools.accumulate(weights))
            counter = first_site + lax.iota(jnp.uint32, top.size)
            pick, luck = threefry.threefry(key, counter, np.uint32(0))
            dart = threefry.to_unit(pick) * running[-1]
            parent, *others = self.around(self._inner(flat))
            for passed, candidate in zip(running, others, strict=False):
                parent = jnp.where(dart >= passed, candidate, parent)
            return jnp.where(
                jnp.isfinite(logs[len(logs) // 2]), _mutate(parent, luck >> 1, thresholds), FAILED
            )

        return self._stage(choose)

    def _mutation_thresholds(self, key: Array) -> Array:
        """Entry (i, d): a child of i moves on by more than d strategies below this 31-bit luck."""
        n = len(self.mutation)
        rows, moves = np.arange(n)[:, None], np.arange(1, n)[None]
        beyond = lax.cumsum(self.mutation[rows, (rows + moves) % n], axis=1, reverse=True)
        # Rounding at random keeps even a rate below 2**-31 right on average.
        dither = threefry.to_unit(threefry.threefry(key, np.uint32(0), np.uint32(1))[0])
        scaled = beyond * 2.0**31
        return jnp.floor(scaled).astype(jnp.uint32) + (dither < scaled - jnp.floor(scaled))

    def _stage(self, compute: Callable[[], Result]) -> Result:
        """Store a result before its readers run.

        On the CPU, XLA would fuse a stencil into the next and so recompute it for each neighbour.
        It cannot fuse across a conditional, and cannot know that this one is always taken.
        """
        if not self.form.on_cpu:
            return compute()
        compute = jax.jit(compute)
        blank = jax.eval_shape(compute)
        return lax.cond(
            self.beta != -1,
            compute,
            lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), blank),
        )


def _highest(terms: Sequence[Array]) -> Array:
    """The maximum, as a tree of bare comparisons: `jnp.maximum` also pays for passing on NaN."""
    if len(terms) == 1:
        return terms[0]
    a, b = _highest(terms[::2]), _highest(terms[1::2])
    return jnp.where(a > b, a, b)


def _select(index: Array | np.ndarray, options: Sequence[Array]) -> Array:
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


def _wrapped_bits(log2_weight: Array) -> Array:
    """The bits of the float32 `2 ** log2_weight`, whose exponent wraps and never overflows."""
    whole = jnp.floor(log2_weight)
    mantissa = jnp.exp2((log2_weight - whole).astype(jnp.float32))
    return lax.bitcast_convert_type(mantissa, jnp.int32) + _exponent_bits(whole)


def _mutate(parent: Array, luck: Array, thresholds: Array) -> Array:
    """Move each child on by one strategy for each of its parent's thresholds above its luck."""
    n = len(thresholds)
    child = parent
    for column in thresholds.T:
        threshold = _select(parent, list(column)) if n <= MAX_SELECTED else column[parent]
        child += luck < threshold
    return jnp.where(child >= n, child - n, child)
