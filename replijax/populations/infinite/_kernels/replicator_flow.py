"""The tuned form of the replicator equation: its payoff table is built once, not at each call."""

import dataclasses
import functools
import math
from typing import ClassVar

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
from replijax._solvers.stepping.log_model import LogModel
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations._dynamics.payoff_scales import usual_spread
from replijax.populations._mutating import Mutating
from replijax.populations.infinite._kernels import log_terms, polynomials
from replijax.populations.infinite._kernels.tables import Tables
from replijax.spaces import logs as lg


@dataclasses.dataclass(frozen=True)
class ReplicatorFlow(FlowDynamics):
    """The dynamics of a `ContinuousReplicator` in which everyone mutates at the same rate."""

    population: Mutating

    is_built_in = True
    has_uniform_unit = True
    mutates_at_birth: ClassVar[bool] = False

    def rate_of_change(self, dtype: DTypeLike) -> Map:
        """The velocity of one state."""
        velocity = self.velocity_of_states(dtype, None)
        return lambda state: velocity(state[:, None])[:, 0]

    def velocity_of_states(self, dtype: DTypeLike, profile: DeviceProfile | None) -> Map:
        """The velocity at several states (strategy, lane). `profile` asks for the fastest code."""
        coefficients, transfers = self._coefficients(dtype)
        return self._velocity(coefficients, transfers[..., None], profile)

    def velocity_of_block(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """The same, for a population that is a block: each lane has its own tables."""
        in_each_lane = self.in_each_lane(functools.partial(type(self)._coefficients, dtype=dtype))
        return self._velocity(*in_each_lane(), profile)

    def log_rates_of_block(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """A lane with any mutation gets NaN, since a stand-in could hide one that is very rare."""
        rates = super().log_rates_of_block(dtype, profile)
        transfers = self.in_each_lane(lambda it: it._coefficients(dtype)[1])()
        return lambda logs: jnp.where((transfers == 0).all(axis=(0, 1))[None], rates(logs), jnp.nan)

    def _coefficients(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """Those of the fitness polynomials; and entry (i, j), the net rate from i to j."""
        tables = Tables.of(self.population, dtype)
        arrangements = jnp.asarray(np.exp(compositions.log_multinomial(tables.mates)), dtype)
        coefficients = self._fitness(tables) * arrangements[None]
        leaving = jnp.where(np.eye(len(tables.mutation), dtype=bool), 0, tables.mutation)
        return coefficients, leaving - jnp.diag(leaving.sum(axis=1))

    def _velocity(
        self, coefficients: Array, transfers: Array, profile: DeviceProfile | None
    ) -> Map:
        mates = self.population._mates()
        evaluate = polynomials.fastest(mates, profile) if profile else polynomials.all_terms_at_once

        @jax.jit  # traced once, however often a solver calls it
        def field(state: Array) -> Array:
            in_lanes = coefficients if coefficients.ndim > 2 else coefficients[..., None]
            births = state * evaluate(in_lanes, mates, state)
            parents = births if self.mutates_at_birth else state
            mutants = unrolled_sum(transfers * parents[:, None])
            mean_fitness = unrolled_sum(births) / unrolled_sum(state)
            return births - state * mean_fitness[None] + mutants

        return field

    @property
    def vanishing_log(self) -> float:
        """No stand-ins are needed here, so a strategy is seen to fall for as long as it can."""
        return log_terms.VANISHING_LOG

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The same equation, divided by each frequency."""
        tables = Tables.of(self.population, dtype)
        fitness_table = self._fitness(tables)
        sizes = jnp.abs(tables.scaled_payoffs)
        leaving, log_mutation = log_terms.split_mutation(tables.mutation)
        largest_log_gain = math.log(jnp.finfo(dtype).max) / 2  # so that its square is finite

        def mean_over_mates(table: Array, logs: Array) -> Array:
            chances = jnp.exp(log_terms.log_mate_chances(logs, tables.mates))
            return (table * chances[None]).sum(axis=1)

        def mutation(logs: Array) -> tuple[Array, Array]:
            """The rate of mutating away, and the logarithm of that of each change."""
            if not self.mutates_at_birth:
                return leaving, log_mutation
            births = mean_over_mates(fitness_table, logs)
            log_transfers = lg.log_of(births)[:, None] + log_mutation
            return births * leaving, jnp.where(births[:, None] == 0, lg.never(dtype), log_transfers)

        def gains_and_losses(logs: Array) -> tuple[Array, Array]:
            """What each strategy gains and loses by mutation, for each of its players."""
            losses, log_transfers = mutation(logs)
            log_gains = log_terms.log_inflow_per_head(logs, log_transfers)
            return jnp.exp(jnp.minimum(log_gains, largest_log_gain)), losses

        def rates(logs: Array) -> Array:
            logs = self.space.centred(logs)
            fitness = mean_over_mates(fitness_table, logs)
            gains, losses = gains_and_losses(logs)
            return (fitness - (jnp.exp(logs) * fitness).sum()) + (gains - losses)

        def noise(logs: Array) -> Array:
            of_own_kind = log_terms.own_kind(sizes, tables.mates) * (tables.players > 2)
            size = mean_over_mates(sizes, logs) + of_own_kind
            # The errors of the mean fitness and of mutation come on top.
            size += (jnp.exp(logs) * size).sum() + sum(gains_and_losses(logs))
            return log_terms.payoff_rounding(logs.dtype) * size

        def inflow(logs: Array) -> Array:
            return log_terms.log_inflow(logs, mutation(logs)[1])

        fastest = lax.stop_gradient(self.fastest_rate(dtype))
        return LogModel(self.space, jax.jit(rates), noise, inflow=inflow, fastest_rate=fastest)

    def projected(self, state: Array) -> Array:
        """This flow keeps to the simplex, so whatever is off it is the integrator's error."""
        return self.space.projected(state)

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """Set by the widest gap between two payoffs, and by mutation; 1 if nothing moves."""
        tables = Tables.of(self.population, dtype)
        selection = jnp.ptp(self._fitness(tables)) * math.sqrt(tables.players)
        fastest = selection + 2 * self._fastest_mutation(tables)
        return jnp.where(fastest > 0, fastest, 1)

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """As `fastest_rate`, but set by the usual spread of the payoffs."""
        tables = Tables.of(self.population, dtype)
        selection = usual_spread(tables.scaled_payoffs) * math.sqrt(tables.players)
        usual = selection + 2 * lax.stop_gradient(self._fastest_mutation(tables))
        return jnp.where(usual > 0, usual, 1)

    def least_inflow(self, dtype: DTypeLike) -> Array:
        """The rarest mutation's rate."""
        tables = Tables.of(self.population, dtype)
        births = self._fitness(tables).min() if self.mutates_at_birth else 1
        return births * tables.mutation.min()

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return f"{MESSAGES['invalid']}. Otherwise dt may be too long, so lower it"

    def _fastest_mutation(self, tables: Tables) -> Array:
        births = self._fitness(tables).max() if self.mutates_at_birth else 1
        return births * (1 - jnp.diagonal(tables.mutation)).max()

    def _fitness(self, tables: Tables) -> Array:
        """Each strategy's fitness in each group."""
        return tables.relative_payoffs


class ReplicatorFlowAtBirth(ReplicatorFlow):
    """The dynamics of a `ContinuousReplicator` in which mutants arise in proportion to fitness."""

    mutates_at_birth = True

    def _fitness(self, tables: Tables) -> Array:
        """Here a fitness is a rate of birth, so it keeps its offset and must not be negative."""
        return jnp.where(tables.scaled_payoffs >= 0, tables.scaled_payoffs, jnp.nan)
