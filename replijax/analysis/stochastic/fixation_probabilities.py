"""The chance that one invader takes over a finite population."""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import checks, provenance
from replijax._core.status import Code
from replijax.populations.birth_death import BirthDeath
from replijax.run.limits import log_fixation, one_limit, require_limit


def fixation_probabilities(population: BirthDeath, *, log: bool = False) -> xr.DataArray | Array:
    """Compute the chance that one invader takes over, for each resident and each invader.

    Args:
        population: A `Moran` or `PairwiseComparison`. Its mutation plays no part.
        log: Give natural logarithms, which keep a chance below 1e-308 from becoming 0.

    Returns:
        `DataArray(resident, invader)`, whose diagonal is the neutral `1 / size`. Under `jit`,
        `vmap` or `grad` it is a plain array.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(r=1, group_size=2), size=10)
        >>> round(rx.fixation_probabilities(moran).sel(resident="C", invader="D").item(), 3)
        0.428
    """
    require_limit(population, "fixation_probabilities")
    if checks.is_traced(population):
        logs = log_fixation(population, jnp.result_type(float))
        return logs if log else jnp.exp(logs)
    logs = one_limit(population, [Code.INVALID]).log_fixation[0]
    names = list(population.strategies)
    coordinates = {"resident": names, "invader": names}
    attributes = provenance.describe(population, log=log)
    return xr.DataArray(
        logs if log else np.exp(logs), coordinates, name="fixation", attrs=attributes
    )
