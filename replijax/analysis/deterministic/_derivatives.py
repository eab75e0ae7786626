"""The derivatives of the limit that a start reaches, in the parameters and in the start."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from replijax._core.devices.backend import matmul, traceable
from replijax._core.status import Code
from replijax._solvers.linear import implicit
from replijax._solvers.stepping.loop import Progress
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax._solvers.stepping.stepper import LogStepper
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg

NO_DERIVATIVE = (
    "this fixed point has no derivative in some of these parameters, so that is NaN: it is at a "
    "fold or another bifurcation, or they would break its line of fixed points or let an absent "
    "strategy invade. Move off this point, or add mutation"
)


class Slopes(NamedTuple):
    """The derivatives, with a column for each number that varies, and what `guarded` needs."""

    matrix: Array
    slides: Array  # how fast a change makes the limit slide away; there is no derivative if it does
    slack: Array
    refused: Array


@traceable
def limit_slopes(
    population: DeterministicPopulation,
    start: Array,
    logs: Array,
    end: Progress,
    max_steps: int,
    *,
    varied: tuple[bool, ...],
    may_slide: bool,
) -> Slopes:
    """The `Slopes` in those leaves of `population`, and then in the start, that are `varied`.

    Unless the limit `may_slide` along a continuum, the long code for that case is left out, and
    the slopes are NaN if it was needed.
    """
    dtype, state, n = logs.dtype, end.state, len(logs)
    leaves, structure = jax.tree.flatten(population)
    chosen = [leaf for leaf, used in zip(leaves, varied, strict=False) if used]
    values, unravel = ravel_pytree(chosen)
    values = values.astype(dtype)

    def population_at(values: Array) -> DeterministicPopulation:
        new = iter(unravel(values))
        pairs = zip(leaves, varied, strict=False)
        return jax.tree.unflatten(structure, [next(new) if used else it for it, used in pairs])

    def drift(values: Array, state: Array) -> Array:
        dynamics = population_at(values)._dynamics
        return dynamics.rate_of_change(dtype)(dynamics.space.rescaled(state))

    def stepper_at(values: Array) -> LogStepper:
        dynamics = population_at(values)._dynamics
        return dynamics.log_stepper(dynamics.log_model(dtype), long_run_tolerance(dtype) / 10)

    model = population._dynamics.log_model(dtype)
    answer = implicit.response(functools.partial(drift, values), model, state, ~lg.is_present(logs))
    pushes = (jax.jacfwd if len(values) <= 64 else jax.jacrev)(drift)(values, state)

    # Only along a continuum does the limit remember the way. Elsewhere this takes no step.
    is_isolated, close = ~answer.neutral.any(), 10 * jnp.finfo(dtype).eps ** 0.7

    def arrived(shares: Array) -> Array:
        along = matmul(answer.neutral, shares - state)
        near = (jnp.abs(shares - state - along).max() < close) & (jnp.abs(along).max() < 1e-3)
        return lax.stop_gradient(near | is_isolated)

    # A trace of each absent strategy shows what a start with a little of it would do.
    traces = jnp.where(lg.is_present(logs), logs, np.log(jnp.finfo(dtype).tiny) / 3).astype(dtype)
    if may_slide:
        by_value, by_log = implicit.along_the_way(
            stepper_at,
            lax.stop_gradient(values),
            traces if varied[-1] else logs,
            arrived,
            jnp.where(end.code == Code.CONVERGED.value, max_steps, 0),
        )
    else:
        unknown = jnp.where(is_isolated, 0, jnp.nan).astype(dtype)
        by_value, by_log = jnp.full((n, len(values)), unknown), jnp.full((n, n), unknown)
    matrix = matmul(answer.shift, pushes) + matmul(answer.neutral, by_value)
    slides = matmul(answer.unopposed, pushes)
    slack = jnp.finfo(dtype).eps ** 0.5 * matmul(jnp.abs(answer.unopposed), jnp.abs(pushes))
    slack += (4 * answer.slowest / jnp.where(values == 0, 1, jnp.abs(values)))[None]
    # The entries of an array often change together in a way that keeps a line, as twins' do.
    alone = np.array([leaf.ndim == 0 for leaf in chosen for _ in range(leaf.size)], bool)
    refused = alone & (jnp.abs(slides) > slack).any(axis=0)
    if varied[-1]:
        by_start = jnp.where(
            is_isolated, 0, matmul(answer.neutral, by_log * jnp.exp(-traces)[None])
        )
        invades = jnp.diagonal(answer.unopposed - answer.neutral) > 0
        matrix = jnp.hstack([matrix, by_start])
        slides = jnp.hstack([slides, jnp.diag(invades).astype(dtype)])
        slack = jnp.hstack([slack, jnp.zeros((n, n), dtype)])
        refused = jnp.concatenate([refused, invades])
    exists = answer.is_smooth & (end.code == Code.CONVERGED.value) & jnp.isfinite(matrix).all()
    slides, slack = lax.stop_gradient((slides, slack))
    return Slopes(matrix * jnp.where(exists, 1, jnp.nan), slides, slack, refused | ~exists)
