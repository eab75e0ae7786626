"""Threefry-2x32 with 20 rounds, the counter-based generator behind `jax.random`.

See Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3". A *word* is
an unsigned integer of 32 bits.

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

# The generator's published constants.
ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)

START, STEP = 0, 1  # what a run's key is derived for


def threefry(
    key: Words | tuple[Words, Words], first: Words | np.uint32, second: Words | np.uint32
) -> tuple[Words, Words]:
    """Two random words for each counter (`first`, `second`) under a key of two words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ PARITY)
    a = first + schedule[0]
    b = second + schedule[1]
    for block in range(1, 6):  # four rounds, and then the key is added in again
        for bits in ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + np.uint32(block)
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
    cell_key = threefry(_low_and_high(seed), *_low_and_high(position))
    return np.stack(threefry(cell_key, *_low_and_high(replicate)), axis=-1)


def join_words(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """The 64-bit numbers that have these two words."""
    return high.astype(np.uint64) << np.uint64(32) | low


def _low_and_high(number: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two words of each 64-bit number."""
    wide = np.atleast_1d(np.asarray(number, np.uint64))
    return wide.astype(np.uint32), (wide >> np.uint64(32)).astype(np.uint32)


def to_unit(word: Words) -> Words:
    """A float32 strictly between 0 and 1 from the top 23 bits of a word."""
    return ((word >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: Array, count: int, dtype: DTypeLike) -> Array:
    """`count` numbers strictly between 0 and 1, with all the digits of `dtype`."""
    return uniform_at(key, jnp.arange(count, dtype=jnp.uint32), dtype)


def uniform_at(key: Array, indices: Array, dtype: DTypeLike) -> Array:
    """The entries of `uniform` at these indices."""
    high, low = threefry(key, indices, np.uint32(0))
    if np.dtype(dtype) == np.float32:
        return to_unit(high)
    # All 32 bits of one word and the top 20 of the other make the 52 bits of a float64's fraction.
    integer = high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype)
    return (integer + 0.5) * 2.0**-52
