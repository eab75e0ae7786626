"""What the drivers ask of any way to run a population outside JAX."""

from typing import Protocol

import numpy as np

from replijax._core import threefry
from replijax._core.threefry import STEP


class Runs(Protocol):
    """Any number of runs of one model, one after the other. Each `begin` starts another."""

    failed: bool  # whether a payoff of this run was not finite

    @property
    def sites(self) -> np.ndarray:
        """The present state, perhaps flat, which the next step overwrites."""

    @property
    def is_final(self) -> bool:
        """Whether nothing can change any more."""

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        """Go on from these sites, with the random numbers of the run with this key."""

    def advance(self, now: int, until: int, records: np.ndarray, sums: np.ndarray) -> object:
        """Take the steps from `now` to `until`.

        After the t-th of them, add the frequencies to `sums[records[t]]`, unless that index is -1.
        """


def step_keys(key: np.ndarray, now: int, until: int) -> tuple[np.ndarray, np.ndarray]:
    """The two words of each step's key, as the pure `step` would be given."""
    times = np.arange(now, until, dtype=np.uint32)
    return threefry.threefry(key[:, None], times, np.uint32(STEP))
