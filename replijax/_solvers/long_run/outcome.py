"""Where starts end up in the long run."""

from typing import NamedTuple

import numpy as np


class Fates(NamedTuple):
    """One row a start."""

    frequency: np.ndarray  # the limit, the time average of an oscillation, or else the last state
    code: np.ndarray
    steps: np.ndarray
    residual: np.ndarray
    logs: np.ndarray  # of the last state, from which a later run may go on
    period: np.ndarray  # 1 at a fixed point, 0 if there is none
    spread: np.ndarray
    neutral: np.ndarray  # whether an orbit is one of a family
