"""Runs on a graph outside JAX: the loop that suits a model, with its random numbers."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from replijax._core import threefry
from replijax._core.devices import interrupts
from replijax.populations._dynamics.processes import STEP
from replijax.populations._individuals import FAILED
from replijax.populations.structured._kernels import fermi_loop
from replijax.populations.structured._kernels.graph_tables import AnyGraph, GameOnHost, for_fermi

if TYPE_CHECKING:
    from replijax.populations.structured._base import Structured

_NO_SUMS = np.zeros((0, 0))


class GraphRuns:
    """Any number of runs of one model, one after the other. Each `begin` starts another.

    Use it under `interrupts.interruptibly`: Ctrl-C would be lost in a hub's call back to Python.
    """

    def __init__(self, population: "Structured") -> None:
        game = GameOnHost(population)
        self._leaving, self.failed = game.leaving, False
        if tuned := for_fermi(population, game):
            self._state, self._loop = tuned[1], functools.partial(fermi_loop.advance, *tuned)
        else:
            general = AnyGraph(population, game)
            self._state, self._loop = general.state, general.advance  # type: ignore[assignment]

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
        return self.failed or bool(holds_all and self._leaving[first, -1] == 0)

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""
        self._key, self._state.sites[:] = key, sites.ravel()
        no_steps = (np.zeros(0, np.uint64), np.zeros(0, int), _NO_SUMS)
        self.failed = bool((sites == FAILED).any()) or self._loop(True, *no_steps) < 0
        interrupts.stop_if_interrupted()

    def advance(
        self, now: int, until: int, records: np.ndarray | None = None, sums: np.ndarray = _NO_SUMS
    ) -> float:
        """Take the steps from `now` to `until`, as `graph_loops.advance` does."""
        times = np.arange(now, until, dtype=np.uint32)
        high, low = threefry.threefry(self._key[:, None], times, np.uint32(STEP))
        seeds = high.astype(np.uint64) << np.uint64(32) | low
        elapsed = self._loop(
            False, seeds, np.full(len(times), -1) if records is None else records, sums
        )
        interrupts.stop_if_interrupted()
        self.failed = elapsed < 0
        return elapsed
