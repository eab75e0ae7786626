"""How a fixed point, a period, a fold or a chain's exact result moves with each parameter."""

import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._solvers.continuation.cycles import LOG_UNIT, CycleSystem
from replijax._solvers.linear import implicit
from replijax.analysis._by_block import for_start
from replijax.analysis._linear import fixed_point_equations, fixed_point_from
from replijax.analysis.bifurcation._cycles.orbits import cycle_of, wrong_population
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.analysis.bifurcation.continue_fold import require_fold
from replijax.analysis.inference._exact_results import ExactResult, Of, refuse_for_deterministic
from replijax.analysis.stochastic._waiting.conditions import Until
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results import provenance
from replijax.results.branches import Bifurcation
from replijax.results.kinds import KINDS
from replijax.results.solutions import Equilibrium, PeriodicOrbit
from replijax.run._compute.probe import require_deterministic

KIND = KINDS["sensitivity"]
SAME_CYCLE = 1e-5  # if Newton's method moves a cycle further, it is not one of this population
NUDGE = 1e-7  # a parameter that is 0 is set to this, to see whether it brings in a strategy


@Kernel.brief
def jacobians_kernel(
    population: DeterministicPopulation, state: Array, values: Array, *, names: tuple[str, ...]
) -> tuple[Array, Array, implicit.Response]:
    """The fixed-point equations' Jacobians, in the state and the parameters, and the response."""
    dynamics = population._dynamics
    unit = dynamics.rate_unit(state.dtype)

    def equations(state: Array, values: Array) -> Array:
        changes = dict(zip(names, values, strict=True))
        return fixed_point_equations(population, changes, state, unit)

    by_state, by_parameter = jax.jacfwd(equations, argnums=(0, 1))(state, values)
    model = dynamics.log_model(state.dtype)
    never_present = jnp.zeros(len(state), bool)
    response = implicit.response(
        lambda state: unit * equations(state, values), model, state, never_present
    )
    return by_state, unit * by_parameter, response


def sensitivity(
    population: DeterministicPopulation | BirthDeath,
    start: Start | Equilibrium | Bifurcation | PeriodicOrbit = None,
    *,
    of: Of = None,
    until: Until | None = None,
) -> xr.DataArray:
    """Compute how a fixed point, a period, a fold or an exact result moves with each parameter.

    The derivatives are exact and local: they do not see a jump to another basin.

    Args:
        population: A map or a flow, or a `Moran` or `PairwiseComparison`.
        start: Frequencies, which are iterated to their fixed point (by default uniform ones); or
            one of `equilibria`; or a fold from the `bifurcations` of a `continuation`; or a
            `periodic_orbit`. For a waiting time, its start.
        of: For a `Moran` or `PairwiseComparison`, the exact result: `rare_mutation_distribution`
            (the default), `stationary_distribution`, `fixation_probabilities` or `waiting_time`.
            Give the function or its name.
        until: The condition of a `waiting_time`, which it makes the default.

    Returns:
        For a fixed point, `DataArray(parameter, strategy)`; with a space, `strategy` has labels
        such as "users.C" and "resource". For a fold, `DataArray(parameter)`: the derivatives of its
        position in the parameter along which it was found. For a cycle, those of its period, which
        for a map are 0. For a distribution, those of its mean frequencies; for fixation,
        `DataArray(parameter, resident, invader)`; and for a time, `DataArray(parameter)`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.1)
        >>> round(rx.sensitivity(population).sel(parameter="r", strategy="C").item(), 3)
        0.115
    """
    require(population, (DeterministicPopulation, BirthDeath), "sensitivity")
    if isinstance(population, BirthDeath):
        with backend.exact_arithmetic():
            result = ExactResult.checked(population, of, cast(Start, start), until)
            return _of_exact_result(population, result)
    refuse_for_deterministic(of, until)
    require_deterministic(population, "sensitivity")
    population, start = for_start(population, start)
    chart = population._chart
    if isinstance(start, PeriodicOrbit):
        return _of_period(population.replace(**start.parameters), start)
    if isinstance(start, Equilibrium | Bifurcation):
        population = population.replace(**start.parameters)
        state = start.state
    else:
        state = fixed_point_from(population, start)
    values = population._scalar_values() | getattr(start, "parameters", {})
    with backend.exact_arithmetic():
        by_state, by_parameter, response = jacobians_kernel(
            population._on_host(np.float64),
            state,
            np.array(list(values.values())),
            names=tuple(values),
        )
    coordinates = {"parameter": list(values)}
    attributes = provenance.describe(population, state=chart.values(state)) | KIND.tag
    if isinstance(start, Bifurcation):
        require_fold(start, "sensitivity")
        # At a fold, the left null vector w of the Jacobian gives w . dF/dp dp = 0 for a change dp
        # of the parameters that keeps the fold. The rows are scaled first, since that of a strategy
        # with a very low payoff would swamp the others.
        sizes = np.maximum(np.abs(by_state).max(axis=1), 1)
        null = np.linalg.svd(by_state / sizes[:, None])[0][:, -1] / sizes
        push = xr.DataArray(null @ by_parameter, coordinates)
        derivatives = -push.drop_sel(parameter=start.along) / push.sel(parameter=start.along).item()
        return derivatives.rename(start.along).assign_attrs(attributes)
    if response.neutral.any() or not response.is_smooth:
        raise InputError(
            "this fixed point is singular (a fold or a continuum), so it has no derivative in all "
            "its parameters; on a continuum, jax.grad of rx.fixed_point gives those that exist"
        )
    coordinates["strategy"] = list(population.strategies)
    solution = chart.change_of_values(state, (response.shift @ by_parameter).T)
    return xr.DataArray(solution, coordinates, name="sensitivity", attrs=attributes)


def _of_exact_result(population: BirthDeath, result: ExactResult) -> xr.DataArray:
    values = population._scalar_values()

    def derivative(name: str) -> Array:
        def at(value: Array) -> Array:
            return result(population._unchecked(**{name: value}))

        return jax.jvp(at, (jnp.array(values[name]),), (jnp.array(1.0),))[1]

    derivatives = np.array(jax.jit(lambda: [derivative(name) for name in values])())
    missing = [name for name, it in zip(values, derivatives, strict=True) if np.isnan(it).any()]
    if missing:
        message = f"the result jumps with {', '.join(missing)}; start with a small value, not 0"
        warnings.warn(f"no derivative was found: {message}", ConvergenceWarning, stacklevel=3)
    attributes = provenance.describe(population, of=result.name, until=result.until) | KIND.tag
    coordinates = {"parameter": list(values), **result.axes(population)}
    return xr.DataArray(derivatives, coordinates, name="sensitivity", attrs=attributes)


def _of_period(population: DeterministicPopulation, orbit: PeriodicOrbit) -> xr.DataArray:
    """Each derivative is read off the tangent of the branch of cycles along that parameter."""
    if orbit.stability == "nonhyperbolic":
        raise InputError(
            "this cycle is singular (at a bifurcation, or one of a family), so its period has no "
            "derivative in all its parameters"
        )
    derivatives = dict.fromkeys(population._scalar_names(), 0.0)
    # A map's period is a whole number, so its derivatives stay 0.
    for name in derivatives if population._dynamics.is_flow else ():
        scaling = Scaling((name,), np.ones(1), np.array([abs(population.value(name)) or 1]))
        with backend.exact_arithmetic():
            model, cycle = cycle_of(population, orbit, scaling)
            system = CycleSystem.around(model.evaluate, cycle)
            at = system.pack(cycle)
            point = system.correct(at, system.parameter_direction())
        if not point.found or np.linalg.norm(point.at - at) > SAME_CYCLE:
            raise wrong_population("cycle")
        of_logarithm = LOG_UNIT * point.tangent[-2] / point.tangent[-1]
        derivatives[name] = orbit.period * of_logarithm / scaling.derivatives(at)[0]
        if population.value(name) == 0 and model.is_fed_at({name: NUDGE}):
            derivatives[name] = np.nan
            message = (
                f"any {name} brings in a strategy that this cycle lacks; start with a small one"
            )
            warnings.warn(f"no derivative was found: {message}", ConvergenceWarning, stacklevel=3)
    return xr.DataArray(
        list(derivatives.values()),
        {"parameter": list(derivatives)},
        name="period",
        attrs=provenance.describe(population, period=orbit.period) | KIND.tag,
    )
