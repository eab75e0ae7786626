"""How a fixed point, or the position of a fold, moves with each parameter."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import backend, provenance
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax.analysis.bifurcation._branches import Bifurcation
from replijax.analysis.bifurcation.continuation import at_rest
from replijax.analysis.bifurcation.continue_fold import require_fold
from replijax.analysis.deterministic import _linear as linear
from replijax.analysis.deterministic.equilibria import Equilibrium
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.fates import resting_state


@Kernel
def slopes_kernel(
    population: DeterministicPopulation, state: Array, values: Array
) -> tuple[Array, Array]:
    """The Jacobians of the fixed-point equations, in the state and in the real parameters."""

    def equations(state: Array, values: Array) -> Array:
        changes = dict(zip(population.scalar_names(), values, strict=True))
        return at_rest(population, changes, state)

    return jax.jacfwd(equations, argnums=(0, 1))(state, values)


def sensitivity(population: DeterministicPopulation, start: Any = None) -> xr.DataArray:
    """Exact derivatives with respect to every real parameter.

    For a start, or one of `equilibria`: those of the fixed point, as `(parameter, strategy)`.
    For a fold: those of its position in the parameter along which it was found, as `(parameter)`.
    They are local, and do not see a jump to another basin.
    """
    require(population, DeterministicPopulation, "sensitivity")
    if isinstance(start, Equilibrium | Bifurcation):
        population, state = population.replace(**start.parameters), start.state
    else:
        state = resting_state(population, start)
    values = linear.scalar_values(population)
    with backend.exact_arithmetic():
        by_state, by_parameter = slopes_kernel(
            population.on_host(np.float64), state, np.array(list(values.values()))
        )
    left, sizes, _ = np.linalg.svd(by_state)
    coordinates = {"parameter": list(values)}
    attributes = provenance.describe(population, state=state)
    if isinstance(start, Bifurcation):
        require_fold(start, "sensitivity")
        push = xr.DataArray(left[:, -1] @ by_parameter, coordinates)
        slopes = -push.drop_sel(parameter=start.along) / push.sel(parameter=start.along).item()
        return slopes.rename(start.along).assign_attrs(attributes)
    if sizes[-1] < 1e-12:
        raise InputError(
            "this fixed point is singular (a fold or a continuum), so it has no derivative"
        )
    coordinates["strategy"] = list(population.strategies)
    solution = -np.linalg.solve(by_state, by_parameter).T
    return xr.DataArray(solution, coordinates, name="sensitivity", attrs=attributes)
