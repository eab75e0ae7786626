"""Plain runs, each of which goes on until the condition holds."""

import numpy as np

from replijax.analysis.stochastic._waiting.outcome import Outcome
from replijax.analysis.stochastic._waiting.walkers import Leg, Walkers
from replijax.run._compute.batches import rows_of

# A leg adds this share to the time so far. So few steps are wasted after an arrival, and the later
# half of a run has enough records to show how quickly it forgets.
GROWTH = 1 / 64
FEWEST_STEPS = 4


class Runs:
    """Independent runs. Those that have neither arrived nor stuck are *waiting*."""

    def __init__(self, walkers: Walkers, first: Leg) -> None:
        self._walkers = walkers
        self.now = 0
        self.times = np.zeros(
            len(first.arrival)
        )  # of each one's arrival or absorption, or else the present
        self.arrived = first.arrival > 0
        self.waiting = np.flatnonzero(~self.arrived)
        self.states = rows_of(first.states, self.waiting)
        self._records = [(0, self.waiting, first.frequencies[self.waiting])]

    @property
    def stuck(self) -> int:
        """How many have been absorbed where the condition does not hold."""
        return int(np.count_nonzero(~self.arrived)) - len(self.waiting)

    def go_on(self, budget: float, horizon: float = np.inf, shortest: float = 0) -> None:
        """Until none waits, or the time is `horizon`, or all the work so far is `budget` steps.

        No leg is planned to have fewer steps than `shortest`.
        """
        while len(self.waiting):
            affordable = (budget - self._walkers.steps_taken) // len(self.waiting)
            planned = max(GROWTH * self.now, FEWEST_STEPS, shortest)
            steps = int(min(planned, affordable, horizon - self.now))
            if steps < 1:
                return
            leg = self._walkers.advance(self.states, steps)
            self.times[self.waiting] += np.where(leg.arrival > 0, leg.arrival, steps)
            self.arrived[self.waiting] = leg.arrival > 0
            still = np.flatnonzero((leg.arrival == 0) & ~leg.absorbed)
            self.now += steps
            self.waiting = self.waiting[still]
            self.states = rows_of(leg.states, still)
            self._records = [it for it in self._records if 2 * it[0] >= self.now]
            self._records.append((self.now, self.waiting, leg.frequencies[still]))

    def copied(self) -> "Runs":
        """New runs, which begin where the waiting ones are now."""
        none = np.zeros(len(self.waiting), int)
        return Runs(self._walkers, Leg(self.states, self.recent()[-1], none, none > 0))

    def recent(self) -> np.ndarray:
        """Entry (record, run, strategy): the frequencies of the waiting, since half their time."""
        return np.array([it[np.isin(runs, self.waiting)] for _, runs, it in self._records])


def outcome_of(batches: list[Runs]) -> Outcome:
    """The mean of all the times. No run may be left out, or the long ones would be."""
    times = np.concatenate([it.times for it in batches])
    arrived = np.concatenate([it.arrived for it in batches])
    is_finished = not any(len(it.waiting) for it in batches)
    error = times.std(ddof=1) / np.sqrt(len(times))
    if any(it.stuck for it in batches):
        probability = arrived.mean() if is_finished else np.nan
        conditional = times[arrived].mean() if is_finished and arrived.any() else np.nan
        return Outcome("not_certain", "direct", np.inf, np.nan, probability, conditional, np.inf)
    if is_finished:
        return Outcome.found("estimated", "direct", times.mean(), error)
    return Outcome("not_reached", "direct", lower_bound=max(times.mean() - 2 * error, 0))


def runs_needed(pilot: Runs, precision: float) -> float:
    """How many give this relative error, by the spread of the pilot's times."""
    times = pilot.times[pilot.arrived] if pilot.stuck else pilot.times
    if len(times) < 2:
        return precision**-2
    spread = times.std(ddof=1) / times.mean() if times.any() else 0
    # Waits are skewed, and a pilot that lacks the long ones shows too small a spread. So there are
    # never fewer runs than an exponential time would need.
    return max(spread, 1) ** 2 / precision**2 / pilot.arrived.mean()
