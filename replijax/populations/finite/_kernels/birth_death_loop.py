"""The steps of `Moran` and `PairwiseComparison` as one compiled loop, with the pure step's states.

A step compares one uniform number with the cumulative chances of all moves. Those depend on the
counts alone, and a run keeps coming back to the same counts. So they are kept in a cache, and most
steps cost one random number and one comparison.
"""

import math
from typing import NamedTuple

import numpy as np

from replijax._core import threefry
from replijax._core.status import FAILED
from replijax._core.threefry import STEP
from replijax.populations._compiling import compiled, inner

PAIRWISE, EXPONENTIAL, LINEAR = range(3)  # the rule: imitation, or birth by one kind of fitness
BLOCK = 256  # the uniform numbers that are drawn at once, with vector instructions
LARGEST_GROUP = 500  # past this, the products in `_mean_payoffs` could overflow
CACHE_BYTES = 2**22
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the multiplier of Fibonacci hashing


class Model(NamedTuple):
    """The numbers of one population."""

    rule: int
    size: int
    beta: float
    zero_fitness: float  # a linear fitness within this of 0 is 0
    table: np.ndarray  # of payoffs, by strategy and composition of mates
    mutation: np.ndarray
    mates: np.ndarray


class Workspace(NamedTuple):
    """The cache, in which a state has one possible slot, and room for the sums behind an entry."""

    states: np.ndarray  # the counts that each slot is for
    cumulative: np.ndarray  # for each slot, the chances of the moves i * n + j, summed in turn
    binomials: np.ndarray
    payoffs: np.ndarray
    fitness: np.ndarray
    uniforms: np.ndarray

    @classmethod
    def of(cls, strategies: int, group_size: int, steps: int) -> "Workspace":
        """An empty one, with no more slots than so many steps could fill."""
        most = min(CACHE_BYTES // (8 * strategies**2), steps // 8)
        slots = 1 << max(most.bit_length() - 1, 0)
        return cls(
            np.full((slots, strategies), FAILED, np.int32),
            np.empty((slots, strategies**2)),
            np.empty((strategies, group_size)),
            np.empty(strategies),
            np.empty(strategies),
            np.empty(BLOCK),
        )


@inner
def _four_rounds(a: int, b: int, rotations: tuple[int, int, int, int]) -> tuple[int, int]:
    # Numba widens each result to 64 bits. Narrowing it at once doubles the lanes of a vector.
    for bits in rotations:
        a = np.uint32(a + b)  # type: ignore[assignment]
        b = np.uint32(np.uint32(b << bits) | np.uint32(b >> (32 - bits))) ^ a  # type: ignore[assignment]
        b = np.uint32(b)  # type: ignore[assignment]
    return a, b


@inner
def _threefry(low: int, high: int, first: int, second: int) -> tuple[int, int]:
    """`threefry.threefry` under the key (`low`, `high`)."""
    even, odd = threefry.ROTATIONS
    parity = np.uint32(low ^ high ^ threefry.PARITY)
    word = np.uint32
    a, b = _four_rounds(word(first + low), word(second + high), even)  # type: ignore[arg-type]
    a, b = _four_rounds(word(a + high), word(b + parity + 1), odd)  # type: ignore[arg-type]
    a, b = _four_rounds(word(a + parity), word(b + low + 2), even)  # type: ignore[arg-type]
    a, b = _four_rounds(word(a + low), word(b + high + 3), odd)  # type: ignore[arg-type]
    a, b = _four_rounds(word(a + high), word(b + parity + 4), even)  # type: ignore[arg-type]
    return word(a + parity), word(b + low + 5)  # type: ignore[return-value]


@inner
def _draw_uniforms(uniforms: np.ndarray, key: np.ndarray, time: int, count: int) -> None:
    """The numbers that the pure step draws, at so many times from `time` on."""
    low = key[0]
    high = key[1]
    for k in range(count):
        first, second = _threefry(low, high, np.uint32(time + k), np.uint32(STEP))  # type: ignore[arg-type]
        top, rest = _threefry(first, second, np.uint32(0), np.uint32(0))  # type: ignore[arg-type]
        uniforms[k] = (
            np.float64(top) * 2.0**20 + np.float64(np.int32(rest >> 12)) + 0.5
        ) * 2.0**-52


@inner
def _mean_payoffs(model: Model, work: Workspace, counts: np.ndarray) -> None:
    """What each strategy that is present earns, with mates drawn without replacement."""
    n = len(counts)
    mates = work.binomials.shape[1] - 1
    if mates == 1:
        for i in range(n):
            total = 0.0
            for j in range(n if counts[i] else 0):
                opponents = counts[j] - (i == j)
                if opponents:  # the payoff in a pair that cannot form may be anything
                    total += opponents * model.table[i, j]
            work.payoffs[i] = total / (model.size - 1)
        return
    # Entry (j, m): the ways to choose m players of j, over scale**m, which keeps them moderate.
    scale = (model.size - 1) / mates
    all_ways = 1.0
    for m in range(mates):
        all_ways *= (model.size - 1 - m) / (scale * (m + 1))
    for j in range(n):
        work.payoffs[j] = 0.0
        work.binomials[j, 0] = 1.0
        for m in range(mates):
            work.binomials[j, m + 1] = work.binomials[j, m] * (counts[j] - m) / (scale * (m + 1))
    for k in range(len(model.mates)):
        ways = 1.0
        for j in range(n):
            ways *= work.binomials[j, model.mates[k, j]]
        for i in range(n if ways > 0 else 0):
            # Leaving out the player itself takes C(c, m) to C(c - 1, m) = C(c, m) (c - m) / c.
            left = counts[i] - model.mates[k, i]
            if left:
                work.payoffs[i] += ways * left * model.table[i, k]
    for i in range(n):
        work.payoffs[i] /= all_ways * max(counts[i], 1)


@inner
def _parents(model: Model, work: Workspace, counts: np.ndarray) -> None:
    """In a Moran process, the chance that the parent plays each strategy, into `fitness`."""
    n = len(counts)
    best = -np.inf
    for i in range(n):
        if counts[i]:
            best = max(best, model.beta * work.payoffs[i])
    total = 0.0
    for i in range(n):
        fitness = 0.0
        if counts[i]:
            gain = model.beta * (work.payoffs[i] - (model.rule == LINEAR))
            if model.rule == EXPONENTIAL:
                fitness = math.exp(gain - best)
            elif abs(1 + gain) > model.zero_fitness:
                fitness = 1 + gain
            if fitness < 0 or not math.isfinite(gain):
                fitness = np.nan
        work.fitness[i] = counts[i] * fitness
        total += work.fitness[i]
    for i in range(n):
        # If every fitness is zero, all individuals are equally likely parents.
        work.fitness[i] = counts[i] / model.size if total == 0 else work.fitness[i] / total


@inner
def _fill_slot(model: Model, work: Workspace, counts: np.ndarray, slot: int) -> None:
    """Sum the chances of the moves. The row of an absent strategy gets only its last entry."""
    n = len(counts)
    _mean_payoffs(model, work, counts)
    if model.rule != PAIRWISE:
        _parents(model, work, counts)
        # The payoffs have served, so their array takes the chances of the child's strategy.
        for j in range(n):
            work.payoffs[j] = 0.0
        for i in range(n):
            for j in range(n if counts[i] else 0):
                work.payoffs[j] += work.fitness[i] * model.mutation[i, j]
    total = 0.0
    for i in range(n):
        work.states[slot, i] = counts[i]
        for j in range(n if counts[i] else 0):
            chance = work.payoffs[j]
            if model.rule == PAIRWISE:
                chance = model.mutation[i, j]
                gain = model.beta * (work.payoffs[j] - work.payoffs[i])
                if not math.isfinite(gain):
                    chance = np.nan
                elif counts[j] and i != j:
                    copies = counts[j] / ((model.size - 1) * (1 + math.exp(-gain)))
                    chance += model.mutation[i, i] * copies
            if i != j:
                total += counts[i] / model.size * chance
            work.cumulative[slot, i * n + j] = total
        work.cumulative[slot, i * n + n - 1] = total


@inner
def _slot_of(model: Model, work: Workspace, counts: np.ndarray) -> int:
    """The slot that holds these counts' chances, which are worked out if it does not yet."""
    hashed = np.uint64(0)
    for i in range(len(counts) - 1):
        hashed = (hashed + np.uint64(counts[i])) * GOLDEN
    slot = np.int64(hashed >> np.uint64(40)) & (len(work.states) - 1)
    is_kept = True
    for i in range(len(counts)):
        is_kept &= work.states[slot, i] == counts[i]
    if not is_kept:
        _fill_slot(model, work, counts, slot)  # type: ignore[arg-type]
    return slot  # type: ignore[return-value]


@inner
def _move(work: Workspace, counts: np.ndarray, slot: int, uniform: float) -> None:
    """Turn the i into the j whose cumulative chance is the first above `uniform`."""
    n = len(counts)
    # Counting has no branch to mispredict, as a search would have.
    old = 0
    for i in range(n - 1):
        old += uniform >= work.cumulative[slot, i * n + n - 1]
    new = 0
    for j in range(n - 1):
        new += uniform >= work.cumulative[slot, old * n + j]
    counts[old] -= 1
    counts[new] += 1


@inner
def _run(
    model: Model,
    work: Workspace,
    key: np.ndarray,
    counts: np.ndarray,
    segments: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
) -> bool:
    """Take `counts` through the segments of a `runs.Segments`, and add to each one's row of `sums`.

    Gives whether the counts can never change again. They are `FAILED` once a payoff is not finite.
    """
    begins, ends, first_summed = segments
    n = len(counts)
    share = 1 / model.size
    slot = 0
    moving = np.nan  # the chance that a step changes anything
    if counts[0] != FAILED:
        slot = _slot_of(model, work, counts)
        moving = work.cumulative[slot, n * n - 1]
    drawn_from = drawn_until = np.int64(begins[0])
    for segment in range(len(begins)):
        time = np.int64(begins[segment])
        end = ends[segment]
        since = first_summed[segment]
        while time < end:
            if not moving > 0:
                if moving != 0:
                    for i in range(n):
                        counts[i] = FAILED
                    share = np.nan
                time = max(time, min(since - 1, end))  # no step before that is of any interest
                if time == end:
                    break
            else:
                if time == drawn_until:
                    drawn_from = time
                    drawn_until = min(time + BLOCK, ends[-1])
                    _draw_uniforms(work.uniforms, key, time, drawn_until - time)  # type: ignore[arg-type]
                # Run on to the next step that changes something, is summed, or ends the block.
                last = min(drawn_until, end, since) - 1
                while time < last and work.uniforms[time - drawn_from] >= moving:
                    time += 1
                uniform = work.uniforms[time - drawn_from]
                if uniform < moving:
                    _move(work, counts, slot, uniform)
                    slot = _slot_of(model, work, counts)
                    moving = work.cumulative[slot, n * n - 1]
            time += 1
            if time >= since:
                for i in range(n):
                    sums[segment, i] += counts[i] * share
    return moving == 0 or counts[0] == FAILED


@compiled
def run_each(
    model: Model,
    work: Workspace,
    keys: np.ndarray,
    counts: np.ndarray,
    segments: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: np.ndarray,
    over: np.ndarray,
) -> None:
    """`_run` for each row of the arrays, which also fills in `over`."""
    for row in range(len(keys)):
        over[row] = _run(model, work, keys[row], counts[row], segments, sums[row])
