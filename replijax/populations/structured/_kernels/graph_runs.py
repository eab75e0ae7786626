"""Runs on a graph outside JAX: the loop that suits a model, with its random numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax._core import threefry
from replijax._core.devices import interrupts
from replijax._core.status import FAILED
from replijax.populations.structured._kernels import graph_loops
from replijax.populations.structured._kernels.any_graph import AnyGraph
from replijax.populations.structured._kernels.graph_choices import Choice
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, Loop
from replijax.populations.structured._kernels.runs import step_keys

_NO_SUMS = np.zeros((0, 0))
_NO_STEPS = (np.zeros(0, np.uint64), np.zeros(0, int), _NO_SUMS)  # seeds, records and sums


class LoopForm(NamedTuple):
    """An update rule for Numba. Its `choose` or `step` is an `inner` function at a file's top.

    It must not be a closure, since Numba's cache on disk tells the loops apart by their names.

    Attributes:
        choose: One node's choice of a strategy, which either schedule can run. `graph_choices`
            explains its arguments, and has the pieces to build it from.
        step: In place of that, a whole step, for a rule that picks the nodes to update itself.
        scratch: The shape of `State.scratch`, as its rows for each node and its columns.
        tuned: Gives a faster loop for the models that have one, and None for the others.
        is_pairwise: Whether a node keeps its strategy or copies `random_neighbour(..., first)`.
    """

    choose: Choice | None = None
    step: graph_loops.Step | None = None
    scratch: tuple[int, int] = (0, 0)
    tuned: Callable[[GameOnGraph], Loop | None] | None = None
    is_pairwise: bool = False


class GraphRuns:
    """The `Runs` of a model on any graph.

    Use it under `interrupts.interruptibly`: Ctrl-C would be lost in a hub's call back to Python.
    """

    def __init__(self, model: GameOnGraph, rule: LoopForm) -> None:
        self._state, self._advance = _quickest_loop(model, rule)
        self._absorbing = model.absorbing
        self.failed = False

    @property
    def sites(self) -> np.ndarray:
        """The present state, as a flat array that the next step overwrites."""
        return np.full_like(self._state.sites, FAILED) if self.failed else self._state.sites

    @property
    def frequencies(self) -> np.ndarray:
        """The present share of each strategy, or NaN."""
        return self._state.totals / (np.nan if self.failed else len(self._state.sites))

    @property
    def is_final(self) -> bool:
        """Whether nothing can change any more."""
        first = self._state.sites[0]
        holds_all = self._state.totals[first] == len(self._state.sites)
        return self.failed or bool(holds_all and self._absorbing[first])

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""
        self._key = key
        self._state.sites[:] = sites.ravel()
        self.failed = bool((sites == FAILED).any()) or self._advance(True, *_NO_STEPS) < 0
        interrupts.stop_if_interrupted()

    def advance(
        self, now: int, until: int, records: np.ndarray | None = None, sums: np.ndarray = _NO_SUMS
    ) -> float:
        """Take the steps from `now` to `until`, and give what `Loop.advance` gives."""
        high, low = step_keys(self._key, now, until)
        seeds = threefry.join_words(high, low)
        if records is None:
            records = np.full(len(seeds), -1)
        elapsed = self._advance(False, seeds, records, sums)
        interrupts.stop_if_interrupted()
        self.failed = elapsed < 0
        return elapsed


def _quickest_loop(model: GameOnGraph, rule: LoopForm) -> Loop:
    tuned = rule.tuned(model) if rule.tuned else None
    if tuned is not None:
        return tuned
    in_turn = graph_loops.pairwise if rule.is_pairwise else graph_loops.sequential
    schedule = in_turn if model.is_sequential else graph_loops.synchronous
    loop = graph_loops.loop_of(rule.step or schedule, rule.choose)
    general = AnyGraph(model, loop, rule.scratch, rule.is_pairwise)
    return Loop(general.state, general.advance)
