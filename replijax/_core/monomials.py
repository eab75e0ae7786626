"""Products of powers of frequencies, from which the chance of each group follows."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import FEW_TERMS


def power_table(state: Array, degree: int) -> Array:
    """Entry (i, k): `state[i] ** k`, for k up to `degree` at least.

    Built by doubling, not with `**`, whose derivative at `0 ** 0` is NaN.
    """
    powers = jnp.stack([jnp.ones_like(state), state], axis=1)
    while powers.shape[1] <= degree:
        next_power = powers[:, -1] * state
        powers = jnp.concatenate([powers, powers * next_power[:, None]], axis=1)
    return powers


def monomials(state: Array, exponents: np.ndarray) -> Array:
    """`prod(state ** row)` for each row of `exponents`. `state` may have trailing batch axes."""
    # In a two-player game each monomial is one frequency, and a lookup compiles much faster.
    if len(state) > FEW_TERMS and (exponents.sum(axis=1) == 1).all():
        return state[exponents.argmax(axis=1)]
    powers = power_table(state, int(exponents.max()))
    product = powers[0][exponents[:, 0]]
    for strategy in range(1, len(state)):
        product *= powers[strategy][exponents[:, strategy]]
    return product
