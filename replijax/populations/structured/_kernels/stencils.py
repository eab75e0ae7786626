"""The lattice's step as a chain of stencils: passes that combine each site with its neighbours.

The lattice is wrapped once in a halo and flattened, so each neighbour of all sites is one
contiguous slice. Counting, paying and choosing a parent each use up one ring of the halo.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import threefry
from replijax._core.devices.backend import unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax.games.base import Game, checked_payoffs
from replijax.populations._individuals import FAILED
from replijax.populations.structured._kernels import stencil_rules
from replijax.populations.structured._kernels.stencil_rules import select
from replijax.populations.structured._payoffs import Scoring, against_one_kind, scales
from replijax.populations.structured.graphs.lattices import Offset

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
    offsets: tuple[Offset, ...]  # of the neighbours
    scoring: Scoring
    rule: str
    profile: DeviceProfile

    @property
    def width(self) -> int:
        """The length of a row with its halo."""
        return self.side + 2 * HALO

    def shifted(self, flat: Array, offset: Offset = (0, 0)) -> Array:
        """The neighbour at `offset` of each site. The result is one ring smaller."""
        margin, shift = self.width + 1, offset[0] * self.width + offset[1]
        return flat[margin + shift : flat.size - margin + shift]

    def around(self, flat: Array, with_own: bool = True) -> list[Array]:
        """Each site's neighbours, row by row. If the site is among them, it is in the middle."""
        return [self.shifted(flat, it) for it in sorted([*self.offsets, *[(0, 0)] * with_own])]

    def to_rows(self, flat: Array, rows: int) -> Array:
        """The sites of a flat array that has lost all its rings."""
        return jnp.pad(flat, (0, 2 * HALO)).reshape(rows, self.width)[:, : self.side]

    def step(self, key: Array, sites: Array) -> Array:
        """The next generation, computed a strip of rows at a time to stay in the cache."""
        most = max(STRIP_SITES // self.width, MIN_STRIP_ROWS) if self.profile.on_cpu else self.side
        strips = -(-self.side // most)
        rows = -(-self.side // strips)
        thresholds = self._mutation_thresholds(key)
        below = HALO + strips * rows - self.side
        padded = self._stage(lambda: jnp.pad(sites, ((HALO, below), (HALO, HALO)), mode="wrap"))

        def strip(top: Array) -> Array:
            window = functools.partial(lax.dynamic_slice_in_dim, padded, top, rows + 2 * HALO)
            flat = self._stage(lambda: window().ravel().astype(jnp.int32))
            first_site = top.astype(jnp.uint32) * np.uint32(self.width)
            children = self._reproduce(flat, key, first_site, thresholds)
            return self.to_rows(children, rows).astype(sites.dtype)

        tops = jnp.arange(strips, dtype=jnp.int32) * rows
        return lax.map(strip, tops).reshape(-1, self.side)[: self.side]

    def payoffs(self, flat: Array, scale: Array | float = 1) -> Array:
        """`scale` times each site's payoff in all its games. Two rings smaller than `flat`."""
        offers = self._pair_offers(flat) if self.scoring.in_pairs else self._group_offers(flat)
        totals = self._sums(offers, self.scoring.plays_at_home)
        if self.scoring.averaged:
            scale /= self._games

        def own_total() -> Array:
            own = self._inner(flat)
            return jnp.where(own == FAILED, jnp.nan, select(own, totals) * scale)

        return self._stage(own_total)

    @property
    def _games(self) -> int:
        return len(self.offsets) + self.scoring.plays_at_home

    def _sums(self, arrays: list[Array], with_own: bool) -> list[Array]:
        return self._stage(lambda: [unrolled_sum(self.around(it, with_own)) for it in arrays])

    def _pair_offers(self, flat: Array) -> list[Array]:
        """What each strategy earns against each site."""
        matrix = against_one_kind(self.game, [2], self.beta.dtype)[0]
        return self._stage(lambda: [_looked_up(row, self.shifted(flat)) for row in matrix])

    def _group_offers(self, flat: Array) -> list[Array]:
        """What each strategy earns in the group around each site."""
        n, dtype = len(self.mutation), self.beta.dtype
        bits = np.uint16 if n * BITS_A_COUNT <= 16 else np.uint32  # twice as many fit a vector

        def one_hot(word: int) -> Array:
            # A shift past the word's end gives 0, which leaves out the other words' strategies.
            places = (flat.astype(jnp.int32) - word * COUNTS_A_WORD).astype(jnp.uint32)
            return (np.uint32(1) << (places * BITS_A_COUNT)).astype(bits)

        def in_each_group() -> list[Array]:
            # One broadcast shift, because newer JAX would copy a stack of the counts.
            places = np.arange(n, dtype=np.uint32)[:, None]
            word = select(places // COUNTS_A_WORD, [it[None].astype(jnp.uint32) for it in words])
            counts = (word >> (places % COUNTS_A_WORD * BITS_A_COUNT)) & (2**BITS_A_COUNT - 1)
            payoffs = functools.partial(checked_payoffs, self.game)
            return jax.vmap(payoffs, in_axes=1)(counts.astype(jnp.int32).astype(dtype))

        hot = self._stage(lambda: [one_hot(word) for word in range(-(-n // COUNTS_A_WORD))])
        words = self._sums(hot, with_own=True)
        return self._stage(in_each_group)

    def _inner(self, flat: Array) -> Array:
        """The strategies of the sites that have a payoff, as wide as the payoffs that they pick."""
        return self.shifted(self.shifted(flat)).astype(jnp.int32)

    def _reproduce(self, flat: Array, key: Array, first_site: Array, thresholds: Array) -> Array:
        """Pick each site's parent with one random word, and mutate with another."""
        by_fitness = self.rule in ("proportional", "death_birth")
        payoffs = self.payoffs(flat, self.beta * math.log2(math.e) if by_fitness else 1)
        wrapped = (
            self._stage(lambda: stencil_rules.wrapped_bits(payoffs)) if by_fitness else payoffs
        )
        # A neighbourhood with nothing in the middle, or for "proportional" with the site itself.
        around = functools.partial(self.around, with_own=self.rule == "proportional")
        if self.rule in ("linear", "best"):
            sizes = self.scoring.group_sizes(np.array([len(self.offsets)]))
            games = 1 if self.scoring.averaged else self._games
            span, rounding = (it * games for it in scales(self.game, sizes, payoffs.dtype))

        def choose() -> Array:
            own, strategies = self.shifted(payoffs), self._inner(flat)
            counter = first_site + lax.iota(jnp.uint32, own.size)
            pick, luck = threefry.threefry(key, counter, np.uint32(0))
            seen = stencil_rules.Seen(
                self.shifted(strategies),
                own,
                around(strategies),
                around(payoffs),
                threefry.to_unit(pick),
            )
            if by_fitness:
                parent = stencil_rules.by_fitness(seen, around(wrapped))
            elif self.rule == "fermi":
                parent = stencil_rules.fermi(seen, self.beta)
            elif self.rule == "linear":
                parent = stencil_rules.linear(seen, span, rounding)
            else:
                parent = stencil_rules.best(seen, rounding)
            return jnp.where(jnp.isfinite(own), _mutate(parent, luck >> 1, thresholds), FAILED)

        return self._stage(choose)

    def scaled_moves(self) -> Array:
        """Entry (i, d): the chance, times 2**31, that a child of i moves on by more than d."""
        n = len(self.mutation)
        rows, moves = np.arange(n)[:, None], np.arange(1, n)[None]
        return lax.cumsum(self.mutation[rows, (rows + moves) % n], axis=1, reverse=True) * 2.0**31

    def _mutation_thresholds(self, key: Array) -> Array:
        """The same as whole numbers, below which a 31-bit luck must lie."""
        # Rounding at random keeps even a rate below 2**-31 right on average.
        dither = threefry.to_unit(threefry.threefry(key, np.uint32(0), np.uint32(1))[0])
        scaled = self.scaled_moves()
        return jnp.floor(scaled).astype(jnp.uint32) + (dither < scaled - jnp.floor(scaled))

    def _stage(self, compute: Callable[[], Result]) -> Result:
        """Store a result before its readers run.

        On the CPU, XLA would fuse a stencil into the next and so recompute it for each neighbour.
        It cannot fuse across a conditional, and cannot know that this one is always taken.
        """
        if not self.profile.on_cpu:
            return compute()
        compute = jax.jit(compute)
        blank = jax.eval_shape(compute)
        return lax.cond(
            self.beta != -1,
            compute,
            lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), blank),
        )


def _looked_up(values: Array, strategies: Array) -> Array:
    """`values[strategies]`."""
    return select(strategies, list(values)) if len(values) <= MAX_SELECTED else values[strategies]


def _mutate(parent: Array, luck: Array, thresholds: Array) -> Array:
    """Move each child on by one strategy for each of its parent's thresholds above its luck."""
    n = len(thresholds)
    child = parent
    for column in thresholds.T:
        child += luck < _looked_up(column, parent)
    return jnp.where(child >= n, child - n, child)
