"""Birth-death updating on a star, at a cost in proportion to its edges.

Most births there replace the hub, which changes every leaf's fitness. But all the leaves of one
strategy earn the same. So this loop has one fitness for each *kind* of node: the leaves of each
strategy, and last the hub.

A parent is found by going down a binary tree over the nodes. The tree has the same shape as that in
`rules/birth_death.py`, so a seed gives the same run in both loops. But here it holds counts of each
kind in place of summed fitnesses, so it need not change when the hub does.
"""

import math

import numpy as np

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels.any_graph import AnyGraph
from replijax.populations.structured._kernels.graph_choices import random_neighbour
from replijax.populations.structured._kernels.graph_loops import GAVE_UP, loop_of
from replijax.populations.structured._kernels.graph_state import (
    Model,
    Refill,
    State,
    find_row,
    is_final,
    recount,
)
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, Loop
from replijax.populations.structured._kernels.loop_parts import (
    FOR_NEIGHBOUR,
    FOR_NODE,
    mutated,
    uniform,
)

# `state.scratch` has one column for each kind. Its first row holds their fitnesses, and the other
# rows are the tree. With N nodes, row N + i has a 1 for the kind of node i. Each row b from 1 to
# N - 1 is the sum of the rows 2b and 2b + 1, so the root counts the whole population.
FITNESS = 0
ROOT = 1


def on_star(given: GameOnGraph) -> Loop | None:
    """This loop for a model on an unweighted star, and None for any other."""
    graph = given.graph
    leaves = np.count_nonzero(graph.degrees == 1)
    is_star = leaves == graph.degrees.max() == graph.size - 1
    if not is_star or graph.weights is not None:
        return None
    kinds = len(given.game.mutation) + 1
    star = AnyGraph(given, loop_of(_step, None), scratch=(2, kinds), is_pairwise=True)
    return Loop(star.state, star.advance)


@inner
def _step(model: Model, state: State, seed: np.uint64, refill: Refill, _: None) -> int:
    """As many births as there are nodes. Until it ends, only the sites and totals are kept up."""
    size = len(state.sites)
    hub = int(0 if model.starts[1] > 1 else model.neighbours[0])
    _count_kinds(state, hub)
    has_changed = True
    births = 0
    while births < size and not is_final(model, state, state.sites[hub]):
        if state.stop[0] or (has_changed and not _renew_fitness(model, state, hub, refill)):
            return GAVE_UP
        parent = _drawn_parent(state, uniform(seed, births, FOR_NODE))
        node = int(random_neighbour(model, parent, uniform(seed, births, FOR_NEIGHBOUR)))
        child = mutated(model.mutation, state.sites[parent], seed, births)
        has_changed = child != state.sites[node]
        if has_changed:
            _switch(state, hub, node, child)
        births += 1
    return births if recount(model, state, refill) else GAVE_UP


@inner
def _count_kinds(state: State, hub: int) -> None:
    """Fill the tree."""
    size = len(state.sites)
    tree = state.scratch
    for node in range(size):
        own_kind = len(state.totals) if node == hub else state.sites[node]
        for kind in range(tree.shape[1]):
            tree[size + node, kind] = kind == own_kind
    for branch in range(size - 1, 0, -1):
        for kind in range(tree.shape[1]):
            tree[branch, kind] = tree[2 * branch, kind] + tree[2 * branch + 1, kind]


@inner
def _switch(state: State, hub: int, node: int, new: int) -> None:
    """Give a node a new strategy. The hub keeps its kind."""
    old = state.sites[node]
    state.sites[node] = new
    state.totals[old] -= 1
    state.totals[new] += 1
    if node == hub:
        return
    branch = len(state.sites) + node
    while branch >= ROOT:
        state.scratch[branch, old] -= 1
        state.scratch[branch, new] += 1
        branch //= 2


@inner
def _renew_fitness(model: Model, state: State, hub: int, refill: Refill) -> bool:
    """Work out each kind's fitness, relative to the highest. False if a payoff is not finite."""
    players = state.scratch[ROOT]
    values = state.scratch[FITNESS]  # each kind's payoff, until its fitness replaces that
    _write_payoffs(model, state, hub, refill, values)
    top = -math.inf
    for kind in range(len(players)):
        if players[kind]:
            if not math.isfinite(values[kind]):
                return False
            top = max(top, values[kind])
    for kind in range(len(players)):
        values[kind] = math.exp(model.beta * (values[kind] - top)) if players[kind] else 0.0
    return True


@inner
def _write_payoffs(
    model: Model, state: State, hub: int, refill: Refill, payoffs: np.ndarray
) -> None:
    """Put into `payoffs` what a node earns, for each kind that is present."""
    n = len(state.totals)
    players = state.scratch[ROOT]
    leaf = int(model.neighbours[model.starts[hub]])
    of_hub = int(state.sites[hub])
    around_hub = of_hub
    if not model.in_pairs:
        for strategy in range(n):
            state.counts[hub, strategy] = state.totals[strategy]
        find_row(model, state, hub, refill)
        around_hub = int(state.rows[hub])
    payoffs[n] = state.table[around_hub, of_hub] if model.plays_own_game else 0.0
    for kind in range(n):
        if players[kind]:
            around_leaf = _game_around(model, state, leaf, kind, of_hub, refill)
            payoffs[n] += players[kind] * state.table[around_leaf, of_hub]
            payoffs[kind] = state.table[around_leaf, kind] if model.plays_own_game else 0.0
            payoffs[kind] += state.table[around_hub, kind]
    if model.averaged:
        for kind in range(n + 1):
            payoffs[kind] /= model.games[hub if kind == n else leaf]


@inner
def _game_around(
    model: Model, state: State, leaf: int, own: int, of_hub: int, refill: Refill
) -> int:
    """The row of `state.table` for the game around a leaf that plays `own`.

    All such leaves have the same row. To find it, the counts of the given `leaf` are overwritten,
    and `recount` restores them when the step ends.
    """
    if model.in_pairs:
        return int(own)
    for strategy in range(len(state.totals)):
        state.counts[leaf, strategy] = int(strategy == own) + int(strategy == of_hub)
    find_row(model, state, leaf, refill)
    return int(state.rows[leaf])


@inner
def _fitness_below(state: State, branch: int) -> float:
    total = 0.0
    for kind in range(state.scratch.shape[1]):
        total += state.scratch[branch, kind] * state.scratch[FITNESS, kind]
    return total


@inner
def _drawn_parent(state: State, share: float) -> int:
    """The node at this share of the total fitness, found by going down the tree."""
    size = len(state.sites)
    branch = ROOT
    draw = share * _fitness_below(state, ROOT)
    while branch < size:
        branch *= 2
        left = _fitness_below(state, branch)
        # Arithmetic is faster here than an `if`, whose outcome the CPU could not predict.
        goes_right = draw >= left
        branch += goes_right
        draw -= left * goes_right
    return branch - size
