"""The replicator-mutation map of an infinite, well-mixed population."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from replijax import checks, compositions
from replijax.backend import Form, as_float, matmul
from replijax.games.base import Game, payoff_table
from replijax.populations.base import Population, Stepper, mutation_rate, selection_strength


@dataclass(frozen=True)
class Replicator(Population):
    """Selection on the exact expected fitness `E[exp(beta * payoff)]`, then mutation."""

    game: Game
    nu: float = mutation_rate()
    beta: float = selection_strength()

    neutral_eigenvalue = 1
    oscillation_onset = "neimark_sacker"

    def __post_init__(self) -> None:
        super().__post_init__()
        compositions.check_table_size(self.game.group_size, len(self.strategies))

    def step(self, frequencies: ArrayLike) -> Array:
        """The next generation's frequencies, in the dtype of these. Pure JAX."""
        if not checks.is_traced(frequencies):
            # The sum is free, so that finite differences may step off the simplex.
            checks.real_array("frequencies", frequencies)
        state = as_float(frequencies)
        checks.one_per_strategy("frequencies", state.shape, self.strategies)
        return self.stepper(state.dtype)(state)

    def stepper(self, dtype: Any) -> Callable[[Array], Array]:
        """`step` with its table built once, for use in a loop."""
        log_table, mutation = self.log_fitness_table(dtype), self.mutation_matrix(dtype)

        def step(state: Array) -> Array:
            offspring = _offspring(log_table, self.mates(), state)
            return matmul(offspring / offspring.sum(), mutation)

        return step

    def drifter(self, dtype: Any) -> Callable[[Array], Array]:
        """The change in one step, which is zero at a fixed point."""
        step = self.stepper(dtype)
        return lambda state: step(state) - state

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Above zero for each eigenvalue whose direction repels."""
        return np.abs(eigenvalues) - 1

    def timed_stepper(self, key: Array, dtype: Any, form: Form) -> Stepper:
        """The map depends on neither key nor time."""
        step = self.stepper(dtype)
        return lambda time, state: step(state)

    @property
    def step_cost(self) -> int:
        """One `exp` for each entry of the table."""
        return 1000 + 5 * self.mates().size

    def mates(self) -> np.ndarray:
        """Every composition of one player's group mates."""
        return compositions.enumerate_all(self.game.group_size - 1, len(self.strategies))

    def log_fitness_table(self, dtype: Any) -> Array:
        """Entry (i, k): the log coefficient of `prod(x ** mates[k])` in the fitness of i."""
        payoffs = payoff_table(self.game, dtype)
        # The offset cancels in the map. Removing it first keeps the digits that beta scales up.
        relative = payoffs - lax.stop_gradient(payoffs[0, 0])
        seatings = jnp.asarray(compositions.log_multinomial(self.mates()), dtype)
        return seatings[None] + jnp.asarray(self.beta, dtype) * relative


def power_table(state: Array, degree: int) -> Array:
    """Entry (i, k): `state[i] ** k` up to `degree`, with a finite derivative at zero."""
    powers = jnp.stack([jnp.ones_like(state), state], axis=1)
    while powers.shape[1] <= degree:
        powers = jnp.concatenate([powers, powers * (powers[:, -1] * state)[:, None]], axis=1)
    return powers


def monomials(state: Array, exponents: np.ndarray) -> Array:
    """`prod(state ** row)` for each row of `exponents`. `state` may have lanes."""
    powers = power_table(state, int(exponents.max()))
    product = powers[0][exponents[:, 0]]
    for strategy in range(1, len(state)):
        product *= powers[strategy][exponents[:, strategy]]
    return product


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
