"""A finite, well-mixed population with non-overlapping generations."""

import functools
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import compositions, threefry
from replijax._core.backend import Form, matmul
from replijax._core.errors import InputError
from replijax.games.base import Game, payoff_table
from replijax.populations._kernels import urns
from replijax.populations.base import Stepper, mutation_rate, own_mutation, selection_strength
from replijax.populations.finite import FinitePopulation, population_size
from replijax.populations.stochastic import FAILED


@dataclass(frozen=True)
class WrightFisher(FinitePopulation):
    """`size` individuals split at random into groups, then reproduce as `exp(beta * payoff)`.

    The state is the number of players of each strategy. Those left over when `size` is no
    multiple of the group size have no offspring in that generation.
    """

    game: Game
    size: int = population_size(10_000)
    nu: float = mutation_rate()
    beta: float = selection_strength()
    mutation: Any = own_mutation()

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
        """Each partly filled composition costs a few draws."""
        draws = _seating_tree(self.game.group_size, len(self.strategies)).size
        return 2000 + int(20 * draws + 5 * np.sqrt(draws * self.size))

    def stepper(self, dtype: Any, form: Form) -> Stepper:
        """Draw the number of groups of each composition, then the offspring."""
        n, group_size = len(self.strategies), self.game.group_size
        tree, mates = _seating_tree(group_size, n), self.mates()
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
            groups = form.single_kernel(_seat_everyone)(empty, tree, uniforms, standing)
            # Entry (i, k): the players of i whose mates have the k-th composition.
            players = groups[tree[-len(mates) :].T].astype(dtype) * (mates.T + 1).astype(dtype)
            best = jnp.max(payoffs, where=players > 0, initial=-jnp.inf)
            fitness = jnp.where(players > 0, players * jnp.exp(beta * (payoffs - best)), 0)
            weights = matmul(fitness.sum(axis=1), mutation)
            offspring = form.single_kernel(reproduce)(uniforms[-1], weights)
            return jnp.where((weights.sum() > 0) & ~failed, offspring, FAILED)

        return step


@functools.lru_cache(maxsize=16)
def _seating_tree(group_size: int, n: int) -> np.ndarray:
    """Number the compositions by size; entry (c, j) is what c becomes when a j takes a seat."""
    levels, numbered = [], 0
    for seated in range(group_size):
        partial = compositions.enumerate_all(seated, n)
        numbered += len(partial)
        levels.append(numbered + compositions.rank(partial[:, None] + np.eye(n, dtype=int)))
    return np.concatenate(levels).astype(np.int32)


def _seat_everyone(groups: Array, tree: Array, uniforms: Array, counts: Array) -> Array:
    """The number of groups of each composition in a uniformly random partition.

    Groups that are alike so far take their next members from those still standing in one
    multivariate hypergeometric draw, so the number of draws does not depend on the population.
    """
    last = jnp.int32(len(counts) - 1)

    def entry(array: Array, *index: Array) -> Array:
        corner = [i.astype(jnp.uint32) for i in index]
        return lax.dynamic_slice(array, corner, [1] * array.ndim).reshape(())

    def add(array: Array, index: Array, amount: Array) -> Array:
        changed = (entry(array, index) + amount)[None]
        return lax.dynamic_update_slice(array, changed, [index.astype(jnp.uint32)])

    def fill_next_seat(composition: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        def seat_strategy(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            groups, standing, j, seats, candidates = carry
            good = entry(standing, j)
            uniform = entry(uniforms, composition, j)
            taken = urns.hypergeometric(uniform, seats, good, candidates - good)
            groups = add(groups, entry(tree, composition, j), taken)
            return groups, add(standing, j, -taken), j + 1, seats - taken, candidates - good

        groups, standing, seats, total = carry
        first: Any = (groups, standing, jnp.int32(0), seats, total)
        groups, standing, _, left, _ = lax.while_loop(
            lambda it: (it[3] > 0) & (it[2] < last), seat_strategy, first
        )
        groups = add(groups, entry(tree, composition, last), left)
        standing = add(standing, last, -left)
        # Reading the next count after the writes, not before, saves XLA a copy of `groups`.
        return groups, standing, entry(groups, composition + 1), total - seats

    first: Any = (groups, counts, groups[0], counts.sum(dtype=jnp.int32))
    return lax.fori_loop(0, len(tree), fill_next_seat, first)[0]
