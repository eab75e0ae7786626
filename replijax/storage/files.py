"""Saving and opening whole results."""

import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.provenance import FORMAT, FORMAT_VERSION
from replijax._core.status import RESULTS, WORDS
from replijax.storage import paths, records, targets
from replijax.storage.layout import OWN_MARK, Layout, check_format, damaged
from replijax.storage.packing import DECODING_ERRORS, DamageError
from replijax.storage.places import Folder, Place
from replijax.storage.tables import as_table, write_csv
from replijax.storage.targets import Target

if TYPE_CHECKING:
    from zarr.abc.store import Store

LOADED_CELLS = 4_000_000


def save(result: object, path: Target) -> None:
    """Write a result as a CSV table, a netCDF file or a new Zarr store, whole or not at all.

    CSV has one row a cell and one column a strategy. It leaves out the attributes and lattices, so
    `load` opens only the other two. Text that a spreadsheet would run as a formula gets a leading
    apostrophe, and a file that is not plain ASCII gets a UTF-8 byte-order mark.

    Args:
        result: Whatever an analysis returned, or a part of it.
        path: Where to write. Its ending, .csv, .nc or .zarr, picks the format. A file that exists
            is replaced, but a store never is. A store may also be a URL, such as
            "s3://bucket/run.zarr", or an empty Zarr store object.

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
    is_table = isinstance(path, str | os.PathLike) and paths.suffix_of(path) == ".csv"
    saved = as_table(result) if is_table else records.as_dataset(result)
    # Arithmetic may have dropped the attributes, and the file must still open.
    saved = saved.assign_attrs({FORMAT: FORMAT_VERSION} | saved.attrs)
    saved.attrs.pop(OWN_MARK, None)  # only a sweep's own store can be resumed
    if not isinstance(path, str | os.PathLike) or paths.is_store(path):
        _save_store(saved, targets.locate_writable(path))
        return
    path = paths.check_writable(path, paths.DATA_SUFFIXES)
    with paths.replacing(path) as draft:
        if is_table:
            write_csv(saved, draft)
        else:
            _check_fits(saved)
            # HDF5 crashes the process after a write of its own has failed, as on a full disk.
            image = io.BytesIO()
            with_fixed_width_words(saved).drop_encoding().to_netcdf(image, engine="h5netcdf")
            draft.write_bytes(image.getvalue())


def _save_store(result: xr.Dataset, place: Place) -> None:
    taken = InputError(f"{place} exists, and a store is never overwritten; pick another name")
    if not place.is_empty():
        raise taken
    _check_fits(result)
    plain = result.drop_encoding()
    words = {
        name: it.astype(object) for name, it in plain.variables.items() if it.dtype.kind == "U"
    }
    plain = plain.assign(words)
    try:
        place.create(drafted(lambda draft: plain.to_zarr(draft, zarr_format=3, consolidated=True)))
    except FileExistsError:
        raise taken from None


def _check_fits(result: xr.Dataset) -> None:
    remedy = "select a part, or keep its store"
    checks.fits_in_memory("writing this result", 2 * result.nbytes, remedy)


def drafted(build: Callable[["Store"], object]) -> dict[str, bytes]:
    """The files, by key, that `build` writes into an empty Zarr store."""
    from zarr.storage import MemoryStore  # slow to import, and most results need no store

    buffers: dict = {}
    with warnings.catch_warnings():
        # It is not in Zarr's standard yet, but xarray wants it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        build(MemoryStore(buffers))
    return {key: buffers.pop(key).to_bytes() for key in list(buffers)}


def load(path: Target) -> Any:
    """Open a saved result, or the store of an unfinished sweep. No code in it is ever run.

    Args:
        path: A .nc file or a .zarr store, written by `rx.save` or by `rx.sweep(store=...)`:
            a path, a URL such as "s3://bucket/run.zarr", or a Zarr store object.

    Returns:
        The result, of the type that it was. Cells that are not computed yet have the status
        "pending". A sweep of over 4 million cells stays on disk, and is read as it is used.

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
    return records.from_dataset(load_from(targets.locate(path)))


def load_from(place: Place) -> xr.Dataset:
    """A result that has been located, in the form in which it is saved."""
    result = open_lazily(place)
    largest = max((it.size for it in result.values()), default=0)
    if largest > LOADED_CELLS * result.sizes.get("strategy", 1):
        return result
    with result:
        if (layout := Layout.of(place)) is None:
            return with_fixed_width_words(read(result))
        try:
            whole = layout.read_all()
        except DamageError as error:
            raise damaged(place) from error
        variables = {
            name: (result[name].dims, it, result[name].attrs) for name, it in whole.items()
        }
        return with_fixed_width_words(result.assign(variables).compute())


def read(part: xr.Dataset) -> xr.Dataset:
    """A result, or a part of one, in memory. Damage is refused, never passed on as numbers."""
    source = part.encoding.get("source", "this result")
    try:
        if "status" in part:
            # A live sweep writes it last, so it is read first, and never runs ahead of the rest.
            part = part.assign(status=part.status.compute())
        part = part.compute()
    except DECODING_ERRORS as error:
        raise damaged(source) from error
    if {"status", "frequency"} <= part.keys() and OWN_MARK in part.attrs:
        missing = part.frequency.isel(strategy=0).isnull().values  # as a deleted chunk reads
        if np.isin(part.status.values[missing], RESULTS).any():
            raise damaged(source)
    return part


def open_lazily(place: Place) -> xr.Dataset:
    """A result with only its attributes and axes read."""
    file = _single_file(place)
    if file is not None and paths.suffix_of(place.name) == ".csv":
        raise InputError(f"{place} is CSV, which records no model; open a .zarr or .nc result")
    try:
        if file is None:
            # Format 2 could name a pickle codec, so it is not even tried.
            result = xr.open_zarr(place.for_zarr(), zarr_format=3, consolidated=True, chunks=None)
        else:
            result = xr.open_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{place} is not a replijax result, or is damaged; check the name"
        ) from error
    check_format(result.attrs, place)
    result.encoding["source"] = place.name
    return result


def _single_file(place: Place) -> Path | io.BytesIO | None:
    """The file that a place is, or None if it is a store. Refuses one that is neither."""
    if isinstance(place, Folder):
        if place.path.exists():
            return None if place.path.is_dir() else place.path
    elif paths.suffix_of(place.name) in paths.FILE_SUFFIXES:
        if (data := place.read("")) is not None:
            return io.BytesIO(data)
    elif place.is_empty():
        raise InputError(f"there is nothing in {place}; check the name")
    else:
        return None
    raise InputError(f"there is no {place}; check the name")


def with_fixed_width_words(result: xr.Dataset) -> xr.Dataset:
    """Convert variable-length strings, as files hold them, to NumPy's fixed-width ones."""
    words = {}
    for name, variable in result.variables.items():
        if variable.dtype.kind in "OT":
            kind = WORDS.dtype if name == "status" else str
            words[name] = (variable.dims, variable.values.astype(object).astype(kind))
    return result.assign(words)
