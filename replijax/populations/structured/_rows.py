"""Reading a graph in JAX: each node's neighbours as a row of a fixed width."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import NARROWEST_ROW, PaddedGraph

PASSES = 8  # a padded graph is read in about this many pieces, so that a class wastes little


class Row(NamedTuple):
    """A node with its neighbours, padded with repeats of the last at a weight of 0."""

    node: Array
    neighbours: Array
    weights: Array


class Edges(NamedTuple):
    """A graph's arrays, as in a `Graph`. If all weights are 1, there is just one."""

    starts: Any
    neighbours: Any
    weights: Any

    @staticmethod
    def of(graph: Graph | PaddedGraph, dtype: DTypeLike) -> "Edges":
        """Those of a graph, with weights in `dtype`."""
        if isinstance(graph, PaddedGraph):
            neighbours = graph.padded_neighbours
            weights = graph.padded_weights
        else:
            neighbours = graph.neighbours
            weights = graph.weights
        weights = np.ones(1) if weights is None else weights
        return Edges(graph.starts, neighbours, weights.astype(dtype))


class Rows:
    """Applies a function of a `Row` to some or all nodes of a graph."""

    def __init__(self, graph: Graph | PaddedGraph, edges: Edges) -> None:
        self._graph = graph
        self._edges = edges
        if isinstance(graph, PaddedGraph):
            self._widest = graph.widths[-1]
        else:
            self._widest = int(graph.degrees.max())

    def of(self, node: Array) -> Row:
        """One node's row, as wide as that of the node with most neighbours."""
        return self._row(node, self._widest)

    def at(self, nodes: Array, function: Callable[[Row], Array]) -> Array:
        """`function` at the nodes of one row."""
        # With a hub, the neighbours of one node's padded neighbours outnumber all the edges.
        if self._widest**2 < len(self._edges.neighbours):
            return self._at(nodes, function, self._widest)
        return self.at_all(function)[nodes]

    def at_all(self, function: Callable[[Row], Any]) -> Any:
        """`function` at every node. Those of like degree go together, to keep padding small."""
        if isinstance(self._graph, PaddedGraph):
            return self._at_all_of_padded(self._graph, function)
        degrees = self._graph.degrees
        classes = np.ceil(np.log2(np.maximum(degrees, NARROWEST_ROW)))
        members = [np.flatnonzero(classes == it).astype(np.int32) for it in np.unique(classes)]
        parts = [self._at(jnp.asarray(it), function, int(degrees[it].max())) for it in members]
        if len(parts) == 1:
            return parts[0]
        in_graphs_order = np.argsort(np.concatenate(members)).astype(np.int32)
        return jax.tree.map(lambda *each: jnp.concatenate(each)[in_graphs_order], *parts)

    def _at_all_of_padded(self, graph: PaddedGraph, function: Callable[[Row], Any]) -> Any:
        """The size of a class is unknown while tracing, so a loop takes a few nodes at a time."""
        everyone = jnp.arange(graph.size, dtype=jnp.int32)
        if len(graph.widths) == 1:
            return self._at(everyone, function, graph.widths[0])

        def fill_class(values: Any, width: int, first: Array, end: Array) -> Any:
            rows = max(min(len(graph.padded_neighbours) // (PASSES * width), graph.size), 1)

            def fill_piece(piece: Array, values: Any) -> Any:
                ranks = first + piece * rows + jnp.arange(rows, dtype=jnp.int32)
                nodes = graph.by_degree[jnp.minimum(ranks, end - 1)]
                found = self._at(nodes, function, width)
                return jax.tree.map(lambda old, new: old.at[nodes].set(new), values, found)

            pieces = (end - first + rows - 1) // rows
            return lax.fori_loop(np.int32(0), pieces, fill_piece, values)

        shape = jax.eval_shape(lambda: self._at(everyone, function, graph.widths[0]))
        values = jax.tree.map(jnp.zeros_like, shape)
        for number, width in enumerate(graph.widths):
            values = fill_class(values, width, *graph.class_bounds[number : number + 2])
        return values

    def _at(self, nodes: Array, function: Callable[[Row], Array], width: int) -> Array:
        return jax.vmap(lambda node: function(self._row(node, width)))(nodes)

    def _row(self, node: Array, width: int) -> Row:
        starts, neighbours, weights = self._edges
        slots = starts[node] + jnp.arange(width, dtype=jnp.int32)
        end = starts[node + 1]
        within = jnp.minimum(slots, end - 1)
        weights = weights[within] if len(weights) > 1 else weights[0]
        return Row(node.astype(jnp.int32), neighbours[within], jnp.where(slots < end, weights, 0))
