"""What the steppers on plain frequencies share: their coordinates, and the floor beneath them."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core.quick_math import quick_log
from replijax._solvers.stepping.stepper import Stepper
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace


def plain_floor(dtype: DTypeLike) -> float:
    """The lowest frequency that is stepped as a plain number.

    It leaves a fifth of the exponent's range for products with it, before those underflow.
    """
    return float(jnp.finfo(dtype).tiny) ** 0.8


def log_above_floor(dtype: DTypeLike) -> float:
    """A logarithm just above that of the floor, so that rounding cannot confuse the two."""
    return math.log(plain_floor(dtype)) + 1e-3


@dataclasses.dataclass(frozen=True)
class PlainStepper(Stepper):
    """A stepper whose coordinates are the frequencies, of shape (entry, lane)."""

    space: FlatSpace

    def state_of(self, logs: Array) -> Array:
        """The frequencies. A strategy that is present is raised to the floor, if need be."""
        is_faint = lg.is_present(logs) & (logs < log_above_floor(logs.dtype))
        return jnp.where(is_faint, plain_floor(logs.dtype), jnp.exp(logs))

    def logs(self, state: Array) -> Array:
        """The logarithms of the state."""
        return jnp.where(state <= 0, lg.absent(state.dtype), quick_log(state))

    def frequencies(self, state: Array) -> Array:
        """The state."""
        return state

    def log_change(self, state: Array, change: Array) -> Array:
        """The change as a share of each frequency."""
        return jnp.where(state > 0, change / state, 0)


def with_tangents(
    function: Callable[[Array], Array], state: Array, tangents: Array
) -> tuple[Array, Array]:
    """A function's value at `state`, and its derivative along each row of `tangents`."""
    if not len(tangents):
        return function(state), tangents
    if len(tangents) == 1:  # the common case, which needs no `vmap`
        value, derivative = jax.jvp(function, (state,), (tangents[0],))
        return value, derivative[None]
    along = jax.vmap(lambda tangent: jax.jvp(function, (state,), (tangent,)), out_axes=(None, 0))
    return along(tangents)


def with_floor(states: np.ndarray, present: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """States on the host, in which no strategy that is `present` is below the floor."""
    return np.maximum(states.astype(dtype), present * dtype.type(plain_floor(dtype)))
