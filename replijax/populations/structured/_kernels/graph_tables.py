"""The tables through which the compiled loops know a game, which JAX evaluates for them."""

import ctypes
import functools
import itertools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import compositions
from replijax._core.devices import backend, interrupts
from replijax._core.devices.backend import Kernel
from replijax.games.base import Game, checked_payoffs
from replijax.populations.structured._kernels import fermi_loop, graph_loops
from replijax.populations.structured._payoffs import against_one_kind, scales
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.rules.base import BIRTH_DEATH, RULES

if TYPE_CHECKING:
    from replijax.populations.structured._base import Structured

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


class GameOnHost:
    """A population's game in float64. Its kernels do not depend on the graph."""

    def __init__(self, population: "Structured") -> None:
        self._game = jax.tree.map(lambda leaf: np.asarray(leaf, float), population.game)
        self._digest = population._identified()._digest
        self.sizes = population._scoring.group_sizes(population.degrees)
        # Repeats change no range, and let random graphs share a few compiled shapes.
        sizes = np.resize(self.sizes, 1 << (len(self.sizes) - 1).bit_length())
        with backend.exact_arithmetic():
            self.pairs, self.span, self.rounding, mutation = _constants_kernel(
                self._game, np.float64(population.nu), sizes, digest=self._digest
            )
        mutation = mutation if population.mutation is None else np.asarray(population.mutation)
        self.leaving = np.cumsum(np.where(np.eye(len(mutation)), 0, mutation), axis=1, dtype=float)

    def offers(self, counts: np.ndarray) -> np.ndarray:
        """What each strategy earns in each group, one a row."""
        parts = []
        with backend.exact_arithmetic():
            for rows in backend.padded_rows(len(counts), ROWS_A_CALL):
                interrupts.stop_if_interrupted()
                groups = counts[rows].astype(float)
                parts.append(_offers_kernel(self._game, groups, digest=self._digest))
        return np.concatenate(parts)[: len(counts)]


class AnyGraph:
    """The model and the state of `graph_loops`."""

    def __init__(self, population: "Structured", game: GameOnHost) -> None:
        graph, scoring, n = population._topology, population._scoring, len(population.strategies)
        reach = next(r for r in itertools.count() if (2 * r + 3) ** (n - 1) > ROWS_A_CALL)
        first_rows, hubs, table = np.zeros(0, np.int32), np.zeros(0, np.int64), game.pairs.T.copy()
        if not scoring.in_pairs:
            first_rows, hubs, table = _group_table(graph, game, len(_moves(reach, n)))
        games, largest = scoring.games(graph), int(np.flatnonzero(first_rows >= 0).max(initial=0))
        self._model = graph_loops.Model(
            starts=graph.starts,
            neighbours=graph.neighbours,
            weights=np.zeros(0) if graph.weights is None else graph.weights,
            strengths=graph.strengths,
            games=games,
            first_rows=first_rows,
            ranks=compositions.rank_offsets(largest + 1, n),
            hubs=hubs,
            leaving=game.leaving,
            rule=RULES.index(str(population._options.rule)),
            is_sequential=population._options.schedule == "sequential",
            in_pairs=scoring.in_pairs,
            plays_at_home=scoring.plays_at_home,
            averaged=scoring.averaged,
            reach=reach,
            beta=float(population.beta),
            span=float(game.span),
            rounding=float(game.rounding * (1 if scoring.averaged else games.max())),
        )
        self.state = graph_loops.State(
            sites=np.zeros(graph.size, np.int8),
            totals=np.zeros(n, np.int64),
            counts=np.zeros((0 if scoring.in_pairs else graph.size, n), np.int32),
            rows=np.zeros(graph.size, np.int32),
            table=table,
            centres=np.full((len(hubs), n), -1 - reach, np.int32),  # so none is filled yet
            payoffs=np.zeros(graph.size),
            children=np.zeros(graph.size, np.int8),
            tree=np.zeros((2 * graph.size * (population._options.rule == BIRTH_DEATH), 2)),
            stop=interrupts.stop_flag(),
        )
        self._game, self._errors = game, list[BaseException]()

    def advance(self, *arguments: object) -> float:
        """`graph_loops.advance`, from its third argument on."""
        elapsed = graph_loops.advance(self._model, self.state, *arguments, _REFILL(self._fill_hub))
        if self._errors:
            raise self._errors[0]
        return elapsed

    def _fill_hub(self, hub: int) -> None:
        """Ask the game for the offers of all the groups near a hub's present one."""
        state = self.state
        # The loop finds a row from the centre, so this must be right even if the game fails.
        state.centres[hub] = state.counts[self._model.hubs[hub]]
        if state.stop[0]:
            return
        try:
            counts = state.centres[hub] + _moves(self._model.reach, len(state.totals))
            # A group that cannot occur is given no negative count.
            offers = self._game.offers(counts.clip(0))
            state.table[hub * len(counts) : (hub + 1) * len(counts)] = offers
        except BaseException as error:  # nothing can be raised through compiled code
            self._errors.append(error)
            state.stop[0] = 1


def _group_table(graph: Graph, game: GameOnHost, part: int) -> tuple[np.ndarray, ...]:
    """Each degree's first row, the hubs, and the table, with `part` blank rows for each hub."""
    n = len(game.leaving)
    ends = itertools.accumulate(compositions.count(size, n) for size in game.sizes)
    small = [size for size, end in zip(game.sizes, ends, strict=True) if end <= TABLE_ROWS]
    hubs = np.flatnonzero(graph.degrees >= max(small, default=0))
    groups = [compositions.enumerate_all(size, n) for size in small]
    *firsts, rows = itertools.accumulate(map(len, groups), initial=len(hubs) * part)
    first_rows, table = np.full(max(game.sizes), -1, np.int32), np.full((rows, n), np.nan)
    if small:
        first_rows[np.array(small) - 1] = firsts
        table[firsts[0] :] = game.offers(np.concatenate(groups))
    return first_rows, hubs, table


@functools.lru_cache(maxsize=8)
def _moves(reach: int, n: int) -> np.ndarray:
    """Each change of a group's counts by up to `reach`, in which the last makes up the size."""
    moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=n - 1)))
    return np.column_stack([moves, -moves.sum(axis=1)])


def for_fermi(
    population: "Structured", game: GameOnHost
) -> tuple[fermi_loop.Model, fermi_loop.State] | None:
    """The model and the state of `fermi_loop`, if that can run this population."""
    graph, scoring, n = population._topology, population._scoring, len(population.strategies)
    degree = int(graph.degrees[0])
    is_usual = population._options.rule == "fermi" and population._options.schedule == "sequential"
    is_regular = (
        graph.weights is None and degree <= MOST_UNROLLED and np.ptp(population.degrees) == 0
    )
    if not (is_usual and is_regular and n * (degree + 2) ** (n - 1) <= fermi_loop.MOST_CODES):
        return None
    groups = compositions.enumerate_all(degree + 1, n)
    with np.errstate(all="ignore"):
        if scoring.in_pairs:  # the node is in its own group, but plays itself only if asked to
            offers = groups @ game.pairs.T - (not scoring.plays_at_home) * game.pairs.diagonal()
        else:
            offers = game.offers(groups)
        games = degree + scoring.plays_at_home if scoring.averaged else 1
        logs = float(population.beta) / games * (offers - offers[groups > 0].max())
    hosts = 1 if scoring.in_pairs else degree + 1
    if not logs[groups > 0].min() * hosts > -fermi_loop.WIDEST_LOG_FITNESS:
        return None
    strides = np.append(n * (degree + 2) ** np.arange(n - 1), 0)
    fitness = np.zeros(n * (degree + 2) ** (n - 1))
    fitness[(groups @ strides)[:, None] + np.arange(n)] = np.exp(np.where(groups > 0, logs, 0))
    model = fermi_loop.Model(
        (0,) * degree, *_kinds_of_node(graph), strides, fitness, game.leaving, scoring.in_pairs
    )
    state = fermi_loop.State(
        sites=np.zeros(graph.size, np.int8),
        totals=np.zeros(n, np.int64),
        codes=np.zeros(graph.size, np.min_scalar_type(len(fitness) - 1)),
        drawn=np.zeros((4, fermi_loop.BATCH), np.uint32),
        stop=interrupts.stop_flag(),
    )
    return model, state


@functools.lru_cache(maxsize=2)
def _kinds_of_node(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each node's kind, and each kind's moves to its neighbours, in a regular graph."""
    moves = (
        graph.neighbours.reshape(graph.size, -1) - np.arange(graph.size, dtype=np.int32)[:, None]
    )
    # Sorting one number a node is far quicker than sorting rows. It is checked below.
    hashes = moves @ np.random.default_rng(0).integers(2**62, size=moves.shape[1])
    _, examples, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    if len(examples) <= 256 and (moves[examples][kinds] == moves).all():
        return kinds.astype(np.uint8), moves[examples].ravel()
    return np.arange(graph.size, dtype=np.uint32), moves.ravel()
