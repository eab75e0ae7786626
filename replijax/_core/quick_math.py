"""A logarithm and an exponential that are quicker on a CPU than XLA's own, in float64.

XLA's logarithm calls the C library for one number at a time, and its exponential divides. These
take several lanes at once, and are as accurate to a few roundings. They have no derivatives.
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
LOG_TERMS = 10  # of artanh, whose argument is at most 0.172; the next is below rounding
EXP_TERMS = 14  # likewise, for an argument of at most 0.347
LARGEST_EXPONENT = 708
# The logarithm of 2 in two parts, of which the first has so few bits that its multiples are exact.
LOG_TWO = (6.93147180369123816490e-01, 1.90821492927058770002e-10)


def quick_log(values: Array) -> Array:
    """The logarithms of positive, normal numbers. NaN stays NaN."""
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
    for term in reversed(range(LOG_TERMS)):
        series = series * square + 2 / (2 * term + 1)
    # It ends in a division, since XLA would repeat any cheaper ending for each reader.
    scaled = exponent * math.log(2) * (mantissa + 1) + (mantissa - 1) * series
    return (scaled + 0 * values) / (mantissa + 1)


def quick_exp(values: Array) -> Array:
    """The exponentials, held within the range of the normal numbers. NaN stays NaN."""
    if values.dtype != np.float64:
        return jnp.exp(values)
    values = jnp.where(values < -LARGEST_EXPONENT, -LARGEST_EXPONENT, values)
    values = jnp.where(values > LARGEST_EXPONENT, LARGEST_EXPONENT, values)
    doublings = lax.round(values * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = values - doublings * LOG_TWO[0] - doublings * LOG_TWO[1]
    series = jnp.zeros_like(rest)
    for term in reversed(range(EXP_TERMS)):
        series = series * rest + 1 / math.factorial(term)
    biased = lax.bitcast_convert_type(doublings + float(2**MANTISSA_BITS + 1023), np.int64)
    return series * lax.bitcast_convert_type(biased << MANTISSA_BITS, float)
