"""Splitting a population into random groups, without handling its individuals one by one.

Each seat is first filled independently, which makes the numbers of groups of each composition
multinomial. That misses the population's counts by about their square root. So players of a
strategy in surplus are picked at random and switched to one in deficit, until the counts are right.
No seat is favoured at any stage, so every seating with those counts is equally likely.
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
from replijax.populations.finite._kernels import multinomial as urns

LEAP = 8  # compositions that a CPU's search passes at a time
LEFT_OVER, SEATS, SWITCHES = 2, 3, 4  # what a key is derived for


@dataclasses.dataclass(frozen=True)
class Seating:
    """The ways to split `size` individuals of `n` strategies into groups."""

    size: int
    group_size: int
    n: int
    dtype: DTypeLike
    profile: DeviceProfile

    def players(self, key: Array, counts: Array) -> Array:
        """Entry (i, k): the players of i whose mates have the k-th composition, in one seating."""
        members = compositions.enumerate_all(self.group_size, self.n)
        seated = self._seated(threefry.derive(key, 0, LEFT_OVER), counts)
        # Any depth that underflows will do for an absent strategy; minus infinity would give NaN.
        logs = jnp.where(seated > 0, jnp.log(seated.astype(self.dtype) / seated.sum()), -1e4)
        seatings = compositions.log_multinomial(members).astype(self.dtype)
        chances = jnp.exp(seatings + matmul(members.astype(self.dtype), logs))
        uniforms = threefry.uniform(threefry.derive(key, 0, SEATS), len(members) - 1, self.dtype)
        groups = urns.multinomial(
            uniforms, self.size // self.group_size, chances, self.profile, urns.FEW
        )
        surplus = (groups[:, None] * members.astype(np.int32)).sum(axis=0, dtype=jnp.int32) - seated
        groups = self._corrected(threefry.derive(key, 0, SWITCHES), groups, seated, surplus)
        joined, alike = _joining(self.group_size, self.n)
        return groups[joined] * alike

    def _seated(self, key: Array, counts: Array) -> Array:
        """The counts without those who are left over when the groups are full."""

        def drop_one(counts: Array, uniform: Array) -> tuple[Array, None]:
            return counts - self._picked(counts, _dart(uniform, counts.sum(dtype=jnp.int32))), None

        uniforms = threefry.uniform(key, self.size % self.group_size, self.dtype)
        return lax.scan(drop_one, counts, uniforms)[0]

    def _corrected(self, key: Array, groups: Array, seated: Array, surplus: Array) -> Array:
        """Switch random players, one at a time, until no strategy is in `surplus`."""
        move = self._move_by_search if self.profile.on_cpu else self._move_by_masks

        def switch(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            groups, surplus, number = carry
            old, new = (_first(mask) for mask in (surplus > 0, surplus < 0))
            is_old, is_new = (jnp.arange(self.n, dtype=jnp.int32) == it for it in (old, new))
            candidates = jnp.where(is_old, seated + surplus, 0).sum(dtype=jnp.int32)
            dart = _dart(threefry.uniform_at(key, number, self.dtype), candidates)
            return move(groups, old, new, dart), surplus - is_old + is_new, number + 1

        first = (groups, surplus, jnp.uint32(0))
        stride = math.isqrt(self.size) // 2 + 1
        return self.profile.while_loop(lambda it: (it[1] > 0).any(), switch, first, stride)[0]

    def _move_by_search(self, groups: Array, old: Array, new: Array, dart: Array) -> Array:
        """The groups after the player of `old` with the number `dart` has switched to `new`."""
        padding = ((0, 0), (0, LEAP))
        joined, alike = (
            jnp.asarray(np.pad(it, padding)) for it in _joining(self.group_size, self.n)
        )

        def search(width: int, first: Array, dart: Array) -> tuple[Array, Array]:
            """The `width` compositions of mates in which the dart falls, and its place in them."""

            def pass_by(carry: tuple[Array, ...]) -> tuple[Array, ...]:
                begin, dart = carry[0] + width, carry[2]
                there = unrolled_sum(
                    _entry(groups, _entry(joined, old, begin + k)) * _entry(alike, old, begin + k)
                    for k in range(width)
                )
                return begin, dart, dart - there

            start: tuple[Array, ...] = (first - width, dart, dart)
            begin, within, _ = lax.while_loop(lambda it: it[2] >= 0, pass_by, start)
            return begin, within

        mates, _ = search(1, *search(LEAP, jnp.int32(0), dart))
        for strategy, change in ((old, -1), (new, 1)):
            row = _entry(joined, strategy, mates).astype(jnp.uint32)
            groups = lax.dynamic_update_slice(groups, _entry(groups, row)[None] + change, [row])
        return groups

    def _move_by_masks(self, groups: Array, old: Array, new: Array, dart: Array) -> Array:
        """As `_move_by_search`, without the loop and indices that an accelerator does serially."""
        members = compositions.enumerate_all(self.group_size, self.n).T.astype(np.int32)
        is_old, is_new = (np.arange(self.n, dtype=np.int32)[:, None] == it for it in (old, new))
        left = self._picked(groups * (members * is_old).sum(axis=0, dtype=jnp.int32), dart)
        before = (members * left[None]).sum(axis=1, keepdims=True, dtype=jnp.int32)
        return groups - left + (members == before - is_old + is_new).all(axis=0)

    def _picked(self, counts: Array, dart: Array) -> Array:
        """A mask of the count that holds the item with the number `dart`."""
        ends = urns.running_sums(counts, self.profile)
        return (ends - counts <= dart) & (dart < ends)


@functools.lru_cache(maxsize=16)
def _joining(group_size: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Entry (i, k), for an i with the k-th composition of mates: its group's, and the i's in it."""
    mates = compositions.enumerate_all(group_size - 1, n)
    joined = compositions.rank(mates[None] + np.eye(n, dtype=int)[:, None])
    return joined.astype(np.int32), (mates.T + 1).astype(np.int32)


def _dart(uniform: Array, count: Array) -> Array:
    """A whole number below `count`."""
    return jnp.minimum((uniform * count.astype(uniform.dtype)).astype(jnp.int32), count - 1)


def _first(mask: Array) -> Array:
    return jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask) - 1).min()


def _entry(array: Array, *index: Array) -> Array:
    # Unsigned indices spare XLA the code that wraps a negative one round.
    corner = [i.astype(jnp.uint32) for i in index]
    return lax.dynamic_slice(array, corner, [1] * array.ndim).reshape(())
