"""The rate of a rare event, by a weighted ensemble.

The method is that of Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for
protein association reactions". Each walker has a weight. After every few steps the walkers are
sorted into bins by their distance from the target, and those of each bin are resampled to a fixed
number that share its weight. So unlikely states get as many walkers as likely ones, and no
expectation changes, however the bins are chosen (Zhang, Jasnow and Zuckerman 2010). A walker that
arrives is removed. The weight that arrives in a step, over that which waits, is the rate.

The error comes from replicas, which share their bins but never a walker.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from replijax.analysis.stochastic._waiting.walkers import Walkers
from replijax.populations._dynamics.base import State
from replijax.run._compute.batches import rows_of

REPLICAS = 24
WALKERS_A_BIN = 4
WALKERS_AT_HOME = 12  # in the first bin, which holds most of the weight
MOST_BINS = 48  # a bin is a factor e less likely than the one before, or more if they run out
SMALLEST_WEIGHT = 1e-290
FIRST_CHECK = 64  # intervals
CHECK_GROWTH = 1.3
BURN_IN = 0.25  # the share of the intervals that is not counted

# Now and then a walker with a large weight arrives. After a stretch without one, both the rate and
# its standard error come out too low. These two guard against stopping at such a moment.
EXTRA_CHECKS = 2  # that are still made once the error is nearly small enough
POOLED_CHECKS = 4  # the error that is reported is the largest from so many of the latest checks

# An estimate is trusted only within these limits. A rate that rests on a few heavy walkers is
# mostly too low, with an error that hides it.
LARGEST_RELATIVE_ERROR = 0.25
FEWEST_EFFECTIVE_ARRIVALS = 50
LONGEST_TRIP = 0.25  # from the first bin to the target, as a share of the burn-in
LARGEST_DRIFT = 3.5  # of the rate between the halves of the count, in standard errors


class Rate(NamedTuple):
    """The chance of arrival in a step, for a run that has not yet arrived."""

    value: float
    relative_error: float
    is_trusted: bool
    is_certain: bool = True  # whether no walker was absorbed outside the target


@dataclasses.dataclass
class _Ensemble:
    """One entry a walker."""

    states: State
    weight: np.ndarray
    replica: np.ndarray
    away: np.ndarray  # the intervals since it was last in the first bin


class _Interval(NamedTuple):
    """What happened in one interval, for each replica."""

    arrived: np.ndarray  # weight
    waited: np.ndarray  # weight times steps
    trips: np.ndarray  # the weight that arrived, times its intervals away


def rate_of_arrival(
    walkers: Walkers, states: State, count: int, interval: int, precision: float, budget: float
) -> Rate:
    """Split from `count` settled states, until the rate is precise or `budget` steps are taken."""
    walkers.check_room(states, REPLICAS * MOST_BINS * WALKERS_A_BIN)
    random = walkers.generator()
    size = REPLICAS * WALKERS_AT_HOME
    ensemble = _Ensemble(
        rows_of(states, np.arange(size) % count),
        np.full(size, 1 / WALKERS_AT_HOME),
        np.arange(size) // WALKERS_AT_HOME,
        np.zeros(size),
    )
    history: list[_Interval] = []
    checks: dict[int, Rate] = {}
    next_check = FIRST_CHECK
    checks_needed = np.inf
    # The extra checks lengthen the run, which will bring an error of this size down to `precision`.
    nearly_precise = precision * np.sqrt(CHECK_GROWTH**EXTRA_CHECKS)
    while len(ensemble.weight) and walkers.steps_taken + interval * len(ensemble.weight) <= budget:
        leg = walkers.advance(ensemble.states, interval)
        has_arrived = leg.arrival > 0
        if (leg.absorbed & ~has_arrived).any():
            return Rate(np.nan, np.nan, is_trusted=False, is_certain=False)
        arriving = ensemble.weight * has_arrived
        waited = ensemble.weight * np.where(has_arrived, leg.arrival, interval)
        sums = (arriving, waited, arriving * ensemble.away)
        history.append(_Interval(*(np.bincount(ensemble.replica, it, REPLICAS) for it in sums)))
        kept = np.flatnonzero(~has_arrived & (ensemble.weight > SMALLEST_WEIGHT))
        if not len(kept):
            break
        distance = walkers.condition.distance(leg.frequencies[kept])
        ensemble.states = leg.states
        ensemble = _resampled(ensemble, kept, distance, random)
        if len(history) >= next_check:
            next_check = int(CHECK_GROWTH * next_check)
            checks[len(history)] = _rate(history)
            rate = _pooled(checks)
            if rate.is_trusted and rate.relative_error <= nearly_precise:
                checks_needed = min(checks_needed, len(checks) + EXTRA_CHECKS)
            if rate.is_trusted and len(checks) >= checks_needed:
                return rate
    checks[len(history)] = _rate(history)
    return _pooled(checks)


def _pooled(checks: dict[int, Rate]) -> Rate:
    """The latest rate, with the largest of the recent errors.

    `checks` gives the rate that was found after each of some numbers of intervals. An error falls
    as the square root of that number, so the earlier ones are scaled down before they are compared.
    """
    latest = list(checks.items())[-POOLED_CHECKS:]
    now, rate = latest[-1]
    if np.isnan(rate.value):
        return rate
    error = float(np.nanmax([it.relative_error * np.sqrt(then / now) for then, it in latest]))
    return Rate(rate.value, error, rate.is_trusted and error <= LARGEST_RELATIVE_ERROR)


def _bins(distance: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each walker's bin, by the logarithm of the weight of all that are as near or nearer."""
    _, level = np.unique(distance, return_inverse=True)
    nearer = np.bincount(level, weight).cumsum()
    depth = np.log(nearer[-1] / nearer)
    return (depth / max(depth[0] / MOST_BINS, 1)).astype(int)[level]


def _resampled(
    ensemble: _Ensemble, kept: np.ndarray, distance: np.ndarray, random: np.random.Generator
) -> _Ensemble:
    """Systematic resampling of the walkers `kept`, within each bin of each replica."""
    bins = _bins(distance, ensemble.weight[kept])
    order = np.lexsort((distance, bins, ensemble.replica[kept]))
    kept = kept[order]
    bins = bins[order]
    labels = ensemble.replica[kept] * (MOST_BINS + 1) + bins
    _, firsts, group = np.unique(labels, return_index=True, return_inverse=True)
    totals = np.bincount(group, ensemble.weight[kept])
    children = np.where(bins[firsts] == 0, WALKERS_AT_HOME, WALKERS_A_BIN)
    # The walkers of the group g share the stretch from g to g + 1 of a line, by their weights. Its
    # children are those under some evenly spaced points with one random offset.
    ends = np.cumsum(ensemble.weight[kept] / totals[group])
    of_child = np.repeat(np.arange(len(totals)), children)
    rank = np.arange(len(of_child)) - (children.cumsum() - children)[of_child]
    points = of_child + (rank + random.random(len(totals))[of_child]) / children[of_child]
    lasts = np.append(firsts[1:], len(kept)) - 1
    chosen = np.clip(np.searchsorted(ends, points), firsts[of_child], lasts[of_child])
    parents = kept[chosen]
    return _Ensemble(
        rows_of(ensemble.states, parents),
        (totals / children)[of_child],
        ensemble.replica[parents],
        np.where(bins[chosen] == 0, 0, ensemble.away[parents] + 1),
    )


def _rate(history: list[_Interval]) -> Rate:
    burn_in = int(BURN_IN * len(history))
    counted = np.array(history[burn_in:]).reshape(-1, len(_Interval._fields), REPLICAS)
    arrived, waited, trips = counted.swapaxes(0, 1)
    if len(counted) < 2 or not arrived.any():
        return Rate(np.nan, np.nan, is_trusted=False)

    def ratio(part: slice) -> tuple[float, np.ndarray]:
        """The rate in some intervals, and each replica's part in its error."""
        value = arrived[part].sum() / waited[part].sum()
        return value, (arrived[part] - value * waited[part]).sum(axis=0) / waited[part].sum()

    value, parts = ratio(slice(None))

    def relative_error(parts: np.ndarray) -> float:
        return float(np.sqrt(REPLICAS) * (parts / value).std(ddof=1))

    early, early_parts = ratio(slice(len(counted) // 2))
    late, late_parts = ratio(slice(len(counted) // 2, None))
    is_trusted = (
        1 / ((arrived / arrived.sum()) ** 2).sum() >= FEWEST_EFFECTIVE_ARRIVALS
        and trips.sum() / arrived.sum() <= LONGEST_TRIP * burn_in
        and abs(late - early) / value <= LARGEST_DRIFT * relative_error(late_parts - early_parts)
    )
    return Rate(value, relative_error(parts), is_trusted)
