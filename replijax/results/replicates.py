"""`pool_replicates`: the means over a sweep's replicates, with their standard errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from replijax._core.errors import require_result
from replijax._core.status import RESULTS
from replijax.results import blocks, provenance
from replijax.results.phases import coexistence_of, commonest, label_phases

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr


def pool_replicates(result: xr.Dataset) -> xr.Dataset:
    """Average a sweep over its replicates, and say how well each mean is known.

    Args:
        result: What `rx.sweep` returned. One without replicates is given back as it is.

    Returns:
        The mean `frequency` with its `standard_error`, and the mean of each observable with its
        `NAME_standard_error`. With one replicate the errors are NaN. `phase` is that of the mean,
        by the same survival thresholds; a set of survivors is the commonest among the replicates.
        One failed replicate gives the cell its `status`.
        If an axis or an observable has the name of an error, the error's ends in an underscore.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(group_size=2), size=10)
        >>> runs = rx.sweep(moran, {}, steps=5, replicates=100, observe="mean_payoff")
        >>> list(rx.pool_replicates(runs))[:4]
        ['frequency', 'standard_error', 'mean_payoff', 'mean_payoff_standard_error']
    """
    import xarray as xr

    held = blocks.state_variables(result) if hasattr(result, "attrs") else ["frequency"]
    require_result(result, "pool_replicates", "rx.sweep", *held)
    if "replicate" not in result.dims:
        return result
    count = result.sizes["replicate"]
    pooled = {}
    for name, values in result.items():
        if "replicate" in values.dims and values.dtype.kind == "f":
            mean = values.mean("replicate", skipna=False)
            squares = ((values - mean) ** 2).sum("replicate", skipna=False)
            variance_of_mean = squares / (count * (count - 1) or np.nan)
            pooled[name] = mean
            pooled[error_name(result, str(name))] = variance_of_mean**0.5
    first_failed = (~result.status.isin(RESULTS)).argmax("replicate")
    status = result.status.compute().isel(replicate=first_failed)
    pooled["status"] = status.drop_vars("replicate", errors="ignore")
    means = xr.Dataset(pooled, attrs=result.attrs)
    share = coexistence_of(result.attrs)
    if share is None:
        return label_phases(means, provenance.entries(result.attrs, "survival"))
    # Where C wins some runs and D the others, their mean would pass for a coexistence.
    by_run = label_phases(result, coexistence=share).phase.transpose(..., "replicate")
    has_failed = (by_run.values == "").any(axis=-1)
    return means.assign(
        phase=(by_run.dims[:-1], np.where(has_failed, "", commonest(by_run.values)))
    )


def error_name(result: xr.Dataset, variable: str) -> str:
    """The name for the standard error of a variable. It is the same before and after pooling."""
    taken = {*provenance.observables(result.attrs), *result.coords}
    name = "standard_error" if variable == "frequency" else f"{variable}_standard_error"
    while name in taken:
        name += "_"
    return name
