"""Where a noisy, monotone probability crosses one half, from trials at values chosen on the way.

This is Bayesian root finding from yes-or-no outcomes. On each side of the crossing, the probability
at a distance d from it is modelled as

    1/2 ± height * tanh(d / (4 * width * height))

so that near the crossing the log odds change by one over `width`, and far from it the probability
levels off at `height` from one half. The two sides may differ in height, and somewhat in width, so
a lopsided curve does not pull the crossing aside.

The posterior is summed on a grid. It depends only on the outcomes, not on how the values were
chosen, and its quantiles are the interval. Values are scaled so that the search range is 0 to 1.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

# The prior. Each width is equally likely, and a side most probably levels off near certainty.
WIDTHS = np.geomspace(1e-5, 1, 36)
HEIGHTS = np.array([0.499, 0.42, 0.3, 0.2], np.float32)
LOG_HEIGHT_PRIOR = np.log([0.55, 0.2, 0.15, 0.1])
MARGIN = 0.5  # the crossing may lie this far outside the range

# The grid of crossings has this many edges around the last interval, and over the whole prior.
FINE_EDGES = 41
COARSE_EDGES = 17

FIRST_VALUES = 9  # the first batch has this many evenly spaced values,
FIRST_TRIALS = 6  # and this many trials at each
SMALLEST_BATCH = 24  # a later one has an eighth as many trials as have been made, or this many
# A later batch goes to either side of the likely crossing, in these multiples of a distance. The
# outer trials measure the width, and the inner ones the crossing.
OFFSETS = np.array([-1, 1, -0.2, 0.2])
DISTANCE = 0.6  # that distance in widths, unless a quarter of the interval is longer

TAIL = 0.025  # the posterior probability beyond each end of the 95% interval
OUTSIDE = 0.005  # with less probability than this in the range, the crossing is not in it
# The p-values at which a stretch of values with outcomes on the wrong side of one half gets more
# trials, and at which it refutes a single crossing. That one is small, as every stretch is tested.
SUSPICIOUS = 0.04
REFUTED = 3e-4


class Estimate(NamedTuple):
    """The posterior's median and 95% interval, and what else the trials say."""

    median: float
    low: float
    high: float
    width: float  # the posterior median of the width
    rises: bool  # whether the probability rises with the value
    inside: float  # the posterior probability that the crossing is within the range


@dataclasses.dataclass
class Search:
    """The trials so far, and the estimate that they give."""

    values: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    outcomes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    estimate: Estimate = Estimate(0.5, -MARGIN, 1 + MARGIN, width=1, rises=True, inside=1)

    def next_values(self, most: int) -> np.ndarray:
        """Where to try next: across the range at first, then at and beside the likely crossing."""
        if not len(self.values):
            return np.repeat(np.linspace(0, 1, FIRST_VALUES), FIRST_TRIALS)
        median, low, high, width, _, inside = self.estimate
        distance = max(DISTANCE * width, (high - low) / 4)
        values = median + distance * OFFSETS
        if inside < 0.5 and low < 0 and high > 1:
            # The crossing is probably outside the range, and only its ends can tell on which side.
            values = np.array([0, 1, 0, 1])
        p_value, suspects = self._least_likely_stretch()
        if REFUTED < p_value < SUSPICIOUS:
            values = np.append(values, np.resize(suspects, len(values)))
        # An eighth of the trials so far, rounded down to whole sets of offsets.
        an_eighth = len(self.values) // (8 * len(OFFSETS)) * len(OFFSETS)
        count = min(max(SMALLEST_BATCH, an_eighth), most)
        return np.resize(values.clip(0, 1), count)

    def add(self, values: np.ndarray, outcomes: np.ndarray) -> None:
        """Take in some more trials."""
        self.values = np.append(self.values, values)
        self.outcomes = np.append(self.outcomes, outcomes)
        self.estimate = self._estimate()

    @property
    def is_outside(self) -> bool:
        """Whether the probability is on one side of a half all through the range."""
        return self.estimate.inside < OUTSIDE

    @property
    def is_contradicted(self) -> bool:
        """Whether some stretch is clearly on the wrong side of a half, as if it crossed again."""
        p_value, _ = self._least_likely_stretch()
        return p_value <= REFUTED

    def _least_likely_stretch(self) -> tuple[float, np.ndarray]:
        """The p-value and the values of the stretch whose outcomes contradict the estimate most.

        Every stretch of neighbouring values on one side of the interval gets a one-sided binomial
        test, of whether the outcome that should be the rarer there has a probability above a half.
        """
        values, trials, successes = self._tallies()
        estimate = self.estimate
        # For each side: which values are on it, and whether most of their trials should succeed.
        sides = [
            (values < estimate.low, not estimate.rises),
            (values > estimate.high, estimate.rises),
        ]
        if self.is_outside:
            ends_succeed = 2 * successes[[0, -1]].sum() > trials[[0, -1]].sum()
            sides = [(np.ones(len(values), bool), ends_succeed)]
        least = 1.0
        suspects = np.zeros(0)
        for side, should_succeed in sides:
            contrary = trials - successes if should_succeed else successes
            p_values = stats.binom.sf(_sums(contrary[side]) - 1, _sums(trials[side]), 0.5)
            first, stop = np.unravel_index(p_values.argmin(), p_values.shape)
            if p_values[first, stop] < least:
                least = p_values[first, stop]
                suspects = values[side][first:stop]
        return least, suspects

    def _tallies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct values in order, and the number of trials and of successes at each."""
        values, which = np.unique(self.values, return_inverse=True)
        return values, np.bincount(which), np.bincount(which, self.outcomes)

    def _estimate(self) -> Estimate:
        """Sum the posterior over a grid of crossings, in cells between `edges`."""
        values, trials, successes = self._tallies()
        low, high = self.estimate.low, self.estimate.high
        fine = np.linspace(2 * low - high, 2 * high - low, FINE_EDGES).clip(-MARGIN, 1 + MARGIN)
        coarse = np.linspace(-MARGIN, 1 + MARGIN, COARSE_EDGES)
        # The trials crowd around the crossing, so their values refine the grid where it matters.
        edges = np.unique([*values, *fine, *coarse])
        crossings = (edges[:-1] + edges[1:]) / 2
        logs = _log_likelihoods(crossings, values, successes, trials - successes)
        posterior = np.exp(logs - np.max(logs)) * np.diff(edges)  # axes: direction, width, crossing
        posterior /= posterior.sum()
        cumulative = np.append(0, np.cumsum(posterior.sum(axis=(0, 1))))
        median, low, high = np.interp([0.5, TAIL, 1 - TAIL], cumulative, edges)
        width = WIDTHS[np.searchsorted(np.cumsum(posterior.sum(axis=(0, 2))), 0.5)]
        rises = bool(posterior[1].sum() > 0.5)
        inside = posterior[..., (crossings > 0) & (crossings < 1)].sum()
        return Estimate(median, low, high, width, rises, inside)


def _sums(counts: np.ndarray) -> np.ndarray:
    """Entry (first, stop): the sum of `counts[first:stop]`."""
    cumulative = np.append(0, np.cumsum(counts))
    return np.maximum(cumulative[None] - cumulative[:, None], 0)


def _log_likelihoods(
    crossings: np.ndarray, values: np.ndarray, successes: np.ndarray, failures: np.ndarray
) -> np.ndarray:
    """The log-likelihood by direction (falling, rising), width and crossing, up to a constant.

    Each side is summed over its height, and over the given width and the two next to it.
    """
    offsets = (values[None] - crossings[:, None]).astype(np.float32)
    scales = (4 * WIDTHS[:, None] * HEIGHTS[None])[..., None].astype(np.float32)
    excess = HEIGHTS[:, None] * np.tanh(np.abs(offsets)[:, None, None] / scales)
    excess = excess.reshape(len(crossings), -1, len(values))  # the middle axis: width and height
    # The log-probabilities of the outcome that is the commoner at a value, and of the other.
    log_commoner = np.log(0.5 + excess)
    log_rarer = np.log(0.5 - excess)
    # For each side: its values, and their commoner outcomes if the probability falls and rises.
    sides = ((offsets < 0, [successes, failures]), (offsets >= 0, [failures, successes]))
    total = np.zeros((2, 1, 1))
    for side, outcomes in sides:
        commoner = (side[..., None] * np.transpose(outcomes)).astype(np.float32)
        logs = log_commoner @ commoner + log_rarer @ commoner[..., ::-1]
        by_shape = logs.T.reshape(2, len(WIDTHS), len(HEIGHTS), -1).astype(float)
        by_width = logsumexp(by_shape + LOG_HEIGHT_PRIOR[:, None], axis=2)
        padded = np.pad(by_width, ((0, 0), (1, 1), (0, 0)), mode="edge")
        total = total + logsumexp([padded[:, :-2], by_width, padded[:, 2:]], axis=0)
    return total
