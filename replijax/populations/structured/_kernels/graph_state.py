"""The arrays of a run on any graph, and how a compiled loop keeps their payoffs up to date.

The loops know no game. Each node is the centre of one: that of the group around it, or of a pair
with it. A row of a table says what each strategy earns in that game. `any_graph` fills the table.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax.populations.structured._kernels.compiling import inner


class Model(NamedTuple):
    """All that stays the same through a run. A *slot* is an index into `neighbours`."""

    starts: np.ndarray  # these four are as in a `Graph`
    neighbours: np.ndarray
    weights: np.ndarray  # empty if all are 1
    strengths: np.ndarray
    games: np.ndarray  # how many each node plays
    first_rows: np.ndarray  # for each degree, the table's first row for that group size, or -1
    ranks: np.ndarray  # see `compositions.rank_offsets`
    hubs: np.ndarray  # the nodes whose groups are too large for a whole table, in rising order
    mutation: np.ndarray  # cumulative, as `loop_parts.mutated` takes it
    absorbing: np.ndarray  # for each strategy, whether nothing changes once it holds every node
    in_pairs: bool  # these three are as in a `Scoring`
    plays_own_game: bool
    averaged: bool
    radius: int  # a hub's window of the table covers counts up to this far from its midpoint
    beta: float
    payoff_range: float  # of one game
    absolute_tie: float  # payoffs tie within this, plus `relative_tie` times their sizes
    relative_tie: float


class State(NamedTuple):
    """All that a run changes."""

    sites: np.ndarray  # each node's strategy
    totals: np.ndarray  # the players of each strategy
    counts: np.ndarray  # (centre, strategy): the players in each group
    rows: np.ndarray  # each centre's row of the table
    table: np.ndarray  # (row, strategy): the payoffs in one game
    midpoints: np.ndarray  # (hub, strategy): the counts in the middle of its window of the table
    payoffs: np.ndarray  # each node's; in a sequential step, only where a rule has just put them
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
def _find_row(model: Model, state: State, centre: int, refill: Refill) -> None:
    """Note which row of the table holds the payoffs of the group around `centre`."""
    counts = state.counts
    n = len(state.totals)
    degree = model.starts[centre + 1] - model.starts[centre]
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
        if model.in_pairs:
            state.rows[centre] = sites[centre]
            continue
        for strategy in range(counts.shape[1]):
            counts[centre, strategy] = strategy == sites[centre]
        for slot in range(model.starts[centre], model.starts[centre + 1]):
            counts[centre, sites[model.neighbours[slot]]] += 1
        _find_row(model, state, centre, refill)
    are_finite = True
    for node in range(len(sites)):
        state.payoffs[node] = payoff_of(model, state, node)
        are_finite &= math.isfinite(state.payoffs[node])
    return are_finite


@inner
def payoff_of(model: Model, state: State, node: int) -> float:
    """What a node earns in all its games, added up afresh from the table."""
    own = state.sites[node]
    total = state.table[state.rows[node], own] if model.plays_own_game else 0.0
    for slot in range(model.starts[node], model.starts[node + 1]):
        earned = state.table[state.rows[model.neighbours[slot]], own]
        total += earned * weight(model, slot) if model.in_pairs else earned
    return total / model.games[node] if model.averaged else total


@inner
def switch(model: Model, state: State, node: int, new: int, refill: Refill) -> None:
    """Give a node a new strategy, and bring the games that it is in up to date."""
    old = state.sites[node]
    state.sites[node] = new
    state.totals[old] -= 1
    state.totals[new] += 1
    if model.in_pairs:
        state.rows[node] = new
        return
    # The slot before the first stands for the node itself.
    for slot in range(model.starts[node] - 1, model.starts[node + 1]):
        centre = model.neighbours[slot] if slot >= model.starts[node] else node
        state.counts[centre, old] -= 1
        state.counts[centre, new] += 1
        _find_row(model, state, centre, refill)


@inner
def is_final(model: Model, state: State, strategy: int) -> bool:
    """Whether this strategy holds every node, and will do so for ever."""
    return state.totals[strategy] == len(state.sites) and model.absorbing[strategy]
