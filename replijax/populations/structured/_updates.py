"""A step on any graph in pure JAX. This is the definition, and what an accelerator runs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import user_code
from replijax._core.errors import InputError
from replijax.games.base import Game
from replijax.populations._individuals import FAILED
from replijax.populations.structured._payoffs import Scoring, scales
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph
from replijax.populations.structured.rules.base import BIRTH_DEATH, LOCAL_RULES, Rule, View

PASSES = 8  # a padded graph is read in about this many pieces, so that a class wastes little


class Row(NamedTuple):
    """A node with its neighbours, padded with repeats of the last at a weight of 0."""

    node: Array
    near: Array
    weights: Array


@dataclasses.dataclass
class Updates:
    """One model's parameters, in the dtype of its payoffs. A state is one strategy a node."""

    game: Game
    beta: Array
    mutation: Array
    graph: Graph | PaddedGraph
    scoring: Scoring
    rule: str | Rule
    own_payoffs: Callable[[Array], Array] | None  # a subclass's, in place of `earnings`

    def __post_init__(self) -> None:
        """Made here, these are made once, and outside any loop that reads them."""
        graph, dtype = self.graph, self.beta.dtype
        if isinstance(graph, PaddedGraph):
            neighbours = graph.padded_neighbours
            weights = graph.padded_weights
            self._widest = graph.widths[-1]
        else:
            neighbours = graph.neighbours
            weights = graph.weights
            self._widest = int(graph.degrees.max())
        self._is_weighted = weights is not None
        weights = np.ones(1) if weights is None else weights
        games = self.scoring.games(graph)
        edges = (graph.starts, neighbours, weights.astype(dtype))
        # The barrier keeps XLA from working through a large graph as it compiles.
        self._edges, self._games = lax.optimization_barrier((edges, games.astype(dtype)))
        if isinstance(graph, PaddedGraph) and not self.scoring.in_pairs:
            self._scales = scales(self.game, graph.group_sizes, dtype, is_padded=True)
        else:
            self._scales = scales(self.game, self.scoring.group_sizes(graph.degrees), dtype)

    def earnings(self, sites: Array) -> Array:
        """What each node earns."""
        return self._at_all(functools.partial(self._payoff, sites, self._offers(sites)))

    def chances(self, sites: Array) -> Array:
        """Entry (i, s): the chance that node i copies strategy s in its update; or NaN.

        In birth-death, it is the chance that one update puts a child who plays s on node i.
        """
        payoffs = (self.own_payoffs or self.earnings)(sites)
        if self.rule != BIRTH_DEATH:
            return self._at_all(
                lambda row: self._choice(sites, row, payoffs[row.node], payoffs[row.near])
            )
        parents = jax.nn.softmax(self.beta * (payoffs - payoffs.max()))
        parents /= self.graph.strengths.astype(parents.dtype)

        def arrivals(row: Row) -> Array:
            plays = jax.nn.one_hot(sites[row.near], len(self.mutation), dtype=parents.dtype)
            return (plays * (row.weights * parents[row.near])[:, None]).sum(axis=0)

        return jnp.where(jnp.isfinite(payoffs).all(), self._at_all(arrivals), jnp.nan)

    def synchronous(self, key: Array, sites: Array) -> Array:
        """Every node updates at once."""
        keys = jax.random.split(key, self.graph.size)
        after = jax.vmap(self._child)(keys, self.chances(sites))
        return _whole_or_failed(sites, after)

    def sequential(self, key: Array, sites: Array) -> Array:
        """As many updates as there are nodes, each on the payoffs of that moment."""
        size = self.graph.size
        widest = self._widest
        # With a hub, the neighbours of one node's padded neighbours outnumber all the edges.
        is_local = widest**2 < len(self._edges[1])

        def at(nodes: Array, function: Callable[[Row], Array]) -> Array:
            if is_local:
                return jax.vmap(lambda node: function(self._row(node, widest)))(nodes)
            return self._at_all(function)[nodes]

        def update(carry: tuple[Array, Array, Array], key: Array) -> tuple[tuple, None]:
            (sites, offers, sound), (for_node, for_child) = carry, jax.random.split(key)
            if self.rule == BIRTH_DEATH:
                chances = self.chances(sites)
                node = jax.random.categorical(for_node, jnp.log(chances.sum(axis=1)), mode="high")
                row, odds = self._row(node, widest), chances[node]
            else:
                row = self._row(jax.random.randint(for_node, (), 0, size, jnp.int32), widest)
                seen = jnp.append(row.near, row.node)
                if self.own_payoffs is None:
                    payoffs = at(seen, functools.partial(self._payoff, sites, offers))
                else:
                    payoffs = self.own_payoffs(sites)[seen]
                odds = self._choice(sites, row, payoffs[-1], payoffs[:-1])
            child, hosts = self._child(for_child, odds), jnp.append(row.near, row.node)
            sites = sites.at[row.node].set(jnp.maximum(child, 0).astype(sites.dtype))
            offers = offers.at[hosts].set(at(hosts, functools.partial(self._offer, sites)))
            return (sites, offers, sound & (child != FAILED)), None

        first = (sites, self._offers(sites), jnp.array(True))
        after, _, sound = lax.scan(update, first, jax.random.split(key, size))[0]
        return _whole_or_failed(sites, jnp.where(sound, after, FAILED))

    def _row(self, node: Array, width: int) -> Row:
        starts, neighbours, weights = self._edges
        slots, end = starts[node] + jnp.arange(width, dtype=jnp.int32), starts[node + 1]
        within = jnp.minimum(slots, end - 1)
        weights = weights[within] if self._is_weighted else weights[0]
        return Row(node.astype(jnp.int32), neighbours[within], jnp.where(slots < end, weights, 0))

    def _at_all(self, function: Callable[[Row], Array]) -> Array:
        """`function` at every node. Those of like degree go together, to keep padding small."""
        if isinstance(self.graph, PaddedGraph):
            return self._at_all_of_padded(self.graph, function)
        degrees = self.graph.degrees
        classes = np.ceil(np.log2(np.maximum(degrees, 4)))
        members = [np.flatnonzero(classes == it).astype(np.int32) for it in np.unique(classes)]

        def at_members(nodes: np.ndarray) -> Array:
            width = int(degrees[nodes].max())
            return jax.vmap(lambda node: function(self._row(node, width)))(jnp.asarray(nodes))

        parts = [at_members(nodes) for nodes in members]
        if len(parts) == 1:
            return parts[0]
        return jnp.concatenate(parts)[np.argsort(np.concatenate(members)).astype(np.int32)]

    def _at_all_of_padded(self, graph: PaddedGraph, function: Callable[[Row], Array]) -> Array:
        """The size of a class is unknown while tracing, so a loop takes a few nodes at a time."""

        def at(nodes: Array, width: int) -> Array:
            return jax.vmap(lambda node: function(self._row(node, width)))(nodes)

        everyone = jnp.arange(graph.size, dtype=jnp.int32)
        if len(graph.widths) == 1:
            return at(everyone, graph.widths[0])

        def fill_class(values: Array, width: int, first: Array, end: Array) -> Array:
            rows = max(min(len(graph.padded_neighbours) // (PASSES * width), graph.size), 1)

            def fill_piece(piece: Array, values: Array) -> Array:
                places = first + piece * rows + jnp.arange(rows, dtype=jnp.int32)
                nodes = graph.by_degree[jnp.minimum(places, end - 1)]
                return values.at[nodes].set(at(nodes, width))

            pieces = (end - first + rows - 1) // rows
            return lax.fori_loop(np.int32(0), pieces, fill_piece, values)

        values = jnp.zeros_like(jax.eval_shape(lambda: at(everyone, graph.widths[0])))
        for number, width in enumerate(graph.widths):
            values = fill_class(values, width, *graph.class_bounds[number : number + 2])
        return values

    def _offer(self, sites: Array, row: Row) -> Array:
        near = jnp.where(row.weights > 0, sites[row.near], -1)
        return self.scoring.offers(self.game, sites[row.node], near, self.beta.dtype)

    def _offers(self, sites: Array) -> Array:
        return self._at_all(functools.partial(self._offer, sites))

    def _payoff(self, sites: Array, offers: Array, row: Row) -> Array:
        own, scoring = sites[row.node], self.scoring
        shares = row.weights if scoring.in_pairs else row.weights > 0
        total = (shares * offers[row.near, own]).sum()
        if scoring.plays_at_home:
            total += offers[row.node, own]
        return total / self._games[row.node] if scoring.averaged else total

    def _choice(self, sites: Array, row: Row, payoff: Array, payoffs: Array) -> Array:
        """The chance of each strategy being copied by one node, or NaN."""
        (span, rounding), games = self._scales, self._games
        most = jnp.maximum(games[row.node], games[row.near])
        most = jnp.ones_like(most) if self.scoring.averaged else most
        strategy, dtype = sites[row.node].astype(jnp.int32), payoff.dtype
        view = View(
            strategy,
            payoff,
            sites[row.near].astype(jnp.int32),
            payoffs,
            row.weights,
            self.beta,
            jax.nn.one_hot(strategy, len(self.mutation), dtype=dtype),
            span * most,
            rounding * most.max(),
        )
        odds = apply_rule(self.rule, view)
        sound = jnp.isfinite(payoff) & jnp.isfinite(payoffs).all() & (odds >= 0).all()
        return jnp.where(sound, odds / odds.sum(), jnp.nan)

    def _child(self, key: Array, odds: Array) -> Array:
        """A strategy drawn by `odds`, after mutation; or FAILED."""
        for_parent, for_luck, for_mutant = jax.random.split(key, 3)
        parent = jax.random.categorical(for_parent, jnp.log(odds), mode="high")
        changes = jnp.where(jnp.arange(len(odds)) == parent, 0, self.mutation[parent])
        # The high mode honours a rate that is below the resolution of one uniform number.
        mutates = jax.random.bernoulli(for_luck, changes.sum(), mode="high")
        child = jnp.where(mutates, jax.random.categorical(for_mutant, jnp.log(changes)), parent)
        return jnp.where(jnp.isfinite(odds).all(), child, FAILED)


def apply_rule(rule: str | Rule, view: View) -> Array:
    """The odds that a rule gives, which must be one number a strategy."""
    if isinstance(rule, str):
        return LOCAL_RULES[rule](view)
    name = getattr(rule, "__name__", "__call__")
    with user_code.explained(rule, name, f"the rule {name}"):
        odds = rule(view)
        odds = None if odds is None else jnp.asarray(odds, view.own.dtype)
    if odds is None or odds.shape != view.own.shape:
        raise InputError(
            f"the rule {name} must return the odds of each strategy, so shape {view.own.shape}; it "
            f"returned {'nothing' if odds is None else f'shape {odds.shape}'}. For one sure "
            "strategy, use jax.nn.one_hot"
        )
    return odds


def _whole_or_failed(before: Array, after: Array) -> Array:
    failed = (before == FAILED).any() | (after == FAILED).any()
    return jnp.where(failed, FAILED, after).astype(before.dtype)
