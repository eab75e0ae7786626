"""Splitting a population into random groups, without handling its individuals one by one."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import compositions
from replijax.populations._kernels import urns


@functools.lru_cache(maxsize=16)
def seating_tree(group_size: int, n: int) -> np.ndarray:
    """Number the compositions by size; entry (c, j) is what c becomes when a j takes a seat."""
    levels, numbered = [], 0
    for seated in range(group_size):
        partial = compositions.enumerate_all(seated, n)
        numbered += len(partial)
        levels.append(numbered + compositions.rank(partial[:, None] + np.eye(n, dtype=int)))
    return np.concatenate(levels).astype(np.int32)


def seat_everyone(groups: Array, tree: Array, uniforms: Array, counts: Array) -> Array:
    """The number of groups of each composition in a uniformly random partition.

    Groups that are alike so far take their next members from those still standing in one
    multivariate hypergeometric draw, so the number of draws does not depend on the population.
    """
    last = jnp.int32(len(counts) - 1)

    # Unsigned indices spare XLA the code that wraps a negative one round.
    def entry(array: Array, *index: Array) -> Array:
        corner = [i.astype(jnp.uint32) for i in index]
        return lax.dynamic_slice(array, corner, [1] * array.ndim).reshape(())

    def add(array: Array, index: Array, amount: Array) -> Array:
        changed = (entry(array, index) + amount)[None]
        return lax.dynamic_update_slice(array, changed, [index.astype(jnp.uint32)])

    def fill_next_seat(composition: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        def seat_strategy(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            groups, standing, j, seats, candidates = carry
            good = entry(standing, j)
            uniform = entry(uniforms, composition, j)
            taken = urns.hypergeometric(uniform, seats, good, candidates - good)
            groups = add(groups, entry(tree, composition, j), taken)
            return groups, add(standing, j, -taken), j + 1, seats - taken, candidates - good

        groups, standing, seats, total = carry
        first: tuple[Array, ...] = (groups, standing, jnp.int32(0), seats, total)
        groups, standing, _, left, _ = lax.while_loop(
            lambda it: (it[3] > 0) & (it[2] < last), seat_strategy, first
        )
        groups = add(groups, entry(tree, composition, last), left)
        standing = add(standing, last, -left)
        # Reading the next count after the writes, not before, saves XLA a copy of `groups`.
        return groups, standing, entry(groups, composition + 1), total - seats

    first: tuple[Array, ...] = (groups, counts, groups[0], counts.sum(dtype=jnp.int32))
    return lax.fori_loop(0, len(tree), fill_next_seat, first)[0]
