"""Finite populations in which one individual changes at a time, so that much is known exactly.

A player's payoff is its exact mean over groups drawn without replacement from the others.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import compositions, threefry
from replijax._core.backend import Form, matmul
from replijax._core.parameters import parameter
from replijax.games.base import Game, payoff_table
from replijax.populations.base import Stepper, mutation_rate, own_mutation, selection_strength
from replijax.populations.finite import FinitePopulation, population_size
from replijax.populations.stochastic import FAILED


class BirthDeath(FinitePopulation):
    """A step changes the strategy of at most one individual."""

    def log_fitness(self, payoffs: Array) -> Array:
        """A function of the payoff whose differences are the log odds of gaining to losing one."""
        return jnp.asarray(self.beta, payoffs.dtype) * payoffs

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """Entry (i, j), off the diagonal: the chance that one step turns an i into a j."""
        raise NotImplementedError

    def transition_function(self, dtype: Any, mutating: bool = True) -> Any:
        """`transitions` as a function of the counts alone, with a zero diagonal."""
        table = payoff_table(self.game, dtype)
        mates = self.mates()
        identity = np.eye(len(self.strategies))
        mutation = self.mutation_matrix(dtype) if mutating else jnp.asarray(identity, dtype)

        def chances(counts: Array) -> Array:
            counts = counts.astype(dtype)
            weights = jax.vmap(group_chances, (0, None))(
                counts[None] - identity.astype(dtype), mates
            )
            payoffs = jnp.where(
                counts > 0, jnp.where(weights > 0, weights * table, 0).sum(axis=1), 0
            )
            return jnp.where(identity, 0, self.transitions(counts, payoffs, mutation))

        return chances

    def stepper(self, dtype: Any, form: Form) -> Stepper:
        """Draw one event."""
        chances, n = self.transition_function(dtype), len(self.strategies)

        def step(key: Array, state: Array) -> Array:
            running = jnp.cumsum(chances(state).ravel())
            event = (threefry.uniform(key, 1, dtype) >= running).sum()
            moved = (
                state
                + (np.arange(n) == event % n)
                - (np.arange(n) == event // n).astype(state.dtype)
            )
            sound = jnp.isfinite(running[-1]) & (state[0] != FAILED)
            return jnp.where(sound, jnp.where(event < n * n, moved, state), FAILED)

        return step

    @property
    def step_cost(self) -> int:
        """One `exp` for each entry of the table."""
        return 3000 + 10 * self.mates().size


@dataclass(frozen=True)
class PairwiseComparison(BirthDeath):
    """A random individual mutates, or else copies another with the Fermi probability."""

    game: Game
    size: int = population_size(100)
    beta: float = selection_strength()
    nu: float = mutation_rate()
    mutation: Any = own_mutation()

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """The chance of copying is `1 / (1 + exp(-beta * (theirs - mine)))`."""
        copying = jax.nn.sigmoid(self.log_fitness(payoffs[None] - payoffs[:, None]))
        imitation = jnp.diagonal(mutation)[:, None] * copying * counts[None] / (self.size - 1)
        return counts[:, None] / self.size * (imitation + mutation)


@dataclass(frozen=True)
class Moran(BirthDeath):
    """One individual, picked by fitness, has a child that may mutate and replaces a random one.

    Fitness is `exp(beta * payoff)`, or if `fitness="linear"`, `1 - beta + beta * payoff`.
    """

    game: Game
    size: int = population_size(100)
    beta: float = selection_strength()
    nu: float = mutation_rate()
    fitness: str = parameter("exponential", choices=("exponential", "linear"), doc="of the payoff")
    mutation: Any = own_mutation()

    def log_fitness(self, payoffs: Array) -> Array:
        """NaN where a linear fitness is not positive."""
        if self.fitness == "exponential":
            return super().log_fitness(payoffs)
        gain = super().log_fitness(payoffs - 1)
        return jnp.where(gain > -1, jnp.log1p(gain), jnp.nan)

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """The parent itself may be the one replaced."""
        logs = jnp.where(counts > 0, self.log_fitness(payoffs), -jnp.inf)
        births = counts * jnp.exp(logs - logs.max())
        return counts[:, None] / self.size * matmul(births / births.sum(), mutation)[None]


def group_chances(others: Array, mates: np.ndarray) -> Array:
    """The chance of each composition of mates, drawn without replacement from these counts."""
    seats = jnp.arange(mates[0].sum(), dtype=others.dtype)
    total = others.sum()
    steps = jnp.log(jnp.maximum(others[:, None] - seats[None], 0) / total)
    log_falling = jnp.pad(lax.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    logs = sum(log_falling[j][mates[:, j]] for j in range(len(others)))
    seatings = jnp.asarray(compositions.log_multinomial(mates), others.dtype)
    return jnp.exp(seatings + logs - jnp.log1p(-seats / total).sum())
