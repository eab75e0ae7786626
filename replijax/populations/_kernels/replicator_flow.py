"""The tuned form of the replicator equation: its payoff table is built once, not at each call."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Map
from replijax._core.backend import Form, unrolled_sum
from replijax._core.status import MESSAGES
from replijax.games.base import payoff_table
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations._kernels import polynomials

if TYPE_CHECKING:
    from replijax.populations.continuous import ContinuousReplicator


@dataclasses.dataclass(frozen=True)
class ReplicatorFlow(FlowDynamics):
    """The dynamics of a `ContinuousReplicator`."""

    population: "ContinuousReplicator"

    def drifter(self, dtype: DTypeLike) -> Map:
        """The velocity of one state."""
        field = self.field_in_lanes(dtype, None)
        return lambda state: field(state[:, None])[:, 0]

    def field_in_lanes(self, dtype: DTypeLike, form: Form | None) -> Map:
        """The velocity at states of shape (strategy, lane). `form` asks for the fastest code."""
        population = self.population
        mates, mutation = population.mates(), population.mutation_matrix(dtype)
        polynomial = polynomials.fastest(mates, form) if form else polynomials.all_terms_at_once
        fitness = self._fitness_table(dtype)
        if population.mutate_at_birth:
            fitness = jnp.where(fitness >= 0, fitness, jnp.nan)
        else:
            fitness -= fitness[0, 0]  # an offset cancels, and would only cost digits
        table = fitness * jnp.asarray(np.exp(compositions.log_multinomial(mates)), dtype)[None]
        leaving = jnp.where(np.eye(len(table), dtype=bool), 0, mutation)
        transfers = (leaving - jnp.diag(leaving.sum(axis=1)))[..., None]

        def field(state: Array) -> Array:
            births = state * polynomial(table[..., None], mates, state)
            parents = births if population.mutate_at_birth else state
            mutants = unrolled_sum(transfers * parents[:, None])
            return births - state * (unrolled_sum(births) / unrolled_sum(state))[None] + mutants

        return jax.jit(field)  # traced once, however often a solver calls it

    def absolute_tolerance(self, dtype: DTypeLike) -> float:
        """Next to none, because a rare strategy may later decide the outcome."""
        return math.sqrt(jnp.finfo(dtype).tiny)

    def projected(self, state: Array) -> Array:
        """This flow keeps to the simplex, so whatever is off it is the integrator's error."""
        state = jnp.where(state < 0, 0, state)
        return state / state.sum(axis=0, keepdims=True)

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """Set by the widest gap between two payoffs, and by mutation; 1 if nothing moves."""
        selection = jnp.ptp(self._fitness_table(dtype)) * math.sqrt(self.population.players)
        fastest = selection + 2 * self._mutation_rate(dtype)
        return jnp.where(fastest > 0, fastest, 1)

    def unrest(self, dtype: DTypeLike) -> Map:
        """The velocity, from 0 to 1, against the gaps in payoff among the strategies present.

        A huge payoff that nobody earns makes the relaxer's steps so short that rounding can stop
        them anywhere, and this tells such a place from a rest point.
        """
        field, fitness = self.drifter(dtype), self._fitness_table(dtype)
        mates = self.population.mates()

        def unrest(state: Array) -> Array:
            present = state > 0
            earned = present[:, None] & ((mates == 0) | present[None]).all(axis=1)[None]
            high = jnp.max(fitness, where=earned, initial=-jnp.inf)
            low = jnp.min(fitness, where=earned, initial=jnp.inf)
            rounding = 16 * jnp.finfo(dtype).eps * (abs(high) + abs(low) + abs(fitness[0, 0]))
            motion = jnp.abs(field(state)) - rounding - 2 * self._mutation_rate(dtype)
            return jnp.where(motion > 0, motion / (motion + high - low), 0)

        return unrest

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            "dt may be too long for payoffs this large, so lower it. "
            f"Otherwise {MESSAGES['invalid']}"
        )

    def _mutation_rate(self, dtype: DTypeLike) -> Array:
        births = self._fitness_table(dtype).max() if self.population.mutate_at_birth else 1
        return births * (1 - jnp.diagonal(self.population.mutation_matrix(dtype))).max()

    def _fitness_table(self, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.population.beta, dtype) * payoff_table(self.population.game, dtype)
