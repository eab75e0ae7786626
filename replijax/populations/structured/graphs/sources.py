"""All that a user may pass as a graph: an object, a file, a generator's name or a function."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeAlias, cast

import numpy as np

from replijax._core import checks, threefry
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import label_of
from replijax.populations.structured.graphs import complete, generators
from replijax.populations.structured.graphs.files import formats
from replijax.populations.structured.graphs.graph import Graph, from_matrix, from_networkx


class NetworkXGraph(Protocol):
    """A graph of NetworkX, which is not imported until one is given."""

    def is_directed(self) -> bool:
        """Whether its edges have a direction."""


class SparseMatrix(Protocol):
    """A sparse matrix or array of SciPy."""

    def tocsr(self) -> object:
        """The same in compressed rows."""


Fixed: TypeAlias = Graph | NetworkXGraph | SparseMatrix | Numbers
GraphLike: TypeAlias = Fixed | str | os.PathLike[str] | Callable[[int], Fixed]

USAGE = f"{generators.USAGE}, {complete.USAGE}"

# A random graph's seed is the key of a run in the cell at this position, which no grid has.
GRAPH_CELL = 2**62


def as_graph(given: GraphLike, weight: str | None = None) -> Graph:
    """A checked graph. A random one is that of seed 0's first replicate, and can make others."""
    if isinstance(given, Graph):
        if given.weight == weight:
            return given
        if given.maker is not None and given.seed is not None:
            return _for_seed(given.maker, given.seed, weight)
        given = cast(GraphLike, given.maker or given.source or given)
    if isinstance(given, str) and complete.is_recipe(given):
        return _read(complete.CompleteGraph(given), weight)
    if isinstance(given, str) and generators.is_recipe(given):
        given = generators.Recipe.of(given)
    if callable(given):
        return dataclasses.replace(drawn(given, 0, 0, weight), seed=None)
    is_kept = isinstance(given, str | os.PathLike) or checks.is_instance(given, "networkx", "Graph")
    return dataclasses.replace(
        _read(given, weight), weight=weight, source=given if is_kept else None
    )


def size_unbuilt(given: GraphLike) -> int | None:
    """The number of a graph's nodes, if that is known without making or reading it."""
    if isinstance(given, str) and generators.is_recipe(given):
        return generators.Recipe.of(given).nodes
    if isinstance(given, str) and complete.is_recipe(given):
        return complete.CompleteGraph(given).size
    if checks.is_instance(given, "networkx", "Graph"):
        return len(given)
    shape: tuple[int, ...] = getattr(given, "shape", ())
    return shape[0] if len(shape) == 2 and shape[0] == shape[1] else None


def drawn(maker: Callable[[int], object], seed: int, replicate: int, weight: str | None) -> Graph:
    """The graph that `maker` makes for one replicate of a run with this seed."""
    [key] = threefry.run_keys(seed, np.array([GRAPH_CELL]), np.array([replicate]))
    return _for_seed(maker, int(key[0]), weight)


def _for_seed(maker: Callable[[int], object], seed: int, weight: str | None) -> Graph:
    # A user's function may have been edited since its last call, so only a recipe's are cached.
    if isinstance(maker, generators.Recipe):
        graph = _cached(maker, seed, None)
    else:
        graph = _made(maker, seed, weight)
    return dataclasses.replace(graph, weight=weight, maker=maker, seed=seed)


def _made(maker: Callable[[int], object], seed: int, weight: str | None) -> Graph:
    try:
        return _read(maker(seed), weight)
    except InputError as error:
        raise InputError(f"in the graph that {label_of(maker)}({seed}) makes, {error}") from None
    except TypeError as error:
        raise InputError(
            f"a function that makes graphs must take one seed, but it failed with: {error}; write "
            "it like `lambda seed: networkx.random_regular_graph(4, 100, seed=seed)`"
        ) from error


_cached = functools.lru_cache(maxsize=4)(_made)


def _read(given: object, weight: str | None) -> Graph:
    if isinstance(given, str | os.PathLike):
        return _read_file(Path(given).expanduser(), weight)
    if checks.is_instance(given, "networkx", "Graph"):
        return from_networkx(given, weight)
    if weight is not None:
        raise InputError(f"this graph has no attribute {weight!r} on its edges; leave out weight")
    return given if isinstance(given, Graph) else from_matrix(given)


def _read_file(path: Path, weight: str | None) -> Graph:
    if not os.path.isfile(path):  # noqa: PTH113  (a Path raises for a name that is too long)
        raise InputError(f"there is no file {path}; name one, or one of {USAGE}")
    try:
        return formats.read(path, weight)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None
