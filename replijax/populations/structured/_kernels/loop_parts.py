"""What the loops that Numba compiles share: random numbers and mutation."""

import numpy as np

from replijax.populations.structured._kernels.compiling import inner

Whole = int | np.int64  # the same to Numba
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inner
def _word(seed: np.uint64, update: Whole, purpose: int) -> np.uint64:
    """One of the four random words that each update of a step has.

    The generator is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), and Threefry gives each step
    its seed.
    """
    word = seed + np.uint64(4 * update + purpose + 1) * GOLDEN
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inner
def uniform(seed: np.uint64, update: Whole, purpose: int) -> float:
    """That word as a number from 0 up to 1."""
    return np.int64(_word(seed, update, purpose) >> np.uint64(11)) * 2.0**-53


@inner
def below(seed: np.uint64, update: Whole, bound: int) -> np.uint64:
    """An update's first word as a whole number below `bound`, which has at most 32 bits."""
    word, half, count = _word(seed, update, 0), np.uint64(32), np.uint64(np.uint32(bound))
    return ((word >> half) * count + (np.uint64(np.uint32(word)) * count >> half)) >> half


@inner
def mutated(leaving: np.ndarray, parent: Whole, seed: np.uint64, update: Whole) -> int:
    """The child of `parent`. `leaving[i, j]` is the chance that an i mutates to j or lower."""
    if parent >= 0 and leaving[parent, -1] > 0:
        luck = uniform(seed, update, 3)
        if luck < leaving[parent, -1]:
            child = 0
            while luck >= leaving[parent, child]:
                child += 1
            return child
    return int(parent)
