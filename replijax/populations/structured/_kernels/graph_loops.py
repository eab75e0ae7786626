"""The schedules on a graph as plain loops, which Numba compiles for the CPU around a rule's choice.

Sequential updates do not vectorise, so here XLA is far slower than a loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from replijax.populations._compiling import compiled, inner
from replijax.populations.structured._kernels.graph_choices import (
    NOT_FINITE,
    Choice,
    random_neighbour,
)
from replijax.populations.structured._kernels.graph_state import (
    BATCH,
    NODE,
    OTHER,
    UPDATE,
    Model,
    Refill,
    State,
    is_final,
    recount,
    switch,
)
from replijax.populations.structured._kernels.loop_parts import (
    FOR_ADOPTION,
    FOR_MUTATION,
    FOR_NEIGHBOUR,
    FOR_NODE,
    mutated,
    uniform,
)

GAVE_UP = -1  # because a payoff was not finite, or because `state.stop` was set
GOES_ON = 0  # a step that ends has taken at least one update

Step = Callable[[Model, State, np.uint64, Refill, Any], int]
"""`step(model, state, seed, refill, choose)`: one step, from a state that `recount` has prepared.

It gives how many updates it took, which is fewer than there are nodes if the run became final; or
else `GAVE_UP`.
"""


@inner
def synchronous(model: Model, state: State, seed: np.uint64, refill: Refill, choose: Choice) -> int:
    """Every node updates at once."""
    for node in range(len(state.sites)):
        first = uniform(seed, node, FOR_NEIGHBOUR)
        second = uniform(seed, node, FOR_ADOPTION)
        parent = choose(model, state, node, first, second, False)
        if parent == NOT_FINITE or state.stop[0]:
            return GAVE_UP
        state.children[node] = mutated(model.mutation, parent, seed, node)
    for node in range(len(state.sites)):
        state.sites[node] = state.children[node]
    return len(state.sites) if recount(model, state, refill) else GAVE_UP


@inner
def sequential(model: Model, state: State, seed: np.uint64, refill: Refill, choose: Choice) -> int:
    """As many updates as there are nodes, each of a node drawn at random."""
    size = len(state.sites)
    for update in range(size):
        outcome = _update(model, state, seed, refill, choose, update, _node(seed, update, size))
        if outcome != GOES_ON:
            return outcome
    return size


@inner
def pairwise(model: Model, state: State, seed: np.uint64, refill: Refill, choose: Choice) -> int:
    """The same for a rule under which a node can only copy the `random_neighbour` that it draws.

    Most such updates pair two nodes of one strategy, and change nothing. A branch on that would
    often be mispredicted, so they are filtered out of each batch first, without a branch.
    """
    size = len(state.sites)
    highest_rate = 0.0  # of mutation, over the strategies
    for strategy in range(len(state.totals)):
        highest_rate = max(highest_rate, model.mutation[strategy, -1])
    state.is_listed[:] = False
    for first in range(0, size, BATCH):
        listed = _list_batch(model, state, seed, first, highest_rate)
        for place in range(listed):
            update = np.int64(state.batch[UPDATE, place])
            node = state.batch[NODE, place]
            state.is_listed[node] = False
            outcome = _update(model, state, seed, refill, choose, update, node)
            if outcome != GOES_ON:
                return outcome
    return size


@inner
def _list_batch(model: Model, state: State, seed: np.uint64, first: int, rate: float) -> int:
    """List those of the next updates that may change their node. Gives how many there are."""
    size = len(state.sites)
    batch = state.batch
    count = min(BATCH, size - first)
    for place in range(count):
        node = _node(seed, first + place, size)
        batch[NODE, place] = node
        batch[OTHER, place] = random_neighbour(
            model, node, uniform(seed, first + place, FOR_NEIGHBOUR)
        )
    listed = 0
    for place in range(count):
        node = batch[NODE, place]
        other = batch[OTHER, place]
        # A node that is listed already may have changed by the time of this update.
        matters = (
            (state.sites[node] != state.sites[other])
            | state.is_listed[node]
            | state.is_listed[other]
        )
        if rate > 0:
            matters |= uniform(seed, first + place, FOR_MUTATION) < rate
        state.is_listed[node] = matters
        batch[NODE, listed] = node
        batch[UPDATE, listed] = first + place
        listed += matters
    return listed


@inner
def _node(seed: np.uint64, update: int, size: int) -> Any:
    return np.uint32(int(uniform(seed, update, FOR_NODE) * size))


@inner
def _update(
    model: Model,
    state: State,
    seed: np.uint64,
    refill: Refill,
    choose: Choice,
    update: Any,
    node: int,
) -> int:
    """One sequential update. Gives `GOES_ON`, or else what the step is to give."""
    first = uniform(seed, update, FOR_NEIGHBOUR)
    second = uniform(seed, update, FOR_ADOPTION)
    parent = choose(model, state, node, first, second, not model.keeps_payoffs)
    if parent == NOT_FINITE or state.stop[0]:
        return GAVE_UP
    child = mutated(model.mutation, parent, seed, update)
    if child != state.sites[node]:
        switch(model, state, node, child, refill)
        if is_final(model, state, child):
            return update + 1
    return GOES_ON


@functools.cache
def loop_of(step: Step, choose: Choice | None) -> Callable[..., float]:
    """The compiled `advance` for one kind of step and one rule."""

    def advance(
        model: Model,
        state: State,
        is_new: bool,
        seeds: np.ndarray,
        records: np.ndarray,
        sums: np.ndarray,
        refill: Refill,
    ) -> float:
        """As `graph_tables.Loop.advance`."""
        size = len(state.sites)
        elapsed = 0.0
        if is_new and not recount(model, state, refill):
            return GAVE_UP
        for time in range(len(seeds)):
            if not is_final(model, state, state.sites[0]):
                updates = step(model, state, seeds[time], refill, choose)
                if updates == GAVE_UP:
                    return GAVE_UP
                elapsed += updates / size
            if records[time] >= 0:
                for strategy in range(len(state.totals)):
                    sums[records[time], strategy] += state.totals[strategy] / size
        return elapsed

    return compiled(advance)
