"""The offset and the usual size of a table of payoffs, neither of which may change a result."""

import jax.numpy as jnp
from jax import Array, lax


def usual_spread(payoffs: Array) -> Array:
    """About how far a table's payoffs spread, if a few extreme ones are left aside.

    That is the median gap between neighbouring payoffs, times the number of gaps.
    """
    ordered = jnp.sort(lax.stop_gradient(payoffs).ravel())
    gaps = jnp.diff(ordered)
    is_above_rounding = gaps > 16 * jnp.finfo(gaps.dtype).eps * jnp.abs(ordered[1:])
    count = is_above_rounding.sum()
    median = jnp.sort(jnp.where(is_above_rounding, gaps, jnp.inf))[jnp.maximum(count - 1, 0) // 2]
    return jnp.where(count > 0, jnp.minimum(median * count, gaps.sum()), 0).astype(gaps.dtype)


def without_offset(payoffs: Array) -> Array:
    """Payoffs less their common part, which cancels in the dynamics and would only cost digits.

    That part is the number nearest to zero within their range. Any one entry might be a huge
    penalty, and subtracting it would cost all the others their digits.
    """
    return payoffs - lax.stop_gradient(jnp.clip(0, payoffs.min(), payoffs.max()))
