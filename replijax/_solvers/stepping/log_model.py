"""A map or a flow in log-frequencies, and its linearisation at a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import Map
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax.spaces.flat import FlatSpace

# One rare strategy *feeds* another if it gives rise to it, as by mutation. One that does not
# changes the other's rate by far less than this.
NO_FEEDING = 1e-100

# A logarithm has a rounding error in proportion to its size, but only up to this size. A lower one
# enters the rates only through differences from its like, and those are exact.
LARGEST_ROUNDED_LOG = 1e3


class LogModel(NamedTuple):
    """A map or a flow, as functions of the log-frequencies of one point."""

    space: FlatSpace

    rates: Map
    """How fast each logarithm grows, in a step or a unit of time. Adding a constant to all the
    logarithms of a simplex must change nothing."""

    noise: Map
    """A bound on the rounding error in each rate. A rate below it counts as none."""

    step: Map | None = None
    """For a map, the next logarithms. They are the old ones plus the rates, to rounding."""

    inflow: Map | None = None
    """For a flow, the logarithm of the rate at which each strategy gains from the others."""

    fastest_rate: Array | float = 1.0
    """For a flow, roughly a bound on the rates, other than those of a rare strategy's inflow."""

    profile: DeviceProfile = HOST
    """The device that the solvers shape their loops for."""

    thorough_noise: Map | None = None
    """If `noise` is measured from a few samples, which may all miss it: the same from many."""

    @property
    def is_flow(self) -> bool:
        """Whether time is continuous."""
        return self.step is None


class Linearised(NamedTuple):
    """A model at one point."""

    rates: Array
    jacobian: Array  # of the rates, in the logarithms
    noise: Array


def linearised(model: LogModel, logs: Array) -> Linearised:
    """The rates, with their Jacobian and their `total_noise`."""
    rates, jacobian = with_jacobian(model.rates, logs)
    return Linearised(rates, jacobian, total_noise(model, logs, jacobian))


def with_jacobian(function: Map, point: Array) -> tuple[Array, Array]:
    """The value of a function at a point, and its Jacobian there."""
    jacobian, value = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
    return value, jacobian


def relative_rates(space: FlatSpace, logs: Array, rates: Array) -> Array:
    """The rates of the logarithms, less that of the most frequent strategy of their simplex.

    Adding a constant to all the logarithms of a simplex is no motion. Holding one of them still
    removes that neutral direction, in which a long step would blow rounding errors up.
    """
    references = space.references(logs)
    return jnp.where(references.free(logs), references.relative(rates), 0)


def relative_jacobian(space: FlatSpace, logs: Array, jacobian: Array) -> Array:
    """The Jacobian of the `relative_rates`, in the logarithms that are free to move."""
    references = space.references(logs)
    free = references.free(logs)
    return jnp.where(free[:, None] & free[None], references.relative(jacobian), 0)


def denoised(rates: Array, noise: Array | float) -> Array:
    """The rates, with those that may be nothing but rounding set to zero."""
    return jnp.where(jnp.abs(rates) <= noise, 0, rates)


def rounding_scale(logs: Array) -> Array:
    """The rounding error of each logarithm, in units of the machine's precision."""
    return 1 + jnp.minimum(jnp.abs(logs), LARGEST_ROUNDED_LOG)


def total_noise(model: LogModel, logs: Array, jacobian: Array) -> Array:
    """The model's noise, and that which comes of rounding the logarithms themselves."""
    errors = 4 * jnp.finfo(logs.dtype).eps * rounding_scale(logs)
    return model.noise(logs) + (jnp.abs(jacobian) * errors[None]).sum(axis=1)
