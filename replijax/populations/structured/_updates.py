"""A step on any graph in pure JAX. This is the definition, and what an accelerator runs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.status import FAILED
from replijax.populations.structured._draws import Draws
from replijax.populations.structured._model import GraphModel, whole_or_failed
from replijax.populations.structured._payoffs import group_counts
from replijax.populations.structured._rows import Edges, Row, Rows
from replijax.populations.structured._views import Nodes
from replijax.populations.structured.rules._checked import has_nan
from replijax.populations.structured.rules.base import GlobalRule, GlobalView, View


class Updates:
    """Both schedules for one model."""

    def __init__(self, model: GraphModel) -> None:
        """Make the constants here, so that they are made once, outside any loop that reads them."""
        dtype = model.beta.dtype
        games = model.scoring.games(model.graph)
        edges = Edges.of(model.graph, dtype)
        # The barrier keeps XLA from working through a large graph as it compiles.
        edges, self._games = lax.optimization_barrier((edges, games.astype(dtype)))
        self.model = model
        self._rule = model.rule
        self._scoring = model.scoring
        self._rows = Rows(model.graph, edges)
        self._viewer = model.viewer(self._games)

    def earnings(self, sites: Array) -> Array:
        """What each node earns."""
        return self._rows.at_all(functools.partial(self._payoff, sites, self._table(sites)))

    def chances(self, sites: Array, memory: dict[str, Array] | None = None) -> Array:
        """Entry (i, s): the chance that node i takes strategy s in its update; or NaN.

        For a `GlobalRule`, it is the chance that one update is of node i, and gives it s.
        """
        nodes = Nodes(sites, memory or {})
        return self._chances(nodes, self._payoffs(nodes))

    def synchronous(self, draws: Draws, nodes: Nodes) -> Nodes:
        """Every node updates at once."""
        each_node = draws.synchronous(len(nodes.sites))
        payoffs = self._payoffs(nodes)
        children = jax.vmap(draws.child)(each_node, self._chances(nodes, payoffs))
        if not nodes.memory:
            return Nodes(whole_or_failed(nodes.sites, children), {})

        def remember(row: Row) -> dict[str, Array]:
            view = self._view(nodes, row, payoffs[row.node], payoffs[row.neighbours])
            return self._rule.remember(view, jnp.maximum(children[row.node], 0))

        memory = self._rows.at_all(remember)
        children = jnp.where(has_nan(memory), FAILED, children)
        return Nodes(whole_or_failed(nodes.sites, children), memory)

    def sequential(self, draws: Draws, nodes: Nodes) -> Nodes:
        """As many updates as there are nodes, each on the payoffs and memories of that moment."""

        def update(carry: tuple[Nodes, Array, Array], item: Any) -> tuple[tuple, None]:
            now, table, is_valid = carry
            row, child, remembered = self._next_update(draws, item, now, table)
            centres = jnp.append(row.neighbours, row.node)  # of the games that the node is in
            sites = now.sites.at[row.node].set(jnp.maximum(child, 0).astype(now.sites.dtype))
            memory = {
                name: now.memory[name].at[row.node].set(it) for name, it in remembered.items()
            }
            renewed = self._rows.at(centres, functools.partial(self._game_payoffs, sites))
            table = table.at[centres].set(renewed)
            return (Nodes(sites, memory), table, is_valid & (child != FAILED)), None

        first = (nodes, self._table(nodes.sites), jnp.array(True))
        (last, _, is_valid), _ = lax.scan(update, first, draws.sequential(len(nodes.sites)))
        sites = whole_or_failed(nodes.sites, jnp.where(is_valid, last.sites, FAILED))
        return Nodes(sites, last.memory)

    def _next_update(
        self, draws: Draws, item: Any, nodes: Nodes, table: Array
    ) -> tuple[Row, Array, dict[str, Array]]:
        """The node that updates next, its new strategy or FAILED, and its new memory."""
        if isinstance(self._rule.rule, GlobalRule):
            for_node, draw = jax.random.split(item)
            chances = self.chances(nodes.sites)
            node = jax.random.categorical(for_node, jnp.log(chances.sum(axis=1)), mode="high")
            return self._rows.of(node), draws.child(draw, chances[node]), {}
        node, draw = draws.split(item, len(nodes.sites))
        row = self._rows.of(node)
        seen = jnp.append(row.neighbours, row.node)
        if self.model.own_payoffs is None:
            payoffs = self._rows.at(seen, functools.partial(self._payoff, nodes.sites, table))
        else:
            payoffs = self.model.own_payoffs(nodes)[seen]
        view = self._view(nodes, row, payoffs[-1], payoffs[:-1])
        child = draws.child(draw, self._choice(view))
        if not nodes.memory:
            return row, child, {}
        memory = self._rule.remember(view, jnp.maximum(child, 0))
        return row, jnp.where(has_nan(memory), FAILED, child), memory

    def _payoffs(self, nodes: Nodes) -> Array:
        own_payoffs = self.model.own_payoffs
        return own_payoffs(nodes) if own_payoffs else self.earnings(nodes.sites)

    def _chances(self, nodes: Nodes, payoffs: Array) -> Array:
        model = self.model
        if isinstance(self._rule.rule, GlobalRule):
            of_graph = (model.graph.strengths, model.beta, len(model.mutation), self._rows.at_all)
            return self._rule.rule.replacements(GlobalView(nodes.sites, payoffs, *of_graph))

        def of_one(row: Row) -> Array:
            return self._choice(self._view(nodes, row, payoffs[row.node], payoffs[row.neighbours]))

        return self._rows.at_all(of_one)

    def _neighbours(self, sites: Array, row: Row) -> Array:
        """The strategies of a node's neighbours, padded with -1."""
        return jnp.where(row.weights > 0, sites[row.neighbours], -1)

    def _game_payoffs(self, sites: Array, row: Row) -> Array:
        """What each strategy earns in the game that is centred on one node."""
        neighbours = self._neighbours(sites, row)
        model = self.model
        return self._scoring.game_payoffs(model.game, sites[row.node], neighbours, model.beta.dtype)

    def _table(self, sites: Array) -> Array:
        """Entry (i, s): what strategy s earns in the game that is centred on node i."""
        return self._rows.at_all(functools.partial(self._game_payoffs, sites))

    def _payoff(self, sites: Array, table: Array, row: Row) -> Array:
        own = sites[row.node]
        weights = row.weights if self._scoring.in_pairs else row.weights > 0
        total = (weights * table[row.neighbours, own]).sum()
        if self._scoring.plays_own_game:
            total += table[row.node, own]
        return total / self._games[row.node] if self._scoring.averaged else total

    def _alternatives(self, sites: Array, row: Row) -> Array:
        """What the node would earn with each strategy."""
        strategies = jnp.arange(len(self.model.mutation), dtype=sites.dtype)

        def counts_around(centre: Row) -> Array:
            return group_counts(strategies, sites[centre.node], self._neighbours(sites, centre))

        if self._scoring.in_pairs:
            players = sites[row.neighbours]
        else:
            players = self._rows.at_all(counts_around)[jnp.append(row.neighbours, row.node)]
        return self._scoring.alternatives(self.model.game, sites[row.node], players, row.weights)

    def _view(self, nodes: Nodes, row: Row, payoff: Array, payoffs: Array) -> View:
        is_read = "alternatives" in self._rule.reads
        alternatives = self._alternatives(nodes.sites, row) if is_read else None
        return self._viewer.view(nodes, row, payoff, payoffs, alternatives)

    def _choice(self, view: View) -> Array:
        """The chance of each strategy being taken by one node, or NaN."""
        odds = self._rule.odds(view)
        is_valid = jnp.isfinite(view.payoff) & jnp.isfinite(view.payoffs).all() & (odds >= 0).all()
        return jnp.where(is_valid, odds / odds.sum(), jnp.nan)
