"""The `Ledger` of a complete graph, whose books are the number of players of each strategy."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax.games.base import focal_payoff
from replijax.populations.structured._kernels.indexing import at
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._payoffs import against_one_kind
from replijax.populations.structured._rows import Row
from replijax.populations.structured._views import Nodes, PayoffsOf
from replijax.populations.structured.rules._checked import OF_NEIGHBOURS
from replijax.populations.structured.rules.base import View

Result = TypeVar("Result")

NEIGHBOURS_AT_ONCE = 2**16  # in the views that are held in memory together


class CompleteLedger:
    """A `Ledger`. Every group is the whole population, and all players of a strategy earn alike."""

    def __init__(self, model: GraphModel) -> None:
        self._model = model
        self._size = model.graph.size
        self._dtype = model.beta.dtype
        self._strategies = jnp.arange(len(model.mutation), dtype=jnp.int32)
        self._games = self._size - 1 + model.scoring.plays_own_game
        self._viewer = model.viewer(jnp.full(self._size, self._games, self._dtype))
        self._pools = model.rule.rule._adds_by_weight and model.own_payoffs is None

    def opened(self, sites: Array) -> Array:
        """The books of a state."""
        return (sites[None] == self._strategies[:, None]).sum(axis=1, dtype=jnp.int32)

    def after_switch(self, books: Array, sites: Array, node: Array, old: Array) -> Array:
        """The books once `node` has gone from the strategy `old` to that in `sites`, if it has."""
        return books + (self._strategies == at(sites, node)) - (self._strategies == old)

    def earnings(self, books: Array, sites: Array, nodes: Array | None = None) -> Array:
        """What these nodes, or all, earn in their games."""
        return at(self._by_strategy(books), sites if nodes is None else at(sites, nodes))

    def with_view(
        self,
        books: Array,
        state: Nodes,
        node: Array,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
    ) -> Result:
        """`use(view)`. The compiler drops the arrays of neighbours that the rule does not read."""
        others = lax.iota(jnp.int32, self._size - 1)
        row = Row(node, others + (others >= node), jnp.ones(self._size - 1, self._dtype))
        mates = self._mates(books, at(state.sites, node))
        alternatives = jax.vmap(self._payoff, (0, None))(self._strategies, mates)
        [payoff] = payoffs(node[None])
        view = self._viewer.view(state, row, payoff, payoffs(row.neighbours), alternatives, at)
        games = 1 if self._model.scoring.averaged else self._games
        view = view._replace(rounding=self._viewer.rounding * games)
        if self._pools:
            return use(self._pooled(view, books, mates, self._viewer.payoff_range * games))
        return use(view)

    def with_all_views(
        self,
        books: Array,
        state: Nodes,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
        each_node: tuple,
    ) -> Result:
        """`use(view, *entries)` for every node, stacked."""

        def of_one(given: tuple[Array, tuple]) -> Result:
            node, entries = given
            return self.with_view(books, state, node, payoffs, lambda view: use(view, *entries))

        everyone = (lax.iota(jnp.int32, self._size), each_node)
        if self._pools or not self._model.rule.reads & OF_NEIGHBOURS:
            return jax.vmap(of_one)(everyone)
        batch = int(np.clip(NEIGHBOURS_AT_ONCE // self._size, 1, self._size))
        return lax.map(of_one, everyone, batch_size=batch)

    def _pooled(self, view: View, books: Array, mates: Array, span: Array) -> View:
        """The view with one neighbour for each strategy, whose weight is how many play it."""
        # An absent strategy's place is padding, and so must repeat a neighbour that exists.
        strategies = jnp.where(mates > 0, self._strategies, mates.argmax().astype(jnp.int32))
        return view._replace(
            strategies=strategies,
            payoffs=at(self._by_strategy(books), strategies),
            weights=mates,
            spans=jnp.full(len(mates), span),
        )

    def _mates(self, books: Array, own: Array) -> Array:
        """How many of the others play each strategy."""
        return jnp.maximum(books - (self._strategies == own), 0).astype(self._dtype)

    def _by_strategy(self, books: Array) -> Array:
        """What a player of each strategy earns. It has no meaning for one that nobody plays."""
        return jax.vmap(lambda own: self._payoff(own, self._mates(books, own)))(self._strategies)

    def _payoff(self, strategy: Array, mates: Array) -> Array:
        scoring = self._model.scoring
        if scoring.in_pairs:
            against = at(against_one_kind(self._model.game, [2], self._dtype)[0], strategy)
            opponents = mates + scoring.self_interaction * (self._strategies == strategy)
            total = jnp.where(opponents > 0, against * opponents, 0).sum()
            return total / self._games if scoring.averaged else total
        in_one_group = focal_payoff(self._model.game, strategy, mates)
        return in_one_group if scoring.averaged else in_one_group * self._games
