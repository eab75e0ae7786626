"""The eigenvalues of a linear motion within the simplex, and what they say of stability."""

from typing import TypeVar

import numpy as np
from jax import Array

Matrices = TypeVar("Matrices", Array, np.ndarray)

HYPERBOLIC = 1e-7  # a relative growth rate closer to zero than this decides nothing


def within_simplex(jacobian: Matrices) -> Matrices:
    """A Jacobian on moves that keep the sum at 1, with the last frequency eliminated."""
    return jacobian[..., :-1, :-1] - jacobian[..., :-1, -1:]


def stability(growth: np.ndarray) -> str:
    """One of "stable", "saddle", "source" and "nonhyperbolic", from relative growth rates."""
    if (np.abs(growth) < HYPERBOLIC).any():
        return "nonhyperbolic"
    return "stable" if (growth < 0).all() else "source" if (growth > 0).all() else "saddle"
