"""Very many steps of a linear map at once, by repeated squaring.

This gives long-run sums and stability without eigenvalues, which a TPU cannot compute. A matrix
`P` is held as its `change`, `P - 1`, so that a slow motion keeps its digits beside a fast one.
Any axes after the first two are lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import FEW_TERMS, largest, unrolled_sum
from replijax._core.devices.profile import DeviceProfile

# A flow is sampled this many times in the time of its fastest rate.
SAMPLES_A_TIME_SCALE = 32
# The exponential's series is then exact to rounding. With fewer terms a neutral rotation would grow
# or shrink a little at each step, and the doublings would make that look real.
SERIES_TERMS = 7
MOST_DOUBLINGS = 200  # 1e60 steps, which bounds the loop where no rate is known to be too slow


class Powers(NamedTuple):
    """What becomes of a linear map `P` over `T` steps."""

    change: Array  # P ** T - 1
    total: Array  # (1 + P + ... + P ** (T - 1)) @ pushes
    repels: Array  # whether some direction grows


def product(left: Array, right: Array) -> Array:
    """The matrix product, as multiplications and additions that fuse and that allow lanes."""
    if len(right) > FEW_TERMS:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return unrolled_sum(left[:, k][:, None] * right[k][None] for k in range(len(right)))


def identity_like(matrix: Array) -> Array:
    """The identity, ready to be added to `matrix`."""
    n = len(matrix)
    return jnp.asarray(np.eye(n).reshape(n, n, *[1] * (matrix.ndim - 2)), matrix.dtype)


def squared(change: Array, pushes: Array, doublings: Array | int, profile: DeviceProfile) -> Powers:
    """Take `2 ** doublings` steps. `pushes` has a column for each vector to sum over them."""
    n = len(change)
    identity = identity_like(change)

    def is_above_rounding(change: Array) -> Array:
        return largest(largest(change + identity)) > 8 * jnp.finfo(change.dtype).eps

    def unfinished(carry: tuple[Array, Powers]) -> Array:
        done, so_far = carry
        return (done < doublings) & is_above_rounding(so_far.change).any()

    def double(carry: tuple[Array, Powers]) -> tuple[Array, Powers]:
        done, (change, total, repels) = carry
        # A lane that has died away stands still, so that it does not depend on its neighbours.
        goes_on = is_above_rounding(change)[None, None]
        total = jnp.where(goes_on, total + (total + product(change, total)), total)
        change = jnp.where(goes_on, 2 * change + product(change, change), change)
        # One eigenvalue is 0, since the shares of a simplex cannot change their sum. So unless
        # another is above 1 in size, no power has a trace of n or more.
        trace = jnp.trace(change) if n > FEW_TERMS else unrolled_sum(change[i, i] for i in range(n))
        repels |= ~(jnp.abs(n + trace) < n)
        return done + 1, Powers(change, total, repels)

    first = Powers(change, pushes, jnp.zeros(change.shape[2:], bool))
    return profile.while_loop(unfinished, double, (jnp.int32(0), first))[1]


def sampled(jacobian: Array) -> tuple[Array, Array, Array]:
    """A linear flow as a map: a short time, the `change` in it, and what it makes of a push."""
    fastest = jnp.abs(jacobian).sum(axis=1).max()
    step_size = 1 / (SAMPLES_A_TIME_SCALE * jnp.where(fastest > 0, fastest, 1))
    exponent = step_size * jacobian
    identity = identity_like(jacobian)
    series = identity
    for order in range(SERIES_TERMS, 1, -1):  # Horner's rule for (exp(z) - 1) / z
        series = identity + product(exponent, series) / order
    return step_size, product(exponent, series), step_size * series


def doublings_in(steps: Array) -> Array:
    """How many doublings make about this many steps, which may be infinite."""
    before_overflow = np.finfo(steps.dtype).maxexp * 3 // 4
    most = min(before_overflow, MOST_DOUBLINGS)
    return jnp.clip(jnp.ceil(jnp.log2(steps)), 1, most).astype(jnp.int32)
