"""What a node earns: the games that it plays, and how they are added up."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax.games.base import Game, checked_payoffs, focal_payoff
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph
from replijax.populations.structured.rules.base import TIE


@dataclasses.dataclass(frozen=True)
class Scoring:
    """How payoffs come about.

    Each node is a host, which makes an *offer* to each strategy: what that earns in the group
    around the host, or in a pair with it. A node collects the offers of its neighbours, and its own
    if it plays there too.
    """

    in_pairs: bool
    self_interaction: bool
    averaged: bool

    @property
    def plays_at_home(self) -> bool:
        """Whether a node collects its own offer."""
        return self.self_interaction or not self.in_pairs

    def games(self, graph: Graph | PaddedGraph) -> np.ndarray:
        """How many games each node plays, where a pair counts as its weight."""
        return (graph.strengths if self.in_pairs else graph.degrees) + float(self.plays_at_home)

    def group_sizes(self, degrees: np.ndarray) -> list[int]:
        """Every size of group that is played, among nodes with these degrees."""
        return [2] if self.in_pairs else (np.flatnonzero(np.bincount(degrees)) + 1).tolist()

    def offers(self, game: Game, own: Array, near: Array, dtype: DTypeLike) -> Array:
        """A host's offer to each strategy, from its strategy and those `near` it (-1 for none)."""
        strategies = jnp.arange(len(game.strategies), dtype=own.dtype)
        if self.in_pairs:
            matrix = against_one_kind(game, [2], dtype)[0]
            return jnp.where((strategies == own)[None], matrix, 0).sum(axis=1)
        counts = (near[None] == strategies[:, None]).sum(axis=1) + (strategies == own)
        return jnp.stack(checked_payoffs(game, counts.astype(dtype)))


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

    Both come from `against_one_kind`. The second follows no extreme payoff, lest a huge penalty
    make ties of all the others. If `is_padded`, sizes of 0 are left out.
    """
    payoffs = against_one_kind(game, sizes, dtype).ravel()
    finite = jnp.isfinite(payoffs)
    if is_padded:
        finite &= jnp.repeat(jnp.asarray(sizes) > 0, len(game.strategies) ** 2)
    top = jnp.max(payoffs, where=finite, initial=-jnp.inf)
    span = top - jnp.min(payoffs, where=finite, initial=jnp.inf)
    counted = finite & (payoffs != 0)
    ordered = jnp.sort(jnp.where(counted, jnp.abs(payoffs), jnp.inf))
    usual = jnp.where(counted.any(), ordered[jnp.maximum(counted.sum() - 1, 0) // 2], 0)
    return span, TIE * jnp.finfo(dtype).eps * usual
