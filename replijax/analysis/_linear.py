"""The equations of a fixed point, and the dynamics linearised there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.aliases import Columns, Start
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, WORDS, Code
from replijax._solvers.linear import steepness
from replijax._solvers.linear.stability import stability
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.roots import fixed_points as roots
from replijax.populations._dynamics.stand_ins import measured_noise
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.batches import Batch, joined, rows_of
from replijax.run._compute.long_run import find_long_run
from replijax.spaces import logs as lg

# A unit of the drift may be this many times its size near a state, or this many times less.
UNIT_SLACK = 100


class Spectra(NamedTuple):
    """The linearisation at some fixed points, one a row."""

    eigenvalues: np.ndarray  # within the simplex, the fastest-growing first
    stability: np.ndarray
    uncertainty: np.ndarray  # relative, of each point's position


def at_rest(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array, unit: Array
) -> Array:
    """The equations of a fixed point at changed parameters, with the drift in this `unit`.

    The drift sums to zero, so the last term sets the sum of the frequencies, and is zero within
    the simplex. Dropping one equation for the sum instead would lose that strategy's slopes.
    """
    space = population._space
    rate_of_change = population._unchecked(**changes)._dynamics.rate_of_change(state.dtype)
    return rate_of_change(space.rescaled(state)) / unit - state * space.excess(state)


def local_unit(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array, usual: Array
) -> Array:
    """The `usual` unit of the drift, unless the dynamics near `state` are far slower or faster.

    With fitness `exp(20 * payoff)`, the rates in one part of the simplex are 1e9 times those in
    another. The median over the directions leaves out that of a hopeless strategy.
    """
    if population._dynamics.has_uniform_unit:
        return usual
    space = population._space
    state = space.rescaled(jnp.abs(state))
    drifter = population._unchecked(**changes)._dynamics.rate_of_change(state.dtype)
    slopes = steepness.towards_each_entry(space, drifter, state)
    slopes = jnp.where(space.references(state).mask, jnp.inf, slopes)
    local = jnp.sort(slopes)[(space.dimension - 1) // 2]
    is_known = jnp.isfinite(local) & (local > 0)
    return jnp.where(is_known, jnp.clip(usual, local / UNIT_SLACK, local * UNIT_SLACK), usual)


def rounding_of_drift(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array
) -> Array:
    """The rounding error of the drift near `state`, below which Newton's method cannot get.

    Under weak selection a user's drift is a small difference of large terms. Its `local_unit` is
    then small, but its rounding error is still that of the large terms.
    """
    if population._dynamics.has_uniform_unit:
        return jnp.zeros((), state.dtype)
    drifter = population._unchecked(**changes)._dynamics.rate_of_change(state.dtype)
    noise = measured_noise(lambda logs: drifter(jnp.exp(logs)))(lg.log_of(jnp.abs(state)))
    return jnp.nan_to_num(noise.max(), posinf=0)


def by_growth(population: DeterministicPopulation, jacobians: np.ndarray) -> np.ndarray:
    """The eigenvalues of each Jacobian of the drift, the fastest-growing first."""
    values = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=1e300, neginf=-1e300)).astype(
        complex
    )
    order = np.argsort(-population._dynamics.growth_rates(values), kind="stable")
    return np.take_along_axis(values, order, axis=-1)


def examine(
    population: DeterministicPopulation, logs: np.ndarray, columns: Columns | None = None
) -> roots.Examined:
    """The linearisation at each row of `logs`, with these parameters if given."""
    return in_calls(_examine_kernel, population, logs, columns)


def spectra(
    population: DeterministicPopulation, logs: np.ndarray, columns: Columns | None = None
) -> Spectra:
    """The eigenvalues and the stability at each row of `logs`, with these parameters if given."""
    dynamics, seen = population._dynamics, examine(population, logs, columns)
    values = by_growth(
        population, population._space.without_references(seen.jacobians, seen.logs[:, None])
    )
    growth = dynamics.growth_rates(values)
    labels = [
        stability(*it) for it in zip(growth, np.abs(values[:, 0]), seen.uncertainty, strict=True)
    ]
    return Spectra(
        values[:, 0] + dynamics.neutral_eigenvalue, np.array(labels, "U13"), seen.uncertainty
    )


def drift_at(population: DeterministicPopulation, states: np.ndarray) -> np.ndarray:
    """The rate of change at each row of `states`."""
    return in_calls(_drift_kernel, population, states)


def rate_unit(population: DeterministicPopulation) -> float:
    """The usual size of the drift. It follows the unit of payoff, which must change no verdict."""
    any_state = population._space.centre()[None]
    return float(in_calls(_units_kernel, population, any_state, width=1)[0][0])


def in_calls(
    kernel: Callable[..., Any],
    population: DeterministicPopulation,
    states: object,
    columns: Columns | None = None,
    width: int = 32,
) -> Any:
    """Run `kernel(population, columns, states)` in float64, on a few rows of `states` at a time."""
    batch = Batch.of(population, columns or {}, len(jax.tree.leaves(states)[0]), np.float64)
    width = int(np.clip(10**5 // population._dynamics.table_size, 1, width))
    with backend.exact_arithmetic():
        parts = [
            kernel(batch.population, call.columns, rows_of(states, call.rows))
            for call in batch.calls(width)
        ]
    return rows_of(joined(parts), np.arange(batch.size))


def resting_state(population: DeterministicPopulation, start: Start) -> np.ndarray:
    """The fixed point that `start` leads to, or already is. Anything else is refused."""
    state = population._space.checked(start)[None]
    _, unit, drift = in_calls(_units_kernel, population, state, width=1)
    if (np.abs(drift) <= 1e-11 * unit * state).all():
        return state[0]
    with backend.exact_arithmetic():
        batch, logs = Batch.of(population, {}, 1, float), lg.log_on_host(state, float)
        fate = find_long_run(batch, logs, *checked_limits(None, None, float))
    if fate.code[0] not in (Code.CONVERGED, Code.UNSTABLE):
        raise InputError(
            f"this start leads to no fixed point ({MESSAGES[WORDS[fate.code[0]]]}); "
            "start from one of rx.equilibria(population) instead"
        )
    return fate.frequency[0]


@Kernel.brief
def _drift_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], states: Array
) -> Array:
    return jax.vmap(population._dynamics.rate_of_change(states.dtype))(states)


@Kernel.brief
def _units_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], states: Array
) -> tuple[Array, Array, Array]:
    """For one state: the usual unit of the drift, its local unit, and the drift itself."""
    [state] = states
    usual = population._dynamics.rate_unit(state.dtype)
    drift = population._dynamics.rate_of_change(state.dtype)(state)
    return usual[None], local_unit(population, {}, state, usual)[None], drift[None]


@Kernel
def _examine_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], logs: Array
) -> roots.Examined:
    def examine(values: dict[str, Array], logs: Array) -> roots.Examined:
        return roots.examine(population._unchecked(**values)._dynamics.log_model(logs.dtype), logs)

    return jax.vmap(examine)(columns, logs)
