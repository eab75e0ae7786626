"""Exact fixation on a small graph: the Markov chain on which nodes the invaders hold.

State s has an invader on node i if bit i of s is set. Steps that change nothing are left out of the
chain, which changes no fate and keeps a state that is hardly ever left from costing digits.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax.populations.structured._base import Structured

MAX_NODES, MOST_ELIMINATED = 16, 10
STATES_A_CALL = 4096
ACCURACY = 1e-9  # relative, past MOST_ELIMINATED nodes
TOO_STRONG = "lower beta, or give samples to simulate"


@Kernel.brief
def _chances_kernel(population: Structured, states: Array) -> Array:
    return jax.vmap(population._updates(float).chances)(states)


def exact_fixation(population: Structured, first: int, second: int) -> tuple[float, float]:
    """The chance that one `second` takes over from `first`, and the other way round."""
    size = population.individuals
    states = np.arange(2**size)
    bits = states[:, None] >> np.arange(size) & 1 == 1
    flips, stays = _changes(
        population, np.where(bits, second, first), np.where(bits, first, second)
    )
    if population._options.schedule == "synchronous":
        move = _all_at_once(bits, flips, stays)
    else:
        move = _one_at_a_time(flips)
    if size <= MOST_ELIMINATED:
        to_none, to_all = _by_elimination(move(np.eye(len(states))))
    else:
        to_none, to_all = (_by_iteration(move, end, size) for end in (0, states[-1]))
    alone = 1 << np.arange(size)
    starts = np.append(alone, states[-1] - alone)
    if (to_none + to_all)[starts].min() < 1 - 1e-6 and population._ignores(
        "population.beta"
    ) is None:
        neutral = population._unchecked(**{"population.beta": np.float64(0)})
        possible = _changes(neutral, np.where(bits, second, first), np.where(bits, first, second))
        if ((np.array(possible) > 0) & (np.array([flips, stays]) == 0)).any():
            raise InputError(f"a run stays mixed for over 1e308 steps; {TOO_STRONG}")
    return to_all[alone].mean(), to_none[states[-1] - alone].mean()


def _changes(population: Structured, own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ...]:
    """Entry (state, node): the chance of switching to the other strategy, and of not doing so."""
    with backend.exact_arithmetic():
        chances = np.concatenate(
            [
                _chances_kernel(population, own[rows].astype(np.int8))
                for rows in backend.padded_rows(len(own), min(len(own), STATES_A_CALL))
            ]
        )
    if np.isnan(chances).any():
        raise InputError(MESSAGES["invalid"])
    flips, stays = (np.take_along_axis(chances, it[..., None], 2)[..., 0] for it in (other, own))
    if flips[[0, -1]].any() or np.count_nonzero(chances) > np.count_nonzero([flips, stays]):
        raise InputError("this rule brings in a strategy that nobody plays, so nothing ever fixes")
    return flips, stays


Move = Callable[[np.ndarray], np.ndarray]
"""For columns of values, one row a state: their means after one change. 0 where there is none."""


def _one_at_a_time(flips: np.ndarray) -> Move:
    from scipy import sparse

    count, size = flips.shape
    leaving = flips.sum(axis=1, keepdims=True)
    chances = np.divide(flips, leaving, out=np.zeros_like(flips), where=leaving > 0)
    targets = np.arange(count)[:, None] ^ 1 << np.arange(size)
    return sparse.csr_array((chances.ravel(), targets.ravel(), np.arange(count + 1) * size)).dot


def _all_at_once(bits: np.ndarray, flips: np.ndarray, stays: np.ndarray) -> Move:
    """Any state may follow any other. But each half of the nodes changes by itself."""
    count, size = flips.shape
    invading, residing = np.where(bits, stays, flips), np.where(bits, flips, stays)
    halves, states = [], np.arange(count)
    for nodes in (range(size // 2, size), range(size // 2)):
        chances = np.ones((count, 1))
        for node in nodes:
            chances = np.hstack([chances * it[:, node, None] for it in (residing, invading)])
        own = (states >> nodes[0]) % chances.shape[1]
        kept, chances[states, own] = chances[states, own], 0
        halves.append((chances, own, kept[:, None]))
    (high, own_high, high_kept), (low, own_low, low_kept) = halves

    def total(values: np.ndarray) -> np.ndarray:
        table = values.reshape(high.shape[1], low.shape[1])
        after_high = high @ table
        unchanged_low = low_kept[:, 0] * after_high[states, own_low]
        return np.einsum("sl,sl->s", after_high + high_kept * table[own_high], low) + unchanged_low

    leaving = total(np.ones(count))
    scale = np.divide(1, leaving, out=np.zeros(count), where=leaving > 1e-300)
    return lambda values: np.apply_along_axis(lambda column: scale * total(column), 0, values)


def _by_elimination(chances: np.ndarray) -> np.ndarray:
    """The chances of ending in the first state and in the last, from each.

    States are removed one by one, as by Grassmann, Taksar and Heyman, with no subtraction.
    """
    inner = len(chances) - 2
    # The columns are the two ends, being stuck for ever, and then the inner states.
    rows = np.column_stack([chances[1:-1, [0, -1]], np.zeros(inner), chances[1:-1, 1:-1]])
    for state in reversed(range(inner)):
        exits = rows[state, : state + 3]
        exits[2] += not exits.any()
        exits /= exits.sum()
        entering = np.flatnonzero(rows[:state, state + 3])
        rows[entering, : state + 3] += rows[entering, state + 3, None] * exits
    fates = np.zeros((inner + 3, 2))
    fates[[0, 1], [0, 1]] = 1
    for state in range(inner):
        fates[state + 3] = rows[state, : state + 3] @ fates[: state + 3]
    return np.vstack([fates[0], fates[3:], fates[1]]).T


def _by_iteration(move: Move, end: int, size: int) -> np.ndarray:
    """The chance of reaching the state `end` from each, by GMRES in units of the chance itself."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def body(chances: np.ndarray) -> np.ndarray:
        after = move(chances)
        after[end] = 1
        return after

    chances, unchanged = body(np.zeros(2**size)), 0
    while unchanged < size:  # so that all who can reach the end have, with the right magnitude
        before, chances = chances, body(chances)
        unchanged = (unchanged + 1) * np.array_equal(before > 0, chances > 0)
    counted = chances > 1e-290
    for _ in range(8):
        unit = np.where(counted, chances, 1)

        def imbalance(change: np.ndarray, unit: np.ndarray = unit) -> np.ndarray:
            return change - counted * move(counted * unit * change) / unit

        operator = LinearOperator((len(unit), len(unit)), imbalance, dtype=float)
        residual = counted * (body(chances) - chances) / unit
        change, failed = gmres(operator, residual, rtol=1e-7, restart=150, maxiter=1)
        chances = np.minimum(chances * np.maximum(1 + change, 0.01), 1)
        if not failed and np.abs(change).max() < ACCURACY:
            return chances
    raise InputError(
        f"the strategies coexist too long for an exact answer on {size} nodes; {TOO_STRONG}"
    )
