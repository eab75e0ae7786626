"""The arrays with which `fermi_loop` runs, where it can."""

import functools

import numpy as np

from replijax._core import compositions
from replijax._core.devices import interrupts
from replijax.populations.structured._kernels import fermi_loop
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, Loop
from replijax.populations.structured.graphs.graph import Graph

MOST_UNROLLED = 12  # neighbours; the loop is compiled for each degree, and unrolled over them
MOST_CODES = 2**16  # so that a code fits two bytes
MOST_KINDS = 2**8  # so that a node's kind fits one byte
LOWEST_LOG_FITNESS = -700  # a float64 underflows a little below, at exp(-708)


def on_regular_graph(given: GameOnGraph) -> Loop | None:
    """`fermi_loop` for this model, or None if it cannot run it."""
    graph = given.graph
    n = len(given.game.mutation)
    degree = int(graph.degrees[0])
    codes = n * (degree + 2) ** (n - 1)
    if not given.is_sequential or degree > MOST_UNROLLED or codes > MOST_CODES:
        return None
    if graph.weights is not None or np.ptp(graph.degrees) > 0:
        return None
    groups = compositions.enumerate_all(degree + 1, n)
    log_fitness = _log_fitness(given, groups, degree)
    factors = 1 if given.scoring.in_pairs else degree + 1  # of one node's fitness
    if not log_fitness[groups > 0].min() * factors > LOWEST_LOG_FITNESS:  # also if it is NaN
        return None
    # A code has a digit for each count but the last, and leaves room for n entries of the table.
    strides = np.append(n * (degree + 2) ** np.arange(n - 1), 0)
    entries = (groups @ strides)[:, None] + np.arange(n)
    fitness = np.zeros(codes)
    fitness[entries] = np.exp(np.where(groups > 0, log_fitness, 0))
    kinds, offsets = _kinds_of_node(graph)
    model = fermi_loop.Model(
        slots=(0,) * degree,
        kinds=kinds,
        offsets=offsets,
        strides=strides,
        fitness=fitness,
        mutation=given.game.mutation,
        in_pairs=given.scoring.in_pairs,
    )
    state = fermi_loop.State(
        sites=np.zeros(graph.size, np.int8),
        totals=np.zeros(n, np.int64),
        codes=np.zeros(graph.size, np.min_scalar_type(codes - 1)),
        batch=np.zeros((4, fermi_loop.BATCH), np.uint32),
        stop=interrupts.stop_flag(),
    )
    return Loop(state, functools.partial(fermi_loop.advance, model, state))


def _log_fitness(given: GameOnGraph, groups: np.ndarray, degree: int) -> np.ndarray:
    """Entry (group, strategy): what that group adds to a member's log fitness. The highest is 0."""
    game = given.game
    scoring = given.scoring
    with np.errstate(all="ignore"):
        if scoring.in_pairs:  # the node is in its own group, but plays itself only if asked to
            payoffs = groups @ game.pairs.T - (not scoring.plays_own_game) * game.pairs.diagonal()
        else:
            payoffs = game.payoffs(groups)
        games = degree + scoring.plays_own_game if scoring.averaged else 1
        return given.beta / games * (payoffs - payoffs[groups > 0].max())


@functools.lru_cache(maxsize=2)
def _kinds_of_node(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Each node's kind, and each kind's offsets to its neighbours, in a regular graph."""
    nodes = np.arange(graph.size, dtype=np.int32)
    offsets = graph.neighbours.reshape(graph.size, -1) - nodes[:, None]
    # Sorting one hash a node is far quicker than sorting rows. A collision is caught below.
    hashes = offsets @ np.random.default_rng(0).integers(2**62, size=offsets.shape[1])
    _, examples, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    if len(examples) <= MOST_KINDS and (offsets[examples][kinds] == offsets).all():
        return kinds.astype(np.uint8), offsets[examples].ravel()
    return np.arange(graph.size, dtype=np.uint32), offsets.ravel()
