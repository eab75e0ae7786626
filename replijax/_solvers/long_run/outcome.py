"""Where starts end up in the long run."""

from typing import NamedTuple

import numpy as np

from replijax._core.progress import advance
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run.classifier import Orbit
from replijax._solvers.stepping.loop import Progress


class LongRun(NamedTuple):
    """One row a start. The last five fields are as in the classifier's `Orbit`."""

    frequency: np.ndarray  # the limit, the time average of an oscillation, or else the last state
    code: np.ndarray
    steps: np.ndarray
    residual: np.ndarray
    logs: np.ndarray  # of the last state, in float64, from which a later run may go on
    period: np.ndarray  # 1 at a fixed point, 0 if there is none
    spread: np.ndarray
    neutral: np.ndarray
    exponent: np.ndarray
    exponent_steps: np.ndarray  # 0 where the exponent has not been measured

    @staticmethod
    def of(progress: Progress, logs: np.ndarray) -> "LongRun":
        """That of runs in which no oscillation has been named. It shares their arrays."""
        count = len(logs)
        return LongRun(
            *progress,
            logs=logs,
            period=(progress.code == Code.CONVERGED).astype(np.int32),
            spread=np.zeros_like(progress.residual),
            neutral=np.zeros(count, bool),
            exponent=np.zeros(count),
            exponent_steps=np.zeros(count),
        )

    @staticmethod
    def undecided(logs: np.ndarray, dtype: np.dtype) -> "LongRun":
        """That of runs which stand at these logarithms, and have taken no step."""
        count = len(logs)
        codes = np.full(count, UNDECIDED, np.int32)
        frequency = np.exp(logs).astype(dtype)
        progress = Progress(frequency, codes, np.zeros(count, np.int32), np.zeros(count, dtype))
        return LongRun.of(progress, np.array(logs, float))

    def note(self, rows: np.ndarray, orbits: Orbit) -> np.ndarray:
        """Take over those of the `orbits` of these rows that have been named, and tell which."""
        is_named = orbits.code != UNDECIDED
        named = rows[is_named]
        advance(len(named))
        self.frequency[named] = orbits.mean[is_named]
        for field in ("code", "logs", "period", "spread", "neutral", "exponent", "exponent_steps"):
            getattr(self, field)[named] = getattr(orbits, field)[is_named]
        return is_named
