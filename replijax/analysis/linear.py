"""The linearisation at a fixed point, within the simplex."""

from typing import Any

import jax
import numpy as np
from jax import Array

from replijax import backend
from replijax.backend import Kernel
from replijax.populations.infinite import InfinitePopulation

HYPERBOLIC = 1e-7  # a growth rate closer to zero than this decides nothing


def within_simplex(jacobian: np.ndarray) -> np.ndarray:
    """A Jacobian on moves that keep the sum at 1, with the last frequency eliminated."""
    return jacobian[..., :-1, :-1] - jacobian[..., :-1, -1:]


def eigenvalues(population: InfinitePopulation, drift_jacobian: np.ndarray) -> np.ndarray:
    """The eigenvalues of the dynamics within the simplex, the fastest-growing first.

    A stack of Jacobians gives one row each.
    """
    values = np.linalg.eigvals(within_simplex(drift_jacobian)).astype(complex)
    values += population.neutral_eigenvalue
    order = np.argsort(-population.growth_rates(values), kind="stable")
    return np.take_along_axis(values, order, axis=-1)


def stability(population: InfinitePopulation, values: np.ndarray) -> str:
    """One of "stable", "saddle", "source" and "nonhyperbolic"."""
    growth = population.growth_rates(values)
    if (np.abs(growth) < HYPERBOLIC).any():
        return "nonhyperbolic"
    return "stable" if (growth < 0).all() else "source" if (growth > 0).all() else "saddle"


@Kernel
def drift_kernel(population: InfinitePopulation, states: Array) -> tuple[Array, Array]:
    """The drift at each state, and its Jacobian."""
    drift = population.drifter(states.dtype)
    with_jacobian = jax.jacfwd(lambda state: (drift(state),) * 2, has_aux=True)
    return jax.vmap(with_jacobian)(states)[::-1]


def linearize(population: InfinitePopulation, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The drift at each row of `states`, and its Jacobian, in float64."""
    width = int(np.clip(10**5 // population.mates().size, 1, 64))
    population, parts = population.on_host(np.float64), []
    with backend.exact_arithmetic():
        for rows in backend.padded_rows(len(states), width):
            parts.append(drift_kernel(population, states[rows]))
    drift, jacobian = (np.concatenate(pieces)[: len(states)] for pieces in zip(*parts, strict=True))
    return drift, jacobian


def scalar_values(population: InfinitePopulation) -> dict[str, Any]:
    """Every real parameter, by name."""
    return {name: population.value(name) for name in population.scalar_names()}
