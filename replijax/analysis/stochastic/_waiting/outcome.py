"""What is known of one waiting time."""

import math
from typing import NamedTuple

RESULTS = ("exact", "estimated")
CAUSES = {
    "never": "no path leads from the start to the condition; add mutation, or change either",
    "not_certain": "some runs end where the condition can never hold, so the mean is infinite; "
    "see probability and conditional_time, or add mutation",
    "too_long": "the time is past 1e308 steps, or a move on the way is less likely than float64 "
    "can hold; lower beta or size",
    "not_reached": "too few runs got there, so see lower_bound; raise max_steps, or lower size",
    "doubtful": "the splitting had not settled, or the population has another state in which it "
    "may stay for longer; raise max_steps, or let the condition take in that state too",
    "invalid": "a payoff is not finite, or a fitness is negative; check the model there",
}


class Outcome(NamedTuple):
    """One cell of the result of `waiting_time`, which documents these."""

    status: str
    method: str
    time: float = math.nan
    standard_error: float = math.nan
    probability: float = math.nan
    conditional_time: float = math.nan
    lower_bound: float = math.nan

    @staticmethod
    def found(status: str, method: str, time: float, error: float) -> "Outcome":
        """That of an event which is sure to come."""
        return Outcome(status, method, time, error, 1.0, time, max(time - 2 * error, 0))
