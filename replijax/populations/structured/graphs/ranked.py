"""A graph's edges in the order that lets a loop keep a hub's payoff up to date.

A payoff is a sum over the games centred on a node's neighbours. To add it up afresh whenever it is
read would cost a hub all its edges each time. So a hub keeps a running sum of the games centred on
its much smaller neighbours, and those report each change to it. All else is added up when it is
read. On a star, both reading and reporting then touch one edge.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np

from replijax.populations.structured.graphs.graph import Graph

SMALLEST_HUB = 16  # neighbours; a shorter sum is quicker to add up than to keep
HUB_RATIO = 4  # a node reports to a hub that has at least this many times its neighbours


class RankedEdges(NamedTuple):
    """Each node's neighbours: first the hubs that it reports to, last those that report to it.

    They fill the same slots as in the `Graph`, from `starts[i]` to `starts[i + 1]`.
    """

    neighbours: Any
    weights: Any  # None if all are 1
    hubs_end: Any  # for each node, the slot after the last hub that it reports to
    reporters_start: Any  # for each node, the slot of the first that reports to it


_known = weakref.WeakKeyDictionary[Graph, RankedEdges]()


def ranked_edges(graph: Graph) -> RankedEdges:
    """Those of a graph. Without a hub they are in its own order."""
    if graph not in _known:
        _known[graph] = _ranked(graph)
    return _known[graph]


def unranked_edges(graph: Graph) -> RankedEdges:
    """Those of a graph in which no node is to count as a hub."""
    return RankedEdges(graph.neighbours, graph.weights, graph.starts[:-1], graph.starts[1:])


def _ranked(graph: Graph) -> RankedEdges:
    degrees = graph.degrees
    starts = graph.starts[:-1]
    if degrees.max() < max(SMALLEST_HUB, HUB_RATIO * degrees.min()):
        return unranked_edges(graph)
    own = np.repeat(degrees, degrees)
    theirs = degrees[graph.neighbours]
    is_to_hub = (theirs >= SMALLEST_HUB) & (theirs // HUB_RATIO >= own)
    is_to_reporter = (own >= SMALLEST_HUB) & (own // HUB_RATIO >= theirs)
    # Three ranks for each node, so that one stable sort orders the slots of all the nodes.
    ranks = np.repeat(3 * np.arange(graph.size), degrees) + is_to_reporter - is_to_hub
    order = np.argsort(ranks, kind="stable")
    return RankedEdges(
        neighbours=graph.neighbours[order],
        weights=None if graph.weights is None else graph.weights[order],
        hubs_end=starts + np.add.reduceat(is_to_hub, starts, dtype=np.int32),
        reporters_start=graph.starts[1:] - np.add.reduceat(is_to_reporter, starts, dtype=np.int32),
    )
