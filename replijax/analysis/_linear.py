"""The equations of a fixed point, and the dynamics linearised there.

The *rate of change* is a flow's velocity, or the change that a map makes in one step. A fixed point
of either is a zero of it.
"""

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
from replijax._core.status import MESSAGES, STATUS_NAMES, Code
from replijax._solvers.linear import steepness
from replijax._solvers.linear.stability import stability
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.roots import fixed_points as roots
from replijax.analysis import _kinks
from replijax.populations._dynamics.stand_ins import measured_noise
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute import tabulation
from replijax.run._compute.batches import Batch, joined, rows_of
from replijax.run._compute.long_run import find_long_run
from replijax.spaces import logs as lg

# The unit of the rate of change is kept within this factor of that rate's size near the state.
UNIT_SLACK = 100
# A start is taken as a fixed point if no entry changes by more than this share of itself, in the
# local unit. The test is relative so that a rare invader is not overlooked.
STATIONARY_RATE = 1e-11
LARGEST_ENTRY = 1e300  # replaces an infinite entry of a Jacobian, which NumPy's `eigvals` refuses
# One call of a kernel takes at most this many rows, and fewer if their payoff tables together
# would have more than this many entries.
ROWS_A_CALL = 32
KINKS_A_CALL = 4
TABLE_ENTRIES_A_CALL = 10**5


class Spectra(NamedTuple):
    """The linearisation at some fixed points, one a row."""

    eigenvalues: np.ndarray  # one for each free direction, the fastest-growing first
    stability: np.ndarray
    uncertainty: np.ndarray  # the relative error of each point's position


def fixed_point_equations(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array, unit: Array
) -> Array:
    """The equations of a fixed point at changed parameters, with the rates divided by `unit`.

    The rates of a simplex sum to zero, so they are one equation short. The last term supplies it:
    it vanishes only where the frequencies sum to 1. Replacing one strategy's equation by that sum
    instead would lose its row of the Jacobian.
    """
    space = population._space
    dynamics = population._unchecked(**changes)._dynamics_for_roots
    return dynamics.rate_of_change(state.dtype)(
        space.rescaled(state)
    ) / unit - state * space.excess(state)


def compressed_equations(
    population: DeterministicPopulation, changes: dict[str, Array], at: Array, unit: Array
) -> Array:
    """The same in the space's `compressed` coordinates, in which fixed points are continued.

    A step there is relative for a large density. The eigenvalues at a fixed point stay the same.
    """
    space = population._space
    equations = fixed_point_equations(population, changes, space.expanded(at), unit)
    return equations if space.is_bounded else equations / space.expansion(at)


def local_unit(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array, usual: Array
) -> Array:
    """The `usual` unit of the rate of change, unless that is far smaller or larger near `state`.

    With fitness `exp(20 * payoff)`, the rates in one part of the simplex are 1e9 times those in
    another. The size near `state` is a median over the free directions, so that one strategy with
    a very low payoff, and hence a huge rate, does not set it.
    """
    if population._dynamics.has_uniform_unit:
        return usual
    space = population._space
    state = space.rescaled(jnp.abs(state))
    rate_of_change = population._unchecked(**changes)._dynamics.rate_of_change(state.dtype)
    sizes = steepness.towards_each_entry(space, rate_of_change, state)
    sizes = jnp.where(space.references(state).mask, jnp.inf, sizes)
    median = jnp.sort(sizes)[(space.dimension - 1) // 2]
    is_known = jnp.isfinite(median) & (median > 0)
    return jnp.where(is_known, jnp.clip(usual, median / UNIT_SLACK, median * UNIT_SLACK), usual)


def rounding_of_rates(
    population: DeterministicPopulation, changes: dict[str, Array], state: Array
) -> Array:
    """The rounding error of the rate of change near `state`. Newton's method cannot get below it.

    Under weak selection a user's rate is a small difference of large terms. Its `local_unit` is
    then small, but its rounding error is still that of the large terms.
    """
    if population._dynamics.has_uniform_unit:
        return jnp.zeros((), state.dtype)
    rate_of_change = population._unchecked(**changes)._dynamics.rate_of_change(state.dtype)
    noise_at = measured_noise(lambda logs: rate_of_change(jnp.exp(logs)))
    space = population._space
    noise = noise_at(lg.log_of(jnp.abs(state))) / space.expansion(space.compressed(state))
    return jnp.nan_to_num(noise.max(), posinf=0)


def examine(
    population: DeterministicPopulation, logs: np.ndarray, columns: Columns | None = None
) -> roots.Examined:
    """The linearisation at each row of `logs`, with these parameters if given."""
    return run_on_rows(_examine_kernel, population, logs, columns)


def spectra(
    population: DeterministicPopulation, logs: np.ndarray, columns: Columns | None = None
) -> Spectra:
    """The eigenvalues and the stability at each row of `logs`, with these parameters if given."""
    dynamics = population._dynamics
    examined = examine(population, logs, columns)
    # Each point has several Jacobians. The first is its own, and the others show what rounding
    # could make of it.
    jacobians = dynamics.space.without_references(examined.jacobians, examined.logs[:, None])
    all_eigenvalues = _sorted_eigenvalues(population, jacobians)
    eigenvalues = all_eigenvalues[:, 0]
    growth = dynamics.growth_rates(all_eigenvalues)
    points = zip(growth, np.abs(eigenvalues), examined.uncertainty, strict=True)
    labels = np.array([stability(*point) for point in points], "U13")
    if population._has_kinks_at_ties:
        measured = run_on_rows(
            _kinks.growth_kernel, population, np.exp(logs), columns, KINKS_A_CALL
        )
        labels = _kinks.with_measured_stability(labels, measured)
    return Spectra(eigenvalues + dynamics.neutral_eigenvalue, labels, examined.uncertainty)


def _sorted_eigenvalues(population: DeterministicPopulation, jacobians: np.ndarray) -> np.ndarray:
    """The eigenvalues of each Jacobian of the rate of change, the fastest-growing first."""
    finite = np.nan_to_num(jacobians, posinf=LARGEST_ENTRY, neginf=-LARGEST_ENTRY)
    eigenvalues = np.linalg.eigvals(finite).astype(complex)
    order = np.argsort(-population._dynamics.growth_rates(eigenvalues), kind="stable")
    return np.take_along_axis(eigenvalues, order, axis=-1)


def rates_at(population: DeterministicPopulation, states: np.ndarray) -> np.ndarray:
    """The rate of change at each row of `states`."""
    return run_on_rows(_rates_kernel, population, states)


def rate_unit(population: DeterministicPopulation) -> float:
    """The usual size of the rate of change.

    Tolerances are relative to it, so that no result depends on the unit of payoff.
    """
    any_state = population._space.centre()[None]
    [usual], _, _ = run_on_rows(_units_kernel, population, any_state, width=1)
    return float(usual)


def run_on_rows(
    kernel: Callable[..., Any],
    population: DeterministicPopulation,
    states: object,
    columns: Columns | None = None,
    width: int = ROWS_A_CALL,
) -> Any:
    """Run `kernel(population, columns, states)` in float64, on at most `width` rows at a time."""
    count = len(jax.tree.leaves(states)[0])
    batch = Batch.of(population, columns or {}, count, np.float64)
    width = int(np.clip(TABLE_ENTRIES_A_CALL // population._dynamics.table_size, 1, width))
    with backend.exact_arithmetic():
        parts = [
            kernel(*tabulation.of_rows(batch.population, call.columns), rows_of(states, call.rows))
            for call in batch.calls(width)
        ]
    return rows_of(joined(parts), np.arange(batch.size))


def fixed_point_from(population: DeterministicPopulation, start: Start) -> np.ndarray:
    """The entries of the fixed point that `start` leads to, or is. Anything else is refused."""
    state = population._chart.checked(start)[None]
    _, unit, rates = run_on_rows(_units_kernel, population, state, width=1)
    if (np.abs(rates) <= STATIONARY_RATE * unit * state).all():
        return state[0]
    with backend.exact_arithmetic():
        batch = Batch.of(population, {}, 1, float)
        logs = lg.log_on_host(state, float)
        long_run = find_long_run(batch, logs, *checked_limits(None, None, float))
    [code] = long_run.code
    if code not in (Code.CONVERGED, Code.UNSTABLE):
        raise InputError(
            f"this start leads to no fixed point ({MESSAGES[STATUS_NAMES[code]]}); "
            "start from one of rx.equilibria(population) instead"
        )
    return long_run.frequency[0]


@Kernel.brief
def _rates_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], states: Array
) -> Array:
    return jax.vmap(population._dynamics.rate_of_change(states.dtype))(states)


@Kernel.brief
def _units_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], states: Array
) -> tuple[Array, Array, Array]:
    """For one state: the usual unit of the rate of change, its local unit, and the rate itself."""
    [state] = states
    usual = population._dynamics.rate_unit(state.dtype)
    rates = population._dynamics.rate_of_change(state.dtype)(state)
    return usual[None], local_unit(population, {}, state, usual)[None], rates[None]


@Kernel
def _examine_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], logs: Array
) -> roots.Examined:
    def examine(values: dict[str, Array], logs: Array) -> roots.Examined:
        return roots.examine(population._unchecked(**values)._dynamics.log_model(logs.dtype), logs)

    return jax.vmap(examine)(columns, logs)
