"""Putting together what one node sees as it updates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from replijax.populations.structured._rows import Row
from replijax.populations.structured.rules.base import Memory, View

PayoffsOf = Callable[[Array], Array]
"""Gives the payoffs of some nodes."""


class Nodes(NamedTuple):
    """A state with one axis for its nodes."""

    sites: Array
    memory: Memory


class Viewer(NamedTuple):
    """The numbers of one model that go into a view."""

    beta: Array
    strategy_count: int
    payoff_range: Array  # these two are those of one game, as `scales` gives them
    rounding: Array
    games: Array  # how many each node plays
    averaged: bool

    def view(
        self,
        nodes: Nodes,
        row: Row,
        payoff: Array,
        payoffs: Array,
        alternatives: Any = None,
        read: Callable[[Array, Array], Array] = lambda array, places: array[places],
    ) -> View:
        """That of the node of this row. `read` looks up one node or several in an array."""
        # For each neighbour, how many games are added up by the busier of the two nodes.
        games = jnp.maximum(read(self.games, row.node), read(self.games, row.neighbours))
        if self.averaged:
            games = jnp.ones_like(games)
        strategy = read(nodes.sites, row.node).astype(jnp.int32)
        return View(
            strategy=strategy,
            payoff=payoff,
            strategies=read(nodes.sites, row.neighbours).astype(jnp.int32),
            payoffs=payoffs,
            weights=row.weights,
            beta=self.beta,
            own=jax.nn.one_hot(strategy, self.strategy_count, dtype=payoff.dtype),
            spans=self.payoff_range * games,
            rounding=self.rounding * games.max(),
            memory={name: read(it, row.node) for name, it in nodes.memory.items()},
            memories={name: read(it, row.neighbours) for name, it in nodes.memory.items()},
            alternatives=alternatives,
        )
