"""A natural logarithm that a CPU takes of several lanes at once.

In float64 XLA calls the C library's, one number at a time, and five of those take as long as a step.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MANTISSA_BITS = 52
LOWEST_MANTISSA = np.float64(math.sqrt(0.5)).view(np.int64)  # as bits
# With these leading bits, a float is 2 ** 52 plus the whole number in its mantissa.
WHOLE_NUMBERS = np.float64(2**MANTISSA_BITS).view(np.int64)
EXPONENT_BIAS = 1024
SERIES_TERMS = 10  # of artanh, whose argument is at most 0.172; the next is below rounding


def quick_log(values: Array) -> Array:
    """That of positive, normal numbers, to a few roundings. It has no derivative. NaN stays NaN."""
    if values.dtype != np.float64:
        return jnp.log(values)
    # A value is 2 ** exponent times a mantissa between the square roots of 1/2 and 2.
    bits = lax.bitcast_convert_type(values, np.int64)
    shifted = bits - LOWEST_MANTISSA + (EXPONENT_BIAS << MANTISSA_BITS)
    biased = lax.shift_right_logical(shifted, np.int64(MANTISSA_BITS))
    mantissa = lax.bitcast_convert_type(bits - ((biased - EXPONENT_BIAS) << MANTISSA_BITS), float)
    # AVX2 has no instruction that turns a 64-bit integer into a float.
    exponent = lax.bitcast_convert_type(biased | WHOLE_NUMBERS, float)
    exponent -= float(2**MANTISSA_BITS + EXPONENT_BIAS)

    square = ((mantissa - 1) / (mantissa + 1)) ** 2
    series = jnp.zeros_like(square)
    for term in reversed(range(SERIES_TERMS)):
        series = series * square + 2 / (2 * term + 1)
    # It ends in a division, since XLA would repeat any cheaper ending for each reader.
    scaled = exponent * math.log(2) * (mantissa + 1) + (mantissa - 1) * series
    return (scaled + 0 * values) / (mantissa + 1)
