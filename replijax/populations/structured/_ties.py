"""When two payoffs count as equal, so that rounding does not decide who is ahead."""

import jax.numpy as jnp
from jax import Array

# Payoffs tie within this many machine epsilons. Equal sums of a few terms, added in different
# orders, can differ by several.
TIE_EPSILONS = 8


def is_ahead(payoff: Array, other: Array, rounding: Array) -> Array:
    """Whether `payoff` is above `other` by more than rounding could make it.

    `rounding` is the absolute tolerance, for payoffs whose terms cancel to nearly 0.
    """
    relative = TIE_EPSILONS * jnp.finfo(rounding.dtype).eps * (jnp.abs(payoff) + jnp.abs(other))
    return payoff - other > rounding + relative
