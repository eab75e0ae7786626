"""The replicator map of several roles, in log-frequencies: exact at any strength of selection."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._solvers.stepping.log_model import LogModel, rounding_scale
from replijax.games.normal_form import along
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations._mutating import Mutating
from replijax.populations.infinite._kernels import log_terms
from replijax.populations.infinite._kernels.replicator_logs import excess_of, log_mean
from replijax.spaces import logs as lg


class RolesMap(MapDynamics):
    """Each role's fitness is its mean of `exp(beta * payoff)` against the others."""

    population: Mutating

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The map in logarithms, with its tables built once."""
        space = self.space
        tables = _exponents(self.population, dtype)
        leaving, log_mutation = log_terms.split_mutation(self.population.mutation_matrix(dtype))
        log_staying = jnp.where(
            leaving < 1, jnp.log1p(-jnp.where(leaving < 1, leaving, 0)), lg.never(dtype)
        )

        @jax.jit  # traced once, however often the solvers call it
        def selection(logs: Array) -> tuple[Array, Array]:
            """Each strategy's log fitness less that of its role's mean, and its rounding error."""
            by_role = list(space.by_name(logs).values())
            parts = [_selection(table, by_role, own) for own, table in enumerate(tables)]
            gains, sizes = zip(*parts, strict=True)
            return jnp.concatenate(gains), jnp.concatenate(sizes)

        def rates(logs: Array) -> Array:
            logs = space.centred(logs)
            gain, _ = selection(logs)
            arrivals = log_terms.log_inflow_per_head(logs, gain[:, None] + log_mutation)
            return lg.log_add(gain + log_staying, arrivals)

        def step(logs: Array) -> Array:
            gain, _ = selection(logs)
            parents = jnp.where(lg.is_present(logs), jnp.maximum(logs + gain, lg.lost(dtype)), logs)
            arrivals = log_terms.log_inflow(parents, log_mutation)
            return space.normalised(lg.log_add(parents + log_staying, arrivals))

        def noise(logs: Array) -> Array:
            size = selection(logs)[1] + 16 * leaving * rounding_scale(logs)
            return log_terms.payoff_rounding(logs.dtype) * size

        return LogModel(space, jax.jit(rates), jax.jit(noise), step=jax.jit(step))


def next_shares(population: Mutating, state: dict[str, Array]) -> dict[str, Array]:
    """One step on plain frequencies, which can be differentiated even where one is zero."""
    shares = list(state.values())
    tables = _exponents(population, shares[0].dtype)
    after = {}
    for own, (role, table) in enumerate(zip(state, tables, strict=True)):
        chances = _jointly(shares, own, jnp.multiply)
        # The largest term that counts is scaled to 1, so that no sum overflows or is all zero.
        weights = jax.lax.stop_gradient(shares[own][:, None] * chances[None])
        top = jnp.where(
            weights > 0, jax.lax.stop_gradient(table) + lg.log_of(weights), -jnp.inf
        ).max()
        highest = float(jnp.finfo(table.dtype).maxexp) * 0.69  # of an exponential that is finite
        fitness = (jnp.exp(jnp.minimum(table - top, highest)) * chances[None]).sum(axis=1)
        parents = shares[own] * fitness
        mutation = population._mutation_of(role, table.dtype)
        after[role] = (parents[:, None] * mutation).sum(axis=0) / parents.sum()
    return after


def _exponents(population: Mutating, dtype: DTypeLike) -> list[Array]:
    """For each role, `beta * payoff`: a row for each own strategy, a column for the others'."""
    tables = []
    arrays = population.game._arrays(dtype)
    for own, (role, array) in enumerate(zip(population._coordinates.space, arrays, strict=True)):
        rows = jnp.moveaxis(array, own, 0).reshape(array.shape[own], -1)
        # A common part cancels in the dynamics, and would only cost digits.
        offset = jax.lax.stop_gradient(jnp.clip(0, rows.min(), rows.max()))
        exponents = jnp.asarray(population._of_role(role).beta, dtype) * (rows - offset)
        tables.append(jnp.where(jnp.isfinite(exponents), exponents, jnp.nan))
    return tables


def _jointly(vectors: list[Array], own: int, combine: Callable[[Array, Array], Array]) -> Array:
    """For each choice of one strategy in every other role, their entries combined."""
    others = vectors[:own] + vectors[own + 1 :]
    spread = (along(vector, axis, len(others)) for axis, vector in enumerate(others))
    return functools.reduce(combine, spread).ravel()


def _selection(table: Array, logs: list[Array], own: int) -> tuple[Array, Array]:
    """One role's gains in a step, and the size of the terms whose rounding they carry."""
    log_chances = _jointly(logs, own, jnp.add)[None]
    fitness, is_precise = log_mean(log_chances, table, excess_of(table))
    mean, is_mean_precise = log_mean(logs[own], fitness, excess_of(fitness))
    gain = fitness - mean
    weights = jnp.exp(jnp.minimum(log_chances + table - fitness[:, None], 0))
    size = (weights * jnp.abs(table)).sum(axis=1) + jnp.abs(fitness)
    size += ~(is_precise & is_mean_precise)
    return gain, size + (jnp.exp(jnp.minimum(logs[own] + gain, 0)) * size).sum()
