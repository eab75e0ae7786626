"""The linearisation at a fixed point, within the simplex."""

from typing import Any

import jax
import numpy as np
from jax import Array

from replijax._core import backend
from replijax._core.backend import Kernel
from replijax.populations.deterministic import DeterministicPopulation

HYPERBOLIC = 1e-7  # a relative growth rate closer to zero than this decides nothing


def within_simplex(jacobian: np.ndarray) -> np.ndarray:
    """A Jacobian on moves that keep the sum at 1, with the last frequency eliminated."""
    return jacobian[..., :-1, :-1] - jacobian[..., :-1, -1:]


def eigenvalues(population: DeterministicPopulation, drift_jacobian: np.ndarray) -> np.ndarray:
    """The eigenvalues of the dynamics within the simplex, the fastest-growing first.

    A stack of Jacobians gives one row each.
    """
    values = np.linalg.eigvals(within_simplex(drift_jacobian)).astype(complex)
    values += population.neutral_eigenvalue
    order = np.argsort(-population.growth_rates(values), kind="stable")
    return np.take_along_axis(values, order, axis=-1)


def stability(population: DeterministicPopulation, values: np.ndarray) -> str:
    """One of "stable", "saddle", "source" and "nonhyperbolic", from relative eigenvalues."""
    growth = population.growth_rates(values)
    if (np.abs(growth) < HYPERBOLIC).any():
        return "nonhyperbolic"
    return "stable" if (growth < 0).all() else "source" if (growth > 0).all() else "saddle"


@Kernel
def drift_kernel(population: DeterministicPopulation, states: Array) -> tuple[Array, Array, Array]:
    """The drift at each state, its Jacobian, and the population's fastest rate."""
    drift = population.drifter(states.dtype)
    jacobian, value = jax.vmap(jax.jacfwd(lambda it: (drift(it),) * 2, has_aux=True))(states)
    return value, jacobian, population.fastest_rate(states.dtype)


def linearize(
    population: DeterministicPopulation, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The drift at each row of `states`, and its Jacobian, in float64 and in the `rate_unit`."""
    drifts, jacobians, units = zip(*_in_calls(population, states), strict=True)
    drift, jacobian = (np.concatenate(it)[: len(states)] / units[0] for it in (drifts, jacobians))
    return drift, jacobian


def rate_unit(population: DeterministicPopulation) -> float:
    """The scale of a drift. A flow's follows the unit of payoff, which must change no verdict."""
    return float(_in_calls(population, np.eye(len(population.strategies))[:1])[0][2])


def _in_calls(population: DeterministicPopulation, states: np.ndarray) -> list[Any]:
    width = int(np.clip(10**5 // population.mates().size, 1, 64))
    population = population.on_host(np.float64)
    with backend.exact_arithmetic():
        calls = backend.padded_rows(len(states), width)
        return [drift_kernel(population, states[rows]) for rows in calls]


def scalar_values(population: DeterministicPopulation) -> dict[str, Any]:
    """Every real parameter, by name."""
    return {name: population.value(name) for name in population.scalar_names()}
