"""How large a benefit must be against its cost for donors to be favoured on a graph."""

import math

import numpy as np

from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax.populations.structured._base import Structured
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.sources import GraphLike, as_graph, size_unbuilt

MAX_NODES = 5000  # the method works on dense matrices
# An integral over time is taken by the trapezoid rule in the logarithm of time. With this step
# size, its error is about exp(-pi ** 2 / LOG_STEP), which is 5e-15.
LOG_STEP = 0.3
SHORTEST_TIME = 1e-7  # below which a walker is taken to stand still
FULL_DECAY = 80  # at this rate times time, a mode is down to exp(-40), which is below rounding
LEAST_GAP = 1e-9  # of the walk's spectrum; rounding would leave a smaller one too few digits
ZERO_GAIN = 1e-9  # a denominator below this is taken for an exact 0, as a star has


def critical_ratio(graph: GraphLike | Structured, weight: str | None = None) -> float:
    """Compute the b/c at which weak selection starts to favour donors on a graph.

    A donor pays c to give each neighbour b. Updates are sequential death-birth, on mean payoffs.
    With `t_k` the mean time for two random walkers to meet, from the ends of a walk of k steps
    (Allen et al. 2017, Nature 544:227):

        b/c = t_2 / (t_3 - t_1)

    Args:
        graph: A connected graph of up to 5,000 nodes, in any form that `Network` takes; or a
            `Network` or `Lattice`, of which only the graph is used.
        weight: As for `Network`.

    Returns:
        The ratio. It is negative where only spite can be favoured, and infinite where nothing is.

    Example:
        >>> import networkx as nx
        >>> import replijax as rx
        >>> round(rx.critical_ratio(nx.petersen_graph()), 9)
        6.0
    """
    if isinstance(graph, Structured) and weight is not None:
        raise InputError(f"a {type(graph).__name__} has its weights already; give it weight=")
    # A huge lattice or random graph is a few numbers until it is built, which takes gigabytes.
    _check_size(graph.individuals if isinstance(graph, Structured) else size_unbuilt(graph))
    checked = graph._topology if isinstance(graph, Structured) else as_graph(graph, weight)
    _check_size(checked.size)
    checked.require_connected()
    weights = checked.matrix().toarray()
    roots = np.sqrt(checked.strengths)
    symmetric = weights / roots[:, None] / roots[None]
    remeetings = interrupts.interruptibly(lambda: _remeeting_times(checked, symmetric))
    returns = (symmetric**2).sum(axis=1)  # the chance of being back after two steps
    gain = (remeetings * returns).sum() - 2
    return math.inf if abs(gain) < ZERO_GAIN else float((remeetings.sum() - 2) / gain)


def _check_size(nodes: int | None) -> None:
    if nodes is not None and nodes > MAX_NODES:
        raise InputError(
            f"the graph has {nodes:,} nodes, past the limit of {MAX_NODES:,}; use a smaller one, "
            "or simulate with fixation_probabilities"
        )


def _remeeting_times(graph: Graph, symmetric: np.ndarray) -> np.ndarray:
    """For each node, the time for two walkers who part there to meet again, times its share.

    A node's share is its stationary probability. The meeting times of all pairs obey N ** 2 linear
    equations, which the walk's eigenvectors solve in terms of these N numbers. They in turn follow
    from the N conditions that two walkers on one node need no time to meet.
    """
    shares = graph.strengths / graph.strengths.sum()
    rates, modes = np.linalg.eigh(np.eye(graph.size) - symmetric)
    # The first mode is the stationary one, which does not decay.
    rates = rates[1:]
    modes = modes[:, 1:]
    if rates[0] < LEAST_GAP:
        raise InputError("some weights are so small that the graph all but falls apart; raise them")
    stationary = np.sqrt(np.outer(shares, shares))
    # Entry (i, j): the time that two walkers from i spend together at j, beyond chance.
    together = np.zeros_like(symmetric)
    log_times = np.arange(0, math.log(FULL_DECAY / rates[0] / SHORTEST_TIME), LOG_STEP)
    for time in SHORTEST_TIME * np.exp(log_times):
        interrupts.stop_if_interrupted()
        kept = modes * np.exp(-rates * time / 4)
        kept = kept[:, rates * time < FULL_DECAY]
        excess = kept @ kept.T
        together += LOG_STEP * time * excess * (excess + 2 * stationary)
    # The rule's points below the shortest time form a geometric series.
    time_before = LOG_STEP * SHORTEST_TIME / math.expm1(LOG_STEP)
    together += time_before * (np.eye(graph.size) - stationary**2)
    # Adding the stationary part makes the matrix invertible, and only rescales the solution.
    sources = np.linalg.solve(together + stationary**2 * graph.size, shares)
    return sources / (shares * sources).sum()
