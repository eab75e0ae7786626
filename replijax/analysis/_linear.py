"""The equations of a fixed point, and the dynamics linearised there."""

import jax
import numpy as np
from jax import Array

from replijax._core import backend, checks
from replijax._core.aliases import Start
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, WORDS, Code
from replijax._solvers.convergence import checked_limits
from replijax._solvers.eigenvalues import within_simplex
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.batches import Batch
from replijax.run.fates import find_fates


def at_rest(population: DeterministicPopulation, changes: dict[str, Array], state: Array) -> Array:
    """The equations of a fixed point at changed parameters, in the unchanged `rate_unit`.

    The sum replaces the last equation, which the others imply.
    """
    drift = population.unchecked(**changes).dynamics.drifter(state.dtype)(state)
    return (drift / population.dynamics.fastest_rate(state.dtype)).at[-1].set(state.sum() - 1)


def eigenvalues(population: DeterministicPopulation, drift_jacobian: np.ndarray) -> np.ndarray:
    """The eigenvalues of the dynamics within the simplex, the fastest-growing first.

    A stack of Jacobians gives one row each.
    """
    dynamics = population.dynamics
    values = np.linalg.eigvals(within_simplex(drift_jacobian)).astype(complex)
    values += dynamics.neutral_eigenvalue
    order = np.argsort(-dynamics.growth_rates(values), kind="stable")
    return np.take_along_axis(values, order, axis=-1)


def linearize(
    population: DeterministicPopulation, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The drift at each row of `states`, and its Jacobian, in float64 and in the `rate_unit`."""
    return in_calls(_drift_kernel, population, states)


def rate_unit(population: DeterministicPopulation) -> float:
    """The scale of a drift. A flow's follows the unit of payoff, which must change no verdict."""
    if not population.dynamics.is_flow:
        return 1.0
    with backend.exact_arithmetic():
        return float(_rate_kernel(population.on_host(np.float64)))


def in_calls(kernel: Kernel, population: DeterministicPopulation, states: np.ndarray) -> tuple:
    """Run `kernel(population, states)` in float64, on a few rows of `states` at a time."""
    width = int(np.clip(10**5 // population.dynamics.table_size, 1, 64))
    population = population.on_host(np.float64)
    with backend.exact_arithmetic():
        calls = backend.padded_rows(len(states), width)
        parts = [kernel(population, states[rows]) for rows in calls]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(states)], *parts)


def resting_state(population: DeterministicPopulation, start: Start) -> np.ndarray:
    """The fixed point that `start` leads to, or already is. Anything else is refused."""
    state = checks.frequencies(start, population.strategies)[None]
    if np.abs(linearize(population, state)[0]).max() < 1e-11:
        return state[0]
    with backend.exact_arithmetic():
        limits = checked_limits(None, None, state.dtype)
        fate = find_fates(Batch.of(population, {}, 1, state.dtype), state, *limits)
    if fate.code[0] not in (Code.CONVERGED, Code.UNSTABLE):
        raise InputError(
            f"this start leads to no fixed point ({MESSAGES[WORDS[fate.code[0]]]}); "
            "start from one of rx.equilibria(population) instead"
        )
    return fate.last[0]


@Kernel
def _drift_kernel(population: DeterministicPopulation, states: Array) -> tuple[Array, Array]:
    dynamics = population.dynamics
    drift, unit = dynamics.drifter(states.dtype), dynamics.fastest_rate(states.dtype)
    jacobian, value = jax.vmap(jax.jacfwd(lambda it: (drift(it),) * 2, has_aux=True))(states)
    return value / unit, jacobian / unit


@Kernel
def _rate_kernel(population: DeterministicPopulation) -> Array:
    return population.dynamics.fastest_rate(np.float64)
