"""Splitting a population into random groups, without handling its individuals one by one.

Each member of each group is first drawn independently, which makes the numbers of groups of each
composition multinomial. That misses the population's counts by about their square root. So players
of a strategy in surplus are picked at random and switched to one in deficit, until the counts are
right. No player is favoured at any stage, so the result is distributed as if the population had
been shuffled and dealt into groups.

Throughout, `groups[c]` is the number of groups with the c-th composition.
"""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions, threefry
from replijax._core.devices.backend import matmul, unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax.populations.finite._kernels import multinomial

COARSE_WIDTH = 8  # the compositions that a CPU's search passes at a time, before it goes one by one
# The log-frequency of an absent strategy. Its exponential is 0, and unlike minus infinity it gives
# no NaN when it is multiplied by a count of 0.
LOG_OF_ZERO = -1e4
LEFT_OVER, COMPOSITIONS, SWITCHES = 2, 3, 4  # what a key is derived for


@dataclasses.dataclass(frozen=True)
class RandomGroups:
    """Splits `size` individuals of `n` strategies into groups of `group_size`."""

    size: int
    group_size: int
    n: int
    dtype: DTypeLike
    profile: DeviceProfile

    def players(self, key: Array, counts: Array) -> Array:
        """Draw a split. Entry (i, k): the players of i whose mates have the k-th composition."""
        members = compositions.enumerate_all(self.group_size, self.n)
        playing = self._without_left_over(threefry.derive(key, 0, LEFT_OVER), counts)
        log_frequencies = jnp.where(
            playing > 0, jnp.log(playing.astype(self.dtype) / playing.sum()), LOG_OF_ZERO
        )
        log_coefficients = compositions.log_multinomial(members).astype(self.dtype)
        chances = jnp.exp(log_coefficients + matmul(members.astype(self.dtype), log_frequencies))
        draw_key = threefry.derive(key, 0, COMPOSITIONS)
        uniforms = threefry.uniform(draw_key, len(members) - 1, self.dtype)
        group_count = self.size // self.group_size
        groups = multinomial.draw(
            uniforms, group_count, chances, self.profile, multinomial.SMALL_MODE
        )
        drawn = (groups[:, None] * members.astype(np.int32)).sum(axis=0, dtype=jnp.int32)
        surplus = drawn - playing
        groups = self._corrected(threefry.derive(key, 0, SWITCHES), groups, playing, surplus)
        group_of, players_in = _group_tables(self.group_size, self.n)
        return groups[group_of] * players_in

    def _without_left_over(self, key: Array, counts: Array) -> Array:
        """The counts without the random individuals who are left over when the groups are full."""

        def drop_one(counts: Array, uniform: Array) -> tuple[Array, None]:
            individual = _random_index(uniform, counts.sum(dtype=jnp.int32))
            return counts - self._bin_holding(counts, individual), None

        uniforms = threefry.uniform(key, self.size % self.group_size, self.dtype)
        return lax.scan(drop_one, counts, uniforms)[0]

    def _corrected(self, key: Array, groups: Array, playing: Array, surplus: Array) -> Array:
        """Switch random players, one at a time, until no strategy is in `surplus`."""
        switch = self._switch_by_search if self.profile.on_cpu else self._switch_by_masks

        def switch_one(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            groups, surplus, switches = carry
            old, new = (_first_true(mask) for mask in (surplus > 0, surplus < 0))
            is_old = jnp.arange(self.n, dtype=jnp.int32) == old
            is_new = jnp.arange(self.n, dtype=jnp.int32) == new
            candidates = jnp.where(is_old, playing + surplus, 0).sum(dtype=jnp.int32)
            player = _random_index(threefry.uniform_at(key, switches, self.dtype), candidates)
            return switch(groups, old, new, player), surplus - is_old + is_new, switches + 1

        def has_surplus(carry: tuple[Array, Array, Array]) -> Array:
            _, surplus, _ = carry
            return (surplus > 0).any()

        first = (groups, surplus, jnp.uint32(0))
        # The number of switches is of the order of the square root of the size.
        stride = math.isqrt(self.size) // 2 + 1
        return self.profile.while_loop(has_surplus, switch_one, first, stride)[0]

    def _switch_by_search(self, groups: Array, old: Array, new: Array, player: Array) -> Array:
        """The groups after one player of the strategy `old` has switched to `new`.

        The players of `old` are numbered in the order of their mates' composition, and `player` is
        such a number. A linear search finds that composition.
        """
        padding = ((0, 0), (0, COARSE_WIDTH))  # the coarse search may read past the last one
        group_of, players_in = (
            jnp.asarray(np.pad(table, padding)) for table in _group_tables(self.group_size, self.n)
        )

        def search(width: int, first: Array, player: Array) -> tuple[Array, Array]:
            """The first of the `width` compositions that hold the player, and its number there."""

            def next_range(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                previous, _, number = carry
                begin = previous + width
                in_range = unrolled_sum(
                    _entry(groups, _entry(group_of, old, begin + k))
                    * _entry(players_in, old, begin + k)
                    for k in range(width)
                )
                return begin, number, number - in_range

            # The carry is where a range begins, and the player's number as counted from the
            # beginning of that range and from its end. The last is negative once it is inside.
            start: tuple[Array, ...] = (first - width, player, player)
            begin, number, _ = lax.while_loop(lambda carry: carry[2] >= 0, next_range, start)
            return begin, number

        begin, number = search(COARSE_WIDTH, jnp.int32(0), player)
        mates, _ = search(1, begin, number)
        for strategy, change in ((old, -1), (new, 1)):
            row = _entry(group_of, strategy, mates).astype(jnp.uint32)
            groups = lax.dynamic_update_slice(groups, _entry(groups, row)[None] + change, [row])
        return groups

    def _switch_by_masks(self, groups: Array, old: Array, new: Array, player: Array) -> Array:
        """As `_switch_by_search`, without the loop and indexing that accelerators do serially."""
        members = compositions.enumerate_all(self.group_size, self.n).T.astype(np.int32)
        is_old = np.arange(self.n, dtype=np.int32)[:, None] == old
        is_new = np.arange(self.n, dtype=np.int32)[:, None] == new
        players_of_old = groups * (members * is_old).sum(axis=0, dtype=jnp.int32)
        is_its_group = self._bin_holding(players_of_old, player)
        before = (members * is_its_group[None]).sum(axis=1, keepdims=True, dtype=jnp.int32)
        # The player's group leaves its composition, and joins that with `new` in place of `old`.
        return groups - is_its_group + (members == before - is_old + is_new).all(axis=0)

    def _bin_holding(self, counts: Array, item: Array) -> Array:
        """A mask of the bin that holds an item, if items are numbered through bins of `counts`."""
        ends = multinomial.running_sums(counts, self.profile)
        return (ends - counts <= item) & (item < ends)


@functools.lru_cache(maxsize=16)
def _group_tables(group_size: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two tables whose entry (i, k) is for a player of i with the k-th composition of mates.

    The first holds the row of its whole group's composition, and the second how many players of i
    that group has.
    """
    mates = compositions.enumerate_all(group_size - 1, n)
    group_of = compositions.rank(mates[None] + np.eye(n, dtype=int)[:, None])
    players_in = mates.T + 1
    return group_of.astype(np.int32), players_in.astype(np.int32)


def _random_index(uniform: Array, count: Array) -> Array:
    """A whole number below `count`, also if the product rounds up to it."""
    return jnp.minimum((uniform * count.astype(uniform.dtype)).astype(jnp.int32), count - 1)


def _first_true(mask: Array) -> Array:
    return jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask) - 1).min()


def _entry(array: Array, *index: Array) -> Array:
    """`array[index]`. Unsigned indices spare XLA the code that wraps a negative one round."""
    corner = [i.astype(jnp.uint32) for i in index]
    return lax.dynamic_slice(array, corner, [1] * array.ndim).reshape(())
