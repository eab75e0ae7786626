"""The arrays with which `graph_loops` run on any graph, and the table of payoffs among them.

For small groups the table has a row for every composition. A hub's group has too many of those, so
each hub gets a window of rows around its present counts, which is refilled when they leave it.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable

import numpy as np

from replijax._core import compositions
from replijax._core.devices import interrupts
from replijax.populations.structured._kernels.graph_state import BATCH, Model, State
from replijax.populations.structured._kernels.graph_tables import (
    ROWS_A_CALL,
    GameOnGraph,
    GameOnHost,
)
from replijax.populations.structured._ties import TIE_EPSILONS
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.ranked import ranked_edges, unranked_edges

TABLE_ROWS = 200_000  # for the small groups together; the centre of any larger one is a hub
WINDOW_ROWS = ROWS_A_CALL  # at most, so that one call of the game refills a window
MOST_COUNTED = 8  # strategies; with more, a sum over them is slower than one over neighbours
_REFILL = ctypes.CFUNCTYPE(None, ctypes.c_int64)


class AnyGraph:
    """One of `graph_loops`, with its model and its state."""

    def __init__(
        self,
        given: GameOnGraph,
        loop: Callable[..., float],
        scratch: tuple[int, int],
        is_pairwise: bool,
    ) -> None:
        """A rule that `is_pairwise` reads too few payoffs for it to pay to keep them all."""
        game = given.game
        graph = given.graph
        scoring = given.scoring
        n = len(game.mutation)
        radius = _window_radius(n)
        if scoring.in_pairs:
            first_rows = np.zeros(0, np.int32)
            hubs = np.zeros(0, np.int64)
            table = game.pairs.T.copy()
        else:
            first_rows, hubs, table = _group_table(graph, game, len(_window(radius, n)))
        games = scoring.games(graph)
        highest_tabulated_degree = int(np.flatnonzero(first_rows >= 0).max(initial=0))
        # A synchronous step adds up each payoff just once, so it needs no running sums.
        is_countable = graph.weights is None and n <= MOST_COUNTED and np.isfinite(table).all()
        counts_in_pairs = scoring.in_pairs and given.is_sequential and is_countable
        has_counts = bool(counts_in_pairs or not scoring.in_pairs)
        needs_reports = given.is_sequential and not counts_in_pairs
        ranked = ranked_edges(graph) if needs_reports else unranked_edges(graph)
        has_reports = ranked.neighbours is not graph.neighbours
        has_weights = scoring.in_pairs and ranked.weights is not None
        # Numba tests a signed index for being negative, so all indices are unsigned.
        self._model = Model(
            starts=graph.starts.view(np.uint32),
            neighbours=graph.neighbours.view(np.uint32),
            weights=np.zeros(0) if graph.weights is None else graph.weights,
            strengths=graph.strengths,
            ranked=ranked.neighbours.view(np.uint32),
            ranked_weights=ranked.weights if has_weights else np.zeros(0),
            hubs_end=ranked.hubs_end.view(np.uint32),
            reporters_start=ranked.reporters_start.view(np.uint32),
            games=games,
            first_rows=first_rows,
            ranks=compositions.rank_offsets(highest_tabulated_degree + 1, n),
            hubs=hubs,
            mutation=game.mutation,
            absorbing=given.absorbing,
            in_pairs=scoring.in_pairs,
            plays_own_game=scoring.plays_own_game,
            averaged=scoring.averaged,
            has_counts=has_counts,
            keeps_payoffs=bool(counts_in_pairs and not is_pairwise),
            has_reports=has_reports,
            radius=radius,
            beta=given.beta,
            payoff_range=float(game.payoff_range),
            absolute_tie=float(game.rounding * (1 if scoring.averaged else games.max())),
            relative_tie=float(TIE_EPSILONS * np.finfo(float).eps),
        )
        rows_a_node, columns = scratch
        self.state = State(
            sites=np.zeros(graph.size, np.int8),
            totals=np.zeros(n, np.int64),
            counts=np.zeros((graph.size if has_counts else 0, n), np.int32),
            rows=np.zeros(graph.size, np.uint32),
            table=table,
            # No count lies within a window there, so each is filled when it is first needed.
            midpoints=np.full((len(hubs), n), -1 - radius, np.int32),
            payoffs=np.zeros(graph.size),
            reported=np.zeros((graph.size if has_reports else 0, 2)),
            former_row=np.zeros(n),
            batch=np.zeros((3, BATCH), np.uint32),
            is_listed=np.zeros(graph.size, bool),
            children=np.zeros(graph.size, np.int8),
            scratch=np.zeros((rows_a_node * graph.size, columns)),
            stop=interrupts.stop_flag(),
        )
        self._loop = loop
        self._game = game
        self._errors: list[BaseException] = []

    def advance(self, *arguments: object) -> float:
        """As `graph_tables.Loop.advance`."""
        elapsed = self._loop(self._model, self.state, *arguments, _REFILL(self._refill))
        if self._errors:
            raise self._errors[0]
        return elapsed

    def _refill(self, hub: int) -> None:
        """Ask the game for the payoffs of all the groups near a hub's present one."""
        state = self.state
        # The loop finds a row from the midpoint, so this must be right even if the game fails.
        state.midpoints[hub] = state.counts[self._model.hubs[hub]]
        if state.stop[0]:
            return
        try:
            counts = state.midpoints[hub] + _window(self._model.radius, len(state.totals))
            # A group with a negative count cannot occur, and the game must not be given one.
            payoffs = self._game.payoffs(counts.clip(0))
            state.table[hub * len(counts) : (hub + 1) * len(counts)] = payoffs
        except BaseException as error:  # nothing can be raised through compiled code
            self._errors.append(error)
            state.stop[0] = 1


def _group_table(graph: Graph, game: GameOnHost, window_rows: int) -> tuple[np.ndarray, ...]:
    """Each degree's first row, the hubs, and the table, which starts with their blank windows."""
    n = len(game.mutation)
    ends = itertools.accumulate(compositions.count(size, n) for size in game.sizes)
    small = [size for size, end in zip(game.sizes, ends, strict=True) if end <= TABLE_ROWS]
    hubs = np.flatnonzero(graph.degrees >= max(small, default=0))
    groups = [compositions.enumerate_all(size, n) for size in small]
    *firsts, rows = itertools.accumulate(map(len, groups), initial=len(hubs) * window_rows)
    first_rows = np.full(max(game.sizes), -1, np.int32)
    table = np.full((rows, n), np.nan)
    if small:
        first_rows[np.array(small) - 1] = firsts
        table[firsts[0] :] = game.payoffs(np.concatenate(groups))
    return first_rows, hubs, table


def _window_radius(n: int) -> int:
    """The largest radius of a window that fits `WINDOW_ROWS`, with n strategies."""
    radius = 0
    while (2 * (radius + 1) + 1) ** (n - 1) <= WINDOW_ROWS:
        radius += 1
    return radius


@functools.lru_cache(maxsize=8)
def _window(radius: int, n: int) -> np.ndarray:
    """Each change of a group's counts by up to `radius`, in which the last keeps up the size."""
    changes = np.array(list(itertools.product(range(-radius, radius + 1), repeat=n - 1)))
    return np.column_stack([changes, -changes.sum(axis=1)])
