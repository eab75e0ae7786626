"""The Zarr store that a sweep streams into. See docs/inside/stores.md."""

import collections
import contextlib
import dataclasses
import json
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import STATUS_NAMES, Code
from replijax.results import provenance
from replijax.run._collect import identity
from replijax.run._grid.grid import Chunks
from replijax.run._plan import Outputs, Plan
from replijax.storage import files, names, paths
from replijax.storage._backends import targets
from replijax.storage._backends.base import METADATA, UNFINISHED, Backend, Folder
from replijax.storage._backends.targets import Target
from replijax.storage._store import guard
from replijax.storage._store.layout import LEASES, LOCK, Layout
from replijax.storage._store.packing import ChunkCoords, DamageError, Values
from replijax.storage._store.string_codec import Categorical
from replijax.storage._store.tallies import Survey, Tally

if TYPE_CHECKING:
    from zarr.abc.store import Store as ZarrStore

MAX_CHUNKS = 10**7
FILL = {"phase": "", "status": "pending"}


class Store:
    """A store that is open for writing. `plan` has the store's own chunks."""

    is_shared = True

    def __init__(self, backend: Backend, plan: Plan, lease: guard.Lease | None = None) -> None:
        self._backend = backend
        self._lease = lease
        self._layout = _own_layout(backend)
        chunks = Chunks(plan.grid.shape, self._layout.status.chunk_shape)
        self.plan = dataclasses.replace(plan, chunks=chunks)
        self.pending: list[int] = []
        self.earlier_statuses = collections.Counter[str]()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, target: Target, plan: Plan, progress: bool | None, *, guest: bool = False
    ) -> Iterator["Store"]:
        """Create the store, or check that it holds this very sweep. A refusal touches nothing.

        A guest joins a store that another process has open, to write the chunks that it is given.
        It checks and locks nothing, and its `pending` and `earlier_statuses` are empty.
        """
        if guest:
            yield cls(targets.locate(target), plan)
            return
        backend = targets.locate_writable(target)
        empty_store = _empty_store(plan) if _is_vacant(backend) else None
        if empty_store is None:
            _check_same_sweep(backend, plan)
        # A folder appears in one step, and its lock is inside it. Elsewhere the lease comes first.
        elif isinstance(backend, Folder):
            _create(backend, plan, empty_store)
        with contextlib.ExitStack() as stack:
            with _nothing_lost(backend):
                lease = stack.enter_context(guard.sole_writer(backend, progress))
                if empty_store and not isinstance(backend, Folder):
                    _create(backend, plan, empty_store)
                store = cls(backend, plan, lease)
                store._take_stock(progress)
            yield store

    def write(self, chunk: int, outputs: Outputs) -> None:
        """Write one chunk. Several threads may do so at once.

        Its status goes last, so it reads as pending until it is whole.
        """
        coords = self.plan.chunks.coords(chunk)
        arrays = self._layout.arrays
        status = Categorical(STATUS_NAMES.tolist(), outputs["code"])
        names, codes = self.plan.phases_of(outputs)
        phase = Categorical(names.tolist(), codes)
        values: dict[str, Values] = {
            **self.plan.by_block(outputs),
            "status": status,
            "phase": phase,
        }
        packed = {name: array.pack(values[name]) for name, array in arrays.items()}
        tally = Tally.of(status, phase).as_file(coords, packed)
        last = {arrays["status"].key(coords): packed.pop("status")}
        if self._lease:
            self._lease.check()
        with _nothing_lost(self._backend):
            self._backend.write({arrays[n].key(coords): it for n, it in packed.items()} | tally)
            self._backend.write(last)

    def read_finished(self) -> dict[int, Outputs]:
        """The numbers in each chunk that is whole. A refined sweep may have cells pending in it."""
        found = {}
        arrays = self._layout.arrays
        for chunk in set(range(len(self.plan.chunks))) - set(self.pending):
            coords = self.plan.chunks.coords(chunk)
            stored = self._layout.files_of(coords) or {}
            values: dict = {name: arrays[name].unpack(it, coords) for name, it in stored.items()}
            status = values.pop("status")
            codes = np.array([Code[it.upper()] for it in status.categories])
            found[chunk] = self.plan.from_blocks(values) | {"code": codes[status.codes]}
        return found

    def result(self) -> xr.Dataset:
        """The store as a Dataset."""
        return files.load_from(self._backend)

    def _take_stock(self, progress: bool | None) -> None:
        """Clear away what a killed writer left, and find the chunks that are still to do."""
        survey = Survey(self._layout)
        for key in survey.sizes:
            if key.endswith(UNFINISHED):
                self._backend.delete(key)
        # A power cut can spoil a file on a disk, so each is read. In an object store a file is
        # either whole or absent and is slow to fetch, so there a large sweep trusts its tallies.
        read_all = isinstance(self._backend, Folder) or self.plan.grid.size <= files.LOADED_CELLS

        def tally_if_whole(coords: ChunkCoords) -> Tally | None:
            try:
                tally = survey.kept_tally(coords)
                if tally and not read_all:
                    return tally
                stored = survey.verified_files(coords)
                if not stored:
                    return None
                if not tally:
                    tally = survey.count(coords, stored)
                    self._backend.write(tally.as_file(coords, stored))
            except DamageError:
                return None
            return tally

        begun = dict(survey.begun())
        done = set()
        with progress_bar(len(begun), "stored chunk", progress) as bar:
            tallies = self._backend.each(tally_if_whole, begun.values())
            for chunk, tally in zip(begun, tallies, strict=True):
                if tally:
                    done.add(chunk)
                    self.earlier_statuses.update(tally.statuses)
                bar.update()
        self.pending = [chunk for chunk in range(len(self.plan.chunks)) if chunk not in done]


@contextlib.contextmanager
def _nothing_lost(backend: Backend) -> Iterator[None]:
    """Add to the error of a failed write that the sweep can go on from there."""
    try:
        yield
    except OSError as error:
        remedy = "make room and run" if error.errno in paths.NO_ROOM else "run"
        advice = f"finished chunks are safe in {backend}, so {remedy} this again"
        if error.errno is None:
            raise OSError(f"{error}; {advice}") from error
        raise OSError(error.errno, f"{error.strerror}; {advice}") from error


def _is_vacant(backend: Backend) -> bool:
    """Whether there is nothing here, or only what a writer left that died making the store."""
    if backend.is_empty():
        return True
    if isinstance(backend, Folder) or backend.read(METADATA) is not None:
        return False
    keys = backend.sizes("status")
    return any(LEASES in key for key in keys) and not any("status/c" in key for key in keys)


def _create(backend: Backend, plan: Plan, empty_store: dict[str, bytes]) -> None:
    try:
        backend.create(empty_store)
    except FileExistsError:
        _check_same_sweep(backend, plan)  # another process made it first


def _empty_store(plan: Plan) -> dict[str, bytes]:
    """The files of a store in which every chunk is pending."""
    import zarr  # slow to import, and most sweeps need no store
    from zarr.codecs import BloscCodec, Crc32cCodec

    if len(plan.chunks) > MAX_CHUNKS:
        raise InputError(
            f"this sweep has {len(plan.chunks):,} chunks, past a store's limit of {MAX_CHUNKS:,}; "
            "raise chunk_size"
        )
    coordinates = plan.coordinates()
    renamed = names.for_folders([*coordinates, *plan.variables()])

    def on_disk(name: str) -> str:
        return renamed.get(name, name)

    attributes = plan.attributes() | identity.fingerprints(plan) | names.as_attributes(renamed)
    # Parameters that move together are coordinates without a dimension of their own name. xarray
    # tells those from variables only by this attribute.
    auxiliary = [on_disk(name) for name, (dim, _) in coordinates.items() if name != dim]
    if auxiliary:
        attributes["coordinates"] = " ".join(auxiliary)
    # Without a checksum, Blosc can read past the end of a file that was cut short.
    packing = [BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()]

    def build(draft: "ZarrStore") -> list[str]:
        group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
        for name, (dim, values) in coordinates.items():
            axis = group.create_array(
                on_disk(name),
                shape=values.shape,
                dtype=_stored(values.dtype),
                dimension_names=[on_disk(dim)],
                config={"write_empty_chunks": True},
            )
            axis[:] = values
        for name, (dims, shape, dtype) in plan.variables().items():
            group.create_array(
                on_disk(name),
                shape=shape,
                chunks=(*plan.chunks.shape, *shape[len(plan.chunks.shape) :]),
                dtype=_stored(dtype),
                fill_value=FILL.get(name, np.nan if dtype.kind == "f" else 0),
                compressors=packing,
                dimension_names=list(map(on_disk, dims)),
                chunk_key_encoding={"name": "default", "separator": "."},
            )
        return list(map(on_disk, coordinates))

    return files.drafted(build) | {LOCK: b""}


def _stored(dtype: np.dtype) -> np.dtype | type[str]:
    """Zarr's standard has strings of variable width only."""
    return str if dtype.kind == "U" else dtype


def _own_layout(backend: Backend) -> Layout:
    layout = Layout.of(backend)
    if layout is None:
        raise InputError(f"{backend} is a saved copy, not a sweep's own store; pick another name")
    return layout


def _check_same_sweep(backend: Backend, plan: Plan) -> None:
    with files.open_lazily(backend) as stored:
        _own_layout(backend)
        found = identity.differences(stored, plan)
        if found:
            raise InputError(
                f"{backend} holds another sweep: {'; '.join(found)}. "
                "Repeat the first call to resume it, or pick another name"
            )
        if json.loads(stored.attrs["versions"]) != provenance.versions():
            warnings.warn(
                f"{backend} was begun with {stored.attrs['versions']}; cells computed now may "
                "differ from what those versions would give, by rounding",
                stacklevel=5,
            )
        if not identity.is_certain(stored, plan):
            warnings.warn(
                f"{backend} was begun with other releases, so your code could be compared with its "
                "own only in a sample of cells; if you have edited it since, pick another name",
                stacklevel=5,
            )
