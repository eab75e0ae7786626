"""Saving and opening whole results."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import xarray as xr

from replijax import checks
from replijax.errors import InputError
from replijax.provenance import FORMAT, FORMAT_VERSION
from replijax.status import WORDS
from replijax.storage import paths

ROWS_A_WRITE = 100_000
LOADED_CELLS = 4_000_000


def save(result: xr.Dataset | xr.DataArray, path: paths.StrPath) -> None:
    """Write a result as tidy CSV, netCDF (.nc) or a new Zarr store, whole or not at all.

    CSV has one row a cell and one column a strategy. It leaves out the attributes and lattices.
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value", promote_attrs=True)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes a Dataset, not a {type(result).__name__}; use .to_dataset()")
    path = check_new(path)
    if path.suffix.lower() != ".csv":
        remedy = "select a part, or keep its store"
        checks.fits_in_memory("writing this result", 2 * result.nbytes, remedy)
    with paths.replacing(path) as draft, quiet_zarr():
        if path.suffix.lower() == ".csv":
            _write_csv(result, draft)
        elif paths.is_store(path):
            plain = result.drop_encoding()
            words = {
                name: it.astype(object)
                for name, it in plain.variables.items()
                if it.dtype.kind == "U"
            }
            plain.assign(words).to_zarr(draft, zarr_format=3, consolidated=True)
        else:
            # HDF5 crashes the process after a write of its own has failed, as on a full disk.
            plain = with_fixed_width_words(result).drop_encoding()
            draft.write_bytes(plain.to_netcdf(engine="h5netcdf"))


def check_new(path: paths.StrPath) -> Path:
    """Refuse a path that `save` could not write, or a store that it would overwrite."""
    path = paths.check_writable(path, paths.DATA_SUFFIXES)
    if path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} exists, and a store is never overwritten; pick another name")
    return path


def load(path: paths.StrPath) -> xr.Dataset:
    """Open a Zarr store, finished or not, or a netCDF file. No code in it is ever run.

    A result of over 4 million cells stays on disk, and its parts are read as they are used.
    """
    result = open_lazily(path)
    largest = max((it.size for it in result.values()), default=0)
    if largest > LOADED_CELLS * result.sizes.get("strategy", 1):
        return result
    with result:
        return with_fixed_width_words(result.load())


def open_lazily(path: paths.StrPath) -> xr.Dataset:
    """A result with only its attributes and axes read."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"there is no {path}; check the name")
    if path.suffix.lower() == ".csv":
        raise InputError(f"{path} is CSV, which records no model; open a .zarr or .nc result")
    try:
        if path.is_dir():
            # Format 2 could name a pickle codec, so it is not even tried.
            result = xr.open_zarr(path, zarr_format=3, consolidated=True, chunks=None)
        else:
            result = xr.open_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a replijax result, or is damaged; check the name"
        ) from error
    _check_format(result.attrs, path)
    return result


def _check_format(attributes: dict, path: Path) -> None:
    """Refuse what another program wrote, or a newer release."""
    version = attributes.get(FORMAT)
    if not str(version).isdecimal():
        raise InputError(f"{path} is not a replijax result; check the name")
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade replijax"
        )


def with_fixed_width_words(result: xr.Dataset) -> xr.Dataset:
    """Strings as a result in memory has them."""
    words = {}
    for name, variable in result.variables.items():
        if variable.dtype.kind in "OT":
            kind = WORDS.dtype if name == "status" else str
            words[name] = (variable.dims, variable.values.astype(object).astype(kind))
    return result.assign(words)


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    """Consolidated metadata is not yet in Zarr's standard, but xarray warns without it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def _write_csv(result: xr.Dataset, path: Path) -> None:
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
    header = [
        *dims,
        *(result.strategy.values if "strategy" in result[main].dims else [main]),
        *columns,
    ]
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
