"""The periodic lattices, as the offsets of a site's neighbours from it."""

import functools
from typing import NamedTuple

import numpy as np

from replijax.populations.structured.graphs.graph import Graph

Offset = tuple[int, ...]  # along each axis of the state


class Geometry(NamedTuple):
    """A site's neighbours. If `alternates`, every second site has them the other way round."""

    offsets: tuple[Offset, ...]
    alternates: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the state's axes."""
        return ("z", "y", "x")[-len(self.offsets[0]) :]

    @property
    def is_stencil(self) -> bool:
        """Whether it is a plane in which every site has the same neighbours."""
        return len(self.dims) == 2 and not self.alternates


GEOMETRIES = {
    "moore": Geometry(((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1))),
    "von_neumann": Geometry(((-1, 0), (0, -1), (0, 1), (1, 0))),
    "triangular": Geometry(((-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0))),
    "honeycomb": Geometry(((0, -1), (0, 1), (1, 0)), alternates=True),  # as a brick wall
    "ring": Geometry(((-1,), (1,))),
    "cubic": Geometry(((-1, 0, 0), (0, -1, 0), (0, 0, -1), (0, 0, 1), (0, 1, 0), (1, 0, 0))),
}


@functools.lru_cache(maxsize=4)
def lattice_graph(name: str, side: int) -> Graph:
    """A lattice as a graph, whose nodes are its sites row by row."""
    geometry = GEOMETRIES[name]
    shape = (side,) * len(geometry.dims)
    coordinates = np.indices(shape, np.int32, sparse=True)
    sign = 1 - 2 * (sum(coordinates) % 2) if geometry.alternates else 1
    neighbours = np.empty((*shape, len(geometry.offsets)), np.int32)
    for slot, offset in enumerate(geometry.offsets):
        moved = [along + sign * step for along, step in zip(coordinates, offset, strict=True)]
        neighbours[..., slot] = np.ravel_multi_index(moved, shape, mode="wrap")
    neighbours.sort(axis=-1)
    starts = np.arange(0, neighbours.size + 1, len(geometry.offsets), dtype=np.int32)
    return Graph(starts, neighbours.ravel())
