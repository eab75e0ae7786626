"""Individuals on the nodes of any graph."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.structured import _options as options
from replijax.populations.structured._base import Structured
from replijax.populations.structured.graphs import node_names, sources
from replijax.populations.structured.graphs.complete import CompleteGraph
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import NARROWEST_ROW, PaddedGraph
from replijax.populations.structured.graphs.sources import GraphLike
from replijax.populations.structured.rules.base import GlobalRule
from replijax.populations.structured.rules.names import RuleLike

SAMPLED_GRAPHS = 4  # a store knows a random graph by those of this many replicates


@dataclass(frozen=True)
class Network(Structured):
    """Individuals on the nodes of an undirected graph, who play and copy their neighbours.

    With `w` the weight of an edge and `f = exp(beta * payoff)`, a node i that updates copies

        "proportional"  itself or a neighbour j, in proportion to w_ij f_j, with w_ii = 1
        "death_birth"   a neighbour, in proportion to w_ij f_j
        "fermi"         one neighbour drawn by w, with chance f_j / (f_i + f_j)
        "linear"        one neighbour drawn by w, with a chance in proportion to its lead
        "best"          the best earner among itself and its neighbours

    and then mutates. In "birth_death", a parent drawn from all nodes by f replaces a neighbour
    drawn by w. The state holds each node's strategy number, in the graph's order.

    The rules "aspiration", "logit", "q_learning" and "reputation" are the classes in `rx.rules`.
    Under a rule that has a memory, the state is a dict of "strategy" and each memory.

    Args:
        game: The game that it plays. The graph sets the size of each group.
        graph: A NetworkX graph, a SciPy sparse matrix, a square array, or the path of a file: an
            edge list, an adjacency table, Matrix Market, GraphML, GEXF, GML or Pajek, which may be
            compressed. For a fresh random graph in each replicate, give a function of a seed, or
            "scale-free:NODES:LINKS", "small-world:NODES:DEGREE:REWIRING" or
            "random-regular:NODES:DEGREE". "complete:NODES" links all nodes, and stores no edge.
        rule: One of the names above, an `rx.Rule`, or a function from an `rx.View` to each
            strategy's odds.
        schedule: In a "synchronous" step all nodes update at once. A "sequential" one is as many
            updates as there are nodes, each of a node drawn at random.
        interaction: In "groups", each node plays in the group around itself and in those around its
            neighbours. In "pairs", it earns w times a game of two with each neighbour. By default
            groups, unless the game exists only for two players.
        accounting: The "sum" or the "mean" of a node's games.
        self_interaction: In pairs, whether each node also plays itself once.
        nu: The mutation probability, from which the game makes its mutation matrix.
        beta: The strength of selection. "linear" and "best" have none.
        weight: The attribute of a NetworkX graph's edges, or the column of an edge list, that
            holds the weights. A matrix's entries always are. "none" ignores a file's weights, and
            "contacts" counts how often an edge list has each pair.
        mutation: The mutation matrix itself, one row a parent, in place of `nu`.

    Example:
        >>> import networkx as nx
        >>> import replijax as rx
        >>> dilemma = rx.games.Matrix([[3, 0], [5, 1]], strategies=["C", "D"])
        >>> network = rx.Network(dilemma, nx.path_graph(4), rule="best", nu=0)
        >>> rx.simulate(network, 1, start=["C", "D", "C", "C"]).final_state.values.tolist()
        [1, 1, 1, 0]
    """

    game: Game
    graph: GraphLike = dataclasses.field(
        metadata={
            "kind": "graph",
            "doc": f"a file (edge list, GraphML, GML, ...), or {sources.USAGE}",
        }
    )
    rule: RuleLike = options.update_rule()
    schedule: str = options.update_schedule()
    interaction: str | None = options.interaction_kind()
    accounting: str = options.payoff_accounting()
    self_interaction: bool = options.playing_oneself()
    nu: float = mutation_rate()
    beta: float = selection_strength()
    weight: str | None = parameter(None, doc="the attribute or column with the edges' weights")
    mutation: Numbers | None = own_mutation()

    def __post_init__(self) -> None:
        object.__setattr__(self, "graph", sources.as_graph(self.graph, self.weight))
        super().__post_init__()

    @property
    def _topology(self) -> Graph:
        """The graph, as it was checked."""
        return cast(Graph, self.graph)

    @property
    def _has_generated_graph(self) -> bool:
        return self._topology.maker is not None

    @property
    def _has_implicit_edges(self) -> bool:
        is_local = not isinstance(self._options.update_rule, GlobalRule)
        return is_local and isinstance(self.graph, CompleteGraph)

    @property
    def _usual_degree(self) -> int:
        graph = self._topology
        if isinstance(graph, PaddedGraph):
            return graph.widths[0] if graph.is_regular else NARROWEST_ROW
        return NARROWEST_ROW if np.ptp(graph.degrees) else int(graph.degrees[0])

    @property
    def _arrangement(self) -> Graph:
        return self._topology

    @property
    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours."""
        return self._topology.degrees

    @property
    def _state_shape(self) -> tuple[int, ...]:
        """The shape of a state: one entry a node."""
        return (self._topology.size,)

    @property
    def _site_dims(self) -> tuple[str, ...]:
        """The name of the state's axis."""
        return ("node",)

    @property
    def _extent(self) -> str:
        return f"a graph of {self._topology.size:,} nodes"

    def _checked_state(self, state: Any) -> np.ndarray:
        """One strategy a node: in the graph's order, or labelled by node."""
        ordered = self._by_node(state)
        return super()._checked_state(state if ordered is None else ordered)

    def _checked_strategies(self, start: Any) -> Any:
        """One strategy a node, frequencies with which each is drawn independently, or regions."""
        ordered = self._by_node(start)
        if ordered is None:
            return super()._checked_strategies(start)
        return self._checked_state(ordered)

    def _by_site(self, values: Any) -> Any:
        if checks.is_instance(values, "xarray", "DataArray") and "node" in values.indexes:
            values = dict(
                zip(values.node.values.tolist(), values.transpose("node", ...).values, strict=True)
            )
        ordered = self._by_node(values)
        return values if ordered is None else ordered

    def _in_order(self, state: Any) -> Numbers:
        ordered = self._by_node(state)
        return state if ordered is None else self._checked_state(ordered)

    def _by_node(self, given: Any) -> list[object] | None:
        """A mapping's, Series's or DataArray's values in the graph's order, if it names nodes."""
        if checks.is_instance(given, "xarray", "DataArray") and "node" in given.indexes:
            given = given.to_series()
        is_series = checks.is_instance(given, "pandas", "Series")
        if not is_series and not isinstance(given, Mapping):
            return None
        names = [name for name, _ in given.items()]
        values = [value for _, value in given.items()]
        nodes = self._topology.labels.tolist()
        positions = node_names.look_up(nodes, names)
        # pandas numbers a plain list from 0, and keeps the keys 0, 1, 2 of a dict in the same way.
        is_numbered = is_series and checks.is_instance(given.index, "pandas", "RangeIndex")
        if is_numbered and len(values) == len(self.strategies) and given.dtype.kind == "f":
            return None  # they are frequencies
        found = [position for position in positions if position is not None]
        if len(found) == len(nodes) and len(set(found)) == len(names):
            return [values[position] for position in found]
        if is_numbered and (not found or names == list(range(len(names)))):
            return None  # it is in the graph's order
        if len(values) <= len(self.strategies) and not found:
            return None  # they are frequencies
        if None in positions:
            problem = f"lacks node {str(nodes[positions.index(None)])!r}"
        else:
            surplus = names[min(set(range(len(names))) - set(found))]
            problem = f"has {surplus!r}, which is repeated or is no node"
        raise InputError(f"the start {problem}; name each node once, or give a plain array")

    def _fingerprint(self, seed: int, replicates: int) -> str:
        """The rule and the graph in words. A random graph is known by its first few."""
        count = min(replicates, SAMPLED_GRAPHS) if self._is_drawn_afresh else 1
        graphs = (repr(self.for_run(seed, it).graph) for it in range(count))
        return " ".join([super()._fingerprint(seed, replicates), *graphs])

    @property
    def _is_drawn_afresh(self) -> bool:
        """Whether the graph is random."""
        return self._topology.is_random

    def for_run(self, seed: int, replicate: int) -> Self:
        """Give the network of one run, whose graph is the same in every cell of a sweep.

        Args:
            seed: That of the sweep, or of `simulate`.
            replicate: The run's number; 0 for `simulate`.

        Returns:
            A network that keeps that run's graph wherever it is used, whatever the seed there. If
            the graph is not random, this one.
        """
        maker = self._topology.maker
        if maker is None or not self._is_drawn_afresh:
            return self
        graph = sources.drawn(maker, seed, replicate, self.weight)
        self._check_groups(graph.degrees)
        return self._unchecked(graph=graph)
