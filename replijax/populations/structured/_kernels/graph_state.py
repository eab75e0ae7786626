"""The arrays of a run on any graph, and how a compiled loop keeps their payoffs up to date.

The loops know no game. Each node is the centre of one: that of the group around it, or of a pair
with it. A row of a table says what each strategy earns in that game. `any_graph` fills the table.

A payoff is a sum over such rows, which would be slow to add up for a hub. So in pairs each node
keeps count of its neighbours' strategies, where that is enough. Otherwise a hub keeps a part of its
sum, as `graphs/ranked.py` explains.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from replijax.populations._compiling import inner

BATCH = 128  # the updates that `graph_loops.pairwise` draws together
NODE, OTHER, UPDATE = range(3)  # the rows of `State.batch`


class Model(NamedTuple):
    """All that stays the same through a run. A *slot* is an index into `neighbours`."""

    starts: np.ndarray  # these four are as in a `Graph`
    neighbours: np.ndarray
    weights: np.ndarray  # empty if all are 1
    strengths: np.ndarray
    ranked: np.ndarray  # these four are as in `RankedEdges`, whose `neighbours` are this one
    ranked_weights: np.ndarray
    hubs_end: np.ndarray
    reporters_start: np.ndarray
    games: np.ndarray  # how many each node plays
    first_rows: np.ndarray  # for each degree, the table's first row for that group size, or -1
    ranks: np.ndarray  # see `compositions.rank_offsets`
    hubs: np.ndarray  # the nodes whose groups are too large for a whole table, in rising order
    mutation: np.ndarray  # cumulative, as `loop_parts.mutated` takes it
    absorbing: np.ndarray  # for each strategy, whether nothing changes once it holds every node
    in_pairs: bool  # these three are as in a `Scoring`
    plays_own_game: bool
    averaged: bool
    has_counts: bool  # whether `State.counts` is kept, as it always is in groups
    keeps_payoffs: bool  # whether `switch` renews `State.payoffs`, from the counts of pairs
    has_reports: bool  # whether `State.reported` is kept
    radius: int  # a hub's window of the table covers counts up to this far from its midpoint
    beta: float
    payoff_range: float  # of one game
    absolute_tie: float  # payoffs tie within this, plus `relative_tie` times their sizes
    relative_tie: float


class State(NamedTuple):
    """All that a run changes."""

    sites: np.ndarray  # each node's strategy
    totals: np.ndarray  # the players of each strategy
    counts: np.ndarray  # (centre, strategy): the players among a node and its neighbours
    rows: np.ndarray  # each centre's row of the table
    table: np.ndarray  # (row, strategy): the payoffs in one game
    midpoints: np.ndarray  # (hub, strategy): the counts in the middle of its window of the table
    payoffs: np.ndarray  # each node's; unless they are kept, only where a rule has just put them
    reported: np.ndarray  # (node, 2): a hub's running sum, and its rounding error
    former_row: np.ndarray  # the payoffs that a game had, while its change is reported
    batch: np.ndarray  # of some updates: the node, the neighbour that it looks at, and the number
    is_listed: np.ndarray  # for each node, whether an update of that batch may change it
    children: np.ndarray  # the next `sites`, during a synchronous step
    scratch: np.ndarray  # for a rule's own use
    stop: np.ndarray  # one byte; once it is set the loops give up, and leave the state unusable


Refill = Callable[[int], None]
"""Moves a hub's window of the table to its present counts. It is a call back into Python."""


@inner
def weight(model: Model, slot: int) -> float:
    """The weight of an edge."""
    return model.weights[slot] if len(model.weights) else 1.0


@inner
def find_row(model: Model, state: State, centre: int, refill: Refill) -> None:
    """Note which row of the table holds the payoffs of the group around `centre`."""
    counts = state.counts
    n = len(state.totals)
    degree = model.starts[centre + 1] - np.int64(model.starts[centre])
    row = int(model.first_rows[degree])
    if row >= 0:
        later = 0
        for j in range(n - 1):
            later += counts[centre, n - 1 - j]
            row += model.ranks[j, later]
    else:
        hub = int(np.searchsorted(model.hubs, centre))
        for j in range(n - 1):
            if abs(counts[centre, j] - state.midpoints[hub, j]) > model.radius:
                refill(hub)
        # The hubs' windows come first in the table. Each is a cube with one axis a free count.
        side = 2 * model.radius + 1
        row = hub
        for j in range(n - 1):
            row = row * side + counts[centre, j] - state.midpoints[hub, j] + model.radius
    state.rows[centre] = row


@inner
def recount(model: Model, state: State, refill: Refill) -> bool:
    """Work everything out from the sites. False if a payoff is not finite, or if told to stop."""
    sites = state.sites
    counts = state.counts
    state.totals[:] = 0
    for centre in range(len(sites)):
        if state.stop[0]:
            return False
        state.totals[sites[centre]] += 1
        if model.has_counts:
            for strategy in range(counts.shape[1]):
                counts[centre, strategy] = strategy == sites[centre]
            for slot in range(model.starts[centre], model.starts[centre + 1]):
                counts[centre, sites[model.neighbours[slot]]] += 1
        if model.in_pairs:
            state.rows[centre] = sites[centre]
        else:
            find_row(model, state, centre, refill)
    are_finite = True
    for node in range(len(sites)):
        if model.has_reports:
            _add_up_reports(model, state, node)
        state.payoffs[node] = payoff_of(model, state, node)
        are_finite &= math.isfinite(state.payoffs[node])
    return are_finite


@inner
def payoff_of(model: Model, state: State, node: int) -> float:
    """What a node earns in all its games."""
    own = np.uint8(state.sites[node])
    if model.in_pairs and model.has_counts:
        total = 0.0
        for other in range(state.counts.shape[1]):
            opponents = state.counts[node, other] - (other == own and not model.plays_own_game)
            total += opponents * state.table[other, own]
    else:
        total = state.table[state.rows[node], own] if model.plays_own_game else 0.0
        total = _with_games(
            model, state, own, total, model.starts[node], model.reporters_start[node]
        )
        if model.has_reports:
            total += state.reported[node, 0] + state.reported[node, 1]
    return total / model.games[node] if model.averaged else total


@inner
def _weighted(model: Model, slot: int, payoff: float) -> float:
    """A payoff times the weight of the edge in this slot of the ranked edges, in pairs."""
    return payoff * model.ranked_weights[slot] if len(model.ranked_weights) else payoff


@inner
def _with_games(model: Model, state: State, own: Any, total: float, first: int, end: int) -> float:
    """`total`, plus what `own` earns in the games centred on the neighbours in these slots."""
    for slot in range(first, end):
        total += _weighted(model, slot, state.table[state.rows[model.ranked[slot]], own])
    return total


@inner
def _add_up_reports(model: Model, state: State, node: int) -> None:
    """Work out a node's running sum afresh."""
    own = np.uint8(state.sites[node])
    slots = (model.reporters_start[node], model.starts[node + 1])
    state.reported[node, 0] = _with_games(model, state, own, 0.0, slots[0], slots[1])
    state.reported[node, 1] = 0.0


@inner
def _report(state: State, hub: int, amount: float) -> None:
    """Add to a hub's running sum, and keep the rounding error. This is Knuth's two-sum."""
    before = state.reported[hub, 0]
    total = before + amount
    counted = total - before
    state.reported[hub, 0] = total
    state.reported[hub, 1] += (before - (total - counted)) + (amount - counted)


@inner
def _renew_game(model: Model, state: State, centre: int, refill: Refill) -> None:
    """Find the row of a game whose players have changed, and report the change to its hubs."""
    if model.hubs_end[centre] > model.starts[centre]:
        for strategy in range(len(state.former_row)):
            state.former_row[strategy] = state.table[state.rows[centre], strategy]
    if model.in_pairs:
        state.rows[centre] = state.sites[centre]
    else:
        find_row(model, state, centre, refill)
    for slot in range(model.starts[centre], model.hubs_end[centre]):
        hub = model.ranked[slot]
        theirs = np.uint8(state.sites[hub])
        _report(state, hub, -_weighted(model, slot, state.former_row[theirs]))
        _report(state, hub, _weighted(model, slot, state.table[state.rows[centre], theirs]))


@inner
def switch(model: Model, state: State, node: int, new: int, refill: Refill) -> None:
    """Give a node a new strategy, and bring the games that it is in up to date."""
    old = np.uint8(state.sites[node])
    state.sites[node] = new
    state.totals[old] -= 1
    state.totals[new] += 1
    # The slot after the last stands for the node itself. Without counts, only its game changes.
    end = np.int64(model.starts[node + 1])
    for slot in range(np.int64(model.starts[node]) if model.has_counts else end, end + 1):
        centre: Any = model.neighbours[slot] if slot < end else np.uint32(node)
        if model.has_counts:
            state.counts[centre, old] -= 1
            state.counts[centre, np.uint8(new)] += 1
        if model.keeps_payoffs:
            state.payoffs[centre] = payoff_of(model, state, centre)
        elif not (model.in_pairs and model.has_counts):
            _renew_game(model, state, centre, refill)
    if model.has_reports:
        _add_up_reports(model, state, node)


@inner
def is_final(model: Model, state: State, strategy: int) -> bool:
    """Whether this strategy holds every node, and will do so for ever."""
    return state.totals[strategy] == len(state.sites) and model.absorbing[strategy]
