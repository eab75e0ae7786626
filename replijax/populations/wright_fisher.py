"""A finite, well-mixed population with non-overlapping generations."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import compositions, threefry
from replijax._core.aliases import Numbers
from replijax._core.backend import Form, matmul
from replijax._core.errors import InputError
from replijax.games.base import Game, payoff_table
from replijax.populations._finite import FinitePopulation, population_size
from replijax.populations._individuals import FAILED, Stepper
from replijax.populations._kernels import urns
from replijax.populations._kernels.seating import seat_everyone, seating_tree
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength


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

    game: Game
    size: int = population_size(10_000)
    nu: float = mutation_rate()
    beta: float = selection_strength()
    mutation: Numbers | None = own_mutation()

    def __post_init__(self) -> None:
        super().__post_init__()
        # Half-filled groups count too, as if empty seats were one more strategy.
        partial = compositions.count(self.game.group_size, len(self.strategies) + 1)
        if partial > compositions.MAX_TABLE_ENTRIES:
            raise InputError(
                f"group_size {self.game.group_size} has {partial:,} partly filled compositions, "
                f"past the limit of {compositions.MAX_TABLE_ENTRIES:,}; use a smaller group"
            )

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes: a few draws a partly filled composition."""
        draws = seating_tree(self.game.group_size, len(self.strategies)).size
        return 2000 + int(20 * draws + 5 * np.sqrt(draws * self.size))

    def stepper(self, dtype: DTypeLike, form: Form) -> Stepper:
        """`step(key, state)`: draw the number of groups of each composition, then the offspring."""
        n, group_size = len(self.strategies), self.game.group_size
        tree, mates = seating_tree(group_size, n), self.mates()
        payoffs, mutation = payoff_table(self.game, dtype), self.mutation_matrix(dtype)
        beta = jnp.asarray(self.beta, dtype)
        empty = np.zeros(tree.max() + 1, np.int32)
        empty[0] = self.size // group_size

        def reproduce(uniforms: Array, weights: Array) -> Array:
            return urns.multinomial(uniforms, self.size, weights)

        def step(key: Array, state: Array) -> Array:
            uniforms = threefry.uniform(key, (len(tree) + 1) * (n - 1), dtype).reshape(-1, n - 1)
            failed = state[0] == FAILED
            standing = jnp.where(failed, self.size * (np.arange(n) == 0), state).astype(jnp.int32)
            groups = form.single_kernel(seat_everyone)(empty, tree, uniforms, standing)
            # Entry (i, k): the players of i whose mates have the k-th composition.
            players = groups[tree[-len(mates) :].T].astype(dtype) * (mates.T + 1).astype(dtype)
            # Fitness is relative to the best payoff that somebody earns, so none overflows.
            best = jnp.max(payoffs, where=players > 0, initial=-jnp.inf)
            fitness = jnp.where(players > 0, players * jnp.exp(beta * (payoffs - best)), 0)
            weights = matmul(fitness.sum(axis=1), mutation)
            offspring = form.single_kernel(reproduce)(uniforms[-1], weights)
            return jnp.where((weights.sum() > 0) & ~failed, offspring, FAILED)

        return step
