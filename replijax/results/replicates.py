"""`pool_replicates`: the means over a sweep's replicates, with their standard errors."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np

from replijax._core.errors import require_result
from replijax._core.status import RESULTS
from replijax.results.phases import label_phases

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr


def pool_replicates(result: xr.Dataset) -> xr.Dataset:
    """Average a sweep over its replicates, and say how well each mean is known.

    Args:
        result: What `rx.sweep` returned. One without replicates is given back as it is.

    Returns:
        The mean `frequency` with its `standard_error`, and the mean of each observable with its
        `NAME_standard_error`. With one replicate the errors are NaN. `phase` is that of the mean,
        by the same survival thresholds, and one failed replicate gives the cell its `status`.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(group_size=2), size=10)
        >>> runs = rx.sweep(moran, {}, steps=5, replicates=100, observe="mean_payoff")
        >>> list(rx.pool_replicates(runs))[:4]
        ['frequency', 'standard_error', 'mean_payoff', 'mean_payoff_standard_error']
    """
    import xarray as xr

    require_result(result, "pool_replicates", "rx.sweep", "frequency")
    if "replicate" not in result.dims:
        return result
    count, pooled = result.sizes["replicate"], {}
    for name, values in result.items():
        if "replicate" in values.dims and values.dtype.kind == "f":
            mean = pooled[name] = values.mean("replicate", skipna=False)
            squares = ((values - mean) ** 2).sum("replicate", skipna=False)
            pooled[error_name(str(name))] = (squares / (count * (count - 1) or np.nan)) ** 0.5
    failed = (~result.status.isin(RESULTS)).argmax("replicate")
    status = result.status.compute().isel(replicate=failed)
    pooled["status"] = status.drop_vars("replicate", errors="ignore")
    survival = json.loads(result.attrs.get("survival", "{}"))
    return label_phases(xr.Dataset(pooled, attrs=result.attrs), survival)


def error_name(variable: str) -> str:
    """The variable that holds the standard error of another."""
    return "standard_error" if variable == "frequency" else f"{variable}_standard_error"
