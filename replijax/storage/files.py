"""Saving and opening whole results."""

import contextlib
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from replijax._core import checks
from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax._core.status import RESULTS, STATUS_NAMES
from replijax.results import blocks
from replijax.results.provenance import FORMAT, FORMAT_VERSION
from replijax.storage import names, notes, paths, records
from replijax.storage._backends import targets
from replijax.storage._backends.base import Backend, Folder
from replijax.storage._backends.targets import Target
from replijax.storage._store import blanks, inventory
from replijax.storage._store.layout import OWN_MARK, Layout, check_format, damaged
from replijax.storage._store.packing import DECODING_ERRORS, DamageError
from replijax.storage._store.tallies import Survey
from replijax.storage.tables import as_table, write_csv

if TYPE_CHECKING:
    from zarr.abc.store import Store

LOADED_CELLS = 4_000_000  # a result with more stays on disk, and is read as it is used


def save(result: object, path: Target) -> None:
    """Write a result as a CSV table, a netCDF file or a new Zarr store, whole or not at all.

    CSV has one row a cell, one column a strategy, and one for each number of each observable. It
    leaves out the attributes and lattices, so `load` opens only the other two. Text that a
    spreadsheet would run as a formula gets a leading apostrophe, and a file that is not plain ASCII
    gets a UTF-8 byte-order mark.

    Args:
        result: Whatever an analysis returned, or a part of it. It may be masked, stacked and
            annotated.
        path: Where to write. Its ending picks the format: .csv, .nc, .zarr, or .zip for a zipped
            store. A file that exists is replaced, but a store never is. A store may also be a
            URL, such as "s3://bucket/run.zarr", or an empty Zarr store object.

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
        backend = targets.locate_writable(path, at_once=True)
        _save_store(saved, backend, backend.is_empty(), backend.create)
        return
    file = paths.check_writable(path, (*paths.DATA_SUFFIXES, paths.ZIP_SUFFIX))
    if paths.suffix_of(file) == paths.ZIP_SUFFIX:
        from replijax.storage._backends import archives  # which imports Zarr

        _save_store(saved, file, not file.exists(), lambda files: archives.create(file, files))
        return
    with paths.replacing(file) as draft:
        if is_table:
            write_csv(saved, draft)
        else:
            draft.write_bytes(_as_netcdf(saved))


def _as_netcdf(result: xr.Dataset) -> bytes:
    _check_fits(result)
    # The file is built in memory, because HDF5 crashes the process after one of its own writes has
    # failed, as on a full disk.
    image = io.BytesIO()
    with _refusing_what_does_not_fit("netCDF"):
        notes.encoded(result, for_zarr=False).to_netcdf(image, engine="h5netcdf")
    return image.getvalue()


def _save_store(
    result: xr.Dataset, name: object, is_free: bool, create: Callable[[dict[str, bytes]], None]
) -> None:
    from zarr.codecs import ZstdCodec

    taken = InputError(f"{name} exists, and a store is never overwritten; pick another name")
    if not is_free:
        raise taken
    _check_fits(result)

    def build(draft: "Store") -> list[str]:
        plain = notes.encoded(result, for_zarr=True)
        # Zarr's standard has strings of variable width only.
        strings = {
            k: it.astype(object) for k, it in plain.variables.items() if it.dtype.kind == "U"
        }
        plain.assign(strings).to_zarr(
            draft,
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            encoding={it: {"compressors": [ZstdCodec(checksum=True)]} for it in plain.variables},
        )
        return list(map(str, plain.variables))

    with _refusing_what_does_not_fit("Zarr"):
        files = drafted(build)
    try:
        create(files)
    except FileExistsError:
        raise taken from None


@contextlib.contextmanager
def _refusing_what_does_not_fit(format: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{format} cannot hold this result ({' '.join(str(error).split())}); convert or drop "
            "what was added to it"
        ) from error


def _check_fits(result: xr.Dataset) -> None:
    remedy = "select a part, or keep its store"
    checks.fits_in_memory("writing this result", 2 * result.nbytes, remedy)


def drafted(build: Callable[["Store"], list[str]]) -> dict[str, bytes]:
    """The files, by key, of a store that `build` writes, with its manifest.

    `build` is given an empty Zarr store, and returns the arrays of which it wrote every chunk.
    """
    import zarr  # slow to import, and most results need no store

    buffers: dict = {}
    draft = zarr.storage.MemoryStore(buffers)

    def write() -> None:
        manifest = {"complete": build(draft)}
        zarr.create_group(draft, path=names.MANIFEST, zarr_format=3, attributes=manifest)
        zarr.consolidate_metadata(draft)

    with warnings.catch_warnings():
        # Consolidated metadata is not in Zarr's standard yet, but xarray wants it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        interrupts.on_another_thread(write)  # Zarr waits for its own thread with no timeout
    return {key: buffers.pop(key).to_bytes() for key in list(buffers)}


def load(path: Target) -> Any:
    """Open a saved result, or the store of an unfinished sweep. No code in it is ever run.

    Args:
        path: A .nc file, a .zarr store or a .zip of one, written by `rx.save` or by
            `rx.sweep(store=...)`: a path, a URL such as "s3://bucket/run.zarr", or a Zarr store
            object. A store that lacks a file is refused.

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


def load_from(backend: Backend) -> xr.Dataset:
    """A result that has been located, in the form in which it is saved."""
    result = open_lazily(backend)
    layout = Layout.of(backend)
    largest = max((it.size for it in result.values()), default=0)
    widths = [size for dim, size in result.sizes.items() if str(dim).endswith("strategy")]
    if largest > LOADED_CELLS * max(widths, default=1):
        if layout:
            Survey(layout).check_listed()
        return result
    with result:
        if layout is None:
            return with_fixed_width_strings(read(result))
        try:
            whole = layout.read_all()
        except DamageError as error:
            raise damaged(backend) from error
        variables = {
            name: (result[name].dims, it, result[name].attrs) for name, it in whole.items()
        }
        return with_fixed_width_strings(result.assign(variables).compute())


def read(part: xr.Dataset) -> xr.Dataset:
    """A result, or a part of one, in memory. Damage is refused, never passed on as numbers."""
    source = part.encoding.get("source", "this result")
    try:
        if "status" in part:
            # A live sweep writes it last, so it is read first, and never runs ahead of the rest.
            part = part.assign(status=interrupts.on_another_thread(part.status.variable.compute))
        part = interrupts.on_another_thread(part.compute)
    except InputError:
        raise
    except (*DECODING_ERRORS, zipfile.BadZipFile) as error:
        if OWN_MARK in part.attrs:
            raise damaged(source) from error
        raise InputError(f"{source} is damaged; copy it again from where it was made") from error
    for name in blocks.state_variables(part) if OWN_MARK in part.attrs else ():
        if {"status", name} <= part.keys():
            first = dict.fromkeys(set(part[name].dims) - set(part.status.dims), 0)
            missing = part[name].isel(first).isnull().values  # as a deleted chunk reads
            if np.isin(part.status.values[missing], RESULTS).any():
                raise damaged(source)
    return part


def open_lazily(backend: Backend) -> xr.Dataset:
    """A result with only its attributes and axes read. One that lacks a file is refused.

    The chunks of a sweep's own store are not looked at, since the sweep can compute them again.
    """
    file = _single_file(backend)
    if file is not None and paths.suffix_of(backend.name) == ".csv":
        raise InputError(f"{backend} is CSV, which records no model; open a .zarr or .nc result")
    try:
        if file is None:
            saved = interrupts.on_another_thread(lambda: _open_store(backend))
        else:
            saved = xr.open_dataset(file, engine="h5netcdf")
            check_format(saved.attrs, backend)
        result = notes.decoded(saved)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, zipfile.BadZipFile, *DECODING_ERRORS) as error:
        raise InputError(
            f"{backend} is not a replijax result, or is damaged; check the name"
        ) from error
    if result is not saved:
        result.set_close(saved.close)
    result.encoding["source"] = backend.name
    return result


def _open_store(backend: Backend) -> xr.Dataset:
    # Format 2 could name a pickle codec, so it is not even tried.
    saved = xr.open_zarr(backend.for_zarr(), zarr_format=3, consolidated=True, chunks=None)
    check_format(saved.attrs, backend)
    blanks.refuse_lost(backend, saved, inventory.unexplained_gaps(backend, Layout.of(backend)))
    return saved


def _single_file(backend: Backend) -> Path | io.BytesIO | None:
    """The file that a back end points to, or None for a store. Refuses what is neither."""
    if isinstance(backend, Folder):
        if backend.path.exists():
            return None if backend.path.is_dir() else backend.path
    elif paths.suffix_of(backend.name) in paths.FILE_SUFFIXES:
        data = backend.read("")
        if data is not None:
            return io.BytesIO(data)
    elif backend.is_empty():
        raise InputError(f"there is nothing in {backend}; check the name")
    else:
        return None
    raise InputError(f"there is no {backend}; check the name")


def with_fixed_width_strings(result: xr.Dataset) -> xr.Dataset:
    """Convert variable-length strings, as files hold them, to NumPy's fixed-width ones."""
    strings = {}
    stacked = notes.stacked_dimensions(result)
    indexed = set(stacked).union(*stacked.values())  # pandas keeps these in its own way
    for name, variable in result.variables.items():
        if variable.dtype.kind not in "OT" or name in indexed:
            continue
        cells = np.asarray(variable.values, object)
        if pd.api.types.infer_dtype(cells.ravel(), skipna=False) not in ("string", "empty"):
            continue  # a mask has left NaN among them
        values = cells.astype(str)
        if name == "status":  # with room for any other status
            values = values.astype(np.result_type(values, STATUS_NAMES), copy=False)
        strings[name] = (variable.dims, values, variable.attrs)
    return result.assign(strings)
