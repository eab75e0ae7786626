"""The Zarr store that a sweep streams into. docs/storage.md describes the format."""

import collections
import contextlib
import dataclasses
import json
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import portalocker
import xarray as xr

from replijax._core import provenance
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import count_words
from replijax.run import identity
from replijax.run.grid import Chunks
from replijax.run.plan import Plan
from replijax.storage import files, paths

MAX_CHUNKS = 10**7
LOCK = Path("status", "writer.lock")  # inside an array, where Zarr ignores it
FILL = {
    "frequency": np.nan,
    "fixation": np.nan,
    "residual": np.nan,
    "phase": "",
    "status": "pending",
}


class Store:
    """An open store, which this process alone may write. `plan` has the store's own chunks."""

    def __init__(self, path: Path, plan: Plan) -> None:
        import zarr  # slow to import, and most sweeps need no store

        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {
                name: zarr.open_array(path / name, mode="r+") for name in plan.variables()
            }
        self.path = path
        self.plan = dataclasses.replace(
            plan, chunks=Chunks(plan.grid.shape, self._arrays["status"].chunks)
        )
        self.pending: list[int] = []
        self.earlier_statuses = collections.Counter[str]()

    def _take_stock(self, progress: bool | None) -> None:
        """Clear away what a killed writer left, and find the chunks that are still to do."""
        for leftover in list(self.path.rglob("*.partial")):
            leftover.unlink()
        with progress_bar(len(self.plan.chunks), "stored chunk", progress) as bar:
            for chunk in range(len(self.plan.chunks)):
                if (statuses := self._statuses_if_whole(chunk)) is None:
                    self.pending.append(chunk)
                else:
                    self.earlier_statuses.update(count_words(statuses))
                bar.update()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, path: paths.StrPath, plan: Plan, progress: bool | None, *, guest: bool = False
    ) -> Iterator["Store"]:
        """Create the store, or check that it holds this very sweep. A refusal touches nothing.

        A guest joins a store that another process has open, to write the chunks that it is given.
        It checks and locks nothing, and its `pending` and `earlier_statuses` are empty.
        """
        if guest:
            yield cls(Path(path).expanduser(), plan)
            return
        path = paths.check_writable(path, [paths.STORE_SUFFIX])
        if not path.exists() or not any(path.iterdir()):
            _create(path, plan)
        else:
            _check_same_sweep(path, plan)
        # The system releases this lock when its holder dies, so a killed writer blocks nobody.
        with (path / LOCK).open("ab") as lock:
            try:
                portalocker.lock(lock, portalocker.LOCK_EX | portalocker.LOCK_NB)
            except portalocker.AlreadyLocked:
                raise InputError(
                    f"another sweep is writing {path}; wait for it, or stop it"
                ) from None
            except portalocker.LockException as error:
                raise InputError(
                    f"the file system of {path} has no locks; put the store elsewhere"
                ) from error
            store = cls(path, plan)
            store._take_stock(progress)
            yield store

    def write(self, chunk: int, outputs: dict[str, np.ndarray]) -> None:
        """Write one chunk. Its status goes last, so it reads as pending until it is whole."""
        values = self.plan.in_words(outputs)

        def write_all() -> None:
            for name in sorted(values, key=lambda name: name == "status"):
                self._arrays[name][self.plan.chunks.region(chunk)] = values[name]

        try:
            # On its own thread, the write ends before Ctrl-C can release the lock.
            with ThreadPoolExecutor(1) as writer:
                writer.submit(write_all).result()
        except OSError as error:
            advice = f"finished chunks are safe in {self.path}, so make room and run this again"
            raise OSError(error.errno, f"{error.strerror}; {advice}") from error

    def result(self) -> xr.Dataset:
        """The store as a Dataset."""
        return files.load(self.path)

    def _statuses_if_whole(self, chunk: int) -> np.ndarray | None:
        """None unless every file of the chunk is there and reads; a power cut can cut one short."""
        corner, region = self.plan.chunks.corner(chunk), self.plan.chunks.region(chunk)
        for name, array in self._arrays.items():
            key = array.metadata.encode_chunk_key(corner + (0,) * (array.ndim - len(corner)))
            # Every chunk is written, even one that equals the fill value.
            if not (self.path / name / key).exists():
                return None
        try:
            values = {name: array[region] for name, array in self._arrays.items()}
        except files.DECODING_ERRORS:
            return None
        return np.asarray(values["status"])


def _create(path: Path, plan: Plan) -> None:
    """Build the empty store beside its place and move it in, so it is never seen half made."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    if len(plan.chunks) > MAX_CHUNKS:
        raise InputError(
            f"this sweep has {len(plan.chunks):,} chunks, past a store's limit of {MAX_CHUNKS:,}; "
            "raise chunk_size"
        )
    attributes = plan.attributes() | identity.marks(plan)
    # Without a checksum, Blosc can read past the end of a file that was cut short.
    packing = [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]
    try:
        with paths.replacing(path) as draft, files.quiet_zarr():
            group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
            for name, values in plan.coordinates().items():
                kind = _stored(values.dtype)
                array = group.create_array(
                    name, shape=values.shape, dtype=kind, dimension_names=[name]
                )
                array[:] = values
            for name, (dims, shape, dtype) in plan.variables().items():
                group.create_array(
                    name,
                    shape=shape,
                    chunks=(*plan.chunks.shape, *shape[len(plan.chunks.shape) :]),
                    dtype=_stored(dtype),
                    fill_value=FILL.get(name, 0),
                    compressors=packing,
                    dimension_names=dims,
                    chunk_key_encoding={"name": "default", "separator": "."},
                )
            (draft / LOCK).touch()
            zarr.consolidate_metadata(draft)
    except OSError:
        if not (path / LOCK).exists():
            raise
        _check_same_sweep(path, plan)  # another process made it first


def _stored(dtype: np.dtype) -> np.dtype | type[str]:
    """Zarr's standard has strings of variable width only."""
    return str if dtype.kind == "U" else dtype


def _check_same_sweep(path: Path, plan: Plan) -> None:
    with files.open_lazily(path) as stored:
        if "game_checksums" not in stored.attrs or not (path / LOCK).exists():
            raise InputError(f"{path} is a saved copy, not a sweep's own store; pick another name")
        if found := identity.differences(stored, plan):
            raise InputError(
                f"{path} holds another sweep: {'; '.join(found)}. "
                "Repeat the first call to resume it, or pick another name"
            )
        if json.loads(stored.attrs["versions"]) != provenance.versions():
            warnings.warn(
                f"{path} was begun with {stored.attrs['versions']}; cells computed now may differ "
                "from what those versions would give, by rounding",
                stacklevel=5,
            )
        if not identity.is_certain(stored, plan):
            warnings.warn(
                f"{path} was begun with other releases, so your code could be compared with its "
                "own only in a sample of cells; if you have edited it since, pick another name",
                stacklevel=5,
            )
