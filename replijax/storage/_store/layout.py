"""The files of a sweep's own store, read a chunk at a time. See docs/inside/stores.md."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping

import numpy as np

from replijax._core.errors import InputError
from replijax._core.status import STATUS_NAMES
from replijax.results.kinds import SPACE
from replijax.results.provenance import FORMAT, FORMAT_VERSION
from replijax.storage import names
from replijax.storage._backends.base import METADATA, Backend
from replijax.storage._store.packing import ChunkCoords, DamageError, PackedArray, Values
from replijax.storage._store.string_codec import Categorical

# These lie inside an array, where Zarr ignores them.
LOCK, LEASES, TALLIES = "status/writer.lock", "status/leases", "status/tallies"
OWN_MARK = "game_checksums"  # an attribute that a sweep's own store has and a saved copy lacks


class Layout:
    """The arrays of a store that share its grid of chunks. `status` is the first.

    `arrays` has them by their true names, and each knows the name under which it is stored.
    """

    def __init__(self, backend: Backend, attributes: dict, nodes: dict[str, dict]) -> None:
        self.backend = backend
        self.attributes = attributes
        self.true_names = names.true_names(attributes)
        self.status = PackedArray("status", nodes["status"])
        self.arrays = {"status": self.status} | {
            self.true_names.get(name, name): PackedArray(name, node)
            for name, node in nodes.items()
            if name != "status" and PackedArray.is_packed(node)
        }

    @classmethod
    def of(cls, backend: Backend) -> "Layout | None":
        """None unless the back end holds a store that a sweep itself has made."""
        text = backend.read(METADATA)
        try:
            root = json.loads(text or b"")
            attributes = root["attributes"]
            nodes = root["consolidated_metadata"]["metadata"]
            needed = (
                ["status", "phase"] if SPACE in attributes else ["status", "phase", "frequency"]
            )
            packed = all(PackedArray.is_packed(nodes[it]) for it in needed)
        except (ValueError, KeyError, TypeError):
            return None
        if not packed or OWN_MARK not in attributes:
            return None
        check_format(attributes, backend)
        return cls(backend, attributes, nodes)

    def all_coords(self) -> Iterator[ChunkCoords]:
        """The coordinates of every chunk, in the order in which a sweep numbers them."""
        return itertools.product(*map(range, self._counts()))

    def __len__(self) -> int:
        return math.prod(self._counts())

    def _counts(self) -> list[int]:
        return [-(-n // k) for n, k in zip(self.status.shape, self.status.chunk_shape, strict=True)]

    def files_of(self, coords: ChunkCoords, only: tuple[str, ...] = ()) -> dict[str, bytes] | None:
        """A chunk's files, or only those of some arrays. None while it is pending.

        A live sweep writes the status last, so that is read first. Raises DamageError if another
        file is missing.
        """
        files = {}
        for name in only or self.arrays:
            data = self.backend.read(self.arrays[name].key(coords))
            if data is None and name == "status":
                return None
            if data is None:
                raise DamageError(f"a chunk of {name} is missing")
            files[name] = data
        return files

    def read_all(self) -> dict[str, np.ndarray]:
        """Every array, with fixed-width strings. Raises DamageError on damage."""
        whole = {
            name: np.empty(array.shape, array.dtype)
            for name, array in self.arrays.items()
            if not array.holds_strings
        }
        # The width of the strings is known only once all are read.
        encoded: dict[str, dict[ChunkCoords, Categorical]] = {
            it: {} for it in self.arrays if it not in whole
        }

        def read(coords: ChunkCoords) -> None:
            files = self.files_of(coords)
            for name, array in self.arrays.items():
                values = array.unpack(files[name], coords) if files else _unfinished(array)
                if isinstance(values, Categorical):
                    encoded[name][coords] = values
                else:
                    whole[name][array.region(coords)] = values

        def write_strings(coords: ChunkCoords) -> None:
            for name, chunks in encoded.items():
                categories, codes = chunks[coords]
                part = np.atleast_1d(whole[name])[self.status.region(coords)]
                strings = np.array(categories, part.dtype)
                # In this mode NumPy writes straight into `part`, with no copy of it.
                strings.take(np.broadcast_to(codes, part.shape), out=part, mode="clip")

        list(self.backend.each(read, self.all_coords()))
        for name, chunks in encoded.items():
            seen = {word for it in chunks.values() for word in it.categories}
            dtype = np.array([*seen, *(STATUS_NAMES if name == "status" else ())]).dtype
            whole[name] = np.empty(self.status.shape, dtype)
        list(self.backend.each(write_strings, self.all_coords()))
        return whole


def _unfinished(array: PackedArray) -> Values:
    return Categorical([array.fill], np.array(0)) if array.holds_strings else np.array(array.fill)


def check_format(attributes: Mapping, backend: Backend) -> None:
    """Refuse what another program wrote, or a newer release."""
    version = attributes.get(FORMAT)
    if not str(version).isdecimal():
        raise InputError(f"{backend} is not a replijax result; check the name")
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{backend} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade replijax"
        )


def damaged(source: object) -> InputError:
    """The error for a store with a chunk that does not read."""
    return InputError(f"{source} is damaged; run its sweep again, which redoes the bad chunks")
