"""The replicator-mutation map of an infinite, well-mixed population."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import compositions
from replijax._core.backend import matmul
from replijax.games.base import Game, payoff_table
from replijax.populations._kernels.polynomials import monomials
from replijax.populations.base import mutation_rate, own_mutation, selection_strength
from replijax.populations.deterministic import DeterministicPopulation, Map


@dataclass(frozen=True)
class Replicator(DeterministicPopulation):
    """Selection on the exact expected fitness `E[exp(beta * payoff)]`, then mutation."""

    game: Game
    nu: float = mutation_rate()
    beta: float = selection_strength()
    mutation: Any = own_mutation()

    neutral_eigenvalue = 1
    oscillation_onset = "neimark_sacker"

    def stepper(self, dtype: Any) -> Map:
        """One generation, in log space."""
        log_table, mutation = self.log_fitness_table(dtype), self.mutation_matrix(dtype)

        def step(state: Array) -> Array:
            offspring = _offspring(log_table, self.mates(), state)
            return matmul(offspring / offspring.sum(), mutation)

        return step

    def drifter(self, dtype: Any) -> Map:
        """The change in one step."""
        step = self.stepper(dtype)
        return lambda state: step(state) - state

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """How far each eigenvalue lies outside the unit circle."""
        return np.abs(eigenvalues) - 1

    def log_fitness_table(self, dtype: Any) -> Array:
        """Entry (i, k): the log coefficient of `prod(x ** mates[k])` in the fitness of i."""
        payoffs = payoff_table(self.game, dtype)
        # The offset cancels in the map. Removing it first keeps the digits that beta scales up.
        relative = payoffs - lax.stop_gradient(payoffs[0, 0])
        seatings = jnp.asarray(compositions.log_multinomial(self.mates()), dtype)
        return seatings[None] + jnp.asarray(self.beta, dtype) * relative


def _offspring(log_table: Array, mates: np.ndarray, state: Array) -> Array:
    """`state * fitness` up to a factor, exact at any selection strength.

    Each frequency is split into a constant scale, which joins the table in log space, and a
    unit part of 1 or 0, which carries the derivative. So the largest term is always 1, and the
    boundary of the simplex, where logarithms fail, keeps its true derivatives.
    """
    limits = jnp.finfo(state.dtype)
    present = jnp.abs(state) >= limits.tiny
    scale = lax.stop_gradient(jnp.where(present, jnp.abs(state), 1))
    unit, log_scale = state / scale, jnp.log(scale)
    log_terms = log_table + matmul(mates.astype(state.dtype), log_scale)[None] + log_scale[:, None]
    possible = ((mates == 0) | present[None]).all(axis=1)[None] & present[:, None]
    log_terms -= lax.stop_gradient(jnp.max(log_terms, where=possible, initial=-jnp.inf))
    # Only impossible terms can reach the cap, and they are multiplied by zero.
    terms = jnp.exp(jnp.minimum(log_terms, float(np.log(limits.max)) / 2))
    return unit * (terms * monomials(unit, mates)[None]).sum(axis=1)
