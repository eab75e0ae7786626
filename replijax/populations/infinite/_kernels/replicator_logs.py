"""The replicator map in log-frequencies: exact at any depth, and at any strength of selection."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from replijax._solvers.stepping.log_model import LogModel
from replijax.populations.infinite._kernels import log_terms
from replijax.populations.infinite._kernels.tables import Tables
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

LOWEST_EXCESS = -0.9  # of a mean fitness over 1; below this, `log1p` has no digits to add
AGREEING_ROUNDINGS = 64


def log_model(space: FlatSpace, tables: Tables) -> LogModel:
    """The map with these tables."""
    mates = tables.mates
    dtype = tables.payoffs.dtype
    exponents = tables.relative_payoffs
    exponents = jnp.where(jnp.isfinite(exponents), exponents, jnp.nan)
    excesses = excess_of(exponents)
    sizes = jnp.abs(tables.scaled_payoffs)
    leaving, log_mutation = log_terms.split_mutation(tables.mutation)
    some_stay = leaving < 1
    log_staying = jnp.where(
        some_stay, jnp.log1p(-jnp.where(some_stay, leaving, 0)), lg.never(dtype)
    )

    @jax.jit  # traced once, however often the solvers call it
    def selection(logs: Array) -> tuple[Array, Array, Array]:
        """Each strategy's log fitness, the same less the mean's, and whether that is precise."""
        log_chances = log_terms.log_mate_chances(logs, mates)[None]
        fitness, is_precise = log_mean(log_chances, exponents, excesses)
        mean, is_mean_precise = log_mean(logs, fitness, excess_of(fitness))
        return fitness, fitness - mean, is_precise & is_mean_precise

    def rates(logs: Array) -> Array:
        logs = space.centred(logs)
        _, gain, _ = selection(logs)
        arrivals = log_terms.log_inflow_per_head(logs, gain[:, None] + log_mutation)
        return lg.log_add(gain + log_staying, arrivals)

    def step(logs: Array) -> Array:
        # A step rounds the logarithms anyway, so the rough fitness will do, and needs no mean.
        fitness = lg.log_sum(log_terms.log_mate_chances(logs, mates)[None] + exponents, axis=-1)
        parents = jnp.where(lg.is_present(logs), jnp.maximum(logs + fitness, lg.lost(dtype)), logs)
        arrivals = log_terms.log_inflow(parents, log_mutation)
        return space.normalised(lg.log_add(parents + log_staying, arrivals))

    def noise(logs: Array) -> Array:
        fitness, gain, is_precise = selection(logs)
        log_chances = log_terms.log_mate_chances(logs, mates)[None]
        # Each payoff's error counts as much as that payoff does in the fitness. A fitness that is
        # not precise also has the rounding error of a number near 1.
        weights = jnp.exp(jnp.minimum(log_chances + exponents - fitness[:, None], 0))
        size = (weights * sizes).sum(axis=1) + jnp.abs(fitness) + ~is_precise
        size += log_terms.own_kind(sizes, mates) * (tables.players > 2)
        # The errors of the mean fitness and of mutation come on top.
        size += (jnp.exp(jnp.minimum(logs + gain, 0)) * size).sum() + 16 * leaving
        return log_terms.payoff_rounding(logs.dtype) * size

    return LogModel(space, jax.jit(rates), jax.jit(noise), step=jax.jit(step))


def largest_exponent(dtype: jnp.dtype) -> float:
    """The largest log fitness whose excess over 1 is used, so that products of it stay finite."""
    return math.log(jnp.finfo(dtype).max) / 4


def excess_of(exponents: Array) -> Array:
    """By how much the fitness with these logarithms is above 1."""
    return jnp.expm1(jnp.minimum(exponents, largest_exponent(exponents.dtype)))


def log_mean(log_chances: Array, exponents: Array, excesses: Array) -> tuple[Array, Array]:
    """`log(E[exp(exponents)])`, and whether it has all its digits even if it is tiny.

    Under weak selection only the mean of the `excesses` has those. It is used wherever it agrees,
    to rounding, with the sum of exponentials, which is safe at any strength of selection.
    """
    mean_excess = (jnp.exp(log_chances) * excesses).sum(axis=-1)
    fine = jnp.log1p(jnp.maximum(mean_excess, LOWEST_EXCESS))
    rough = lg.log_sum(log_chances + exponents, axis=-1)
    agrees = jnp.abs(fine - rough) <= AGREEING_ROUNDINGS * jnp.finfo(rough.dtype).eps
    return jnp.where(agrees, fine, rough), agrees
