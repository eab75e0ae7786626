"""The graph in which every node is a neighbour of every other, as in "complete:1000"."""

import functools
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations.structured.graphs.graph import MAX_ENDS, Graph

USAGE = "complete:NODES"
MAX_NODES = 2**24  # so that float32 can count them
BYTES_AN_END = 16  # of an edge, while the edges are listed


def is_recipe(text: str) -> bool:
    """Whether a word names such a graph, and no file."""
    return text.lower().startswith("complete:")


class CompleteGraph(Graph):
    """It lists its edges only for an analysis that reads them, which a run does not."""

    nodes: int

    def __init__(self, text: str) -> None:
        try:
            nodes = float(text.partition(":")[2])
        except ValueError:
            raise InputError(f"cannot read the graph {text!r}; write {USAGE}") from None
        vars(self)["nodes"] = checks.whole(f"NODES in {text}", nodes, 2, MAX_NODES)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.nodes

    @property
    def recipe(self) -> str:
        """The graph as `--graph` would take it."""
        return f"complete:{self.nodes}"

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours."""
        return np.full(self.nodes, self.nodes - 1, np.int32)

    @functools.cached_property
    def digest(self) -> str:
        """Its name, which says all about it."""
        return self.recipe

    @functools.cached_property
    def starts(self) -> Any:
        """Where each node's neighbours begin."""
        self._check_edges_fit()
        return np.arange(self.nodes + 1, dtype=np.int32) * np.int32(self.nodes - 1)

    @functools.cached_property
    def neighbours(self) -> Any:
        """All the other nodes, for one node after another."""
        self._check_edges_fit()
        nodes = np.arange(self.nodes, dtype=np.int32)
        return (nodes[None, :-1] + (nodes[None, :-1] >= nodes[:, None])).ravel()

    def require_connected(self) -> None:
        """It always is."""

    def __repr__(self) -> str:
        return self.recipe

    def _check_edges_fit(self) -> None:
        ends = self.nodes * (self.nodes - 1)
        what = f"listing the edges of {self.recipe}, as birth_death and critical_ratio must,"
        checks.fits_in_memory(what, BYTES_AN_END * ends, "use fewer nodes, or rx.Moran")
        checks.whole("twice the number of edges", ends, high=MAX_ENDS)
