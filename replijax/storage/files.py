"""Saving and opening whole results."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.provenance import FORMAT, FORMAT_VERSION
from replijax._core.status import RESULTS, WORDS
from replijax.storage import paths
from replijax.storage.tables import write_csv

LOADED_CELLS = 4_000_000
DECODING_ERRORS = (RuntimeError, ValueError)


def save(result: xr.Dataset | xr.DataArray, path: paths.StrPath) -> None:
    """Write a result as a CSV table, a netCDF file or a new Zarr store, whole or not at all.

    CSV has one row a cell and one column a strategy. It leaves out the attributes and lattices, so
    `load` opens only the other two. Text that a spreadsheet would run as a formula gets a leading
    apostrophe, and a file that is not plain ASCII gets a UTF-8 byte-order mark.

    Args:
        result: What an analysis returned, or a part of it. For a branch, pass its `to_dataset()`.
        path: Where to write. Its ending, .csv, .nc or .zarr, picks the format. A file that exists
            is replaced, but a store never is.

    Returns:
        None.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> run = rx.simulate(population, 10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rx.save(run, Path(folder, "run.csv"))
        ...     Path(folder, "run.csv").read_text().splitlines()[:2]
        ['time,C,D', '0,0.5,0.5']
    """
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value", promote_attrs=True)
    if not isinstance(result, xr.Dataset):
        raise InputError(f"save takes a Dataset, not a {type(result).__name__}; use .to_dataset()")
    path = check_new(path)
    # Arithmetic may have dropped the attributes, and the file must still open.
    result = result.assign_attrs({FORMAT: FORMAT_VERSION} | result.attrs)
    result.attrs.pop("game_checksums", None)  # only a sweep's own store can be resumed
    if path.suffix.lower() != ".csv":
        remedy = "select a part, or keep its store"
        checks.fits_in_memory("writing this result", 2 * result.nbytes, remedy)
    with paths.replacing(path) as draft, quiet_zarr():
        if path.suffix.lower() == ".csv":
            write_csv(result, draft)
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
            image = io.BytesIO()
            with_fixed_width_words(result).drop_encoding().to_netcdf(image, engine="h5netcdf")
            draft.write_bytes(image.getvalue())


def check_new(path: paths.StrPath) -> Path:
    """Refuse a path that `save` could not write, or a store that it would overwrite."""
    path = paths.check_writable(path, paths.DATA_SUFFIXES)
    if path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} exists, and a store is never overwritten; pick another name")
    return path


def load(path: paths.StrPath) -> xr.Dataset:
    """Open a saved result, or the store of an unfinished sweep. No code in it is ever run.

    Args:
        path: A .nc file or a .zarr store, written by `rx.save` or by `rx.sweep(store=...)`.

    Returns:
        The result, in which cells that are not computed yet have the status "pending". One of over
        4 million cells stays on disk, and its parts are read as they are used.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> run = rx.simulate(population, 10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rx.save(run, Path(folder, "run.nc"))
        ...     rx.load(Path(folder, "run.nc")).identical(run)
        True
    """
    result = open_lazily(path)
    largest = max((it.size for it in result.values()), default=0)
    if largest > LOADED_CELLS * result.sizes.get("strategy", 1):
        return result
    with result:
        return with_fixed_width_words(read(result))


def read(part: xr.Dataset) -> xr.Dataset:
    """A result, or a part of one, in memory. Damage is refused, never passed on as numbers."""
    source = part.encoding.get("source", "this result")
    damaged = InputError(f"{source} is damaged; run its sweep again, which redoes the bad chunks")
    try:
        if "status" in part:
            # A live sweep writes it last, so it is read first, and never runs ahead of the rest.
            part = part.assign(status=part.status.compute())
        part = part.compute()
    except DECODING_ERRORS as error:
        raise damaged from error
    if {"status", "frequency"} <= part.keys() and "game_checksums" in part.attrs:
        missing = part.frequency.isel(strategy=0).isnull().values  # as a deleted chunk reads
        if np.isin(part.status.values[missing], RESULTS).any():
            raise damaged
    return part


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
    result.encoding["source"] = str(path)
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
    """Convert variable-length strings, as files hold them, to NumPy's fixed-width ones."""
    words = {}
    for name, variable in result.variables.items():
        if variable.dtype.kind in "OT":
            kind = WORDS.dtype if name == "status" else str
            words[name] = (variable.dims, variable.values.astype(object).astype(kind))
    return result.assign(words)


@contextlib.contextmanager
def quiet_zarr() -> Iterator[None]:
    """Silence Zarr's warning that consolidated metadata, which xarray wants, is not standard."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield
