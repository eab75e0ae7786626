"""What a node earns: the games that it plays, and how they are added up."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax.games.base import Game, checked_payoffs, focal_payoff
from replijax.populations.structured._ties import TIE_EPSILONS
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph


@dataclasses.dataclass(frozen=True)
class Scoring:
    """How payoffs come about.

    Each node is the centre of a game: that of the group around it, or of a pair with it. A node
    earns its payoff in the games centred on its neighbours, and in its own if it plays there too.
    """

    in_pairs: bool
    self_interaction: bool
    averaged: bool

    @property
    def plays_own_game(self) -> bool:
        """Whether a node plays in the game that is centred on itself."""
        return self.self_interaction or not self.in_pairs

    def games(self, graph: Graph | PaddedGraph) -> np.ndarray:
        """How many games each node plays, where a pair counts as its weight."""
        return (graph.strengths if self.in_pairs else graph.degrees) + float(self.plays_own_game)

    def group_sizes(self, degrees: np.ndarray) -> list[int]:
        """Every size of group that is played, among nodes with these degrees."""
        return [2] if self.in_pairs else (np.flatnonzero(np.bincount(degrees)) + 1).tolist()

    def game_payoffs(self, game: Game, own: Array, neighbours: Array, dtype: DTypeLike) -> Array:
        """What each strategy earns in the game centred on a node that plays `own`.

        `neighbours` holds the strategies of its neighbours, padded with -1.
        """
        strategies = jnp.arange(len(game.strategies), dtype=own.dtype)
        if self.in_pairs:
            matrix = against_one_kind(game, [2], dtype)[0]
            return jnp.where((strategies == own)[None], matrix, 0).sum(axis=1)
        counts = group_counts(strategies, own, neighbours)
        return jnp.stack(checked_payoffs(game, counts.astype(dtype)))

    def alternatives(self, game: Game, own: Array, players: Array, weights: Any) -> Array:
        """What a node that plays `own` would earn with each strategy, if nobody else changed.

        In pairs, `players` holds its neighbours' strategies. In groups, it holds the counts in the
        group around each neighbour, and then those in its own. A weight of 0 marks padding.
        """
        dtype = weights.dtype
        strategies = jnp.arange(len(game.strategies), dtype=jnp.int32)
        if self.in_pairs:
            matrix = against_one_kind(game, [2], dtype)[0]
            opponents = jnp.where(players[None] == strategies[:, None], weights[None], 0).sum(1)
            opponents = opponents[None] + self.self_interaction * np.eye(len(matrix), dtype=dtype)
            totals = jnp.where(opponents > 0, matrix * opponents, 0).sum(axis=1)
            games = weights.sum() + self.self_interaction
        else:
            mates = players.astype(dtype) - (strategies == own)[None]
            over_strategies = jax.vmap(focal_payoff, (None, 0, None))
            payoffs = jax.vmap(over_strategies, (None, None, 0))(game, strategies, mates)
            is_played = jnp.append(weights > 0, True)
            totals = jnp.where(is_played[:, None], payoffs, 0).sum(axis=0)
            games = is_played.sum(dtype=dtype)
        return totals / games if self.averaged else totals


def group_counts(strategies: Array, own: Array, neighbours: Array) -> Array:
    """The players of each strategy among a node and its neighbours, which are padded with -1."""
    return (neighbours[None] == strategies[:, None]).sum(axis=1) + (strategies == own)


def against_one_kind(game: Game, sizes: list[int] | Array, dtype: DTypeLike) -> Array:
    """Entry (s, i, j): what an i earns in a group of the s-th size whose others all play j."""
    n = len(game.strategies)
    mates = (jnp.asarray(sizes, dtype) - 1)[:, None, None] * np.eye(n, dtype=dtype)[None]
    over_others = jax.vmap(focal_payoff, (None, None, 0))
    over_own = jax.vmap(over_others, (None, 0, None))
    return jax.vmap(over_own, (None, None, 0))(game, jnp.arange(n, dtype=jnp.int32), mates)


def scales(
    game: Game, sizes: list[int] | Array, dtype: DTypeLike, *, is_padded: bool = False
) -> tuple[Array, Array]:
    """The range of one game's payoffs, and about how much rounding can put into one.

    Both come from `against_one_kind`. The second follows the median size of a payoff, lest one huge
    penalty make ties of all the others. If `is_padded`, sizes of 0 are left out.
    """
    payoffs = against_one_kind(game, sizes, dtype).ravel()
    finite = jnp.isfinite(payoffs)
    if is_padded:
        finite &= jnp.repeat(jnp.asarray(sizes) > 0, len(game.strategies) ** 2)
    top = jnp.max(payoffs, where=finite, initial=-jnp.inf)
    payoff_range = top - jnp.min(payoffs, where=finite, initial=jnp.inf)
    counted = finite & (payoffs != 0)
    ordered = jnp.sort(jnp.where(counted, jnp.abs(payoffs), jnp.inf))
    median = jnp.where(counted.any(), ordered[jnp.maximum(counted.sum() - 1, 0) // 2], 0)
    return payoff_range, TIE_EPSILONS * jnp.finfo(dtype).eps * median
