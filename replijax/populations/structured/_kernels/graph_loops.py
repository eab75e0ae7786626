"""The schedules on a graph as plain loops, which Numba compiles for the CPU around a rule's choice.

Sequential updates do not vectorise, so here XLA is far slower than a loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from replijax.populations.structured._kernels.compiling import compiled, inner
from replijax.populations.structured._kernels.graph_choices import NOT_FINITE, Choice
from replijax.populations.structured._kernels.graph_state import (
    Model,
    Refill,
    State,
    is_final,
    recount,
    switch,
)
from replijax.populations.structured._kernels.loop_parts import (
    FOR_ADOPTION,
    FOR_NEIGHBOUR,
    FOR_NODE,
    mutated,
    uniform,
)

GAVE_UP = -1  # because a payoff was not finite, or because `state.stop` was set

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
        node = int(uniform(seed, update, FOR_NODE) * size)
        first = uniform(seed, update, FOR_NEIGHBOUR)
        second = uniform(seed, update, FOR_ADOPTION)
        parent = choose(model, state, node, first, second, True)
        if parent == NOT_FINITE or state.stop[0]:
            return GAVE_UP
        child = mutated(model.mutation, parent, seed, update)
        if child != state.sites[node]:
            switch(model, state, node, child, refill)
            if is_final(model, state, child):
                return update + 1
    return size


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
