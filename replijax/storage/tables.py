"""A result as a tidy CSV table."""

import io
import itertools
import math
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from replijax._core.errors import InputError
from replijax.results import blocks
from replijax.results.kinds import origin_of
from replijax.storage import notes, records

ROWS_A_WRITE = 100_000
CELLS_A_WRITE = 2_000_000  # an observable may have thousands of columns
BY_STRATEGY = ("strategy", "resident", "invader")
_OWN_AXIS = re.compile(r".+_axis_\d+")  # as the dimensions of an observable's array are called
_FORMULA = re.compile(r"\s*[-=+@\t\r]")
# Some Python versions quote a cell for a line break only if the row ending holds that character.
# Unquoted, "a\r=1" would start a row with a formula. So rows end in this, which is then replaced.
_ROW_END = "\r\r\n"


def as_table(result: Any) -> xr.Dataset:
    """The part of any result that fits into rows and columns."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name=records.variable_for(result))
    if hasattr(result, "to_dataset"):
        return result.to_dataset()
    if isinstance(result, np.ndarray | float):
        return xr.Dataset({"value": xr.DataArray(result)})
    if isinstance(result, list) and result and all(hasattr(it, "to_dataset") for it in result):
        return xr.concat([it.to_dataset() for it in result], "point")
    raise InputError(
        f"a {type(result).__name__} makes no table; save what an analysis returns as .nc or .zarr"
    )


def write_csv(result: xr.Dataset, path: Path) -> None:
    """Write one row a cell and one column a strategy, with no text that is a formula."""
    if not result.data_vars:
        raise InputError("this result has no variables, so it makes no table; select some")
    stacked = notes.stacked_dimensions(result)
    result = result.reset_index(list(stacked))  # each level becomes a column
    try:
        _write(result, path, "ascii")
    except UnicodeEncodeError:
        # Excel needs the byte-order mark to read accents. Other readers may trip on it, so a
        # file has one only if it must.
        _write(result, path, "utf-8-sig")


def _as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _without_formulas(column: np.ndarray) -> np.ndarray:
    """The column with `_as_text` applied to each cell. Numbers pass untouched."""
    if column.dtype.kind not in "OTU":
        return column
    cells = column.tolist()
    words = {cell for cell in cells if isinstance(cell, str)}  # few, even in a long column
    if not any(map(_FORMULA.match, words)):
        return column
    return np.fromiter(map(_as_text, cells), object)


def _write(result: xr.Dataset, path: Path, encoding: str) -> None:
    """Write the table a few rows at a time, since the result may be larger than memory."""
    leading = [*_blocks_in(result), *origin_of(result).main]
    main = next((it for it in leading if it in result.data_vars), next(iter(result)))
    own_axes = ("strategy", *_strategy_axes(result))
    dims = [dim for dim in result[main].dims if dim not in own_axes]
    # A dimension without labels is numbered as a whole, or each piece would count from 0.
    result = result.assign_coords({dim: result[dim].values for dim in dims if dim not in result})
    titles = _titles(result, main, dims)
    header = [_as_text(title) for own in titles.values() for title in own]
    rows = math.prod(result.sizes[dim] for dim in dims)
    length = result.sizes[dims[0]] if dims else 1
    rows_a_write = min(ROWS_A_WRITE, CELLS_A_WRITE // max(len(header), 1))
    stride = max(rows_a_write * length // max(rows, 1), 1)
    with path.open("w", newline="", encoding=encoding) as file:
        for first in range(0, max(length, 1), stride):
            part = result.isel({dim: slice(first, first + stride) for dim in dims[:1]})
            sizes = {dim: part.sizes[dim] for dim in dims}
            columns = [column for name in titles for column in _columns(part[name], sizes)]
            table = pd.DataFrame(dict(enumerate(map(_without_formulas, columns))))
            text = io.StringIO()
            table.to_csv(
                text, header=header if first == 0 else False, index=False, lineterminator=_ROW_END
            )
            file.write(text.getvalue().replace(_ROW_END, os.linesep))


def _blocks_in(result: xr.Dataset) -> list[str]:
    coordinates = blocks.declared(result.attrs)
    return [it for it in coordinates.space if it in result.data_vars] if coordinates else []


def _strategy_axes(result: xr.Dataset) -> list[str]:
    return [blocks.strategy_axis(it) for it in _blocks_in(result)]


def _titles(result: xr.Dataset, main: Hashable, dims: list[Hashable]) -> dict[Hashable, list[str]]:
    """The titles of the columns of each variable that is written, in their order. All differ.

    There is a row for each cell of `dims`. A variable with one value a row has its own name as its
    title. One with several has a column for each, as in `moments_0` or `fixation_C_D`.
    """

    def fits_in_a_column(name: Hashable) -> bool:
        if _blocks_in(result) and name in [f"final_state_{it}" for it in _blocks_in(result)]:
            return False
        return name != main and name not in dims and set(result[name].dims) <= set(dims)

    plain = list(filter(fits_in_a_column, result.data_vars))
    coordinates = list(filter(fits_in_a_column, result.coords))
    taken = set(map(str, [*dims, *plain, *coordinates]))

    def claim(title: str) -> str:
        while title in taken:
            title += "_"
        taken.add(title)
        return title

    if _has_an_array_a_row(result, main, dims) and "strategy" not in result[main].dims:
        of_main = []  # a block, which gets its titles with the others below
    elif "strategy" in result[main].dims:
        strategies = map(str, result["strategy"].values)
        of_main = [claim(f"{main}_{name}" if name in taken else name) for name in strategies]
    else:
        of_main = [claim(str(main))]
    wide = {}
    for name, variable in result.items():
        if (name != main or not of_main) and _has_an_array_a_row(result, name, dims):
            labels = [result[dim].values for dim in variable.dims if dim not in dims]
            entries = itertools.product([name], *labels)
            wide[name] = [claim("_".join(map(str, entry))) for entry in entries]

    def by_own_name(names: list[Hashable]) -> dict[Hashable, list[str]]:
        return {name: [str(name)] for name in names}

    # Merging dicts does not move a key that is already there. So listing the blocks first keeps
    # their columns together, right after the axes.
    first: dict[Hashable, list[str]] = by_own_name([*dims, *_blocks_in(result)])
    return first | {main: of_main} | by_own_name(plain) | wide | by_own_name(coordinates)


def _has_an_array_a_row(result: xr.Dataset, name: Hashable, dims: list[Hashable]) -> bool:
    """Whether each row has an array of it: by strategy, or along the axes of an observable.

    A run's final state is not one a row, and a lattice is too large for columns.
    """
    variable = result[name]
    by_strategy = (*BY_STRATEGY, *_strategy_axes(result))
    inner = [dim for dim in variable.dims if dim not in dims]
    of_the_grid = {dim for dim in dims if not _OWN_AXIS.fullmatch(str(dim))}
    is_short = all(dim in by_strategy or _OWN_AXIS.fullmatch(str(dim)) for dim in inner)
    return bool(inner) and is_short and of_the_grid <= set(variable.dims)


def _columns(variable: xr.DataArray, sizes: dict[Hashable, int]) -> np.ndarray:
    """A variable's columns, repeated along those dimensions of the rows that it lacks."""
    inner = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
    # pandas cannot repeat its own kinds of array, such as categories.
    repeated = xr.Variable(variable.dims, variable.to_numpy()).set_dims(inner | sizes)
    return repeated.values.reshape(math.prod(inner.values()), math.prod(sizes.values()))
