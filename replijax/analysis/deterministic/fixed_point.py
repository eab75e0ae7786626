"""The fixed point that a start leads to, differentiable through the implicit function theorem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.backend import as_float
from replijax._core.status import Code, Status, warn_of_failures
from replijax._solvers import implicit
from replijax._solvers.convergence import (
    checked_limits,
    doubt,
    settle,
)
from replijax._solvers.stepping import Progress, repeated
from replijax.analysis._linear import at_rest
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic


class FixedPoint(NamedTuple):
    """Where iteration ended, how, after how many steps, and the size of the last step."""

    state: Array
    status: Status
    steps: Array
    residual: Array


def fixed_point(
    population: DeterministicPopulation,
    start: Start = None,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> FixedPoint:
    """Iterate from a start to the fixed point that it leads to. Pure JAX, and differentiable.

    The derivative is that of the fixed point itself, so it does not see a jump to another basin.
    It is NaN where the iteration did not converge. Under `jit` no warning can say so, so look at
    `status`.

    Args:
        population: A map or a flow.
        start: Where to start; by default uniform. Its dtype is that of the computation: float32,
            unless 64-bit mode is on.
        tolerance: As for `sweep`.
        max_steps: As for `sweep`.

    Returns:
        The `state` where it ended, its `status`, the number of `steps`, and the size of the last
        one as `residual`.

    Example:
        >>> import replijax as rx
        >>> point = rx.fixed_point(rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.1))
        >>> print(point.status, round(point.state[0].item(), 3))
        converged 0.787
    """
    require_deterministic(population, "fixed_point")
    state = traceable_start(start, population.strategies)
    tolerance, limit = checked_limits(tolerance, max_steps, state.dtype)
    end = _solve(population.identified().astype(state.dtype), state, tolerance, limit)
    status = Status(end.code)
    if not checks.is_traced(status):
        warn_of_failures({str(status): 1}, "starts")
    return FixedPoint(end.state, status, end.steps, end.residual)


def traceable_start(start: Start, strategies: tuple[str, ...]) -> Array:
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
    step = population.dynamics.relaxer(start.dtype)
    end = settle(repeated(jax.vmap(step, 1, 1)), start[:, None], 0, limit, tolerance)
    end = jax.tree.map(lambda field: field[..., 0], end)
    code = doubt(step, population.dynamics.unrest(start.dtype), start, end.state, tolerance)
    return end._replace(code=jnp.where(end.code == Code.CONVERGED.value, code, end.code))


@_iterate.defjvp
def _implicit_derivative(
    tolerance: float,
    limit: int,
    primals: tuple[DeterministicPopulation, Array],
    tangents: tuple[DeterministicPopulation, Array],
) -> tuple[Progress, Progress]:
    population, start = primals
    end = _iterate(population, start, tolerance, limit)

    def equations(moved: DeterministicPopulation, state: Array) -> Array:
        return at_rest(moved, {}, state)

    push = jax.jvp(lambda moved: equations(moved, end.state), (population,), (tangents[0],))[1]
    change = implicit.shift(jax.jacfwd(equations, 1)(population, end.state), push)
    resting = (end.code == Code.CONVERGED.value) | (end.code == Code.UNSTABLE.value)
    change *= jnp.where(resting, 1, jnp.nan)
    no_change = np.zeros((), jax.dtypes.float0)
    return end, Progress(change, no_change, no_change, jnp.zeros_like(end.residual))


_solve = jax.jit(_iterate, static_argnums=(2, 3))
