"""The field's usual case, tuned: sequential Fermi updates on an unweighted, regular graph.

Each host keeps a code for the composition of the group around it, and a table holds fitness by
code. So a payoff is a few look-ups, and the loop calls no `exp`. Most attempts pair two who
agree, and which ones cannot be foreseen. So they are sifted out first, and no pass has a branch
that the CPU could guess wrong. Indices are unsigned, which spares Numba the code that wraps a
negative one round.
"""

from typing import NamedTuple

import numpy as np

from replijax.populations.structured._kernels.compiling import compiled, inner
from replijax.populations.structured._kernels.loop_parts import Whole, below, mutated, uniform

BATCH = 256  # attempts
MARK = 128  # above every strategy's number
MOST_CODES = 2**16
WIDEST_LOG_FITNESS = 700  # within which no product of fitness underflows


class Model(NamedTuple):
    """All that stays the same through a run.

    Node i's neighbours are `i + moves[kinds[i]]`. A lattice has only a few kinds of node, so this
    stays in the CPU's cache, as a list of all neighbours would not.
    """

    slots: tuple  # one entry a neighbour: a length that is part of the type lets loops unroll
    kinds: np.ndarray
    moves: np.ndarray  # flat
    strides: np.ndarray  # what a player of each strategy adds to a code
    fitness: np.ndarray  # (code, strategy), flat; a node's is the product over the hosts it visits
    leaving: np.ndarray
    in_pairs: bool  # then it visits only itself


class State(NamedTuple):
    """All that a run changes."""

    sites: np.ndarray
    totals: np.ndarray
    codes: np.ndarray
    drawn: np.ndarray  # (4, BATCH): nodes, their neighbours, which attempts matter, and a list
    stop: np.ndarray  # as in `graph_loops.State`


@inner
def _neighbour(model: Model, node: np.uint64, slot: int) -> np.uint64:
    move = model.moves[np.uint64(model.kinds[node]) * np.uint64(len(model.slots)) + np.uint64(slot)]
    return np.uint64(np.int64(node) + move)


@inner
def _fitness(model: Model, state: State, node: np.uint64, strategy: np.uint64) -> float:
    product = model.fitness[np.uint64(state.codes[node]) + strategy]
    if not model.in_pairs:
        for slot in range(len(model.slots)):
            host = _neighbour(model, node, slot)
            product *= model.fitness[np.uint64(state.codes[host]) + strategy]
    return product


@inner
def _add_to_codes(model: Model, state: State, node: np.uint64, change: int) -> None:
    state.codes[node] += change
    for slot in range(len(model.slots)):
        state.codes[_neighbour(model, node, slot)] += change


@inner
def _is_final(model: Model, state: State, strategy: np.uint64) -> bool:
    return state.totals[strategy] == len(state.sites) and model.leaving[strategy, -1] == 0


@inner
def _sift(model: Model, state: State, seed: np.uint64, first: int, mutation: float) -> Whole:
    """Draw a batch of attempts, and list those that may change a node. Gives how many there are."""
    sites, degree, kept = state.sites.view(np.uint8), np.uint64(len(model.slots)), np.uint64(0)
    count, drawn = min(BATCH, len(sites) - first), state.drawn
    for k in range(count):
        drawn[0, k] = below(seed, first + k, len(sites) * len(model.slots))
    for k in range(count):
        node, slot = drawn[0, k] // np.uint32(degree), drawn[0, k] % np.uint32(degree)
        drawn[0, k], drawn[1, k] = node, _neighbour(model, np.uint64(node), slot)
    for k in range(count):
        own = sites[drawn[0, k]]
        # A node that is listed gets a mark, since it may differ by the time of a later attempt.
        matters = (own != sites[drawn[1, k]]) | (own >= MARK)
        if mutation > 0:
            matters |= uniform(seed, first + k, 3) < mutation
        sites[drawn[0, k]], drawn[2, k] = own | MARK * matters, matters
    for k in range(count):
        drawn[3, kept] = k
        kept += np.uint64(drawn[2, k])
    return np.int64(kept)


@inner
def _step(model: Model, state: State, seed: np.uint64, mutation: float) -> Whole:
    """Gives how many updates it took: fewer than there are nodes if the run became final."""
    sites = state.sites.view(np.uint8)
    for first in range(0, len(sites), BATCH):
        if state.stop[0]:
            break
        for listed in range(_sift(model, state, seed, first, mutation)):
            k = np.uint64(state.drawn[3, listed])
            node, other = np.uint64(state.drawn[0, k]), np.uint64(state.drawn[1, k])
            update = first + np.int64(k)
            own, theirs = np.uint64(sites[node] % MARK), np.uint64(sites[other] % MARK)
            mine, yours = _fitness(model, state, node, own), _fitness(model, state, other, theirs)
            copies = np.int64(uniform(seed, update, 2) * (mine + yours) < yours)
            child = own ^ (own ^ theirs) * np.uint64(copies)
            if mutation > 0 and uniform(seed, update, 3) < mutation:
                child = np.uint64(mutated(model.leaving, np.int64(child), seed, update))
                theirs, copies = child, np.int64(1)
            # No address depends on the outcome, so the next attempt need not wait for it.
            sites[node] = child
            state.totals[own] -= copies
            state.totals[theirs] += copies
            _add_to_codes(model, state, node, (model.strides[theirs] - model.strides[own]) * copies)
            if _is_final(model, state, theirs):
                sites[:] = theirs  # without the marks
                return update + 1
    return len(sites)


@compiled
def advance(
    model: Model,
    state: State,
    is_new: bool,
    seeds: np.ndarray,
    records: np.ndarray,
    sums: np.ndarray,
) -> float:
    """As `graph_loops.advance`."""
    size, elapsed, mutation = len(state.sites), 0.0, 0.0
    for strategy in range(len(state.totals)):
        mutation = max(mutation, model.leaving[strategy, -1])
    if is_new:
        state.totals[:], state.codes[:] = 0, 0
        for node in range(size):
            state.totals[state.sites[node]] += 1
            _add_to_codes(model, state, np.uint64(node), model.strides[state.sites[node]])
    for time in range(len(seeds)):
        if not _is_final(model, state, np.uint64(state.sites[0])):
            elapsed += _step(model, state, seeds[time], mutation) / size
        for strategy in range(len(state.totals) * (records[time] >= 0)):
            sums[records[time], strategy] += state.totals[strategy] / size
    return elapsed
