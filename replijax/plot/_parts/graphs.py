"""Drawing the nodes and edges of a network."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax.populations.structured.graphs import node_names

MOST_LAID_OUT = 5000  # nodes; a layout's time grows as their square

Positions = Mapping[Hashable, Numbers] | Numbers | None


def layout(result: xr.Dataset, positions: Positions) -> np.ndarray:
    """Where each node of a run's graph is drawn, one node a row."""
    count = result.sizes["node"]
    if positions is None and "edges" not in result:
        return _sunflower(count)
    if positions is None:
        if count > MOST_LAID_OUT:
            raise InputError(
                f"{count:,} nodes are past the {MOST_LAID_OUT:,} that are laid out for you; "
                "give positions"
            )
        import networkx

        graph = networkx.empty_graph(count)
        graph.add_edges_from(result.edges.values.tolist())
        return np.array(list(networkx.spring_layout(graph, seed=0).values()))
    nodes = result.node.values.tolist()
    if checks.is_instance(positions, "pandas", "DataFrame"):
        by_label = dict(zip(positions.index, positions.to_numpy(), strict=True))
        # A table whose index is not the nodes has them in the graph's order.
        if None not in node_names.look_up(nodes, list(by_label)):
            positions = by_label
    if isinstance(positions, Mapping):
        points = list(positions.values())
        rows = node_names.look_up(nodes, list(positions))
        if None in rows:
            lacking = str(nodes[rows.index(None)])
            raise InputError(f"positions has no node {lacking!r}; give one place a node")
        positions = [points[row] for row in rows if row is not None]
    given = checks.real_array("positions", positions)
    if given.shape != (count, 2):
        raise InputError(f"positions needs x and y for each of {count:,} nodes, got {given.shape}")
    return given


def _sunflower(count: int) -> np.ndarray:
    """Places that fill a disc evenly (Vogel 1979), for a complete graph's nodes."""
    numbers = np.arange(count) + 0.5
    angles = numbers * np.pi * (3 - np.sqrt(5))
    return np.sqrt(numbers)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def edges_of(result: xr.Dataset) -> np.ndarray:
    """The two nodes of each edge to draw. A run on a complete graph keeps none."""
    return result.edges.values if "edges" in result else np.zeros((0, 2), int)


def draw_graph(ax: Axes, edges: np.ndarray, where: np.ndarray) -> PathCollection:
    """Draw the edges, and the nodes as dots that grow with their degree. Gives the dots."""
    crowding = max(len(where) / 40, 1)
    lines = LineCollection(
        list(where[edges]), colors="0.7", linewidths=0.7 / crowding**0.3, zorder=1
    )
    ax.add_collection(lines)
    degrees = np.bincount(edges.ravel()) if len(edges) else np.ones(len(where))
    areas = 70 * np.sqrt(degrees / degrees.mean()) / crowding**0.75
    ax.set_box_aspect(1)
    return ax.scatter(
        where[:, 0], where[:, 1], s=areas, c=np.zeros(len(where)), linewidths=0, zorder=2
    )
