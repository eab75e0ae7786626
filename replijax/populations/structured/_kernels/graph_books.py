"""Keeping the payoffs on a graph with a list of edges up to date, in JAX.

Each node is the centre of one game, and a row of a table says what each strategy earns in it. A
payoff is a sum over such rows. A hub keeps a part of that sum, as `graphs/ranked.py` explains.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax.games.base import checked_payoffs
from replijax.populations.structured._kernels.indexing import MOST_UNROLLED, at, entry, put
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._payoffs import against_one_kind
from replijax.populations.structured.graphs.padded import PaddedGraph

Result = TypeVar("Result")


class Books(NamedTuple):
    """The arrays that change in a step."""

    table: Array  # (centre, strategy): the payoffs in one game
    counts: Any  # (centre, strategy): the players in a group; None in pairs
    reported: Any  # (node, 2): a hub's running sum and its rounding error; None without hubs


class Bookkeeper:
    """Opens, changes and reads `Books`. On a regular graph of low degree, it unrolls its loops."""

    def __init__(self, model: GraphModel) -> None:
        graph = model.graph
        if not isinstance(graph, PaddedGraph):
            graph = PaddedGraph.of(graph, is_ranked=True)
        self._model = model
        self._scoring = model.scoring
        self._dtype = model.beta.dtype
        self._size = graph.size
        self._widths = graph.widths
        self._is_regular = graph.is_regular
        self.is_unrolled = graph.is_regular and graph.widths[0] <= MOST_UNROLLED
        arrays = (graph.starts, graph.padded_neighbours, graph.padded_weights, graph.ranked)
        games = self._scoring.games(graph).astype(self._dtype)
        by_degree = (graph.by_degree, graph.class_bounds)
        # The barrier keeps XLA from working through a large graph as it compiles.
        arrays, (self._order, self._class_bounds), self._games = lax.optimization_barrier(
            (arrays, by_degree, games)
        )
        self._starts, self._neighbours, self._weights, self._ranked = arrays
        if self._scoring.in_pairs:
            self._against = against_one_kind(model.game, [2], self._dtype)[0].T

    def opened(self, sites: Array) -> Books:
        """The books of a state."""
        if self._scoring.in_pairs:
            books = Books(at(self._against, sites), None, None)
        else:
            counts = self._for_all(functools.partial(self._counts_around, sites))
            books = Books(jax.vmap(self._in_group)(counts), counts, None)
        if self._is_regular:
            return books
        return books._replace(
            reported=self._for_all(functools.partial(self._reports, books, sites))
        )

    def after_switch(self, books: Books, sites: Array, node: Array, old: Array) -> Books:
        """The books once `node` has gone from the strategy `old` to that in `sites`, if it has."""
        new = at(sites, node)
        if self._scoring.in_pairs and self._is_regular:  # too little work to be worth a branch
            return books._replace(table=put(books.table, node, at(self._against, new)))
        first, end = self._slots(node)

        def renew(slot: Array, books: Books) -> Books:
            """The game around a neighbour; or in the slot after the last, that around the node."""
            centre = jnp.where(slot < end, at(self._neighbours, slot), node)
            if self._scoring.in_pairs:
                return self._with_row(books, sites, node, centre, at(self._against, new))
            change = self._one_hot(new) - self._one_hot(old)
            counts = put(books.counts, centre, at(books.counts, centre) + change)
            payoffs = self._in_group(at(counts, centre))
            return self._with_row(books._replace(counts=counts), sites, node, centre, payoffs)

        # XLA would copy the books for a conditional, but not for a loop that may take no turn.
        has_switched = (new != old).astype(jnp.int32)
        first = end if self._scoring.in_pairs else first
        books = lax.fori_loop(first, first + has_switched * (end + 1 - first), renew, books)
        if self._is_regular:
            return books

        def start_again(_: Array, reported: Array) -> Array:
            return put(reported, node, self._reports(books, sites, node))

        reported = lax.fori_loop(jnp.int32(0), has_switched, start_again, books.reported)
        return books._replace(reported=reported)

    def earnings(self, books: Books, sites: Array, nodes: Array | None = None) -> Array:
        """What these nodes, or all, earn in their games."""
        of_one = functools.partial(self._payoff, books, sites)
        if nodes is None:
            return self._for_all(of_one)
        if self.is_unrolled or len(nodes) == 1:
            return jnp.stack([of_one(node) for node in nodes])
        return lax.map(of_one, nodes)

    def _for_all(self, function: Callable[[Array], Array]) -> Array:
        """`function(node)` for every node. In order of degree, the CPU foresees each loop's end."""

        def fill(rank: Array, results: Array) -> Array:
            node = self._by_degree(rank)
            return put(results, node, function(node))

        return lax.fori_loop(np.int32(0), np.int32(self._size), fill, self._blanks(function))

    def _blanks(self, function: Callable[[Array], Any]) -> Any:
        """Arrays to hold what a function gives for every node."""
        shapes = jax.eval_shape(function, np.int32(0))
        return jax.tree.map(lambda it: jnp.zeros((self._size, *it.shape), it.dtype), shapes)

    def _by_degree(self, ranks: Array) -> Array:
        """The nodes that have these places in the order of degree."""
        return ranks if self._is_regular else at(self._order, ranks)

    def neighbours_of(self, nodes: Array) -> list[Array]:
        """The first neighbour of each of some nodes, the second, and so on, on a regular graph."""
        first, _ = self._slots(nodes)
        return [at(self._neighbours, first + offset) for offset in range(self._widths[0])]

    def over_neighbours(
        self, node: Array, change: Callable[[Array, Result], Result], value: Result
    ) -> Result:
        """`value = change(neighbour, value)` for each neighbour of a node, on a regular graph."""
        first, _ = self._slots(node)

        def turn(offset: Array, value: Result) -> Result:
            return change(at(self._neighbours, first + offset), value)

        return lax.fori_loop(np.int32(0), np.int32(self._widths[0]), turn, value)

    def _slots(self, node: Array) -> tuple[Array, Array]:
        """Where a node's neighbours begin and end."""
        if self._is_regular:
            return node * self._widths[0], (node + 1) * self._widths[0]
        return at(self._starts, node), at(self._starts, node + 1)

    def _over_slots(
        self, first: Array, end: Array, add: Callable[[Array, Result], Result], total: Result
    ) -> Result:
        """`total = add(slot, total)` for each slot from `first` to `end`."""
        if not self.is_unrolled:
            return lax.fori_loop(first, end, add, total)
        for offset in range(self._widths[0]):
            total = add(first + offset, total)
        return total

    def _one_hot(self, strategy: Array) -> Array:
        return jax.nn.one_hot(strategy, len(self._model.mutation), dtype=self._dtype)

    def _counts_around(self, sites: Array, centre: Array) -> Array:
        def add(slot: Array, counts: Array) -> Array:
            return counts + self._one_hot(at(sites, at(self._neighbours, slot)))

        return self._over_slots(*self._slots(centre), add, self._one_hot(at(sites, centre)))

    def _in_group(self, counts: Array) -> Array:
        return jnp.stack(checked_payoffs(self._model.game, counts))

    def _weighted(self, slot: Array, payoff: Array) -> Array:
        """A payoff times the weight of the edge in this slot of the ranked edges, in pairs."""
        weights = self._weights if self._is_regular else self._ranked.weights
        if weights is None or not self._scoring.in_pairs:
            return payoff
        return payoff * at(weights, slot).astype(self._dtype)

    def _sum_of_games(self, books: Books, own: Array, first: Array, end: Array) -> Array:
        """What `own` earns in the games centred on the ranked neighbours in these slots."""
        neighbours = self._neighbours if self._is_regular else self._ranked.neighbours

        def add(slot: Array, total: Array) -> Array:
            return total + self._weighted(slot, entry(books.table, at(neighbours, slot), own))

        return self._over_slots(first, end, add, jnp.zeros((), self._dtype))

    def _payoff(self, books: Books, sites: Array, node: Array) -> Array:
        own = at(sites, node)
        first, end = self._slots(node)
        if self._is_regular:
            total = self._sum_of_games(books, own, first, end)
        else:
            total = self._sum_of_games(books, own, first, at(self._ranked.reporters_start, node))
            running, error = at(books.reported, node)
            total += running + error
        if self._scoring.plays_own_game:
            total += entry(books.table, node, own)
        return total / at(self._games, node) if self._scoring.averaged else total

    def _reports(self, books: Books, sites: Array, node: Array) -> Array:
        """A node's running sum, added up afresh, with no rounding error beside it."""
        slots = at(self._ranked.reporters_start, node), at(self._starts, node + 1)
        total = self._sum_of_games(books, at(sites, node), *slots)
        return jnp.stack([total, jnp.zeros_like(total)])

    def _with_row(
        self, books: Books, sites: Array, node: Array, centre: Array, payoffs: Array
    ) -> Books:
        """The books with new payoffs in one game after a switch of `node`, reported to the hubs."""
        if self._is_regular:
            return books._replace(table=put(books.table, centre, payoffs))

        def report(table: Array, sign: int, slot: Array, reported: Array) -> Array:
            hub = at(self._ranked.neighbours, slot)
            amount = self._weighted(slot, entry(table, centre, at(sites, hub)))
            # The node's own sum starts again, and its new strategy may have had no payoff before.
            amount = jnp.where(hub == node, 0, amount)
            return put(reported, hub, _added(at(reported, hub), sign * amount))

        slots = at(self._starts, centre), at(self._ranked.hubs_end, centre)
        reported = lax.fori_loop(*slots, functools.partial(report, books.table, -1), books.reported)
        # The new row waits for that loop, or else XLA would keep a copy of the old table for it.
        payoffs = jnp.where(jnp.isnan(reported[0, 1]), jnp.nan, payoffs)
        table = put(books.table, centre, payoffs)
        reported = lax.fori_loop(*slots, functools.partial(report, table, 1), reported)
        return Books(table, books.counts, reported)


def _added(running: Array, amount: Array) -> Array:
    """A sum and its rounding error, after one more term. This is Knuth's two-sum."""
    before, error = running
    total = before + amount
    counted = total - before
    return jnp.stack([total, error + ((before - (total - counted)) + (amount - counted))])
