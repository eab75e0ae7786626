"""Frequencies as logarithms, in which a strategy can be as rare as it likes without being lost.

Every logarithm is finite, so that no arithmetic on them gives NaN. Two depths have a meaning of
their own: `absent` is a frequency of exactly zero, and `lost` one that is positive but unknown.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.profile import HOST, DeviceProfile

NO_FEEDING = 1e-100  # one trace changes the rate of another by far less, unless it feeds it


class LogModel(NamedTuple):
    """A map or a flow, as functions of the log-frequencies of one point."""

    rates: Map
    """How fast each logarithm grows, in a step or a unit of time. Adding a constant to all the
    logarithms must change nothing."""

    noise: Map
    """A bound on the rounding error in each rate. A rate below it counts as none."""

    step: Map | None = None
    """For a map, the next logarithms. They are the old ones plus the rates, to rounding."""

    inflow: Map | None = None
    """For a flow, the logarithm of the rate at which each strategy gains from the others."""

    fastest_rate: Array | float = 1.0
    """For a flow, roughly a bound on the rates, other than those of a rare strategy's inflow."""

    profile: DeviceProfile = HOST
    """The form of the loops that solvers run on this model."""

    thorough_noise: Map | None = None
    """If `noise` is measured from a few samples, which may all miss it: the same from many."""

    @property
    def is_flow(self) -> bool:
        """Whether time is continuous."""
        return self.step is None


def lost(dtype: DTypeLike) -> float:
    """The deepest logarithm of a strategy that is present. Sums of thousands of it stay finite."""
    return -math.sqrt(np.finfo(dtype).max)


def absent(dtype: DTypeLike) -> float:
    """What stands for the logarithm of zero."""
    return 4 * lost(dtype)


def as_invaders(logs: Array) -> Array:
    """With a trace of each absent strategy, whose rate then says whether it could invade."""
    return jnp.maximum(logs, lost(logs.dtype) / 2)


def is_present(logs: Array) -> Array:
    """Which frequencies are not exactly zero."""
    return logs > 2 * lost(logs.dtype)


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
    gone, deepest = logs <= 2 * lost(logs.dtype), max(lost(dtype), lost(logs.dtype))
    kept = np.where(logs <= deepest, lost(dtype), logs.astype(float))
    return np.where(gone, absent(dtype), kept).astype(dtype)


def refined(rough: Array, fine: Array) -> tuple[Array, Array]:
    """Where `fine` agrees with `rough` to rounding, and there `fine`, which has more digits."""
    agrees = jnp.abs(fine - rough) <= 64 * jnp.finfo(rough.dtype).eps
    return agrees, jnp.where(agrees, fine, rough)


def log_sum(logs: Array, axis: int) -> Array:
    """`logsumexp` without its guards against infinities, which take long to compile."""
    top = jax.lax.stop_gradient(logs).max(axis=axis, keepdims=True)
    return jnp.log(jnp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def log_add(a: Array, b: Array) -> Array:
    """The same for `logaddexp`. It keeps the digits of a result that is near zero."""
    high, low = jnp.where(a > b, a, b), jnp.where(a > b, b, a)
    return high + jnp.log1p(jnp.exp(low - high))


def centred(logs: Array) -> Array:
    """The same shares with a sum of 1. The first axis is that of the strategies."""
    below_top = logs - jax.lax.stop_gradient(logs.max(axis=0, keepdims=True))
    return below_top - jnp.log(jnp.exp(below_top).sum(axis=0, keepdims=True))


def normalised(logs: Array) -> Array:
    """As `centred`, with `absent` and `lost` kept at their own depths."""
    shifted = centred(logs)
    gone = logs <= 2 * lost(logs.dtype)
    return jnp.where(gone, absent(logs.dtype), jnp.maximum(shifted, lost(logs.dtype)))


def moved(logs: Array, change: Array) -> Array:
    """The logarithms after a change, which leaves an absent strategy absent."""
    deepest = jnp.maximum(logs + change, lost(logs.dtype))
    return normalised(jnp.where(logs <= 2 * lost(logs.dtype), logs, deepest))


class Linearised(NamedTuple):
    """A model at one point."""

    rates: Array
    slopes: Array  # the rates' Jacobian in the logarithms
    noise: Array


def linearised(model: LogModel, logs: Array) -> Linearised:
    """The rates with their slopes and their `total_noise`."""
    rates, slopes = with_slopes(model.rates, logs)
    return Linearised(rates, slopes, total_noise(model, logs, slopes))


def with_slopes(rates: Map, logs: Array) -> tuple[Array, Array]:
    """The rates, and their Jacobian in the logarithms."""
    slopes, values = jax.jacfwd(lambda logs: (rates(logs),) * 2, has_aux=True)(logs)
    return values, slopes


def against_leader(logs: Array, rates: Array, slopes: Array) -> tuple[Array, Array]:
    """Rates and slopes of the logarithms less that of the most frequent strategy.

    Adding a constant to all the logarithms is no motion. Holding one still removes that neutral
    direction, in which a long step would blow rounding errors up.
    """
    leader = logs.argmax()
    free = is_present(logs) & (jnp.arange(len(logs)) != leader)
    slopes = jnp.where(free[:, None] & free[None], slopes - slopes[leader][None], 0)
    return jnp.where(free, rates - rates[leader], 0), slopes


def denoised(rates: Array, noise: Array) -> Array:
    """The rates, with those that may be nothing but rounding set to zero."""
    return jnp.where(jnp.abs(rates) <= noise, 0, rates)


def total_noise(model: LogModel, logs: Array, slopes: Array) -> Array:
    """The model's noise, and that which comes of rounding the logarithms themselves."""
    # A logarithm too deep to have any digits left only ever enters through exact differences.
    digits = 4 * jnp.finfo(logs.dtype).eps * (1 + jnp.minimum(jnp.abs(logs), 1e3))
    return model.noise(logs) + (jnp.abs(slopes) * digits[None]).sum(axis=1)
