"""All that a user may pass as a graph: an object, a file, a generator's name or a function."""

import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, TypeAlias

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax.populations.structure import edge_lists, generators
from replijax.populations.structure.graph import Graph, from_matrix, from_networkx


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


def as_graph(given: GraphLike, weight: str | None = None) -> Graph:
    """A checked graph. For a random one it is that of seed 0, which knows how to make others."""
    if isinstance(given, Graph):
        if given.weight != weight:
            raise InputError(f"this graph was read with weight={given.weight!r}; pass it afresh")
        return given
    if isinstance(given, str) and generators.is_recipe(given):
        given = generators.Recipe.of(given)
    if callable(given):
        return dataclasses.replace(drawn(given, 0, weight), maker=given)
    return dataclasses.replace(_read(given, weight), weight=weight)


def drawn(maker: Callable[[int], object], seed: int, weight: str | None) -> Graph:
    """The graph that `maker` makes from `seed`."""
    # A user's function may have come to make something else, so only a recipe's are kept.
    make = _remembered if isinstance(maker, generators.Recipe) else _made
    return make(maker, seed, weight)


def _made(maker: Callable[[int], object], seed: int, weight: str | None) -> Graph:
    try:
        made = maker(seed)
    except TypeError as error:
        raise InputError(
            f"a function that makes graphs must take one seed, but it failed with: {error}; write "
            "it like `lambda seed: networkx.random_regular_graph(4, 100, seed=seed)`"
        ) from error
    return dataclasses.replace(_read(made, weight), weight=weight)


_remembered = functools.lru_cache(maxsize=4)(_made)


def _read(given: object, weight: str | None) -> Graph:
    if isinstance(given, str | os.PathLike):
        return _read_file(Path(given).expanduser(), weight)
    if checks.is_instance(given, "networkx", "Graph"):
        return from_networkx(given, weight)
    if weight is not None:
        raise InputError(f"this graph has no attribute {weight!r} on its edges; leave out weight")
    return given if isinstance(given, Graph) else from_matrix(given)


def _read_file(path: Path, weight: str | None) -> Graph:
    if not path.is_file():
        raise InputError(f"there is no file {path}; name one, or one of {generators.USAGE}")
    text = edge_lists.decoded(path.read_bytes())
    try:
        if not text.lstrip().startswith("<"):
            return edge_lists.read(text, weight)
        return from_networkx(_read_graphml(path), weight)
    except InputError as error:
        raise InputError(f"in {path}, {error}") from None


def _read_graphml(path: Path) -> object:
    from xml.etree.ElementTree import ParseError

    import networkx

    try:
        graph = networkx.read_graphml(path)
    except (ParseError, networkx.NetworkXError, KeyError, ValueError) as error:
        raise InputError(f"the text is not valid GraphML: {error}; export it again") from None
    if graph.is_directed():
        raise InputError('the graph is directed; save it with edgedefault="undirected"')
    return graph
