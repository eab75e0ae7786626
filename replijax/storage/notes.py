"""What xarray holds in memory but netCDF or Zarr cannot, to and from a form that they can.

A user may mask, stack and annotate a result before saving it. Whatever a format would lose or
misread is set aside in the attribute `replijax_notes`, as JSON, and put back on loading.
"""

import json
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from replijax._core.errors import InputError
from replijax.storage import names

NOTES = "replijax_notes"
# On opening a file, xarray or HDF5 would take these for instructions, and change the values.
INSTRUCTIONS = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"),
    *("coordinates", "CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
)


def encoded(result: xr.Dataset, for_zarr: bool) -> xr.Dataset:
    """The result in a form that the format holds as it is, or an InputError that says why not."""
    result = decoded(result)  # plain xarray may have opened it, with its notes still in it
    for name in (*result.variables, *result.dims):
        if not isinstance(name, str):
            raise InputError(f"cannot save the name {name!r}, which is no string; rename it")
    stacked = stacked_dimensions(result)
    result = result.reset_index(list(stacked)).drop_encoding()
    # A file lists its coordinates with spaces between them.
    spaced = [it for it in result.coords if it not in result.dims and re.search(r"\s", str(it))]
    result = result.reset_coords(spaced)

    variables = {}
    objects = {}
    attributes = {}
    for name, variable in result.variables.items():
        variable = variable.to_base_variable()
        if variable.dtype.kind == "c" and not for_zarr:
            raise InputError(f"netCDF has no complex numbers, as in {name}; save it as .zarr")
        if variable.dtype.kind in "OT":
            values, objects[name] = _without_objects(name, np.asarray(variable.values, object))
            variable = xr.Variable(variable.dims, values, variable.attrs)
        variable.attrs, attributes[name] = _split(variable.attrs, for_zarr, of_variable=True)
        variables[name] = variable
    kept, aside = _split(result.attrs, for_zarr, of_variable=False)

    notes = {
        "stacked": stacked,
        "coordinates": spaced,
        "objects": _not_empty(objects),
        "variable_attributes": _not_empty(attributes),
        "attributes": aside,
    }
    notes = _not_empty(notes)
    if notes:
        kept[NOTES] = json.dumps(notes)
    renaming = names.for_folders if for_zarr else names.for_netcdf
    stored_names = renaming(map(str, (*result.variables, *result.dims)))
    plain = xr.Dataset(
        {name: variables[name] for name in result.data_vars},
        {name: variables[name] for name in result.coords},
        kept | names.as_attributes(stored_names),
    )
    return plain.rename(stored_names)


def decoded(saved: xr.Dataset) -> xr.Dataset:
    """What `encoded` was given. Only a variable that held objects is read for this."""
    if NOTES not in saved.attrs and names.NAMES not in saved.attrs:
        return saved
    held = {*saved.variables, *saved.dims}
    true_names = {key: it for key, it in names.true_names(saved.attrs).items() if key in held}
    result = saved.rename(true_names).copy()
    notes = json.loads(result.attrs.pop(NOTES, "{}"))
    result.attrs.pop(names.NAMES, None)
    result.attrs |= notes.get("attributes", {})

    def present(section: str) -> list[str]:
        return [name for name in notes.get(section, ()) if name in result.variables]

    for name in present("variable_attributes"):
        result.variables[name].attrs |= notes["variable_attributes"][name]
    for name in present("objects"):
        variable = result.variables[name]
        values = _with_objects(variable.values, notes["objects"][name])
        if name in result.indexes:  # pandas then knows intervals for what they are
            values = pd.Index(values.tolist(), tupleize_cols=False)
        result[name] = (variable.dims, values, variable.attrs)
    result = result.set_coords(present("coordinates"))
    for dim, levels in notes.get("stacked", {}).items():
        if dim in result.dims and set(levels) <= set(result.variables):
            result = result.set_index({dim: levels})
    return result


def stacked_dimensions(result: xr.Dataset) -> dict[str, list[str]]:
    """Each dimension that `stack` has made, with the names of its levels."""
    return {
        str(dim): list(index.names)
        for dim, index in result.indexes.items()
        if dim in result.dims and isinstance(index, pd.MultiIndex)
    }


def _not_empty(table: dict) -> dict:
    return {key: it for key, it in table.items() if it}


def _without_objects(name: Hashable, cells: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
    """Cells as numbers, or as words with a table of those that stand for something else.

    `where` leaves NaN among the strings, and `groupby_bins` makes a coordinate of intervals.
    """
    kind = pd.api.types.infer_dtype(cells.ravel(), skipna=False)
    if kind in ("string", "empty"):
        return cells.astype(str), {}
    if kind in ("integer", "floating", "mixed-integer-float"):
        return np.array(cells.tolist()), {}
    words = cells.ravel().tolist()
    taken = {cell for cell in words if isinstance(cell, str)}
    word_for: dict[str, str] = {}
    meanings = {}
    for index, cell in enumerate(words):
        if isinstance(cell, str):
            continue
        spelling = repr(cell)  # NaN does not equal itself, so the cell would be no use as a key
        if spelling not in word_for:
            word = str(cell)
            while word in taken:
                word += "_"
            taken.add(word)
            word_for[spelling] = word
            meanings[word] = _cell_as_json(name, cell)
        words[index] = word_for[spelling]
    return np.array(words, str).reshape(cells.shape), meanings


def _with_objects(words: np.ndarray, meanings: dict[str, object]) -> np.ndarray:
    table = {word: _cell_from_json(it) for word, it in meanings.items()}
    cells = (table.get(word, word) for word in words.ravel().tolist())
    return np.fromiter(cells, object, words.size).reshape(words.shape)


def _cell_as_json(name: Hashable, cell: object) -> object:
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if cell is None or isinstance(cell, str | int | float):
        return cell
    if cell is pd.NA:
        return np.nan
    if isinstance(cell, tuple):
        return [_cell_as_json(name, it) for it in cell]
    if isinstance(cell, pd.Interval):
        return {it: _cell_as_json(name, getattr(cell, it)) for it in ("left", "right", "closed")}
    raise InputError(
        f"cannot save {name}, which holds a {type(cell).__name__}; convert it with .astype(str), "
        "or drop it"
    )


def _cell_from_json(record: object) -> object:
    if isinstance(record, list):
        return tuple(map(_cell_from_json, record))
    return pd.Interval(**record) if isinstance(record, dict) else record


def _split(attributes: dict, for_zarr: bool, of_variable: bool) -> tuple[dict, dict]:
    """The attributes that the format holds itself, and the others in a form for JSON."""
    kept = {}
    aside = {}
    for key, value in attributes.items():
        if not isinstance(key, str):
            raise InputError(
                f"cannot save the attribute {key!r}, whose name is no string; rename it"
            )
        plain = _attribute_as_json(key, value)
        # xarray would turn a variable in "days" or in "steps since the start" into dates.
        is_time = key == "units" and re.search(r"since|^(day|hour|minute|\w*second)s$", str(value))
        is_instruction = key in INSTRUCTIONS or (of_variable and (is_time or key == "dtype"))
        if is_instruction or not key or key.lower().startswith("_n"):
            aside[key] = plain
        elif for_zarr:
            kept[key] = plain
        elif _fits_netcdf(plain):
            is_numpy = isinstance(value, np.number | np.ndarray) and value.dtype.kind in "iuf"
            kept[key] = value if is_numpy else plain
        else:
            aside[key] = plain
    return kept, aside


def _attribute_as_json(key: str, value: Any) -> object:
    def listed(item: Any) -> object:
        if not hasattr(item, "tolist") or np.asarray(item).dtype.kind not in "biufUTO":
            raise TypeError(f"it holds a {type(item).__name__}")
        return item.tolist()

    try:
        return json.loads(json.dumps(value, default=listed))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"cannot save the attribute {key!r}: {error}; convert it with str(), or delete it"
        ) from None


def _fits_netcdf(value: object) -> bool:
    """Whether it is text or a number, or a list of several of one of those kinds."""
    items = value if isinstance(value, list) and len(value) > 1 else [value]
    if all(isinstance(it, str) for it in items):
        return not re.search(r"[\x00\ud800-\udfff]", "".join(map(str, items)))
    return all(type(it) is float or (type(it) is int and abs(it) < 2**63) for it in items)
