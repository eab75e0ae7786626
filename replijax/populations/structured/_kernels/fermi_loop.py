"""The field's usual case, tuned: sequential Fermi updates on an unweighted, regular graph.

Each node keeps a code for the composition of the group around it, and a table holds fitness by
code. So a payoff is a few look-ups, and the loop calls no `exp`.

Most attempts pair two nodes with the same strategy and change nothing, but a branch on that would
often be mispredicted. So attempts are drawn in batches, and those are filtered out first, without
a branch. Indices are unsigned, which spares Numba the code that wraps a negative one round.
"""

from typing import NamedTuple

import numpy as np

from replijax.populations._compiling import compiled, inner
from replijax.populations.structured._kernels.loop_parts import (
    FOR_ADOPTION,
    FOR_MUTATION,
    Integer,
    below,
    mutated,
    uniform,
)

BATCH = 256  # attempts
MARK = 128  # a bit above every strategy's number, set on a node that has an attempt pending

# The rows of `State.batch`. For each attempt: its node, the neighbour that it compares with, and
# whether it may change anything. And then a list of the attempts that may.
NODE, OTHER, MATTERS, KEPT = range(4)


class Model(NamedTuple):
    """All that stays the same through a run.

    Node i's neighbours are `i + offsets[kinds[i]]`. A lattice has only a few kinds of node, so this
    stays in the CPU's cache, as a list of all neighbours would not.
    """

    slots: tuple  # one entry a neighbour: a length that is part of the type lets loops unroll
    kinds: np.ndarray
    offsets: np.ndarray  # (kind, slot), flat
    strides: np.ndarray  # what a player of each strategy adds to a code
    fitness: np.ndarray  # (code, strategy), flat; a node's is the product over its groups
    mutation: np.ndarray  # cumulative, as `loop_parts.mutated` takes it
    in_pairs: bool  # then the code of a node's own group tells its whole fitness


class State(NamedTuple):
    """All that a run changes."""

    sites: np.ndarray
    totals: np.ndarray
    codes: np.ndarray
    batch: np.ndarray  # (4, BATCH)
    stop: np.ndarray  # as in `graph_state.State`


@inner
def _neighbour(model: Model, node: np.uint64, slot: int) -> np.uint64:
    first = np.uint64(model.kinds[node]) * np.uint64(len(model.slots))
    return np.uint64(np.int64(node) + model.offsets[first + np.uint64(slot)])


@inner
def _fitness(model: Model, state: State, node: np.uint64, strategy: np.uint64) -> float:
    product = model.fitness[np.uint64(state.codes[node]) + strategy]
    if not model.in_pairs:
        for slot in range(len(model.slots)):
            centre = _neighbour(model, node, slot)
            product *= model.fitness[np.uint64(state.codes[centre]) + strategy]
    return product


@inner
def _add_to_codes(model: Model, state: State, node: np.uint64, change: int) -> None:
    state.codes[node] += change
    for slot in range(len(model.slots)):
        state.codes[_neighbour(model, node, slot)] += change


@inner
def _is_final(model: Model, state: State, strategy: np.uint64) -> bool:
    return state.totals[strategy] == len(state.sites) and model.mutation[strategy, -1] == 0


@inner
def _draw_batch(
    model: Model, state: State, seed: np.uint64, first: int, highest_rate: float
) -> Integer:
    """Draw a batch of attempts, and list those that may change a node. Gives how many there are."""
    sites = state.sites.view(np.uint8)
    batch = state.batch
    degree = np.uint32(len(model.slots))
    count = min(BATCH, len(sites) - first)
    # One random number picks both a node and which of its neighbours.
    for k in range(count):
        batch[NODE, k] = below(seed, first + k, len(sites) * len(model.slots))
    for k in range(count):
        node = batch[NODE, k] // degree
        slot = batch[NODE, k] % degree
        batch[NODE, k] = node
        batch[OTHER, k] = _neighbour(model, np.uint64(node), slot)
    for k in range(count):
        own = sites[batch[NODE, k]]
        # A node that is listed gets a mark, since it may differ by the time of a later attempt.
        matters = (own != sites[batch[OTHER, k]]) | (own >= MARK)
        if highest_rate > 0:
            matters |= uniform(seed, first + k, FOR_MUTATION) < highest_rate
        sites[batch[NODE, k]] = own | MARK * matters
        batch[MATTERS, k] = matters
    kept = np.uint64(0)
    for k in range(count):
        batch[KEPT, kept] = k
        kept += np.uint64(batch[MATTERS, k])
    return np.int64(kept)


@inner
def _step(model: Model, state: State, seed: np.uint64, highest_rate: float) -> Integer:
    """Gives how many updates it took: fewer than there are nodes if the run became final."""
    sites = state.sites.view(np.uint8)
    for first in range(0, len(sites), BATCH):
        if state.stop[0]:
            break
        for listed in range(_draw_batch(model, state, seed, first, highest_rate)):
            k = np.uint64(state.batch[KEPT, listed])
            update = first + np.int64(k)
            node = np.uint64(state.batch[NODE, k])
            other = np.uint64(state.batch[OTHER, k])
            own = np.uint64(sites[node] % MARK)
            theirs = np.uint64(sites[other] % MARK)
            own_fitness = _fitness(model, state, node, own)
            their_fitness = _fitness(model, state, other, theirs)
            draw = uniform(seed, update, FOR_ADOPTION) * (own_fitness + their_fitness)
            copies = np.int64(draw < their_fitness)
            child = own ^ (own ^ theirs) * np.uint64(copies)  # `theirs if copies else own`
            if highest_rate > 0 and uniform(seed, update, FOR_MUTATION) < highest_rate:
                child = np.uint64(mutated(model.mutation, np.int64(child), seed, update))
                theirs = child
                copies = np.int64(1)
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
    """As `graph_tables.Loop.advance`."""
    size = len(state.sites)
    elapsed = 0.0
    highest_rate = 0.0  # of mutation, over the strategies
    for strategy in range(len(state.totals)):
        highest_rate = max(highest_rate, model.mutation[strategy, -1])
    if is_new:
        state.totals[:] = 0
        state.codes[:] = 0
        for node in range(size):
            state.totals[state.sites[node]] += 1
            _add_to_codes(model, state, np.uint64(node), model.strides[state.sites[node]])
    for time in range(len(seeds)):
        if not _is_final(model, state, np.uint64(state.sites[0])):
            elapsed += _step(model, state, seeds[time], highest_rate) / size
        if records[time] >= 0:
            for strategy in range(len(state.totals)):
                sums[records[time], strategy] += state.totals[strategy] / size
    return elapsed
