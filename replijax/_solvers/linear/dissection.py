"""The time that a chain on a simplex of counts spends in each state, by nested dissection.

A step changes any sum of counts by at most one, so the states with one value of such a sum cut
the rest in two. Each half is eliminated first, then the cut: see George (1973), "Nested dissection
of a regular finite element mesh". A cut is eliminated in a dense matrix, its *front*, which holds
the rates among its states and those that border them.

Rates are only ever added, multiplied and divided, as in Grassmann, Taksar and Heyman (1985),
"Regenerative analysis and steady state distributions for Markov chains". So a chain that lingers in
one corner for 1e100 steps keeps its digits, where an LU factorisation would lose them all. The
rates may be complex, so that their imaginary parts carry a derivative.
"""

import itertools

import numpy as np
from scipy import sparse

from replijax._core.devices import interrupts

LARGEST_UNCUT = 96  # a set of up to this many states is eliminated in one front
LARGEST_UNBLOCKED = 24  # up to this many states are eliminated one by one, and more in two blocks
LARGEST_WEIGHT = 1e30  # past this, the unnormalised probabilities are rescaled against overflow


def best_cut(counts: np.ndarray) -> np.ndarray:
    """For each state -1, 0 or 1: its side of the smallest cut that halves them, or 0 if on it.

    The cuts that are tried are at the median of one strategy's count, or of the sum of two.
    """
    strategies = range(counts.shape[1])
    subsets = [*itertools.combinations(strategies, 1), *itertools.combinations(strategies, 2)]
    best = np.zeros(len(counts), int)
    for subset in subsets:
        level = counts[:, subset].sum(axis=1)
        side = np.sign(level - int(np.median(level)))
        if np.count_nonzero(side) > np.count_nonzero(best):
            best = side
    return best


def stationary(rates: sparse.csr_array, counts: np.ndarray) -> np.ndarray:
    """The distribution of an irreducible chain. It holds NaN if it overflowed on the way."""
    central = np.abs(counts - counts.mean(axis=0)).sum(axis=1).argmin(keepdims=True)
    with np.errstate(all="ignore"):
        weights = _weights(rates, counts, central)
        return weights / weights.sum()


def occupation_times(
    rates: sparse.csr_array, counts: np.ndarray, start: np.ndarray, exits: np.ndarray
) -> np.ndarray:
    """The mean steps in each state before the chain leaves them all, at the rates `exits`.

    It begins in each with the chance `start`, and must be able to leave from each by some path.
    """
    # One more state takes in all that leaves, and starts it again after one step. The time in any
    # other state, for a unit of time in that one, is then what a single run spends there.
    renewed = sparse.block_array([[rates, exits[:, None]], [start[None], None]], format="csr")
    with np.errstate(all="ignore"):
        weights = _weights(renewed, counts, np.array([len(counts)]))
        return weights[:-1] / weights[-1]


def _weights(rates: sparse.csr_array, counts: np.ndarray, anchor: np.ndarray) -> np.ndarray:
    """A multiple of the stationary distribution. The `anchor` needs no row in `counts`."""
    size = rates.shape[0]
    inflows = rates.T.tocsr()
    neighbours = (rates + rates.T).tocsr()
    row_of = np.full(size, -1)  # each state's row in the front being assembled, or -1
    # For each cut: its states, its border, and the time in each of them for a unit of time in each
    # state of the border.
    eliminated: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def eliminate(states: np.ndarray, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove `states`; give the states that border them, and the rates that this adds there."""
        side = best_cut(counts[states]) if len(states) > LARGEST_UNCUT else np.zeros(len(states))
        no_anchor = anchor[:0]
        halves = [eliminate(states[side == it], no_anchor) for it in (-1, 1) if (side == it).any()]
        cut = states[side == 0]
        nearby = np.concatenate([neighbours[cut].indices, anchor, *(edge for edge, _ in halves)])
        border = np.setdiff1d(nearby, states)
        members = np.concatenate([cut, border])
        front = np.zeros((len(members), len(members)), rates.dtype)
        row_of[members] = np.arange(len(members))
        # The chain's own rates out of the cut and into it, then those that the halves have added.
        for source, target in ((rates, front), (inflows, front.T)):
            block = source[cut].tocoo()
            in_front = row_of[block.col] >= 0
            target[block.row[in_front], row_of[block.col[in_front]]] = block.data[in_front]
        while halves:
            edge, added = halves.pop()
            front[np.ix_(row_of[edge], row_of[edge])] += added
        row_of[members] = -1
        k = len(cut)
        within, outwards = front[:k, :k], front[:k, k:]
        inwards, along_border = front[k:, :k], front[k:, k:]
        visits = inwards @ _sojourn_times(within, outwards.sum(axis=1))
        eliminated.append((cut, border, visits))
        return border, along_border + visits @ outwards

    # The anchor is never eliminated, and gets the weight 1. Going back through the cuts, the
    # weights of each then follow from those of its border.
    eliminate(np.delete(np.arange(size), anchor), anchor)
    weights = np.zeros(size, rates.dtype)
    weights[anchor] = 1
    for cut, border, visits in reversed(eliminated):
        weights[cut] = weights[border] @ visits
        largest = weights[cut].real.max(initial=0)
        if largest > LARGEST_WEIGHT:
            weights /= largest
    return weights


def _sojourn_times(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Entry (i, j): the mean time spent in j, from i, before an exit. Self-loops are ignored.

    This is the fundamental matrix of the chain that is absorbed at the rates `exits`.
    """
    interrupts.stop_if_interrupted()
    size = len(exits)
    if size <= LARGEST_UNBLOCKED:
        # Gauss-Jordan elimination. Each pivot is the sum of its row's rates, not a difference.
        work = np.hstack([rates, exits[:, None], np.eye(size)])
        for i in range(size):
            work[i, i] = 0
            work[i] /= work[i, : size + 1].sum()
            work += work[:, i, None] * work[i]
            work[:, i] = 0
        return work[:, size + 1 :]
    # Inversion by blocks. The first half is solved alone, with moves to the second as exits. The
    # second then gains, as rates of its own, its detours through the first (a Schur complement).
    half = size // 2
    across = rates[:half, half:]
    back = rates[half:, :half]
    first = _sojourn_times(rates[:half, :half], exits[:half] + across.sum(axis=1))
    detours = back @ first
    second_rates = rates[half:, half:] + detours @ across
    second_exits = exits[half:] + detours @ exits[:half]
    second = _sojourn_times(second_rates, second_exits)
    first_to_second = first @ across @ second
    return np.block(
        [[first + first_to_second @ detours, first_to_second], [second @ detours, second]]
    )
