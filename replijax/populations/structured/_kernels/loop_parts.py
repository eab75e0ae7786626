"""What the loops that Numba compiles share: random numbers and mutation."""

import numpy as np

from replijax.populations._compiling import inner

Integer = int | np.int64  # the same to Numba
GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment: 2**64 over the golden ratio

# Each update has four random words, and each word has one purpose.
FOR_NODE, FOR_NEIGHBOUR, FOR_ADOPTION, FOR_MUTATION = range(4)


@inner
def _word(seed: np.uint64, update: Integer, purpose: int) -> np.uint64:
    """One of the four random words that each update of a step has.

    The generator is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014), and Threefry gives each step
    its seed.
    """
    word = seed + np.uint64(4 * update + purpose + 1) * GOLDEN_GAMMA
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@inner
def uniform(seed: np.uint64, update: Integer, purpose: int) -> float:
    """The top 53 bits of that word, as a number from 0 up to 1."""
    return np.int64(_word(seed, update, purpose) >> np.uint64(11)) * 2.0**-53


@inner
def below(seed: np.uint64, update: Integer, bound: int) -> np.uint64:
    """An update's first word as a whole number below `bound`, which has at most 32 bits.

    That is `word * bound >> 64`, worked out from the word's two halves so that nothing overflows.
    """
    word = _word(seed, update, FOR_NODE)
    half = np.uint64(32)
    count = np.uint64(np.uint32(bound))
    high = (word >> half) * count
    low = np.uint64(np.uint32(word)) * count
    return (high + (low >> half)) >> half


@inner
def mutated(mutation: np.ndarray, parent: Integer, seed: np.uint64, update: Integer) -> int:
    """The child of `parent`. `mutation[i, j]` is the chance that an i mutates to j or lower."""
    if mutation[parent, -1] > 0:
        draw = uniform(seed, update, FOR_MUTATION)
        if draw < mutation[parent, -1]:
            child = 0
            while draw >= mutation[parent, child]:
                child += 1
            return child
    return int(parent)
