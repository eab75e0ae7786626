"""How many steps a call of a kernel may take, from the time that the last call took.

XLA cannot be stopped within a call, and nothing tells in advance what a user's code costs.
"""

import time

from replijax.populations import Population
from replijax.run._compute.observables import Observers

SECONDS_A_CALL = 0.3  # long enough to hide the cost of a call, and short enough for Ctrl-C
MARGIN = 4  # by which a built-in model's step may cost more than its `step_cost`


class Pace:
    """The measured speed of one kernel. It may decide where a run pauses, but never its bits."""

    def __init__(self, population: Population, observers: Observers) -> None:
        """Guess the speed. With a user's code, it is so low that the first call is one step.

        The population must come from `_identified`, whose hash shows whether it has such code.
        """
        is_unknown = bool(population._digest or observers)
        guess = MARGIN * population._dynamics.step_cost * 1e-9
        self._seconds_a_step = SECONDS_A_CALL if is_unknown else guess
        self._began = 0.0

    def begin_call(self, runs: int = 1) -> int:
        """Start the clock, and give the most steps that each of this many runs may take."""
        self._began = time.perf_counter()
        return max(int(SECONDS_A_CALL / (self._seconds_a_step * runs)), 1)

    def end_call(self, steps: int) -> None:
        """Stop the clock, after at least this many steps of all the runs together."""
        seconds = time.perf_counter() - self._began
        if steps and seconds:
            self._seconds_a_step = seconds / steps
