"""The fixed point that a start leads to, with its derivatives."""

import functools
import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.devices.backend import as_frequencies, matmul, traceable
from replijax._core.errors import ConvergenceWarning
from replijax._core.status import Code, warn_of_failures
from replijax._core.traced_status import Status
from replijax._solvers.linear import implicit
from replijax._solvers.long_run import run_state
from replijax._solvers.long_run.convergence import checked_limits, settle
from replijax._solvers.stepping.loop import Progress
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax.analysis.deterministic._derivatives import NO_DERIVATIVE, limit_derivatives
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import FixedPoint
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg
from replijax.spaces.chart import Chart
from replijax.spaces.starts import one_start
from replijax.spaces.traced import checked_state
from replijax.spaces.units import first_guesses


def fixed_point(
    population: DeterministicPopulation,
    start: Start = None,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> FixedPoint:
    """Iterate from a start to the fixed point that it leads to. Pure JAX, and differentiable.

    The derivative is that of the limit which this start reaches, also on a line of fixed points.
    It does not see a jump to another basin. It is NaN where there is none: at a fold, for a change
    that breaks such a line, and if the iteration did not converge. Under `jit` nothing can warn of
    that, so look for NaN, and at `status`.

    Args:
        population: A map or a flow.
        start: Where to start; by default uniform. Its dtype is that of the computation: float32,
            unless 64-bit mode is on.
        tolerance: As for `sweep`.
        max_steps: As for `sweep`.

    Returns:
        The `state` where it ended, its `status`, the number of `steps`, and the size of the last
        one as `residual`.

    Example:
        >>> import replijax as rx
        >>> point = rx.fixed_point(rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.1))
        >>> print(point.status, round(point.state[0].item(), 3))
        converged 0.787
    """
    require_deterministic(population, "fixed_point")
    if population._coordinates.by_block:
        population, state = _start_by_block(population, start)
        logs = lg.log_of(lax.stop_gradient(population._space.rescaled(state)))
    else:
        state, logs = _traceable_start(start, population._chart)
    tolerance, max_steps = checked_limits(tolerance, max_steps, state.dtype)
    end = _limit(population._identified()._astype(state.dtype), state, logs, tolerance, max_steps)
    status = Status(end.code)
    if not checks.is_traced(status):
        warn_of_failures({str(status): 1}, "starts")
    return FixedPoint(population._chart.state(end.state), status, end.steps, end.residual)


def _traceable_start(start: Start, chart: Chart) -> tuple[Array, Array]:
    """`start` and its logarithms, as JAX arrays of its own dtype."""
    if checks.is_traced(start):
        state = as_frequencies(cast(Array, start), chart.flat.entries)
        return state, lg.log_of(lax.stop_gradient(chart.flat.rescaled(state)))
    is_float32 = getattr(start, "dtype", None) == np.float32
    shares = chart.checked(start)
    state = jnp.asarray(shares, jnp.float32 if is_float32 else float)
    return state, jnp.asarray(lg.log_on_host(shares, state.dtype))


def _start_by_block(
    population: DeterministicPopulation, start: Start
) -> tuple[DeterministicPopulation, Array]:
    """The population with its units, and the entries of the start. Either may be traced."""
    chart = population._chart
    coordinates = chart.coordinates
    is_given = np.ones(len(coordinates.labels), bool)
    if checks.is_traced(start):
        values = coordinates.joined(checked_state(coordinates, start), jnp)
    else:
        given = one_start(coordinates, start, np.full(is_given.shape, np.nan))
        is_given = ~np.isnan(given)
        values = jnp.asarray(np.where(is_given, given, chart.origin), float)
    if chart.unscaled and not chart.units:
        guesses = first_guesses(chart, lax.stop_gradient(values))
        held = lax.stop_gradient(population._identified()._astype(values.dtype))
        population = population._in_units(_measured_units(held, guesses))
    entries = population._chart.entries(values)
    centre = chart.flat.centre().astype(values.dtype)
    return population, jnp.where(is_given[chart.column_of_entry], entries, centre)


@traceable
def _measured_units(population: DeterministicPopulation, guesses: dict[str, Array]) -> dict:
    return population._dynamics.measured_units(guesses)


@traceable
def _converge(
    population: DeterministicPopulation, logs: Array, tolerance: Array, max_steps: Array
) -> Progress:
    """Step from `logs` until the run converges, fails or has taken `max_steps`."""
    dynamics = population._dynamics
    stepper = dynamics.log_stepper(dynamics.log_model(logs.dtype), long_run_tolerance(logs.dtype))
    run, end = settle(stepper, run_state.begin(logs), 0, max_steps, tolerance)
    is_undecided = end.code == Code.MAX_STEPS.value
    is_heteroclinic = is_undecided & run_state.is_heteroclinic(run, out_of_steps=True)
    return end._replace(code=jnp.where(is_heteroclinic, Code.HETEROCLINIC.value, end.code))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _limit(
    population: DeterministicPopulation, start: Array, logs: Array, tolerance: float, max_steps: int
) -> Progress:
    """The end of the run from `logs`.

    `start` is the same state in frequencies. The run does not use it, but the derivative in the
    start is taken in it, since a logarithm has none where a strategy is absent.
    """
    return _converge(population, logs, jnp.asarray(tolerance, logs.dtype), jnp.int32(max_steps))


def _limit_jvp(
    tolerance: float, max_steps: int, primals: tuple, tangents: tuple
) -> tuple[Progress, Progress]:
    """`_limit`, and its change for these `tangents` of the population and the start."""
    population, start, logs = primals
    end = _limit(population, start, logs, tolerance, max_steps)
    # JAX marks an input that does not vary by a symbolic zero, and no derivative is found in those.
    leaves = jax.tree.leaves(tangents[:2], is_leaf=lambda it: isinstance(it, SymbolicZero))
    *varied, start_varies = (not isinstance(it, SymbolicZero) for it in leaves)
    differentiate = functools.partial(
        limit_derivatives,
        population,
        logs,
        end,
        max_steps,
        varied=tuple(varied),
        start_varies=start_varies,
    )
    # Outside `jit`, the code for a continuum is compiled only once it proves to be needed.
    found = differentiate(allow_continuum=checks.is_traced(end))
    if not checks.is_traced(found) and jnp.isnan(found.jacobian).any():
        found = differentiate(allow_continuum=True)
    if not checks.is_traced(found) and end.code == Code.CONVERGED and found.refused.any():
        warnings.warn(NO_DERIVATIVE, ConvergenceWarning, stacklevel=2)

    tangent = jnp.concatenate([it.ravel() for it in leaves if not isinstance(it, SymbolicZero)])
    tangent = implicit.guarded(tangent, found.slides, found.slack, found.refused)
    change = matmul(found.jacobian, tangent)
    no_change = np.zeros((), jax.dtypes.float0)  # the tangent of an integer
    return end, Progress(change, no_change, no_change, jnp.zeros_like(end.residual))


_limit.defjvp(_limit_jvp, symbolic_zeros=True)
