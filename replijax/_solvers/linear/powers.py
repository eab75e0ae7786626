"""Very many steps of a linear map at once, by repeated squaring.

This gives long-run sums and stability without eigenvalues, which a TPU cannot compute. A matrix
`P` is held as its `change`, `P - 1`, so that a slow motion keeps its digits beside a fast one.
Any axes after the first two are lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import FEW_TERMS, unrolled_sum
from replijax._core.devices.profile import DeviceProfile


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
    n, identity = len(change), identity_like(change)

    def has_weight(change: Array) -> Array:
        return jnp.abs(change + identity).max(axis=(0, 1)) > 8 * jnp.finfo(change.dtype).eps

    def matters(carry: tuple[Array, Powers]) -> Array:
        return (carry[0] < doublings) & has_weight(carry[1].change).any()

    def double(carry: tuple[Array, Powers]) -> tuple[Array, Powers]:
        done, (change, total, repels) = carry
        # A lane that has died away stands still, so that it does not depend on its neighbours.
        going = has_weight(change)[None, None]
        total = jnp.where(going, total + (total + product(change, total)), total)
        change = jnp.where(going, 2 * change + product(change, change), change)
        # If no eigenvalue is above 1, and one is 0, then no power has a trace of n or more.
        trace = jnp.trace(change) if n > FEW_TERMS else unrolled_sum(change[i, i] for i in range(n))
        repels |= ~(jnp.abs(n + trace) < n)
        return done + 1, Powers(change, total, repels)

    first = Powers(change, pushes, jnp.zeros(change.shape[2:], bool))
    return profile.while_loop(matters, double, (jnp.int32(0), first))[1]


def sampled(slopes: Array) -> tuple[Array, Array, Array]:
    """A linear flow as a map: a short time, the `change` in it, and what it makes of a push."""
    size = jnp.abs(slopes).sum(axis=1).max()
    span = 1 / (32 * jnp.where(size > 0, size, 1))
    short, identity = span * slopes, identity_like(slopes)
    series = identity
    for order in (5, 4, 3, 2):  # of (exp(z) - 1) / z
        series = identity + product(short, series) / order
    return span, product(short, series), span * series


def doublings_in(steps: Array) -> Array:
    """How many doublings make about this many steps, which may be infinite."""
    most = np.finfo(steps.dtype).maxexp * 3 // 4
    return jnp.clip(jnp.ceil(jnp.log2(steps)), 1, min(most, 200)).astype(jnp.int32)
