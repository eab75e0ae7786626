"""All that a step in JAX is told of a lattice or a network."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from replijax._core import threefry
from replijax._core.status import FAILED
from replijax.games.base import Game
from replijax.populations.structured._draws import Draws, KeyDraws, WordDraws
from replijax.populations.structured._payoffs import Scoring, scales
from replijax.populations.structured._views import Nodes, Viewer
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph
from replijax.populations.structured.rules._checked import CheckedRule


class OwnPayoffs(Protocol):
    """A subclass's `payoffs`."""

    def __call__(self, nodes: Nodes, earnings: Array | None = None) -> Array:
        """What each node earns. If its `earnings` in the games are given, they are not redone."""


class GraphModel(NamedTuple):
    """One model's parameters, in the dtype of its payoffs."""

    game: Game
    beta: Array
    mutation: Array
    graph: Graph | PaddedGraph
    scoring: Scoring
    rule: CheckedRule
    own_payoffs: OwnPayoffs | None

    def draws(self, key: Array) -> Draws:
        """The random numbers of the step with this key of two words."""
        if self.rule.rule._draws_by_key:
            return KeyDraws(threefry.to_jax_key(key), self.mutation)
        return WordDraws(key, self.mutation)

    def viewer(self, games: Array) -> Viewer:
        """What makes its views, given how many games each node plays."""
        dtype = self.beta.dtype
        if isinstance(self.graph, PaddedGraph) and not self.scoring.in_pairs:
            sizes = scales(self.game, self.graph.group_sizes, dtype, is_padded=True)
        else:
            sizes = scales(self.game, self.scoring.group_sizes(self.graph.degrees), dtype)
        return Viewer(self.beta, len(self.mutation), *sizes, games, self.scoring.averaged)


def whole_or_failed(before: Array, after: Array) -> Array:
    """The new strategies; or FAILED at every node, if any has failed in this step or before."""
    failed = (before == FAILED).any() | (after == FAILED).any()
    return jnp.where(failed, FAILED, after).astype(before.dtype)
