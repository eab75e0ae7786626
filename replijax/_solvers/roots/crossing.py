"""Where a noisy, monotone chance crosses one half, from trials at values chosen along the way.

The chance is modelled as a tanh on each side of the crossing. The two may differ somewhat in slope
and level off at different heights, so a lopsided curve does not pull the crossing aside. The
posterior is summed on a grid. It depends only on the outcomes, not on how the values were chosen,
and its quantiles are the interval. Values are in units of the span, which runs from 0 to 1.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

FIRST_VALUES, FIRST_TRIALS, BATCH = 9, 6, 24
WIDTHS = np.geomspace(1e-5, 1, 36)  # over which the log odds change by one
HEIGHTS = np.array([0.499, 0.42, 0.3, 0.2], np.float32)  # of a side's level, from one half
HEIGHT_PRIOR = np.log([0.55, 0.2, 0.15, 0.1])
ASIDE = 0.6  # how far from the crossing, in log odds, trials go that measure the slope
MARGIN = 0.5  # the crossing may lie this far outside the span
TAIL = 0.025
SUSPICION, PROOF = 0.04, 3e-4  # a stretch this unlikely gets more trials, or refutes the model


class Estimate(NamedTuple):
    """The posterior's median and 95% interval, and what else the trials say."""

    middle: float
    low: float
    high: float
    width: float
    rises: bool
    inside: float  # the chance that the crossing is within the span


@dataclasses.dataclass
class Search:
    """The trials so far."""

    values: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    outcomes: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    estimate: Estimate = Estimate(0.5, -MARGIN, 1 + MARGIN, 1, True, 1)

    def next_values(self, most: int) -> np.ndarray:
        """Where to try next: across the span at first, then at and beside the likely crossing."""
        if not len(self.values):
            return np.repeat(np.linspace(0, 1, FIRST_VALUES), FIRST_TRIALS)
        middle, low, high, width, _, inside = self.estimate
        aside = max(ASIDE * width, (high - low) / 4)
        places = middle + aside * np.array([-1, 1, -0.2, 0.2])
        if inside < 0.5:  # only the ends can tell
            places = np.array([0, 1, 0, 1] if low < 0 and high > 1 else places)
        chance, suspects = self._strangest_stretch()
        if PROOF < chance < SUSPICION:
            places = np.append(places, np.resize(suspects, len(places)))
        return np.resize(places.clip(0, 1), min(max(BATCH, len(self.values) // 32 * 4), most))

    def add(self, values: np.ndarray, outcomes: np.ndarray) -> None:
        """Take in some more trials."""
        self.values = np.append(self.values, values)
        self.outcomes = np.append(self.outcomes, outcomes)
        self.estimate = self._posterior()

    @property
    def is_outside(self) -> bool:
        """Whether the chance is on one side of a half all through the span."""
        return self.estimate.inside < 0.005

    @property
    def is_contradicted(self) -> bool:
        """Whether some stretch is clearly on the wrong side of a half, as if it crossed again."""
        return self._strangest_stretch()[0] <= PROOF

    def _strangest_stretch(self) -> tuple[float, np.ndarray]:
        """The values with the most outcomes of the wrong kind, and the chance of so many."""
        strangest = 1.0, np.zeros(0)
        values, trials, hits = self._tallies()
        _, low, high, _, rises, _ = self.estimate
        sides = [(values < low, not rises), (values > high, rises)]
        if self.is_outside:
            sides = [(values < np.inf, 2 * hits[[0, -1]].sum() > trials[[0, -1]].sum())]
        for side, should_hit in sides:
            wrong = trials - hits if should_hit else hits
            totals = (np.append(0, np.cumsum(it[side])) for it in (wrong, trials))
            misses, tried = (np.maximum(it[None] - it[:, None], 0) for it in totals)
            chances = stats.binom.sf(misses - 1, tried, 0.5)
            first, stop = np.unravel_index(chances.argmin(), chances.shape)
            if chances[first, stop] < strangest[0]:
                strangest = chances[first, stop], values[side][first:stop]
        return strangest

    def _tallies(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, which = np.unique(self.values, return_inverse=True)
        return values, np.bincount(which), np.bincount(which, self.outcomes)

    def _posterior(self) -> Estimate:
        values, trials, hits = self._tallies()
        # The trials crowd where the crossing is, so they make a grid that is fine where it must be.
        _, low, high, *_ = self.estimate
        near = np.linspace(2 * low - high, 2 * high - low, 41).clip(-MARGIN, 1 + MARGIN)
        edges = np.unique([*values, *near, *np.linspace(-MARGIN, 1 + MARGIN, 17)])
        middles = (edges[:-1] + edges[1:]) / 2
        away = (values[None] - middles[:, None]).astype(np.float32)
        slopes = (4 * WIDTHS[:, None] * HEIGHTS[None])[..., None].astype(np.float32)
        excess = HEIGHTS[:, None] * np.tanh(np.abs(away)[:, None, None] / slopes)
        excess = excess.reshape(len(middles), -1, len(values))
        # Axes: crossing, shape, value. Far from the crossing, "usual" nears certainty.
        usual, unusual, logs = np.log(0.5 + excess), np.log(0.5 - excess), np.zeros((2, 1, 1))
        for side, counts in ((away < 0, [hits, trials - hits]), (away >= 0, [trials - hits, hits])):
            # The usual outcomes on this side, if the chance falls and if it rises.
            often = (side[..., None] * np.transpose(counts)).astype(np.float32)
            likely = usual @ often + unusual @ often[..., ::-1]
            by_shape = likely.T.reshape(2, len(WIDTHS), len(HEIGHTS), -1).astype(float)
            by_width = logsumexp(by_shape + HEIGHT_PRIOR[:, None], axis=2)
            padded = np.pad(by_width, ((0, 0), (1, 1), (0, 0)), mode="edge")
            logs = logs + logsumexp([padded[:, :-2], by_width, padded[:, 2:]], axis=0)
        weights = np.exp(logs - np.max(logs)) * np.diff(edges)
        weights /= weights.sum()
        below = np.append(0, np.cumsum(weights.sum(axis=(0, 1))))
        middle, low, high = np.interp([0.5, TAIL, 1 - TAIL], below, edges)
        width = WIDTHS[np.searchsorted(np.cumsum(weights.sum(axis=(0, 2))), 0.5)]
        inside = weights[..., (middles > 0) & (middles < 1)].sum()
        return Estimate(middle, low, high, width, bool(weights[1].sum() > 0.5), inside)
