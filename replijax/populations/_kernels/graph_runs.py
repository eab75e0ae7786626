"""Runs on a graph by the loops of `graph_loops`, with the tables that those read from the game."""

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import backend, compositions, threefry
from replijax._core.backend import Kernel
from replijax.games.base import Game, checked_payoffs
from replijax.populations._dynamics.processes import STEP
from replijax.populations._individuals import FAILED
from replijax.populations._kernels import graph_loops as loops
from replijax.populations.structure.graph import Graph
from replijax.populations.structure.payoffs import against_one_kind, scales
from replijax.populations.structure.rules import BIRTH_DEATH, RULES

if TYPE_CHECKING:
    from replijax.populations._structured import Structured

TABLE_ROWS = 200_000  # for the smaller groups; each larger one gets a part that moves with it
ROWS_A_CALL = 1024  # and no hub's part is larger
MOST_UNROLLED = 12  # neighbours
_REFILL = ctypes.CFUNCTYPE(None, ctypes.c_int64)


@Kernel
def _offers_kernel(game: Game, counts: Array, *, digest: str) -> Array:
    return jax.vmap(lambda row: jnp.stack(checked_payoffs(game, row)))(counts)


@Kernel.brief
def _constants_kernel(game: Game, nu: Array, sizes: Array, *, digest: str) -> tuple[Array, ...]:
    pairs = against_one_kind(game, sizes[:1], float)[0]
    return pairs, *scales(game, sizes, float), jnp.asarray(game.mutation_matrix(nu), float)


class GraphRuns:
    """Any number of runs of one model, one after the other. Each `begin` starts another."""

    def __init__(self, population: "Structured") -> None:
        self._population, graph = population, population.topology
        self._game = jax.tree.map(lambda leaf: np.asarray(leaf, float), population.game)
        self._model, table = self._built(graph)
        size, n, hubs = graph.size, len(population.strategies), len(self._model.hubs)
        self._state = loops.State(
            sites=np.zeros(size, np.int8),
            totals=np.zeros(n, np.int64),
            counts=np.zeros((0 if population.scoring.in_pairs else size, n), np.int32),
            rows=np.zeros(size, np.int32),
            table=table,
            centres=np.full((hubs, n), -1 - self._model.reach, np.int32),  # so none is filled yet
            payoffs=np.zeros(size),
            children=np.zeros(size, np.int8),
            tree=np.zeros((2 * size * (population.rule == BIRTH_DEATH), 2)),
        )
        self._slots, self._refill = self._unrolled(graph), _REFILL(self._fill_hub)
        self._errors: list[BaseException] = []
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
        leader = self._state.totals.argmax()
        holds_all = self._state.totals[leader] == len(self._state.sites)
        return self.failed or bool(holds_all and self._model.leaving[leader, -1] == 0)

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""
        self._key = key
        self._state.sites[:] = sites.ravel()
        with self._calling_back():
            self.failed = bool((sites == FAILED).any()) or not loops.recount(
                self._model, self._state, self._refill
            )

    def advance(
        self, now: int, until: int, records: np.ndarray | None = None, sums: np.ndarray | None = None
    ) -> float:
        """Take the steps from `now` to `until`, as `graph_loops.advance` does."""
        times = np.arange(now, until, dtype=np.uint32)
        high, low = threefry.threefry(self._key[:, None], times, np.uint32(STEP))
        seeds = high.astype(np.uint64) << np.uint64(32) | low
        if records is None or sums is None:
            records, sums = np.full(len(times), -1), np.zeros((0, 0))
        with self._calling_back():
            elapsed = loops.advance(
                self._model, self._state, seeds, records, sums, self._refill, self._slots
            )
        self.failed = elapsed < 0
        return elapsed

    def _unrolled(self, graph: Graph) -> tuple[int, ...] | None:
        """One entry a neighbour, if `graph_loops.regular_fermi` can take the steps."""
        degree = int(graph.degrees[0])
        is_regular = graph.weights is None and (graph.degrees == degree).all()
        is_usual = self._model.rule == loops.FERMI and self._model.is_sequential
        return (0,) * degree if is_usual and is_regular and degree <= MOST_UNROLLED else None

    def _built(self, graph: Graph) -> tuple[loops.Model, np.ndarray]:
        population, n = self._population, len(self._population.strategies)
        scoring, sizes = population.scoring, population.scoring.group_sizes(graph.degrees)
        with backend.exact_arithmetic():
            pairs, span, rounding, mutation = _constants_kernel(
                self._game, np.float64(population.nu), np.array(sizes), digest=population._digest
            )
        mutation = mutation if population.mutation is None else np.asarray(population.mutation)
        reach = next(r for r in itertools.count() if (2 * r + 3) ** (n - 1) > ROWS_A_CALL)
        first_rows, hubs, table = np.zeros(0, np.int32), np.zeros(0, np.int64), pairs.T.copy()
        if not scoring.in_pairs:
            first_rows, hubs, table = self._group_table(graph, sizes, (2 * reach + 1) ** (n - 1))
        tabulated = int(np.flatnonzero(first_rows >= 0).max(initial=0)) + 1
        games = scoring.games(graph)
        model = loops.Model(
            graph.starts,
            graph.neighbours,
            np.zeros(0) if graph.weights is None else graph.weights,
            graph.strengths,
            games,
            first_rows,
            compositions.rank_offsets(tabulated, n),
            hubs,
            np.cumsum(np.where(np.eye(n), 0, mutation), axis=1, dtype=float),
            RULES.index(str(population.rule)),
            population.schedule == "sequential",
            scoring.in_pairs,
            scoring.plays_at_home,
            scoring.averaged,
            reach,
            float(population.beta),
            float(span),
            float(rounding * (1 if scoring.averaged else games.max())),
        )
        return model, table

    def _group_table(self, graph: Graph, sizes: list[int], part: int) -> tuple[np.ndarray, ...]:
        """Each degree's first row, the hubs, and the table, with `part` blank rows for each hub."""
        n = len(self._population.strategies)
        ends = itertools.accumulate(compositions.count(size, n) for size in sizes)
        small = [size for size, end in zip(sizes, ends, strict=True) if end <= TABLE_ROWS]
        hubs = np.flatnonzero(graph.degrees >= max(small, default=0))
        pieces = [np.zeros((len(hubs) * part, n), int)]
        pieces += [compositions.enumerate_all(size, n) for size in small]
        first_rows = np.full(max(sizes), -1, np.int32)
        first_rows[np.array(small, int) - 1] = np.cumsum([len(it) for it in pieces])[:-1]
        table = np.full((sum(map(len, pieces)), n), np.nan)
        if small:
            table[len(pieces[0]) :] = self._offers(np.concatenate(pieces[1:]))
        return first_rows, hubs, table

    def _offers(self, counts: np.ndarray) -> np.ndarray:
        with backend.exact_arithmetic():
            parts = [
                _offers_kernel(self._game, counts[rows].astype(float), digest=self._population._digest)
                for rows in backend.padded_rows(len(counts), ROWS_A_CALL)
            ]
        return np.concatenate(parts)[: len(counts)]

    def _fill_hub(self, hub: int) -> None:
        """Ask the game for the offers of all the groups near a hub's present one."""
        state = self._state
        state.centres[hub] = state.counts[self._model.hubs[hub]]
        try:
            counts = state.centres[hub] + _moves(self._model.reach, len(state.totals))
            # A group that cannot occur is given no negative count.
            state.table[hub * len(counts) : (hub + 1) * len(counts)] = self._offers(counts.clip(0))
        except BaseException as error:  # Ctrl-C too: nothing can be raised through compiled code
            self._errors.append(error)

    @contextlib.contextmanager
    def _calling_back(self) -> Iterator[None]:
        yield
        if self._errors:
            raise self._errors[0]


@functools.cache
def _moves(reach: int, n: int) -> np.ndarray:
    """Each change of a group's counts by up to `reach`, in which the last makes up the size."""
    moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=n - 1)))
    return np.column_stack([moves, -moves.sum(axis=1)])
