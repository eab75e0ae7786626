"""The fixed point that a start leads to, differentiable through the implicit function theorem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.backend import as_float, matmul
from replijax._core.status import Code, Status, warn_of_failures
from replijax._solvers.convergence import (
    Progress,
    checked_limits,
    revive,
    revived_grow,
    settle,
    stalled,
    underflowed,
)
from replijax.populations import ContinuousReplicator
from replijax.populations._kernels.replicator_blocks import repeated
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation


class FixedPoint(NamedTuple):
    """Where iteration ended, how, after how many steps, and the size of the last step."""

    state: Array
    status: Status
    steps: Array
    residual: Array


def fixed_point(
    population: DeterministicPopulation,
    start: Any = None,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> FixedPoint:
    """Iterate from `start` (uniform by default) to the fixed point that it leads to.

    Pure JAX, in the dtype of `start`: float32 unless 64-bit mode is on. The derivative is that of
    the fixed point itself, so it does not see a jump to another basin. It is NaN where the
    iteration did not converge; under `jit` no warning can say so, so look at `status`.
    """
    require(population, DeterministicPopulation, "fixed_point")
    state = traceable_start(start, population.strategies)
    tolerance, limit = checked_limits(tolerance, max_steps, state.dtype)
    end = _solve(population.astype(state.dtype), state, tolerance, limit)
    status = Status(end.code)
    if not checks.is_traced(status):
        warn_of_failures({str(status): 1}, "starts")
    return FixedPoint(end.state, status, end.steps, end.residual)


def traceable_start(start: Any, strategies: tuple[str, ...]) -> Array:
    """`start` as a JAX array of its own dtype, checked as far as tracing allows."""
    if checks.is_traced(start):
        state = as_float(start)
        checks.one_per_strategy("start", state.shape, strategies)
        return state
    single = getattr(start, "dtype", None) == np.float32
    return jnp.asarray(checks.frequencies(start, strategies), jnp.float32 if single else float)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _iterate(
    population: DeterministicPopulation, start: Array, tolerance: float, limit: int
) -> Progress:
    step = population.relaxer(start.dtype)
    end = settle(repeated(jax.vmap(step, 1, 1)), start[:, None], 0, limit, tolerance)
    end = jax.tree.map(lambda field: field[..., 0], end)
    if isinstance(population, ContinuousReplicator):
        stuck = stalled(population.unrest(start.dtype), end.state, tolerance)
        stuck &= end.code == Code.CONVERGED.value
        end = end._replace(code=jnp.where(stuck, Code.STALLED.value, end.code))
    lost = underflowed(end.state) & (start > 0) & (end.code == Code.CONVERGED.value)
    revived = revive(end.state, lost)
    escapes = revived_grow(revived, step(revived), lost)
    return end._replace(code=jnp.where(escapes, Code.HETEROCLINIC.value, end.code))


@_iterate.defjvp
def _implicit_derivative(
    tolerance: float, limit: int, primals: tuple[Any, Array], tangents: tuple[Any, Array]
) -> tuple[Progress, Progress]:
    population, start = primals
    end = _iterate(population, start, tolerance, limit)
    push = jax.jvp(
        lambda moved: moved.drifter(start.dtype)(end.state), (population,), (tangents[0],)
    )[1]
    # The first term acts only off the simplex, where a flow has no restoring force of its own.
    restoring = end.state[:, None] - jax.jacfwd(population.drifter(start.dtype))(end.state)
    # Along a continuum of fixed points nothing restores, and a push of zero must still give zero.
    inverse = jnp.linalg.inv(restoring)
    ridge = jnp.finfo(start.dtype).eps ** 0.5 * jnp.eye(len(start), dtype=start.dtype)
    inverse = jnp.linalg.inv(restoring + jnp.where(jnp.isfinite(inverse).all(), 0, ridge))
    at_rest = (end.code == Code.CONVERGED.value) | (end.code == Code.UNSTABLE.value)
    change = matmul(inverse, push) * jnp.where(at_rest, 1, jnp.nan)
    no_change = np.zeros((), jax.dtypes.float0)
    return end, Progress(change, no_change, no_change, jnp.zeros_like(end.residual))


_solve = jax.jit(_iterate, static_argnums=(2, 3))
