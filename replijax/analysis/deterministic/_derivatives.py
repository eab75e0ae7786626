"""The derivatives of the limit that a start reaches, in the parameters and in the start.

In the directions in which the fixed point attracts, they follow from the implicit function theorem.
Along a continuum of fixed points the limit depends on the whole orbit, so there they are carried
through every step of it.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from replijax._core.devices.backend import matmul, traceable
from replijax._core.status import Code
from replijax._solvers.linear import implicit
from replijax._solvers.stepping.loop import Progress
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax._solvers.stepping.stepper import LogStepper
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg

NO_DERIVATIVE = (
    "this fixed point has no derivative in some of these parameters, so that is NaN: it is at a "
    "fold or another bifurcation, or they would break its line of fixed points or let an absent "
    "strategy invade. Move off this point, or add mutation"
)
# A flow's steps control the error of the state, but not that of its derivatives. So the orbit that
# carries those is integrated this many times more accurately than the first one.
EXTRA_ACCURACY = 10
# That orbit has reached the continuum once its distance from it is within a few units of the last
# of this share of the digits. The other digits are left for rounding.
ARRIVAL_DIGITS = 0.7
# It need not end at quite the same point as the first orbit, since nothing corrects an error along
# the continuum. It may end this far off.
ARRIVAL_ALONG_CONTINUUM = 1e-3
# A change of a parameter by its own size makes the point slide only if the speed exceeds this many
# times the slowest rate that rounding lets one see.
SLIDING_MARGIN = 4


class Derivatives(NamedTuple):
    """Each field has a column for each number that varies. The last three are for `guarded`."""

    jacobian: Array
    # How fast a change makes the fixed point slide away, along a continuum or by an invasion. There
    # is no derivative for a change that does.
    slides: Array
    slack: Array  # how much of that may be rounding
    refused: Array  # whether a change of this number alone has no derivative


class _VariedModel:
    """A population's dynamics as a function of `values`, a flat vector of its `varied` leaves."""

    def __init__(
        self, population: DeterministicPopulation, varied: tuple[bool, ...], dtype: DTypeLike
    ) -> None:
        self._all_leaves, self._structure = jax.tree.flatten(population)
        self._varied = varied
        self.leaves = list(itertools.compress(self._all_leaves, varied))
        values, self._unravel = ravel_pytree(self.leaves)
        self.values = values.astype(dtype)

    def dynamics(self, values: Array) -> Deterministic:
        """The dynamics with these `values` in place of its own."""
        new = iter(self._unravel(values))
        pairs = zip(self._all_leaves, self._varied, strict=True)
        leaves = [next(new) if varies else leaf for leaf, varies in pairs]
        return jax.tree.unflatten(self._structure, leaves)._dynamics

    def rate_of_change(self, values: Array, state: Array) -> Array:
        """Their rate of change at `state`, which may lie just outside the space."""
        dynamics = self.dynamics(values)
        return dynamics.rate_of_change(state.dtype)(dynamics.space.rescaled(state))

    def stepper(self, values: Array) -> LogStepper:
        """The stepper of an orbit that carries derivatives."""
        dynamics = self.dynamics(values)
        tolerance = long_run_tolerance(values.dtype) / EXTRA_ACCURACY
        return dynamics.log_stepper(dynamics.log_model(values.dtype), tolerance)


@traceable
def limit_derivatives(
    population: DeterministicPopulation,
    logs: Array,
    end: Progress,
    max_steps: int,
    *,
    varied: tuple[bool, ...],
    start_varies: bool,
    allow_continuum: bool,
) -> Derivatives:
    """Those of the `end` of the run from `logs`: in the `varied` leaves, and then in the start.

    The code for a continuum of fixed points is slow to compile. Without `allow_continuum` it is
    left out, and the Jacobian is NaN if it was needed.
    """
    dtype = logs.dtype
    size = len(logs)
    model = _VariedModel(population, varied, dtype)
    values = model.values
    has_converged = end.code == Code.CONVERGED.value
    response = implicit.response(
        functools.partial(model.rate_of_change, values),
        population._dynamics.log_model(dtype),
        end.state,
        ~lg.is_present(logs),
    )
    is_isolated = ~response.neutral.any()

    # A tiny share of each absent strategy shows what a start with a little of it would do.
    seeded = jnp.where(lg.is_present(logs), logs, _log_of_tiny_share(dtype)).astype(dtype)
    if allow_continuum:
        orbit_by_value, orbit_by_log = implicit.along_the_orbit(
            model.stepper,
            lax.stop_gradient(values),
            seeded if start_varies else logs,
            functools.partial(_has_arrived, end.state, response.neutral),
            jnp.where(has_converged, max_steps, 0),
        )
    else:
        unknown = jnp.where(is_isolated, 0, jnp.nan).astype(dtype)
        orbit_by_value = jnp.full((size, len(values)), unknown)
        orbit_by_log = jnp.full((size, size), unknown)

    found = _in_parameters(model, end.state, response, orbit_by_value)
    if start_varies:
        in_start = _in_start(response, orbit_by_log * jnp.exp(-seeded)[None])
        found = Derivatives(*map(jnp.hstack, zip(found, in_start, strict=True)))
    exists = response.is_smooth & has_converged & jnp.isfinite(found.jacobian).all()
    return Derivatives(
        found.jacobian * jnp.where(exists, 1, jnp.nan),
        lax.stop_gradient(found.slides),
        lax.stop_gradient(found.slack),
        found.refused | ~exists,
    )


def _log_of_tiny_share(dtype: DTypeLike) -> float:
    """That of a share far below rounding, whose square still does not underflow."""
    return np.log(jnp.finfo(dtype).tiny) / 3


def _has_arrived(limit: Array, neutral: Array, state: Array) -> Array:
    """Whether the orbit that carries the derivatives can stop at `state`.

    At an isolated fixed point it is not needed, and so stops before its first step.
    """
    offset = state - limit
    along = matmul(neutral, offset)
    tolerance = 10 * jnp.finfo(limit.dtype).eps ** ARRIVAL_DIGITS
    is_on_continuum = jnp.abs(offset - along).max() < tolerance
    is_near = is_on_continuum & (jnp.abs(along).max() < ARRIVAL_ALONG_CONTINUUM)
    is_isolated = ~neutral.any()
    return lax.stop_gradient(is_near | is_isolated)


def _in_parameters(
    model: _VariedModel, limit: Array, response: implicit.Response, orbit_by_value: Array
) -> Derivatives:
    """The derivatives in the parameters, given those that were carried along the orbit."""
    values = model.values
    differentiate = jax.jacfwd if len(values) <= implicit.MOST_FORWARD_INPUTS else jax.jacrev
    rates_by_value = differentiate(model.rate_of_change)(values, limit)
    jacobian = matmul(response.shift, rates_by_value) + matmul(response.neutral, orbit_by_value)

    slides = matmul(response.unopposed, rates_by_value)
    # Terms that cancel in half of their digits are taken to cancel exactly.
    terms = matmul(jnp.abs(response.unopposed), jnp.abs(rates_by_value))
    slack = jnp.finfo(values.dtype).eps ** 0.5 * terms
    scales = jnp.where(values == 0, 1, jnp.abs(values))
    slack += (SLIDING_MARGIN * response.slowest / scales)[None]

    # Only a scalar parameter is refused. The entries of an array often change together so that the
    # continuum survives, as the payoffs of two identical strategies do.
    is_scalar = np.array([leaf.ndim == 0 for leaf in model.leaves for _ in range(leaf.size)], bool)
    refused = is_scalar & (jnp.abs(slides) > slack).any(axis=0)
    return Derivatives(jacobian, slides, slack, refused)


def _in_start(response: implicit.Response, orbit_by_start: Array) -> Derivatives:
    """The same for the start. There is none in an absent strategy that would invade."""
    is_isolated = ~response.neutral.any()
    jacobian = jnp.where(is_isolated, 0, matmul(response.neutral, orbit_by_start))
    invades = jnp.diagonal(response.unopposed - response.neutral) > 0
    slides = jnp.diag(invades).astype(jacobian.dtype)
    return Derivatives(jacobian, slides, jnp.zeros_like(slides), invades)
