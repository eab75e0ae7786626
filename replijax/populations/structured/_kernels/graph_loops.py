"""The steps on a graph as plain loops, which Numba compiles for the CPU and caches on disk.

Sequential updates do not vectorise, so here XLA is far slower than a loop. These know no game:
they read each host's offers from a table, which `graph_runs` fills.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax.populations.structured._kernels.compiling import compiled, inner
from replijax.populations.structured._kernels.loop_parts import mutated, uniform

PROPORTIONAL, DEATH_BIRTH, FERMI, LINEAR, BEST, BIRTH_DEATH = range(6)
TIE = 8 * 2.0**-52  # as in `rules`, which is not among the `compiling.SOURCES`


class Model(NamedTuple):
    """All that stays the same through a run."""

    starts: np.ndarray
    neighbours: np.ndarray
    weights: np.ndarray  # empty if all are 1
    strengths: np.ndarray
    games: np.ndarray  # how many each node plays
    first_rows: np.ndarray  # for each degree, the table's first row for that group size, or -1
    ranks: np.ndarray  # see `compositions.rank_offsets`
    hubs: np.ndarray  # the nodes whose groups are too large for a whole table, in rising order
    leaving: np.ndarray  # entry (i, j): the chance that a child of i mutates to a j or before
    rule: int
    is_sequential: bool
    in_pairs: bool
    plays_at_home: bool
    averaged: bool
    reach: int  # how far a hub's counts may stray from the centre of its part of the table
    beta: float
    span: float
    rounding: float


class State(NamedTuple):
    """All that a run changes."""

    sites: np.ndarray
    totals: np.ndarray  # the players of each strategy
    counts: np.ndarray  # (host, strategy), in groups
    rows: np.ndarray  # each host's row of the table
    table: np.ndarray  # (row, strategy): the offers
    centres: np.ndarray  # (hub, strategy): the counts about which its part of the table lies
    payoffs: np.ndarray  # each node's; only where a rule has just put them there
    children: np.ndarray
    tree: np.ndarray  # for birth-death
    stop: np.ndarray  # one byte; once it is set the loops give up, and leave the state unusable


Refill = Callable[[int], None]
"""Fills a hub's part of the table about its present counts. It is a call back into Python."""


@inner
def _weight(model: Model, slot: int) -> float:
    return model.weights[slot] if len(model.weights) else 1.0


@inner
def _find_row(model: Model, state: State, host: int, refill: Refill) -> None:
    """Note where the offers of the group around `host` stand."""
    counts, n = state.counts, len(state.totals)
    row = int(model.first_rows[model.starts[host + 1] - model.starts[host]])
    if row >= 0:
        later = 0
        for j in range(n - 1):
            later += counts[host, n - 1 - j]
            row += model.ranks[j, later]
    else:
        hub, side = int(np.searchsorted(model.hubs, host)), 2 * model.reach + 1
        for j in range(n - 1):
            if abs(counts[host, j] - state.centres[hub, j]) > model.reach:
                refill(hub)
        row = hub  # the hubs' parts come first
        for j in range(n - 1):
            row = row * side + counts[host, j] - state.centres[hub, j] + model.reach
    state.rows[host] = row


@inner
def _recount(model: Model, state: State, refill: Refill) -> bool:
    """Work everything out from the sites. False if a payoff is not finite."""
    sites, counts = state.sites, state.counts
    state.totals[:] = 0
    for host in range(len(sites)):
        if state.stop[0]:
            return False
        state.totals[sites[host]] += 1
        if model.in_pairs:
            state.rows[host] = sites[host]
            continue
        for strategy in range(counts.shape[1]):
            counts[host, strategy] = strategy == sites[host]
        for slot in range(model.starts[host], model.starts[host + 1]):
            counts[host, sites[model.neighbours[slot]]] += 1
        _find_row(model, state, host, refill)
    sound = True
    for node in range(len(sites)):
        state.payoffs[node] = _payoff(model, state, node)
        sound &= math.isfinite(state.payoffs[node])
    return sound


@inner
def _payoff(model: Model, state: State, node: int) -> float:
    own = state.sites[node]
    total = state.table[state.rows[node], own] if model.plays_at_home else 0.0
    for slot in range(model.starts[node], model.starts[node + 1]):
        offer = state.table[state.rows[model.neighbours[slot]], own]
        total += offer * _weight(model, slot) if model.in_pairs else offer
    return total / model.games[node] if model.averaged else total


@inner
def _switch(model: Model, state: State, node: int, new: int, refill: Refill) -> None:
    old, state.sites[node] = state.sites[node], new
    state.totals[old] -= 1
    state.totals[new] += 1
    if model.in_pairs:
        state.rows[node] = new
        return
    for slot in range(model.starts[node] - 1, model.starts[node + 1]):
        host = model.neighbours[slot] if slot >= model.starts[node] else node
        state.counts[host, old] -= 1
        state.counts[host, new] += 1
        _find_row(model, state, host, refill)


@inner
def _neighbour(model: Model, node: int, share: float) -> int:
    """A neighbour drawn by weight."""
    slot, last = model.starts[node], model.starts[node + 1] - 1
    if not len(model.weights):
        return model.neighbours[slot + int(share * (last + 1 - slot))]
    dart = share * model.strengths[node]
    while slot < last and dart >= model.weights[slot]:
        dart -= model.weights[slot]
        slot += 1
    return model.neighbours[slot]


@inner
def _is_ahead(model: Model, payoff: float, other: float) -> bool:
    return payoff - other > model.rounding + TIE * (abs(payoff) + abs(other))


@inner
def _copied(model: Model, state: State, node: int, first: float, second: float, stale: bool) -> int:
    """The strategy that a node copies, or -1 if a payoff is not finite.

    It takes two uniform numbers. If the state's payoffs are `stale`, it renews those that it needs.
    """
    sites, payoffs, own = state.sites, state.payoffs, state.sites[node]
    if model.rule in (FERMI, LINEAR):
        other = _neighbour(model, node, first)
        if sites[other] == own:
            return own
        if stale:
            payoffs[node], payoffs[other] = (
                _payoff(model, state, node),
                _payoff(model, state, other),
            )
        lead = payoffs[other] - payoffs[node]
        if model.rule == FERMI:
            copies = second * (1 + math.exp(-model.beta * lead)) < 1
        else:
            most = 1.0 if model.averaged else max(model.games[node], model.games[other])
            copies = _is_ahead(model, payoffs[other], payoffs[node])
            copies &= second * model.span * most < lead
        return -1 if not math.isfinite(lead) else sites[other] if copies else own

    slots, alike = range(model.starts[node], model.starts[node + 1]), True
    for slot in slots:
        alike &= sites[model.neighbours[slot]] == own
    if alike:
        return own
    if stale:
        payoffs[node] = _payoff(model, state, node)
    top, check = -math.inf, payoffs[node]
    for slot in slots:
        other = model.neighbours[slot]
        if stale:
            payoffs[other] = _payoff(model, state, other)
        top, check = max(top, payoffs[other]), check + payoffs[other]
    if not math.isfinite(check):
        return -1
    if model.rule == BEST and not _is_ahead(model, top, payoffs[node]):
        return own
    chosen, total = own, 0.0
    if model.rule == PROPORTIONAL:
        top = max(top, payoffs[node])
        total = math.exp(model.beta * (payoffs[node] - top))
    # In one pass, each takes over with its share of the odds so far, and leaves a fresh uniform.
    for slot in slots:
        other = model.neighbours[slot]
        if model.rule == BEST:
            odds = 1.0 - _is_ahead(model, top, payoffs[other])
        else:
            odds = _weight(model, slot) * math.exp(model.beta * (payoffs[other] - top))
        if odds > 0:
            dart = first * (total + odds)
            if dart < odds:
                chosen, first = sites[other], dart / odds
            else:
                first = min((dart - odds) / total, 1 - 2.0**-53)
            total += odds
    return chosen


@inner
def _is_final(model: Model, state: State, strategy: int) -> bool:
    """Whether this strategy holds every node, and never mutates."""
    return state.totals[strategy] == len(state.sites) and model.leaving[strategy, -1] == 0


# Each of the steps below gives how many updates it took: fewer than there are nodes if the run
# became final, and -1 if a payoff was not finite or it was told to stop. They need a state that
# `_recount` has prepared.


@inner
def synchronous(model: Model, state: State, seed: np.uint64, refill: Refill) -> int:
    """Every node updates at once."""
    for node in range(len(state.sites)):
        if state.stop[0]:
            return -1
        first, second = uniform(seed, node, 1), uniform(seed, node, 2)
        parent = _copied(model, state, node, first, second, False)
        state.children[node] = mutated(model.leaving, parent, seed, node)
    for node in range(len(state.sites)):
        state.sites[node] = state.children[node]
    return len(state.sites) if _recount(model, state, refill) else -1


@inner
def sequential(model: Model, state: State, seed: np.uint64, refill: Refill) -> int:
    """As many updates as there are nodes, each of a node drawn at random."""
    size = len(state.sites)
    for update in range(size):
        node = int(uniform(seed, update, 0) * size)
        first, second = uniform(seed, update, 1), uniform(seed, update, 2)
        child = mutated(
            model.leaving, _copied(model, state, node, first, second, True), seed, update
        )
        if child < 0 or state.stop[0]:
            return -1
        if child != state.sites[node]:
            _switch(model, state, node, child, refill)
            if _is_final(model, state, child):
                return update + 1
    return size


@inner
def _join(model: Model, tree: np.ndarray, branch: int) -> None:
    """A branch holds its best payoff, and its fitness relative to that, so none overflows."""
    left, right = 2 * branch, 2 * branch + 1
    if tree[left, 0] < tree[right, 0]:
        left, right = right, left
    tree[branch, 0] = tree[left, 0]
    gap = tree[right, 0] - tree[left, 0]
    tree[branch, 1] = tree[left, 1] + tree[right, 1] * math.exp(model.beta * gap)


@inner
def _renew_fitness(model: Model, state: State, host: int) -> None:
    """Bring the tree up to date for a host and its neighbours."""
    for slot in range(model.starts[host] - 1, model.starts[host + 1]):
        node = model.neighbours[slot] if slot >= model.starts[host] else host
        branch, payoff = len(state.sites) + node, _payoff(model, state, node)
        if state.tree[branch, 0] != payoff:
            state.tree[branch, 0] = payoff if math.isfinite(payoff) else math.nan
            while branch := branch // 2:
                _join(model, state.tree, branch)


@inner
def birth_death(model: Model, state: State, seed: np.uint64, refill: Refill) -> int:
    """As many births as there are nodes. A parent is found by going down a tree of sums."""
    size, tree = len(state.sites), state.tree
    for node in range(size):
        tree[size + node, 0], tree[size + node, 1] = _payoff(model, state, node), 1.0
    for branch in range(size - 1, 0, -1):
        _join(model, tree, branch)
    for update in range(size):
        if state.stop[0] or not math.isfinite(tree[1, 1]):
            return -1
        branch, dart = 1, uniform(seed, update, 0) * tree[1, 1]
        while branch < size:
            branch *= 2
            left = tree[branch, 1] * math.exp(model.beta * (tree[branch, 0] - tree[1, 0]))
            if dart >= left:
                branch, dart = branch + 1, dart - left
        node = _neighbour(model, branch - size, uniform(seed, update, 1))
        child = mutated(model.leaving, state.sites[branch - size], seed, update)
        if child != state.sites[node]:
            _switch(model, state, node, child, refill)
            if _is_final(model, state, child):
                return update + 1
            _renew_fitness(model, state, node)
            for slot in range(model.starts[node], model.starts[node + 1] * (not model.in_pairs)):
                if state.stop[0]:  # on a dense graph, one birth may take seconds
                    return -1
                _renew_fitness(model, state, model.neighbours[slot])
    return size


@compiled
def advance(
    model: Model,
    state: State,
    is_new: bool,
    seeds: np.ndarray,
    records: np.ndarray,
    sums: np.ndarray,
    refill: Refill,
) -> float:
    """Take a step for each seed.

    If the state `is_new`, all else in it is first worked out from its sites.
    After step t the frequencies are added to `sums[records[t]]`, unless that index is -1. Gives the
    steps until the run was final, with a fraction for the last; or -1 if a payoff was not finite.
    """
    size, elapsed = len(state.sites), 0.0
    if is_new and not _recount(model, state, refill):
        return -1.0
    for time in range(len(seeds)):
        if not _is_final(model, state, state.sites[0]):
            if not model.is_sequential:
                updates = synchronous(model, state, seeds[time], refill)
            elif model.rule == BIRTH_DEATH:
                updates = birth_death(model, state, seeds[time], refill)
            else:
                updates = sequential(model, state, seeds[time], refill)
            if updates < 0:
                return -1.0
            elapsed += updates / size
        for strategy in range(len(state.totals) * (records[time] >= 0)):
            sums[records[time], strategy] += state.totals[strategy] / size
    return elapsed
