"""The lattice's step as a chain of stencils: passes that combine each site with its neighbours.

The lattice is wrapped once in a halo and flattened, so each neighbour of all sites is one
contiguous slice. Counting, paying and choosing a parent each use up one ring of the halo.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import threefry
from replijax._core.devices import fusing
from replijax._core.devices.backend import unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import FAILED
from replijax.games.base import Game, checked_payoffs
from replijax.populations.structured._kernels import stencil_rules
from replijax.populations.structured._kernels.stencil_rules import StencilForm, StencilView, select
from replijax.populations.structured._payoffs import Scoring, against_one_kind, scales
from replijax.populations.structured.graphs.lattices import Offset

Result = TypeVar("Result")

HALO = 3  # a child's parent, that parent's groups and their members each lie one site further
STRIP_SITES, MIN_STRIP_ROWS = 14_000, 16  # a strip's stages stay in the CPU's second cache
# A group's counts share one word, so that one sum over the neighbours counts every strategy.
BITS_A_COUNT, COUNTS_A_WORD = 4, 8


class Tables(NamedTuple):
    """A stencil's numbers, for a loop that is to give the same bits."""

    payoffs: Any  # (group, strategy)
    scale: Any  # from a site's summed payoffs to the logarithm of its fitness to base 2
    mutation: Any  # as `stencil_rules.mutation_tails` gives


@dataclasses.dataclass(frozen=True)
class Stencil:
    """One lattice's parameters, in the dtype of its payoffs."""

    game: Game
    beta: Array
    mutation: Array
    side: int
    offsets: tuple[Offset, ...]  # of the neighbours
    scoring: Scoring
    rule: StencilForm | None  # without one, it has `payoffs` but no `step`
    profile: DeviceProfile

    @property
    def width(self) -> int:
        """The length of a row with its halo."""
        return self.side + 2 * HALO

    def shifted(self, flat: Array, offset: Offset = (0, 0)) -> Array:
        """The neighbour at `offset` of each site. The result is one ring smaller."""
        margin = self.width + 1
        shift = offset[0] * self.width + offset[1]
        return flat[margin + shift : flat.size - margin + shift]

    def around(self, flat: Array, with_own: bool = True) -> list[Array]:
        """Each site's neighbours, row by row. If the site is among them, it is in the middle."""
        offsets = [*self.offsets, (0, 0)] if with_own else self.offsets
        return [self.shifted(flat, it) for it in sorted(offsets)]

    def to_rows(self, flat: Array, rows: int) -> Array:
        """The sites of a flat array that has lost all its rings."""
        return jnp.pad(flat, (0, 2 * HALO)).reshape(rows, self.width)[:, : self.side]

    def step(self, key: Array, sites: Array) -> Array:
        """The next generation, under a rule that has a `StencilForm`."""
        thresholds = stencil_rules.mutation_thresholds(key, self.mutation)

        def reproduce(flat: Array, first_site: Array) -> Array:
            return self._reproduce(flat, key, first_site, thresholds)

        return self.by_strips(reproduce, sites, sites.dtype)

    def by_strips(
        self, compute: Callable[[Any, Array], Any], planes: Any, dtype: DTypeLike | None = None
    ) -> Any:
        """`compute(flats, first_site)`, a strip of rows at a time so as to stay in the cache.

        `planes` is a pytree of arrays with one number a site, the strategies first. `compute` gets
        a strip of each, flat and with its halo, and gives arrays that have lost all their rings.
        """
        most = max(STRIP_SITES // self.width, MIN_STRIP_ROWS) if self.profile.on_cpu else self.side
        strips = math.ceil(self.side / most)
        rows = math.ceil(self.side / strips)
        halo = ((HALO, HALO + strips * rows - self.side), (HALO, HALO))
        padded = self.stage(lambda: jax.tree.map(lambda it: jnp.pad(it, halo, "wrap"), planes))

        def strip(top: Array) -> Any:
            def flattened(plane: Array) -> Array:
                flat = lax.dynamic_slice_in_dim(plane, top, rows + 2 * HALO).ravel()
                # Strategies take 32 bits, like the payoffs that they are combined with.
                return flat.astype(jnp.int32) if plane is jax.tree.leaves(padded)[0] else flat

            flats = self.stage(lambda: jax.tree.map(flattened, padded))
            results = compute(flats, top.astype(jnp.uint32) * np.uint32(self.width))
            return jax.tree.map(
                lambda it: self.to_rows(it, rows).astype(dtype or it.dtype), results
            )

        tops = jnp.arange(strips, dtype=jnp.int32) * rows
        return jax.tree.map(lambda it: it.reshape(-1, self.side)[: self.side], lax.map(strip, tops))

    def payoffs(self, flat: Array, scale: Array | float = 1) -> Array:
        """`scale` times each site's payoff in all its games. Two rings smaller than `flat`."""
        in_games = self._in_pairs(flat) if self.scoring.in_pairs else self._in_groups(flat)
        totals = self.sums(in_games, self.scoring.plays_own_game)
        if self.scoring.averaged:
            scale /= self._games

        def own_total() -> Array:
            own = self.inner(flat).astype(jnp.int32)
            return jnp.where(own == FAILED, jnp.nan, select(own, totals) * scale)

        return self.stage(own_total)

    @property
    def _games(self) -> int:
        return len(self.offsets) + self.scoring.plays_own_game

    def sums(self, arrays: list[Array], with_own: bool) -> list[Array]:
        """The sum of each array over each site's neighbours. They are one ring smaller."""
        return self.stage(lambda: [unrolled_sum(self.around(it, with_own)) for it in arrays])

    def _in_pairs(self, flat: Array) -> list[Array]:
        """What each strategy earns against each site."""
        matrix = against_one_kind(self.game, [2], self.beta.dtype)[0]
        return self.stage(
            lambda: [stencil_rules.looked_up(row, self.shifted(flat)) for row in matrix]
        )

    def _in_groups(self, flat: Array) -> list[Array]:
        """What each strategy earns in the group around each site."""
        n = len(self.mutation)
        dtype = self.beta.dtype
        bits = np.uint16 if n * BITS_A_COUNT <= 16 else np.uint32  # twice as many fit a vector

        def one_hot(word: int) -> Array:
            # A shift past the word's end gives 0, which leaves out the other words' strategies.
            fields = (flat.astype(jnp.int32) - word * COUNTS_A_WORD).astype(jnp.uint32)
            return (np.uint32(1) << (fields * BITS_A_COUNT)).astype(bits)

        def in_each_group() -> list[Array]:
            # One broadcast shift, because newer JAX would copy a stack of the counts.
            fields = np.arange(n, dtype=np.uint32)[:, None]
            word = select(fields // COUNTS_A_WORD, [it[None].astype(jnp.uint32) for it in words])
            counts = (word >> (fields % COUNTS_A_WORD * BITS_A_COUNT)) & (2**BITS_A_COUNT - 1)
            payoffs = functools.partial(checked_payoffs, self.game)
            return jax.vmap(payoffs, in_axes=1)(counts.astype(jnp.int32).astype(dtype))

        word_count = math.ceil(n / COUNTS_A_WORD)
        encoded = self.stage(lambda: [one_hot(word) for word in range(word_count)])
        words = self.sums(encoded, with_own=True)
        return self.stage(in_each_group)

    def inner(self, flat: Array) -> Array:
        """The entries of the sites that have a payoff."""
        return self.shifted(self.shifted(flat))

    def _reproduce(self, flat: Array, key: Array, first_site: Array, thresholds: Array) -> Array:
        """Pick each site's parent with one random word, and mutate with another."""
        rule = self.rule
        assert rule is not None
        payoffs = self.payoffs(flat, self.beta * math.log2(math.e) if rule.reads_fitness else 1)
        bits = None
        if rule.reads_fitness:
            bits = self.stage(lambda: stencil_rules.wrapped_bits(payoffs))
        payoff_range, rounding = self.scales(payoffs.dtype) if rule.reads_scales else (None, None)
        around = functools.partial(self.around, with_own=rule.includes_self)

        def choose() -> Array:
            own_payoff = self.shifted(payoffs)
            strategies = self.inner(flat)
            counter = first_site + lax.iota(jnp.uint32, own_payoff.size)
            for_parent, for_mutation = threefry.threefry(key, counter, np.uint32(0))
            view = StencilView(
                strategy=self.shifted(strategies),
                payoff=own_payoff,
                strategies=around(strategies),
                payoffs=around(payoffs),
                uniform=threefry.to_unit(for_parent),
                beta=self.beta,
                fitness_bits=None if bits is None else around(bits),
                payoff_range=payoff_range,
                rounding=rounding,
            )
            parent = rule.choose(view)
            is_valid = jnp.isfinite(own_payoff)
            child = stencil_rules.mutated(parent, for_mutation >> 1, thresholds)
            return jnp.where(is_valid, child, FAILED)

        return self.stage(choose)

    def scales(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """The range of a site's payoff in all its games, and how much rounding can put into it."""
        sizes = self.scoring.group_sizes(np.array([len(self.offsets)]))
        games = 1 if self.scoring.averaged else self._games
        payoff_range, rounding = scales(self.game, sizes, dtype)
        return payoff_range * games, rounding * games

    def tables(self, groups: Array) -> Tables:
        """Its numbers for the groups with these counts, one group a column."""
        payoffs = jax.vmap(functools.partial(checked_payoffs, self.game), in_axes=1)(groups)
        scale = self.beta * math.log2(math.e)
        scale /= self._games if self.scoring.averaged else 1
        return Tables(
            jnp.stack(payoffs, axis=1), scale, stencil_rules.mutation_tails(self.mutation)
        )

    def stage(self, compute: Callable[[], Result]) -> Result:
        """Store a result before its readers run, lest a CPU recompute it for each neighbour."""
        return fusing.apart(self.beta != -1, compute) if self.profile.on_cpu else compute()
