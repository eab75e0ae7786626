"""A finite population in which individuals imitate those who earn more."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import ForEachRole, Numbers
from replijax.games.base import Game
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.finite._base import population_size
from replijax.populations.finite.birth_death import BirthDeath


@dataclass(frozen=True)
class PairwiseComparison(BirthDeath):
    """A finite, well-mixed population in which one individual at a time imitates another.

    In a step, a random individual mutates, or else looks at a random other and copies it with the
    Fermi probability. Payoffs are exact means over all the groups that each could be in:

        P(copy) = 1 / (1 + exp(-beta * (payoff_other - payoff_own)))

    See Traulsen, Nowak and Pacheco (2006), "Stochastic dynamics of invasion and fixation".

    Args:
        game: The game that it plays. In a `NormalForm`, each role is a population of its own, and
            `nu` and `beta` may be dicts by role.
        size: The number of individuals; with roles, in each role. A step then picks one at random.
        beta: The strength of selection.
        nu: The mutation probability, from which the game makes its mutation matrix.
        mutation: The mutation matrix itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> neutral = rx.PairwiseComparison(rx.games.PublicGoods(group_size=2), size=10, beta=0)
        >>> rx.fixation_probabilities(neutral).values.round(6).tolist()
        [[0.1, 0.1], [0.1, 0.1]]
    """

    game: Game
    size: int = population_size(100)
    beta: ForEachRole = selection_strength()
    nu: ForEachRole = mutation_rate()
    mutation: Numbers | None = own_mutation()

    def transitions(self, counts: Array, payoffs: Array, mutation: Array) -> Array:
        """Entry (i, j), off the diagonal: the chance that an i mutates into a j or copies one."""
        copying = jax.nn.sigmoid(self.log_fitness(payoffs[None] - payoffs[:, None]))
        imitation = jnp.diagonal(mutation)[:, None] * copying * counts[None] / (self.size - 1)
        return counts[:, None] / self.size * (imitation + mutation)
