"""Naming the phase of a cell from its frequencies."""

import numpy as np


def leading(frequency: np.ndarray, strategies: np.ndarray) -> np.ndarray:
    """The most frequent strategy along the last axis, or "" where there is no result."""
    return np.where(np.isnan(frequency[..., 0]), "", strategies[frequency.argmax(axis=-1)])
