"""Exact fixation on a small graph: the Markov chain on which nodes the invaders hold.

State s has an invader on node i if bit i of s is set. Steps that change nothing are left out of the
chain (this is its jump chain). That changes no chance of fixation, and a state that is hardly ever
left then costs no digits.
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

MAX_NODES = 16  # the chain has 2 ** nodes states
MOST_ELIMINATED = 10  # nodes; elimination needs a dense matrix, so larger chains are iterated
STATES_A_CALL = 4096
ACCURACY = 1e-9  # relative, of the iteration
STUCK = 1e-6  # a run is taken to stay mixed for ever if its two ends fall this far short of 1
# Chances below these count as 0, since dividing by them could overflow.
LEAST_CHANCE_TO_LEAVE = 1e-300
LEAST_CHANCE_TO_FIX = 1e-290
# The iteration corrects its answer up to so many times, each by one cycle of GMRES.
MOST_CORRECTIONS = 8
GMRES_TOLERANCE = 1e-7
GMRES_STEPS = 150
LEAST_FACTOR = 0.01  # by which a correction may multiply a chance, so that it stays positive
TOO_STRONG = "lower beta, or give samples to simulate"
NOTHING_FIXES = "this rule brings in a strategy that nobody plays, so nothing ever fixes"


@Kernel.brief
def _chances_kernel(population: Structured, states: Array) -> Array:
    """Entry (state, node, strategy), where each node has the memory that it starts with."""
    population._check_alternatives()
    updates = population._updates(float)
    rule = population._checked_rule(float)

    def chances(sites: Array) -> Array:
        has_memory = rule.rule._has_memory
        memory = rule.first_memory(np.zeros(2, np.uint32), sites) if has_memory else {}
        return updates.chances(sites, memory)

    return jax.vmap(chances)(states)


def exact_fixation(population: Structured, first: int, second: int) -> tuple[float, float]:
    """The chance that one `second` takes over from `first`, and the other way round."""
    size = population.individuals
    states = np.arange(2**size)
    bits = ((states[:, None] >> np.arange(size)) & 1) == 1
    own = np.where(bits, second, first)
    other = np.where(bits, first, second)
    flips, stays = _changes(population, own, other)
    if population._options.schedule == "synchronous":
        move = _all_at_once(bits, flips, stays)
    else:
        move = _one_at_a_time(flips)
    if size <= MOST_ELIMINATED:
        to_none, to_all = _by_elimination(move(np.eye(len(states))))
    else:
        to_none = _by_iteration(move, 0, size)
        to_all = _by_iteration(move, states[-1], size)
    one_second = 1 << np.arange(size)
    one_first = states[-1] - one_second
    may_stay_mixed = (to_none + to_all)[np.append(one_second, one_first)].min() < 1 - STUCK
    if may_stay_mixed and population._ignores("population.beta") is None:
        # If a change that is possible without selection has a chance of 0, that has underflowed.
        neutral = population._unchecked(**{"population.beta": np.float64(0)})
        is_possible = np.array(_changes(neutral, own, other)) > 0
        if (is_possible & (np.array([flips, stays]) == 0)).any():
            raise InputError(f"a run stays mixed for over 1e308 steps; {TOO_STRONG}")
    return to_all[one_second].mean(), to_none[one_first].mean()


def check_fixation_is_final(population: Structured, strategy: int) -> None:
    """Refuse a rule under which a node can give up a strategy that holds every node."""
    uniform = np.full((1, population.individuals), strategy, np.int8)
    with backend.exact_arithmetic():
        [chances] = _chances_kernel(population, uniform)
    if (np.delete(chances, strategy, axis=1) > 0).any():
        raise InputError(NOTHING_FIXES)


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
    flips = np.take_along_axis(chances, other[..., None], 2)[..., 0]
    stays = np.take_along_axis(chances, own[..., None], 2)[..., 0]
    if flips[[0, -1]].any() or np.count_nonzero(chances) > np.count_nonzero([flips, stays]):
        raise InputError(NOTHING_FIXES)
    return flips, stays


Move = Callable[[np.ndarray], np.ndarray]
"""Multiplies by the jump chain's matrix, whose row is 0 for a state that is never left."""


def _one_at_a_time(flips: np.ndarray) -> Move:
    from scipy import sparse

    count, size = flips.shape
    leaving = flips.sum(axis=1, keepdims=True)
    chances = np.divide(flips, leaving, out=np.zeros_like(flips), where=leaving > 0)
    targets = np.arange(count)[:, None] ^ (1 << np.arange(size))
    return sparse.csr_array((chances.ravel(), targets.ravel(), np.arange(count + 1) * size)).dot


def _all_at_once(bits: np.ndarray, flips: np.ndarray, stays: np.ndarray) -> Move:
    """Any state may follow any other, so the matrix is too large to hold.

    But the nodes change independently, so each row is an outer product of one factor for the nodes
    of the high bits and one for those of the low bits.
    """
    count, size = flips.shape
    states = np.arange(count)
    to_invader = np.where(bits, stays, flips)
    to_resident = np.where(bits, flips, stays)

    def factor(nodes: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each state: the chance of each new pattern on `nodes`, its own, and that of its own.

        The last is kept apart from the first, so that no change has to be found by subtraction.
        """
        chances = np.ones((count, 1))
        for node in nodes:
            chances = np.hstack([chances * it[:, node, None] for it in (to_resident, to_invader)])
        own = (states >> nodes[0]) % chances.shape[1]
        kept = chances[states, own]
        chances[states, own] = 0
        return chances, own, kept

    high, own_high, high_kept = factor(range(size // 2, size))
    low, own_low, low_kept = factor(range(size // 2))

    def total(values: np.ndarray) -> np.ndarray:
        """For each state, the sum over all others of their value times the chance to go there."""
        table = values.reshape(high.shape[1], low.shape[1])
        high_changes = high @ table
        high_stays = high_kept[:, None] * table[own_high]
        low_changes = np.einsum("sl,sl->s", high_changes + high_stays, low)
        return low_changes + low_kept * high_changes[states, own_low]

    leaving = total(np.ones(count))
    scale = np.divide(1, leaving, out=np.zeros(count), where=leaving > LEAST_CHANCE_TO_LEAVE)
    return lambda values: np.apply_along_axis(lambda column: scale * total(column), 0, values)


def _by_elimination(chances: np.ndarray) -> np.ndarray:
    """The chances of ending in the first state and in the last, from each.

    States are removed one by one, with no subtraction (Grassmann, Taksar and Heyman 1985,
    Operations Research 33:1107).
    """
    inner = len(chances) - 2
    # The columns are the two ends, being stuck for ever, and then the inner states.
    rows = np.column_stack([chances[1:-1, [0, -1]], np.zeros(inner), chances[1:-1, 1:-1]])
    for state in reversed(range(inner)):
        exits = rows[state, : state + 3]
        if not exits.any():
            exits[2] = 1
        exits /= exits.sum()
        entering = np.flatnonzero(rows[:state, state + 3])
        rows[entering, : state + 3] += rows[entering, state + 3, None] * exits
    absorption = np.zeros((inner + 3, 2))
    absorption[[0, 1], [0, 1]] = 1
    for state in range(inner):
        absorption[state + 3] = rows[state, : state + 3] @ absorption[: state + 3]
    return np.vstack([absorption[0], absorption[3:], absorption[1]]).T


def _by_iteration(move: Move, end: int, size: int) -> np.ndarray:
    """The chance of reaching the state `end` from each.

    This is iterative refinement with GMRES (Saad and Schultz 1986). Each correction is solved for
    relative to the present chances, so that tiny ones get as many digits as large ones.
    """
    from scipy.sparse.linalg import LinearOperator, gmres

    def one_more_jump(chances: np.ndarray) -> np.ndarray:
        after = move(chances)
        after[end] = 1
        return after

    # For a first guess, jump until the states that can reach the end have long stayed the same.
    # Each of them then has a positive chance of about the right magnitude.
    chances = one_more_jump(np.zeros(2**size))
    unchanged = 0
    while unchanged < size:
        before = chances
        chances = one_more_jump(before)
        unchanged = unchanged + 1 if np.array_equal(before > 0, chances > 0) else 0
    is_counted = chances > LEAST_CHANCE_TO_FIX
    for _ in range(MOST_CORRECTIONS):
        unit = np.where(is_counted, chances, 1)

        def scaled_system(change: np.ndarray, unit: np.ndarray = unit) -> np.ndarray:
            return change - is_counted * move(is_counted * unit * change) / unit

        operator = LinearOperator((len(unit), len(unit)), scaled_system, dtype=float)
        residual = is_counted * (one_more_jump(chances) - chances) / unit
        change, failed = gmres(
            operator, residual, rtol=GMRES_TOLERANCE, restart=GMRES_STEPS, maxiter=1
        )
        chances = np.minimum(chances * np.maximum(1 + change, LEAST_FACTOR), 1)
        if not failed and np.abs(change).max() < ACCURACY:
            return chances
    raise InputError(
        f"the strategies coexist too long for an exact answer on {size} nodes; {TOO_STRONG}"
    )
