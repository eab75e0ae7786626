"""Reading and writing single entries of an array in a loop that XLA compiles.

JAX's brackets also handle negative indices, and write by a scatter. Both are slow in such a loop.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

MOST_UNROLLED = 12  # neighbours, which are then read one by one with no loop


def at(array: Any, places: Any) -> Array:
    """`array[places]`, for one place or a list of them. None is negative."""
    places = jnp.asarray(places).astype(jnp.uint32)
    if not jnp.ndim(places):
        return lax.dynamic_index_in_dim(array, places, keepdims=False, allow_negative_indices=False)
    if len(places) <= MOST_UNROLLED:
        return jnp.stack([at(array, place) for place in places])
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entry(table: Array, row: Array, column: Array) -> Array:
    """`table[row, column]`."""
    start = (row.astype(jnp.uint32), column.astype(jnp.uint32))
    return lax.dynamic_slice(table, start, (1, 1), allow_negative_indices=False).reshape(())


def put(array: Array, place: Array, value: Array) -> Array:
    """`array` with `value` at one place."""
    return lax.dynamic_update_index_in_dim(
        array, value.astype(array.dtype), place.astype(jnp.uint32), 0, allow_negative_indices=False
    )
