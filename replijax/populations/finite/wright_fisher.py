"""A finite, well-mixed population with non-overlapping generations."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import compositions, threefry
from replijax._core.aliases import Numbers
from replijax._core.devices.backend import matmul
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import FAILED
from replijax.games.base import Game, payoff_table
from replijax.populations._individuals import Stepper
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.finite._base import FinitePopulation, population_size
from replijax.populations.finite._kernels import multinomial
from replijax.populations.finite._kernels.random_groups import RandomGroups


@dataclass(frozen=True)
class WrightFisher(FinitePopulation):
    """A finite, well-mixed population that is replaced whole in each generation.

    The individuals split at random into groups and play. Those left over when `size` is no
    multiple of the group size have no offspring. With `M` the mutation matrix, and `W_i` the sum
    of `exp(beta * payoff)` over the players of i, the state, which is the counts, becomes

        n' ~ Multinomial(size, p),   p_j = sum_i W_i M_ij / sum_i W_i

    Args:
        game: The game that it plays.
        size: The number of individuals.
        nu: The mutation probability, from which the game makes `M`.
        beta: The strength of selection.
        mutation: `M` itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> population = rx.WrightFisher(rx.games.PublicGoods(group_size=2), size=100, nu=0)
        >>> rx.simulate(population, 100, start=[50, 50]).final_state.values.tolist()
        [100, 0]
    """

    _in_words = "a WrightFisher"

    game: Game
    size: int = population_size(10_000)
    nu: float = mutation_rate()
    beta: float = selection_strength()
    mutation: Numbers | None = own_mutation()

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes.

        `RandomGroups` makes one draw a composition, then switches about sqrt(size) players.
        """
        kinds = compositions.count(self.game.group_size, len(self.strategies))
        return 5000 + 100 * kinds + (100 + kinds) * math.isqrt(self.size)

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)`: draw the number of groups of each composition, then the offspring."""
        n = len(self.strategies)
        groups = RandomGroups(self.size, self.game.group_size, n, dtype, profile)
        payoffs = payoff_table(self.game, dtype)
        mutation = self.mutation_matrix(dtype)
        beta = jnp.asarray(self.beta, dtype)

        def step(key: Array, state: Array) -> Array:
            failed = state[0] == FAILED
            # The loops below need valid counts, so a failed run goes through them with any.
            counts = jnp.where(failed, self.size * (np.arange(n) == 0), state).astype(jnp.int32)
            players = groups.players(key, counts).astype(dtype)
            # Fitness is relative to the best payoff that somebody earns, so none overflows.
            best = jnp.max(payoffs, where=players > 0, initial=-jnp.inf)
            fitness = jnp.where(players > 0, players * jnp.exp(beta * (payoffs - best)), 0)
            weights = matmul(fitness.sum(axis=1), mutation)
            uniforms = threefry.uniform(key, n - 1, dtype)
            offspring = multinomial.draw(uniforms, self.size, weights, profile)
            return jnp.where((weights.sum() > 0) & ~failed, offspring, FAILED)

        # Left in pieces, the draws of the paper's game take nine times as long.
        return profile.single_kernel(step, also_safe=("cumsum", "rev"))
