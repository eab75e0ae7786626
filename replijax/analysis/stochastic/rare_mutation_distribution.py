"""Where a finite population spends its time when mutants are rare."""

import jax.numpy as jnp
import xarray as xr
from jax import Array

from replijax._core import checks
from replijax._core.status import Code
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.run._compute.rare_mutation import one_limit, rare_mutation_limit, require_limit


def rare_mutation_distribution(population: BirthDeath) -> xr.DataArray | Array:
    """Compute the share of time that all play each strategy, in the limit of rare mutation.

    In that limit each mutant takes over or dies out before the next one appears.

    Args:
        population: A `Moran` or `PairwiseComparison`.

    Returns:
        `DataArray(strategy)`; with roles, one axis a role, named after it. Under `jit`, `vmap` or
        `grad` it is a plain array, which is NaN where this would raise.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(r=1, group_size=2), size=10)
        >>> round(rx.rare_mutation_distribution(moran).sel(strategy="D").item(), 3)
        0.993
    """
    require_limit(population, "rare_mutation_distribution")
    simplices = population._coordinates.simplices
    shape = [len(it.strategies) for it in simplices.values()]
    if checks.is_traced(population):
        return rare_mutation_limit(population, jnp.result_type(float)).frequency.reshape(shape)
    shares = one_limit(population, [Code.INVALID, Code.REDUCIBLE]).frequency[0]
    dims = list(simplices) if population.game._roles else ["strategy"]
    labels = [list(it.strategies) for it in simplices.values()]
    attributes = provenance.describe(population) | KINDS["rare_mutation_distribution"].tag
    return xr.DataArray(shares.reshape(shape), labels, dims, name="frequency", attrs=attributes)
