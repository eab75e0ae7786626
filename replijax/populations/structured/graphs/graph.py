"""A checked, undirected graph as flat arrays, however it was given."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.parameters import label_of

MAX_ENDS = 2**31 - 1  # of edges, which are numbered in 32 bits
NO_WEIGHT = "none"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Node i's neighbours are `neighbours[starts[i] : starts[i + 1]]`, in rising order.

    This is the compressed sparse row format, which lists each edge twice: once at each *end*.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray | None = None  # beside `neighbours`, unless all are 1
    names: np.ndarray | None = None  # of the nodes, unless they are 0, 1, 2 and so on
    weight: str | None = None  # the attribute that was asked for as the weights
    source: object = None  # a file or a NetworkX graph, from which other weights can be read
    maker: Callable[[int], object] | None = None  # if it is random: makes another from a seed
    seed: int | None = None  # if it is one run's own graph: what `maker` made it from

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.starts) - 1

    @property
    def is_random(self) -> bool:
        """Whether each run draws another in its place."""
        return self.maker is not None and self.seed is None

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours."""
        return np.diff(self.starts)

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        """The sum of each node's weights."""
        if self.weights is None:
            return self.degrees.astype(float)
        return np.add.reduceat(self.weights, self.starts[:-1])

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the edges and their weights."""
        hashed = hashlib.sha256()
        for array in (self.starts, self.neighbours, self.weights):
            hashed.update(b"" if array is None else array.data)
        return hashed.hexdigest()[:16]

    @property
    def labels(self) -> np.ndarray:
        """Each node's name or number."""
        return np.arange(self.size) if self.names is None else self.names

    @property
    def recipe(self) -> str | None:
        """The generator or the file that it came from, as `--graph` would take it."""
        if self.maker:
            return label_of(self.maker) if self.is_random else None
        return os.fspath(self.source) if isinstance(self.source, str | os.PathLike) else None

    def edges(self) -> np.ndarray:
        """The two nodes of each edge, one edge a row."""
        own = np.repeat(np.arange(self.size, dtype=np.int32), self.degrees)
        once = own < self.neighbours
        return np.stack([own[once], self.neighbours[once]], axis=1)

    def matrix(self) -> Any:
        """The weights as a SciPy sparse array."""
        from scipy import sparse

        weights = np.ones(len(self.neighbours)) if self.weights is None else self.weights
        return sparse.csr_array((weights, self.neighbours, self.starts), (self.size, self.size))

    def require_connected(self) -> None:
        """Refuse a graph in several parts, on which no strategy can take over."""
        from scipy.sparse.csgraph import connected_components

        parts, _ = connected_components(self.matrix())
        if parts > 1:
            raise InputError(f"the graph is in {parts} parts, so nothing can fix; pass one of them")

    def __eq__(self, other: object) -> bool:
        # JAX finds a compiled kernel by this.
        return isinstance(other, Graph) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        kind = f"graphs by {label_of(self.maker)}, such as " if self.maker else ""
        edges = f"{len(self.neighbours) // 2:,}{'' if self.weights is None else ' weighted'} edges"
        return f"{kind}{self.size:,} nodes and {edges} (hash {self.digest})"


def is_unweighted(weight: str | None) -> bool:
    """Whether `weight` asks for any weights to be ignored."""
    return weight is not None and str(weight).lower() == NO_WEIGHT


def from_networkx(given: Any, weight: str | None) -> Graph:
    """A NetworkX graph, in the order of its nodes. It is unweighted unless `weight` is named."""
    if given.is_directed():
        raise InputError("the graph is directed; pass graph.to_undirected(), if that is the model")
    if given.is_multigraph():
        for first, second in given.edges():
            if given.number_of_edges(first, second) > 1:
                raise InputError(
                    f"the graph has parallel edges between {first!r} and {second!r}; merge them, "
                    "as networkx.Graph(graph) does"
                )
    nodes = list(given)
    number = {node: i for i, node in enumerate(nodes)}
    ends = np.fromiter((number[it] for edge in given.edges() for it in edge), np.int32)
    weights = None if weight is None or is_unweighted(weight) else _attribute(given, weight)
    return from_edges(ends.reshape(-1, 2), weights, nodes)


def _attribute(given: Any, name: str) -> np.ndarray:
    """One attribute of each edge of a NetworkX graph."""
    # NetworkX keeps the defaults of a GraphML or GEXF file here, and does not apply them.
    defaults = given.graph.get("edge_default")
    default = defaults.get(name) if isinstance(defaults, dict) else None
    values = []
    for first, second, data in given.edges(data=True):
        value = data.get(name, default)
        if value is None:
            others = f" (it has {', '.join(map(repr, data))})" if data else ""
            raise InputError(
                f"the edge from {first!r} to {second!r} has no attribute {name!r}{others}; give "
                "every edge one, or leave out weight"
            )
        values.append(value)
    weights = checks.real_array(f"the edges' {name!r}", values)
    if weights.ndim != 1:
        raise InputError(f"each edge has several values of {name!r}; give it one")
    return weights


def from_edges(ends: np.ndarray, weights: np.ndarray | None, nodes: Sequence[object]) -> Graph:
    """A graph from the numbers of the two `nodes` of each edge, which is listed once."""
    from scipy import sparse

    values = np.ones(len(ends), np.int8) if weights is None else weights
    half = sparse.csr_array((values, (ends[:, 0], ends[:, 1])), (len(nodes), len(nodes)))
    return from_matrix(half + half.T, nodes)


def from_matrix(given: Any, nodes: Sequence[object] | None = None) -> Graph:
    """A square, symmetric matrix of weights, sparse or dense."""
    from scipy import sparse

    if checks.is_instance(given, "pandas", "DataFrame"):
        nodes = given.index.tolist()
        given = given[given.index] if set(given.columns) == set(nodes) else given
    if not sparse.issparse(given):
        given = checks.real_array("the graph", given)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] < 2:
        raise InputError(
            f"a graph's matrix must be square, with two or more nodes, got shape {given.shape}; "
            "for a list of edges, pass networkx.Graph(edges)"
        )
    matrix = sparse.csr_array(given, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    nodes = range(matrix.shape[0]) if nodes is None else nodes
    _refuse_flaws(matrix, nodes)
    return Graph(
        matrix.indptr.astype(np.int32, copy=False),
        matrix.indices.astype(np.int32, copy=False),
        None if (matrix.data == 1).all() else matrix.data.astype(float),
        _names(nodes),
    )


def _refuse_flaws(matrix: Any, nodes: Sequence[object]) -> None:
    def first_edge(mask: Any) -> str:
        rows, columns = mask.nonzero()
        return f"from {nodes[rows[0]]!r} to {nodes[columns[0]]!r}"

    checks.whole("twice the number of edges", matrix.nnz, high=MAX_ENDS)
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError(
            "a weight of the graph is not a finite, real number; mend or drop its edge"
        )
    if (matrix.data < 0).any():
        raise InputError(
            f"the edge {first_edge(matrix < 0)} has a negative weight; weights say how often two "
            "nodes meet, so drop that edge, or use absolute values"
        )
    looped = np.flatnonzero(matrix.diagonal())
    if len(looped):
        raise InputError(
            f"node {nodes[looped[0]]!r} has a loop, an edge to itself; remove the loops, and for "
            "games against oneself use self_interaction"
        )
    one_way = matrix != matrix.T
    if one_way.nnz:
        raise InputError(
            f"the graph is directed: the edge {first_edge(one_way)} differs from the one back; "
            "make the matrix symmetric, as (matrix + matrix.T) / 2 does"
        )
    alone = np.flatnonzero(np.diff(matrix.indptr) == 0)
    if len(alone):
        raise InputError(
            f"node {nodes[alone[0]]!r} is isolated ({len(alone):,} in all), with nobody to play or "
            "copy; remove such nodes, or connect them"
        )


def _names(nodes: Sequence[object]) -> np.ndarray | None:
    """Whole numbers stay so, and any other name becomes text, which a file can hold."""
    if isinstance(nodes, range) or all(type(it) is int and it == i for i, it in enumerate(nodes)):
        return None
    are_numbers = all(isinstance(it, int | np.integer) and abs(int(it)) < 2**62 for it in nodes)
    return np.array(nodes if are_numbers else [str(it) for it in nodes])
