"""Threefry-2x32 with 20 rounds (Salmon et al., SC 2011), the generator behind `jax.random`.

JAX runs its rounds as a loop on the CPU. Unrolled, they fuse with the code that uses the bits.
Only operators are used, so NumPy arrays work too.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

Words = TypeVar("Words", Array, np.ndarray)

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


def threefry(
    key: Words | tuple[Words, Words], first: Words | np.uint32, second: Words | np.uint32
) -> tuple[Words, Words]:
    """Two random words for each counter (`first`, `second`) under a key of two words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    a, b = first + schedule[0], second + schedule[1]
    for block in range(1, 6):
        for bits in ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + schedule[block % 3], b + schedule[(block + 1) % 3] + np.uint32(block)
    return a, b


def derive(key: Array, index: ArrayLike, purpose: int) -> Array:
    """An independent key for each (index, purpose)."""
    return jnp.stack(threefry(key, jnp.asarray(index).astype(jnp.uint32), np.uint32(purpose)))


def from_jax_key(key: Array) -> Array:
    """Two words from a `jax.random` key of any kind."""
    return jax.random.bits(key, (2,), jnp.uint32)


def to_jax_key(words: Array) -> Array:
    """A `jax.random` key from two words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def run_keys(seed: int, position: np.ndarray, replicate: np.ndarray) -> np.ndarray:
    """The key of each run, one a row: fixed by the seed, the cell and the replicate alone."""

    def words(number: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wide = np.atleast_1d(np.asarray(number, np.uint64))
        return wide.astype(np.uint32), (wide >> np.uint64(32)).astype(np.uint32)

    return np.stack(threefry(threefry(words(seed), *words(position)), *words(replicate)), axis=-1)


def to_unit(word: Words) -> Words:
    """A float32 strictly between 0 and 1 from the top 23 bits of a word."""
    return ((word >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: Array, count: int, dtype: DTypeLike) -> Array:
    """`count` numbers strictly between 0 and 1, with all the digits of `dtype`."""
    return uniform_at(key, jnp.arange(count, dtype=jnp.uint32), dtype)


def uniform_at(key: Array, numbers: Array, dtype: DTypeLike) -> Array:
    """The entries of `uniform` with these numbers."""
    high, low = threefry(key, numbers, np.uint32(0))
    if np.dtype(dtype) == np.float32:
        return to_unit(high)
    return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52
