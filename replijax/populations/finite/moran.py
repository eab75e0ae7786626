"""A finite population in which one birth and one death make a step."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import ForEachRole, Numbers
from replijax._core.devices.backend import matmul
from replijax._core.parameters import parameter
from replijax.games.base import Game
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.finite._base import population_size
from replijax.populations.finite.birth_death import BirthDeath

# A payoff is a mean over groups, so a linear fitness of zero comes out with some rounding. One that
# is within this many rounding errors of zero counts as zero, not as negative.
ZERO_FITNESS_ROUNDINGS = 64


@dataclass(frozen=True)
class Moran(BirthDeath):
    """A finite, well-mixed population in which one child at a time replaces someone.

    In a step, a parent is picked by fitness, and its child, who may mutate, takes the place of a
    random individual. Payoffs are exact means over all the groups that each could be in:

        P(the parent plays i) = n_i w_i / sum_k n_k w_k,   w_i = exp(beta * payoff_i)

    This is the frequency-dependent Moran process of Nowak, Sasaki, Taylor and Fudenberg (2004),
    "Emergence of cooperation and evolutionary stability in finite populations".

    Args:
        game: The game that it plays. In a `NormalForm`, each role is a population of its own, and
            `nu` and `beta` may be dicts by role.
        size: The number of individuals; with roles, in each role. A step then picks one at random.
        beta: The strength of selection.
        nu: The mutation probability, from which the game makes its mutation matrix.
        fitness: "exponential", or "linear" for `w_i = 1 - beta + beta * payoff_i`.
        mutation: The mutation matrix itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(r=1, group_size=2), size=10)
        >>> rx.rare_mutation_distribution(moran).values.round(3).tolist()
        [0.007, 0.993]
    """

    game: Game
    size: int = population_size(100)
    beta: ForEachRole = selection_strength()
    nu: ForEachRole = mutation_rate()
    fitness: str = parameter("exponential", choices=("exponential", "linear"), doc="of the payoff")
    mutation: Numbers | None = own_mutation()

    @property
    def _may_be_unfit(self) -> bool:
        """Whether a fitness can be exactly zero."""
        return self.fitness == "linear" or super()._may_be_unfit

    def log_fitness(self, payoffs: Array) -> Array:
        """The logarithm of the fitness: minus infinity where that is zero, and NaN below."""
        if self.fitness == "exponential":
            return super().log_fitness(payoffs)
        gain = super().log_fitness(payoffs - 1)  # beta * (payoff - 1), so the fitness is 1 + gain
        tolerance = ZERO_FITNESS_ROUNDINGS * jnp.finfo(gain.dtype).eps
        rounding = tolerance * (1 + jnp.asarray(self.beta, gain.dtype))
        is_zero = jnp.abs(1 + gain) <= rounding
        return jnp.where(is_zero, -jnp.inf, jnp.log1p(jnp.where(is_zero, 0, gain)))

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """Entry (i, j), off the diagonal: the chance that a child who plays j replaces an i."""
        logs = jnp.where(counts > 0, self.log_fitness(payoffs), -jnp.inf)
        # If every fitness is zero, all individuals are equally likely parents.
        logs = jnp.where(jnp.isneginf(logs).all(), 0, logs)
        births = counts * jnp.exp(logs - logs.max())
        return counts[:, None] / self.size * matmul(births / births.sum(), mutation)[None]
