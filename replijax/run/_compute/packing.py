"""Points in blocks: one row a point on the host, and (block, ..., lane) in a kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def by_block(field: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From the axes (point, ...) to (block, ..., lane), for `rows` of the shape (block, lane)."""
    if field.strides[0] == 0:  # every point has the same
        return np.broadcast_to(field[:1, ..., None], (len(rows), *field.shape[1:], rows.shape[1]))
    return np.moveaxis(field.take(rows, axis=0), 1, -1)


def by_point(field: np.ndarray, used: int) -> np.ndarray:
    """From the axes (block, ..., lane) to (point, ...), for the first `used` points."""
    lanes = field.shape[-1]
    filled = np.moveaxis(field[: -(-used // lanes)], -1, 1)
    return filled.reshape(len(filled) * lanes, *field.shape[1:-1])[:used]


def block_by_block(solve_block: Callable[..., Any], inputs: tuple, filled: Array) -> Any:
    """In a kernel: solve the first `filled` blocks.

    The others are padding, so that one compiled shape serves any number.
    """

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(index: Array) -> Any:
        return solve_block(*jax.tree.map(lambda field: field[index], inputs))

    blocks = len(jax.tree.leaves(inputs)[0])
    blank = jax.tree.map(
        lambda field: jnp.zeros((blocks, *field.shape), field.dtype), jax.eval_shape(solve, filled)
    )

    def store(index: Array, outputs: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, solve(index))

    return lax.fori_loop(np.int32(0), filled, store, blank)
