"""A step on any graph in pure JAX. This is the definition, and what an accelerator runs."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax.games.base import Game
from replijax.populations._individuals import FAILED
from replijax.populations.structured._payoffs import Scoring, scales
from replijax.populations.structured._rows import Edges, Row, Rows
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import PaddedGraph
from replijax.populations.structured.rules.base import GlobalRule, GlobalView, Rule, View


@dataclasses.dataclass
class Updates:
    """One model's parameters, in the dtype of its payoffs. A state is one strategy a node."""

    game: Game
    beta: Array
    mutation: Array
    graph: Graph | PaddedGraph
    scoring: Scoring
    rule: Rule
    own_payoffs: Callable[[Array], Array] | None  # a subclass's, in place of `earnings`

    def __post_init__(self) -> None:
        """Make the constants here, so that they are made once, outside any loop that reads them."""
        graph = self.graph
        dtype = self.beta.dtype
        games = self.scoring.games(graph)
        edges = Edges.of(graph, dtype)
        # The barrier keeps XLA from working through a large graph as it compiles.
        edges, self._games = lax.optimization_barrier((edges, games.astype(dtype)))
        self._rows = Rows(graph, edges)
        if isinstance(graph, PaddedGraph) and not self.scoring.in_pairs:
            self._scales = scales(self.game, graph.group_sizes, dtype, is_padded=True)
        else:
            self._scales = scales(self.game, self.scoring.group_sizes(graph.degrees), dtype)

    def earnings(self, sites: Array) -> Array:
        """What each node earns."""
        return self._rows.at_all(functools.partial(self._payoff, sites, self._table(sites)))

    def chances(self, sites: Array) -> Array:
        """Entry (i, s): the chance that node i copies strategy s in its update; or NaN.

        For a `GlobalRule`, it is the chance that one update is of node i, and gives it s.
        """
        payoffs = (self.own_payoffs or self.earnings)(sites)
        if not isinstance(self.rule, GlobalRule):
            return self._rows.at_all(
                lambda row: self._choice(sites, row, payoffs[row.node], payoffs[row.neighbours])
            )
        view = GlobalView(
            sites, payoffs, self.graph.strengths, self.beta, len(self.mutation), self._rows.at_all
        )
        return self.rule.replacements(view)

    def synchronous(self, key: Array, sites: Array) -> Array:
        """Every node updates at once."""
        keys = jax.random.split(key, self.graph.size)
        after = jax.vmap(self._child)(keys, self.chances(sites))
        return _whole_or_failed(sites, after)

    def sequential(self, key: Array, sites: Array) -> Array:
        """As many updates as there are nodes, each on the payoffs of that moment."""

        def update(carry: tuple[Array, Array, Array], key: Array) -> tuple[tuple, None]:
            sites, table, is_valid = carry
            for_node, for_child = jax.random.split(key)
            row, odds = self._next_update(for_node, sites, table)
            child = self._child(for_child, odds)
            centres = jnp.append(row.neighbours, row.node)  # of the games that the node is in
            sites = sites.at[row.node].set(jnp.maximum(child, 0).astype(sites.dtype))
            renewed = self._rows.at(centres, functools.partial(self._game_payoffs, sites))
            return (sites, table.at[centres].set(renewed), is_valid & (child != FAILED)), None

        first = (sites, self._table(sites), jnp.array(True))
        (after, _, is_valid), _ = lax.scan(update, first, jax.random.split(key, self.graph.size))
        return _whole_or_failed(sites, jnp.where(is_valid, after, FAILED))

    def _next_update(self, key: Array, sites: Array, table: Array) -> tuple[Row, Array]:
        """The node that updates next, and the odds of each strategy that it may take."""
        if isinstance(self.rule, GlobalRule):
            chances = self.chances(sites)
            node = jax.random.categorical(key, jnp.log(chances.sum(axis=1)), mode="high")
            return self._rows.of(node), chances[node]
        row = self._rows.of(jax.random.randint(key, (), 0, self.graph.size, jnp.int32))
        seen = jnp.append(row.neighbours, row.node)
        if self.own_payoffs is None:
            payoffs = self._rows.at(seen, functools.partial(self._payoff, sites, table))
        else:
            payoffs = self.own_payoffs(sites)[seen]
        return row, self._choice(sites, row, payoffs[-1], payoffs[:-1])

    def _game_payoffs(self, sites: Array, row: Row) -> Array:
        """What each strategy earns in the game that is centred on one node."""
        neighbours = jnp.where(row.weights > 0, sites[row.neighbours], -1)
        return self.scoring.game_payoffs(self.game, sites[row.node], neighbours, self.beta.dtype)

    def _table(self, sites: Array) -> Array:
        """Entry (i, s): what strategy s earns in the game that is centred on node i."""
        return self._rows.at_all(functools.partial(self._game_payoffs, sites))

    def _payoff(self, sites: Array, table: Array, row: Row) -> Array:
        own = sites[row.node]
        weights = row.weights if self.scoring.in_pairs else row.weights > 0
        total = (weights * table[row.neighbours, own]).sum()
        if self.scoring.plays_own_game:
            total += table[row.node, own]
        return total / self._games[row.node] if self.scoring.averaged else total

    def _choice(self, sites: Array, row: Row, payoff: Array, payoffs: Array) -> Array:
        """The chance of each strategy being copied by one node, or NaN."""
        payoff_range, rounding = self._scales
        # For each neighbour, how many games are added up by the busier of the two nodes.
        games = jnp.maximum(self._games[row.node], self._games[row.neighbours])
        if self.scoring.averaged:
            games = jnp.ones_like(games)
        strategy = sites[row.node].astype(jnp.int32)
        view = View(
            strategy=strategy,
            payoff=payoff,
            strategies=sites[row.neighbours].astype(jnp.int32),
            payoffs=payoffs,
            weights=row.weights,
            beta=self.beta,
            own=jax.nn.one_hot(strategy, len(self.mutation), dtype=payoff.dtype),
            spans=payoff_range * games,
            rounding=rounding * games.max(),
        )
        odds = self.rule.odds(view)
        is_valid = jnp.isfinite(payoff) & jnp.isfinite(payoffs).all() & (odds >= 0).all()
        return jnp.where(is_valid, odds / odds.sum(), jnp.nan)

    def _child(self, key: Array, odds: Array) -> Array:
        """A strategy drawn by `odds`, after mutation; or FAILED."""
        for_parent, for_mutation, for_mutant = jax.random.split(key, 3)
        parent = jax.random.categorical(for_parent, jnp.log(odds), mode="high")
        changes = jnp.where(jnp.arange(len(odds)) == parent, 0, self.mutation[parent])
        # The high mode honours a rate that is below the resolution of one uniform number.
        mutates = jax.random.bernoulli(for_mutation, changes.sum(), mode="high")
        child = jnp.where(mutates, jax.random.categorical(for_mutant, jnp.log(changes)), parent)
        return jnp.where(jnp.isfinite(odds).all(), child, FAILED)


def _whole_or_failed(before: Array, after: Array) -> Array:
    """The new state; or FAILED at every node, if any has failed in this step or before."""
    failed = (before == FAILED).any() | (after == FAILED).any()
    return jnp.where(failed, FAILED, after).astype(before.dtype)
