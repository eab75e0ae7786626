"""A graph as an argument of a kernel, so that one compiled kernel serves many random graphs."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from replijax._core import powers_of_two
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.ranked import ranked_edges

NARROWEST_ROW = 4  # nodes with fewer neighbours are not worth a class of their own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PaddedGraph:
    """The arrays of a `Graph`, in shapes that graphs from one generator nearly always share.

    Nodes of like degree form a class, whose rows of neighbours are padded to one width. The padded
    arrays have other names than in a `Graph`, so that a user's code cannot take them for those.
    """

    starts: Any
    padded_neighbours: Any
    padded_weights: Any  # None if all are 1
    degrees: Any
    strengths: Any
    by_degree: Any  # the nodes, in rising order of degree
    class_bounds: Any  # class k is `by_degree[class_bounds[k] : class_bounds[k + 1]]`
    group_sizes: Any  # each distinct degree plus 1, and then zeros
    ranked: Any  # its padded `RankedEdges`, if it is for a ledger and is not regular
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of each class
    is_regular: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, graph: Graph, spare_nodes: int = 0, is_ranked: bool = False) -> Self:
        """Pad a graph. The shapes depend on that graph alone, and so does each node's rounding.

        Spare nodes come last and have no edges. Whatever is computed for them has no meaning.
        A graph that `is_ranked` is for a ledger, and its widths depend only on its size.
        """
        ends = powers_of_two.round_up(len(graph.neighbours))
        padding = (0, ends - len(graph.neighbours))
        spare = (0, spare_nodes)
        is_regular = not np.ptp(graph.degrees)
        widths = _widths(graph.degrees)
        ranked = None
        if is_ranked and not is_regular:
            widths = _widths_for_size(graph.size)
            ranked = ranked_edges(graph)
            ranked = ranked._replace(
                neighbours=np.pad(ranked.neighbours, padding),
                weights=None if ranked.weights is None else np.pad(ranked.weights, padding),
            )
        by_degree = np.argsort(graph.degrees, kind="stable").astype(np.int32)
        class_bounds = np.searchsorted(graph.degrees[by_degree], [0, *widths], side="right")
        sizes = np.unique(graph.degrees) + 1
        # The degrees add up to `ends`, which bounds how many of them can differ.
        most_sizes = min(widths[-1], int(np.sqrt(2 * ends)))
        return cls(
            starts=np.pad(graph.starts, spare, mode="edge"),
            padded_neighbours=np.pad(graph.neighbours, padding),
            padded_weights=None if graph.weights is None else np.pad(graph.weights, padding),
            # JAX divides 32-bit integers in float32, and a user's code may divide by these.
            degrees=np.pad(graph.degrees, spare).astype(np.int64),
            strengths=np.pad(graph.strengths, spare),
            by_degree=np.pad(by_degree, spare),
            class_bounds=class_bounds.astype(np.int32),
            group_sizes=np.pad(sizes, (0, most_sizes - len(sizes))),
            ranked=ranked,
            widths=widths,
            is_regular=is_regular,
        )

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.degrees)


def _widths(degrees: np.ndarray) -> tuple[int, ...]:
    """A regular graph needs no padding. Any other has a class for each power of two."""
    lowest = int(degrees.min())
    highest = int(degrees.max())
    if lowest == highest:
        return (highest,)
    widths = [max(powers_of_two.round_up(lowest), NARROWEST_ROW)]
    # Each new number of classes needs a compilation, and the largest degree varies widely between
    # random graphs. Adding classes two at a time lets more graphs have the same number.
    while widths[-1] < highest:
        widths += [2 * widths[-1], 4 * widths[-1]]
    return tuple(widths)


def _widths_for_size(nodes: int) -> tuple[int, ...]:
    """Classes that serve any graph with this many nodes."""
    widths = [NARROWEST_ROW]
    while widths[-1] < nodes - 1:
        # Most nodes have few neighbours, so the narrow classes lie closer together.
        widths.append(min((2 if len(widths) < 3 else 4) * widths[-1], nodes - 1))
    return tuple(widths)
