"""A result as a tidy CSV table."""

import itertools
import math
from pathlib import Path

import pandas as pd
import xarray as xr

ROWS_A_WRITE = 100_000


def write_csv(result: xr.Dataset, path: Path) -> None:
    """One row a cell and one column a strategy, written a few rows at a time."""
    main = next(
        (it for it in ("counts", "frequency", "state") if it in result.data_vars),
        next(iter(result)),
    )
    for name, variable in list(result.items()):
        inner = [dim for dim in variable.dims if dim in ("strategy", "resident", "invader")]
        if name in ("fixation", "gradient") and name != main:  # a column a strategy, or pair
            for labels in itertools.product(*(result[dim].values for dim in inner)):
                column = variable.sel(dict(zip(inner, labels, strict=True)), drop=True)
                result = result.assign({"_".join([str(name), *labels]): column})
    dims = [dim for dim in result[main].dims if dim != "strategy"]
    columns = [name for name, it in result.items() if set(it.dims) <= set(dims) and name != main]
    columns += [name for name, it in result.coords.items() if not it.dims]
    names = result.strategy.values if "strategy" in result[main].dims else [main]
    header = [*dims, *(f"{main}_{it}" if it in dims + columns else it for it in names), *columns]
    rows = math.prod(result.sizes[dim] for dim in dims)
    length = result.sizes[dims[0]] if dims else 1
    stride = max(ROWS_A_WRITE * length // max(rows, 1), 1)
    with path.open("w", newline="", encoding="utf-8") as file:
        for first in range(0, max(length, 1), stride):
            part = result.isel({dim: slice(first, first + stride) for dim in dims[:1]})
            sizes = {dim: part.sizes[dim] for dim in dims}
            shares = (
                part[main].transpose(..., *dims).values.reshape(-1, math.prod(sizes.values()) or 1)
            )
            others = [
                part[name].variable.set_dims(sizes).values.ravel() for name in [*dims, *columns]
            ]
            table = pd.DataFrame(
                dict(enumerate([*others[: len(dims)], *shares, *others[len(dims) :]]))
            )
            table.reindex(columns=range(len(header))).to_csv(
                file, header=header if first == 0 else False, index=False
            )
