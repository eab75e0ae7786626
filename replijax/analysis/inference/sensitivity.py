"""How a fixed point, or the position of a fold, moves with each parameter."""

import jax
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import backend, provenance
from replijax._core.aliases import Start
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers import implicit
from replijax.analysis._linear import at_rest, resting_state
from replijax.analysis.bifurcation._branches import Bifurcation
from replijax.analysis.bifurcation.continue_fold import require_fold
from replijax.analysis.deterministic.equilibria import Equilibrium
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic


@Kernel
def slopes_kernel(
    population: DeterministicPopulation, state: Array, values: Array
) -> tuple[Array, Array]:
    """The Jacobians of the fixed-point equations, in the state and in the real parameters."""

    def equations(state: Array, values: Array) -> Array:
        changes = dict(zip(population.scalar_names(), values, strict=True))
        return at_rest(population, changes, state)

    return jax.jacfwd(equations, argnums=(0, 1))(state, values)


def sensitivity(
    population: DeterministicPopulation, start: Start | Equilibrium | Bifurcation = None
) -> xr.DataArray:
    """Compute how a fixed point, or the position of a fold, moves with every real parameter.

    The derivatives are exact and local: they do not see a jump to another basin.

    Args:
        population: A map or a flow.
        start: Frequencies, which are iterated to their fixed point (by default uniform ones); or
            one of `equilibria`; or a fold from the `bifurcations` of a `continuation`.

    Returns:
        For a fixed point, `DataArray(parameter, strategy)`. For a fold, `DataArray(parameter)`:
        the derivatives of its position in the parameter along which it was found.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.1)
        >>> round(rx.sensitivity(population).sel(parameter="r", strategy="C").item(), 3)
        0.115
    """
    require_deterministic(population, "sensitivity")
    if isinstance(start, Equilibrium | Bifurcation):
        population, state = population.replace(**start.parameters), start.state
    else:
        state = resting_state(population, start)
    values = population.scalar_values()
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
    with backend.exact_arithmetic():
        solution = np.asarray(implicit.shift(by_state, by_parameter)).T
    return xr.DataArray(solution, coordinates, name="sensitivity", attrs=attributes)
