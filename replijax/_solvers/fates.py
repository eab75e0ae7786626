"""Where starts end up in the long run."""

from typing import NamedTuple

import numpy as np


class Fates(NamedTuple):
    """One row a start. `frequency` is the last state, or the time average of an oscillation."""

    frequency: np.ndarray
    last: np.ndarray
    code: np.ndarray
    steps: np.ndarray
    residual: np.ndarray
    period: np.ndarray  # 1 at a fixed point, 0 if there is none
    spread: np.ndarray
