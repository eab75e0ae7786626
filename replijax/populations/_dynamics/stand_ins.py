"""Calling a user's method, which takes plain frequencies, at a state that is held in logarithms.

Such a method cannot be given 1e-1000. But a strategy that rare grows at the same rate as one at
1e-205, so that frequency *stands in* for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._solvers.stepping.log_model import rounding_scale
from replijax.spaces import logs as lg

# The noise is sampled this many roundings away: far enough to change the last bits, and so near
# that the true curvature adds nothing.
NUDGE_ROUNDINGS = 32


class Shown(NamedTuple):
    """A state as a user's method is shown it."""

    frequencies: Array
    logs: Array  # of those, with the derivative of the true logarithms
    is_stand_in: Array


def stand_in_log(dtype: DTypeLike) -> float:
    """The logarithm of the rarest frequency that a user's method is given, other than 0.

    It leaves a third of the exponent's range for the method's own products.
    """
    return math.log(jnp.finfo(dtype).tiny) * 2 / 3


def shown_to_user(logs: Array) -> Shown:
    """The state with a stand-in for each strategy that is present but too rare."""
    floor = stand_in_log(logs.dtype)
    held = lax.stop_gradient(logs)
    raised = jnp.maximum(held, floor) + (logs - held)
    return Shown(jnp.where(lg.is_present(logs), jnp.exp(raised), 0), raised, logs < floor)


def measured_noise(rates: Map, samples: int = 3) -> Map:
    """The rounding error of a user's rates, from their second differences over a tiny distance."""

    def noise(logs: Array) -> Array:
        eps = jnp.finfo(logs.dtype).eps
        directions = np.random.default_rng(0).normal(size=(samples, len(logs))).astype(logs.dtype)
        nudges = NUDGE_ROUNDINGS * eps * directions * rounding_scale(logs)[None]
        nearby = jax.vmap(rates)(logs[None] + jnp.concatenate([nudges, -nudges, 0 * nudges[:1]]))
        forwards, backwards, here = jnp.split(nearby, [samples, 2 * samples])
        second_differences = jnp.abs(forwards + backwards - 2 * here).max(axis=0)
        return 2 * second_differences + 4 * eps * jnp.abs(here[0])

    return noise
