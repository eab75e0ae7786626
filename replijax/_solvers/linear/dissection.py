"""The stationary distribution of a chain on a simplex of counts, by nested dissection.

A step changes any sum of counts by at most one, so the states with one value of such a sum cut
the rest in two. Each half is eliminated first, then the cut. Rates are only ever added,
multiplied and divided, as in the Grassmann-Taksar-Heyman algorithm, so a chain that lingers in
one corner for 1e100 steps keeps its digits, where an LU factorisation would lose them all.
"""

import itertools

import numpy as np
from scipy import sparse

from replijax._core.devices import interrupts

LEAF = 96
SMALL = 24


def best_cut(counts: np.ndarray) -> np.ndarray:
    """For each state -1, 0 or 1: its side of the smallest cut that halves them."""
    n, best = counts.shape[1], np.zeros(len(counts), int)
    subsets = itertools.chain(*(itertools.combinations(range(n), k) for k in (1, 2)))
    for subset in subsets:
        level = counts[:, subset].sum(axis=1)
        side = np.sign(level - int(np.median(level)))
        if np.count_nonzero(side) > np.count_nonzero(best):
            best = side
    return best


def stationary(rates: sparse.csr_array, counts: np.ndarray) -> np.ndarray:
    """The distribution of an irreducible chain. It holds NaN if it overflowed on the way."""
    inflows, neighbours = rates.T.tocsr(), (rates + rates.T).tocsr()
    place = np.full(len(counts), -1)  # in the front being assembled
    eliminated: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def eliminate(states: np.ndarray, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Remove `states`; give the states that border them, and the rates that this adds there."""
        side = best_cut(counts[states]) if len(states) > LEAF else np.zeros(len(states))
        halves = [eliminate(states[side == it], anchor[:0]) for it in (-1, 1) if (side == it).any()]
        inner = states[side == 0]
        nearby = np.concatenate([neighbours[inner].indices, anchor, *(edge for edge, _ in halves)])
        border = np.setdiff1d(nearby, states)
        members, k = np.concatenate([inner, border]), len(inner)
        front = np.zeros((len(members), len(members)))
        place[members] = np.arange(len(members))
        for source, target in ((rates, front), (inflows, front.T)):
            block = source[inner].tocoo()
            kept = place[block.col] >= 0
            target[block.row[kept], place[block.col[kept]]] = block.data[kept]
        while halves:
            edge, added = halves.pop()
            front[np.ix_(place[edge], place[edge])] += added
        place[members] = -1
        visits = front[k:, :k] @ _sojourns(front[:k, :k], front[:k, k:].sum(axis=1))
        eliminated.append((inner, border, visits))
        return border, front[k:, k:] + visits @ front[:k, k:]

    with np.errstate(all="ignore"):
        # One central state is kept to the end, and the others are measured against it.
        anchor = np.abs(counts - counts.mean(axis=0)).sum(axis=1).argmin(keepdims=True)
        eliminate(np.delete(np.arange(len(counts)), anchor), anchor)
        weights = np.zeros(len(counts))
        weights[anchor] = 1
        for inner, border, visits in reversed(eliminated):
            weights[inner] = weights[border] @ visits
            if weights[inner].max() > 1e30:
                weights /= weights[inner].max()
        return weights / weights.sum()


def _sojourns(rates: np.ndarray, exits: np.ndarray) -> np.ndarray:
    """Entry (i, j): the time spent in j, from i, before an exit. Self-loops are ignored."""
    interrupts.stop_if_interrupted()
    size = len(exits)
    if size <= SMALL:
        work = np.hstack([rates, exits[:, None], np.eye(size)])
        for i in range(size):
            work[i, i] = 0
            work[i] /= work[i, : size + 1].sum()
            work += work[:, i, None] * work[i]
            work[:, i] = 0
        return work[:, size + 1 :]
    half = size // 2
    across, back = rates[:half, half:], rates[half:, :half]
    first = _sojourns(rates[:half, :half], exits[:half] + across.sum(axis=1))
    detours = back @ first
    second = _sojourns(
        rates[half:, half:] + detours @ across, exits[half:] + detours @ exits[:half]
    )
    onward = first @ across @ second
    return np.block([[first + onward @ detours, onward], [second @ detours, second]])
