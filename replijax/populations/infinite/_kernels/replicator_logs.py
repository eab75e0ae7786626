"""The replicator map in log-frequencies: exact at any depth, and at any strength of selection."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel
from replijax.games.base import payoff_table
from replijax.populations._dynamics.deterministic import without_offset
from replijax.populations.infinite._kernels import log_terms

if TYPE_CHECKING:
    from replijax.populations.infinite.replicator import Replicator


def log_model(population: "Replicator", dtype: DTypeLike) -> LogModel:
    """The map of `population`, with its tables built once."""
    mates, payoffs = population._mates(), payoff_table(population.game, dtype)
    beta, cap = jnp.asarray(population.beta, dtype), math.log(jnp.finfo(dtype).max) / 4
    exponents, sizes = beta * without_offset(payoffs), jnp.abs(beta * payoffs)
    exponents = jnp.where(jnp.isfinite(exponents), exponents, jnp.nan)
    leaving, log_mutation = log_terms.split_mutation(population.mutation_matrix(dtype))
    log_staying = jnp.where(
        leaving < 1, jnp.log1p(-jnp.where(leaving < 1, leaving, 0)), 8 * lg.absent(dtype)
    )

    def log_mean(log_chances: Array, exponents: Array, excesses: Array) -> tuple[Array, Array]:
        """`log(E[exp(exponents)])`, and whether it has all its digits even if it is tiny.

        Under weak selection that takes the `excesses` of `exp(exponents)` over 1.
        """
        excess = (jnp.exp(log_chances) * excesses).sum(axis=-1)
        fine = jnp.log1p(jnp.maximum(excess, -0.9))
        return lg.refined(lg.log_sum(log_chances + exponents, axis=-1), fine)[::-1]

    def excess_of(exponents: Array) -> Array:
        return jnp.expm1(jnp.minimum(exponents, cap))

    excesses = excess_of(exponents)

    @jax.jit  # traced once, however often the solvers call it
    def selection(logs: Array) -> tuple[Array, Array, Array]:
        """Each strategy's log fitness, the same less the mean's, and whether that is precise."""
        log_chances = log_terms.log_mate_chances(logs, mates)[None]
        fitness, precise = log_mean(log_chances, exponents, excesses)
        mean, mean_precise = log_mean(logs, fitness, excess_of(fitness))
        return fitness, fitness - mean, precise & mean_precise

    def rates(logs: Array) -> Array:
        logs = lg.centred(logs)
        gain = selection(logs)[1]
        arrivals = log_terms.log_inflow_per_head(logs, gain[:, None] + log_mutation)
        return lg.log_add(gain + log_staying, arrivals)

    def step(logs: Array) -> Array:
        # A step rounds the logarithms anyway, so the rough fitness will do, and needs no mean.
        fitness = lg.log_sum(log_terms.log_mate_chances(logs, mates)[None] + exponents, axis=-1)
        parents = jnp.where(lg.is_present(logs), jnp.maximum(logs + fitness, lg.lost(dtype)), logs)
        arrivals = log_terms.log_inflow(parents, log_mutation)
        return lg.normalised(lg.log_add(parents + log_staying, arrivals))

    def noise(logs: Array) -> Array:
        fitness, gain, precise = selection(logs)
        log_chances = log_terms.log_mate_chances(logs, mates)[None]
        # Each payoff's error counts as much as that payoff does in the fitness.
        weights = jnp.exp(jnp.minimum(log_chances + exponents - fitness[:, None], 0))
        size = (weights * sizes).sum(axis=1) + jnp.abs(fitness) + ~precise
        size += log_terms.own_kind(sizes, mates) * (population.players > 2)
        size += (jnp.exp(jnp.minimum(logs + gain, 0)) * size).sum() + 16 * leaving
        return log_terms.roundings(logs.dtype) * size

    return LogModel(jax.jit(rates), jax.jit(noise), jax.jit(step))
