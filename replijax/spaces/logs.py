"""Frequencies as logarithms, in which a strategy can be as rare as it likes without being lost.

Every logarithm is finite, so that no arithmetic on them gives NaN. Two very low values have a
meaning of their own: `absent` stands for a frequency of exactly zero, and `lost` for one that is
positive, but too small for even its logarithm to be known.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike


def lost(dtype: DTypeLike) -> float:
    """The lowest logarithm of a strategy that is present. Sums of thousands of it stay finite."""
    return -math.sqrt(np.finfo(dtype).max)


def absent(dtype: DTypeLike) -> float:
    """What stands for the logarithm of zero."""
    return 4 * lost(dtype)


def never(dtype: DTypeLike) -> float:
    """The logarithm of a rate of zero. It is below any difference between two log-frequencies."""
    return 8 * absent(dtype)


def is_present(logs: Array) -> Array:
    """Which frequencies are not exactly zero."""
    return logs > 2 * lost(logs.dtype)


def is_present_on_host(logs: np.ndarray) -> np.ndarray:
    """As `is_present`, in NumPy."""
    return logs > 2 * lost(logs.dtype)


def is_known(logs: Array) -> Array:
    """Which strategies are neither absent nor lost."""
    return logs > lost(logs.dtype) / 2


def as_invaders(logs: Array) -> Array:
    """Make each absent strategy infinitely rare instead. Its rate is then its invasion rate."""
    return jnp.maximum(logs, lost(logs.dtype) / 2)


def log_of(values: Array) -> Array:
    """The logarithms, with `absent` for zero. NaN stays NaN."""
    zero = values <= 0
    return jnp.where(zero, absent(values.dtype), jnp.log(jnp.where(zero, 1, values)))


def log_on_host(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """As `log_of`, in NumPy, which keeps a frequency that is too small for `dtype` or for XLA."""
    with np.errstate(divide="ignore"):
        return cast_on_host(np.log(np.asarray(values, float)), dtype)


def cast_on_host(logs: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Logarithms of any dtype, in which minus infinity may mean absent, as those of `dtype`."""
    is_absent = logs <= 2 * lost(logs.dtype)
    is_lost = logs <= max(lost(dtype), lost(logs.dtype))
    kept = np.where(is_lost, lost(dtype), logs.astype(float))
    return np.where(is_absent, absent(dtype), kept).astype(dtype)


def log_sum(logs: Array, axis: int) -> Array:
    """`logsumexp` without its guards against infinities, which take long to compile."""
    top = jax.lax.stop_gradient(logs).max(axis=axis, keepdims=True)
    return jnp.log(jnp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def log_add(a: Array, b: Array) -> Array:
    """The same for `logaddexp`. It keeps the digits of a result that is near zero."""
    high = jnp.where(a > b, a, b)
    low = jnp.where(a > b, b, a)
    return high + jnp.log1p(jnp.exp(low - high))
