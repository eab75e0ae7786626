"""The `Ledger` of a graph with a list of edges: each node's view, from the books."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.devices import entrywise, fusing
from replijax.populations.structured._kernels.graph_books import Bookkeeper, Books
from replijax.populations.structured._kernels.indexing import at, put
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._rows import Row
from replijax.populations.structured._views import Nodes, PayoffsOf
from replijax.populations.structured.rules.base import View

Result = TypeVar("Result")

WIDEST_APART = 8  # the neighbours in a view that is taken apart into single numbers
BATCH = 64  # the nodes whose synchronous updates are worked out together


class GraphLedger(Bookkeeper):
    """A `Ledger`. A view has one of a few widths, so that a hub does not slow the others down."""

    def __init__(self, model: GraphModel) -> None:
        super().__init__(model)
        self._viewer = model.viewer(self._games)
        self._widest_apart = WIDEST_APART if model.rule.is_small else 0

    def with_view(
        self,
        books: Books,
        state: Nodes,
        node: Array,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
    ) -> Result:
        """`use(view)`, for a view of the narrowest width that holds the node's neighbours."""
        own_payoff = payoffs(node[None])[0]

        def in_width(width: int) -> Result:
            view = self._view(books, state, node, payoffs, width, own_payoff)
            return entrywise.call(use, view) if width <= self._widest_apart else use(view)

        if len(self._widths) == 1:
            return in_width(self._widths[0])
        first, end = self._slots(node)
        number = sum((end - first > width).astype(jnp.int32) for width in self._widths[:-1])
        return lax.switch(number, [functools.partial(in_width, it) for it in self._widths])

    def with_views(
        self,
        books: Books,
        state: Nodes,
        nodes: Array,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
        each_node: tuple,
        width: int | None = None,
    ) -> Result:
        """`use(view, *entries)` for some nodes with few neighbours, in vector instructions."""

        def view_of(node: Array) -> View:
            own_payoff = payoffs(node[None])[0]
            return self._view(books, state, node, payoffs, width or self._widths[0], own_payoff)

        # Between the two stages, each number of a view is one vector along the batch.
        def look(node: Array) -> Any:
            return jax.tree.map(lambda it: list(jnp.unstack(it.ravel())), view_of(node))

        def decide(numbers: Any, *entries: Any) -> Result:
            view = jax.tree.map(lambda it, own: jnp.stack(own).reshape(it.shape), shapes, numbers)
            return use(view, *entries)

        def in_vectors(function: Callable[..., Any], *each: Any) -> Any:
            on_all = jax.vmap(functools.partial(entrywise.call, function))
            return fusing.apart(nodes[0] >= 0, lambda: on_all(*each))

        shapes = jax.eval_shape(view_of, nodes[0])
        return in_vectors(decide, in_vectors(look, nodes), *each_node)

    def with_all_views(
        self,
        books: Books,
        state: Nodes,
        payoffs: PayoffsOf,
        use: Callable[..., Result],
        each_node: tuple,
    ) -> Result:
        """`use(view, *entries)` for every node, stacked. Those of one width go together."""

        def of_one(width: int, node: Array) -> Result:
            view = self._view(books, state, node, payoffs, width, payoffs(node[None])[0])
            return use(view, *jax.tree.map(lambda it: at(it, node), each_node))

        def fill_one(width: int, rank: Array, results: Result) -> Result:
            node = self._by_degree(rank)
            return _stored(results, node, of_one(width, node))

        def fill_batch(
            width: int, first: Array, end: Array, number: Array, results: Result
        ) -> Result:
            ranks = first + number * BATCH + lax.iota(jnp.int32, BATCH)
            nodes = self._by_degree(jnp.minimum(ranks, end - 1))
            entries = jax.tree.map(lambda it: at(it, nodes), each_node)
            found = self.with_views(books, state, nodes, payoffs, use, entries, width)

            def store(place: Array, results: Result) -> Result:
                return _stored(
                    results, at(nodes, place), jax.tree.map(lambda it: at(it, place), found)
                )

            return lax.fori_loop(np.int32(0), np.int32(BATCH), store, results)

        results = self._blanks(functools.partial(of_one, self._widths[0]))
        for number, width in enumerate(self._widths):
            first, end = self._class_bounds[number : number + 2]
            if width > self._widest_apart:
                results = lax.fori_loop(first, end, functools.partial(fill_one, width), results)
            else:
                fill = functools.partial(fill_batch, width, first, end)
                results = lax.fori_loop(
                    np.int32(0), (end - first + BATCH - 1) // BATCH, fill, results
                )
        return results

    def _view(
        self, books: Books, state: Nodes, node: Array, payoffs: PayoffsOf, width: int, payoff: Array
    ) -> View:
        reads = self._model.rule.reads
        row = self._row(node, width)
        # What the rule does not read is not worked out, which spares a hub's neighbours.
        theirs = payoffs(row.neighbours) if "payoffs" in reads else jnp.zeros_like(row.weights)
        alternatives = self._alternatives(books, state, row) if "alternatives" in reads else None
        return self._viewer.view(state, row, payoff, theirs, alternatives, at)

    def _row(self, node: Array, width: int) -> Row:
        first, end = self._slots(node)
        if self._is_regular:
            neighbours = lax.dynamic_slice_in_dim(self._neighbours, first, width)
            if self._weights is None:
                return Row(node, neighbours, jnp.ones(width, self._dtype))
            weights = lax.dynamic_slice_in_dim(self._weights, first, width)
            return Row(node, neighbours, weights.astype(self._dtype))
        slots = first + np.arange(width, dtype=np.int32)
        within = jnp.minimum(slots, end - 1)
        given = 1 if self._weights is None else at(self._weights, within)
        weights = jnp.where(slots < end, given, 0).astype(self._dtype)
        return Row(node, at(self._neighbours, within), weights)

    def _alternatives(self, books: Books, state: Nodes, row: Row) -> Array:
        if self._scoring.in_pairs:
            players = at(state.sites, row.neighbours)
        else:
            players = at(books.counts, jnp.append(row.neighbours, row.node))
        own = at(state.sites, row.node)
        return self._scoring.alternatives(self._model.game, own, players, row.weights)


def _stored(results: Result, node: Array, own: Result) -> Result:
    return jax.tree.map(lambda old, new: put(old, node, new), results, own)
