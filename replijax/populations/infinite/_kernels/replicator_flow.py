"""The tuned form of the replicator equation: its payoff table is built once, not at each call."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Map
from replijax._core.devices.backend import unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import MESSAGES
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel
from replijax.games.base import payoff_table
from replijax.populations._dynamics.deterministic import usual_gap, without_offset
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations.infinite._kernels import log_terms, polynomials

if TYPE_CHECKING:
    from replijax.populations.infinite.continuous import ContinuousReplicator


@dataclasses.dataclass(frozen=True)
class ReplicatorFlow(FlowDynamics):
    """The dynamics of a `ContinuousReplicator`."""

    population: "ContinuousReplicator"

    has_uniform_unit = True

    def drifter(self, dtype: DTypeLike) -> Map:
        """The velocity of one state."""
        field = self.field_in_lanes(dtype, None)
        return lambda state: field(state[:, None])[:, 0]

    def field_in_lanes(self, dtype: DTypeLike, profile: DeviceProfile | None) -> Map:
        """The velocity at states of shape (strategy, lane). `profile` asks for the fastest code."""
        population = self.population
        mates, mutation = population._mates(), population.mutation_matrix(dtype)
        polynomial = (
            polynomials.fastest(mates, profile) if profile else polynomials.all_terms_at_once
        )
        fitness = self._fitness_table(dtype)
        table = fitness * jnp.asarray(np.exp(compositions.log_multinomial(mates)), dtype)[None]
        leaving = jnp.where(np.eye(len(table), dtype=bool), 0, mutation)
        transfers = (leaving - jnp.diag(leaving.sum(axis=1)))[..., None]

        def field(state: Array) -> Array:
            births = state * polynomial(table[..., None], mates, state)
            parents = births if population.mutate_at_birth else state
            mutants = unrolled_sum(transfers * parents[:, None])
            return births - state * (unrolled_sum(births) / unrolled_sum(state))[None] + mutants

        return jax.jit(field)  # traced once, however often a solver calls it

    @property
    def vanishing_depth(self) -> float:
        """Logarithms are exact here, down to where a rate added to one is rounded away."""
        return -1e12

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The same equation, divided by each frequency."""
        population, mates = self.population, self.population._mates()
        table, sizes = self._fitness_table(dtype), jnp.abs(self._scaled_payoffs(dtype))
        leaving, log_mutation = log_terms.split_mutation(population.mutation_matrix(dtype))
        cap = math.log(jnp.finfo(dtype).max) / 2

        def mean_of(table: Array, logs: Array) -> Array:
            return (table * jnp.exp(log_terms.log_mate_chances(logs, mates))[None]).sum(axis=1)

        def mutation(logs: Array) -> tuple[Array, Array]:
            """The rate of mutating away, and the logarithm of that of each change."""
            if not population.mutate_at_birth:
                return leaving, log_mutation
            births = mean_of(table, logs)
            return births * leaving, jnp.where(
                births[:, None] == 0,
                8 * lg.absent(dtype),
                lg.log_of(births)[:, None] + log_mutation,
            )

        def terms(logs: Array) -> tuple[Array, Array]:
            """What each strategy gains and loses by mutation, for each of its players."""
            losses, log_transfers = mutation(logs)
            gains = log_terms.log_inflow_per_head(logs, log_transfers)
            return jnp.exp(jnp.minimum(gains, cap)), losses

        def rates(logs: Array) -> Array:
            logs = lg.centred(logs)
            fitness, (gains, losses) = mean_of(table, logs), terms(logs)
            return (fitness - (jnp.exp(logs) * fitness).sum()) + (gains - losses)

        def noise(logs: Array) -> Array:
            size = mean_of(sizes, logs) + log_terms.own_kind(sizes, mates) * (
                population.players > 2
            )
            size += (jnp.exp(logs) * size).sum() + sum(terms(logs))
            return log_terms.roundings(logs.dtype) * size

        def inflow(logs: Array) -> Array:
            return log_terms.log_inflow(logs, mutation(logs)[1])

        return LogModel(
            jax.jit(rates), noise, None, inflow, lax.stop_gradient(self.fastest_rate(dtype))
        )

    def projected(self, state: Array) -> Array:
        """This flow keeps to the simplex, so whatever is off it is the integrator's error."""
        state = jnp.where(state < 0, 0, state)
        return state / state.sum(axis=0, keepdims=True)

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """Set by the widest gap between two payoffs, and by mutation; 1 if nothing moves."""
        selection = jnp.ptp(self._fitness_table(dtype)) * math.sqrt(self.population.players)
        fastest = selection + 2 * self._mutation_rate(dtype)
        return jnp.where(fastest > 0, fastest, 1)

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """As `fastest_rate`, but set by the usual gaps between payoffs."""
        selection = usual_gap(self._scaled_payoffs(dtype)) * math.sqrt(self.population.players)
        usual = selection + 2 * lax.stop_gradient(self._mutation_rate(dtype))
        return jnp.where(usual > 0, usual, 1)

    def least_inflow(self, dtype: DTypeLike) -> Array:
        """The rarest mutation's rate."""
        births = self._fitness_table(dtype).min() if self.population.mutate_at_birth else 1
        return births * self.population.mutation_matrix(dtype).min()

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return f"{MESSAGES['invalid']}. Otherwise dt may be too long, so lower it"

    def _mutation_rate(self, dtype: DTypeLike) -> Array:
        births = self._fitness_table(dtype).max() if self.population.mutate_at_birth else 1
        return births * (1 - jnp.diagonal(self.population.mutation_matrix(dtype))).max()

    def _scaled_payoffs(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.population.beta, dtype) * payoff_table(self.population.game, dtype)

    def _fitness_table(self, dtype: DTypeLike) -> Array:
        payoffs = payoff_table(self.population.game, dtype)
        beta = jnp.asarray(self.population.beta, dtype)
        if self.population.mutate_at_birth:
            return jnp.where(beta * payoffs >= 0, beta * payoffs, jnp.nan)
        return beta * without_offset(payoffs)
