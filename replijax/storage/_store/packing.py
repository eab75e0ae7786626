"""One array of a sweep's store: its chunks to and from the bytes of their files.

Zarr reads and writes the same bytes, but slowly for strings, and a chunk at a time on one thread.
"""

import math

import google_crc32c
import numpy as np
from numcodecs import Blosc

from replijax.storage._store import string_codec
from replijax.storage._store.string_codec import Categorical

ChunkCoords = tuple[int, ...]  # a chunk's index along each axis of the grid
Values = np.ndarray | Categorical

HEADER_BYTES = 16  # of Blosc's header, whose last four bytes give the length of the compressed data
CHECKSUM_BYTES = 4
CHECKSUM_RESIDUE = 0x48674BC7  # the CRC32C of any bytes followed by their own CRC32C
DOTTED_KEYS = {"name": "default", "configuration": {"separator": "."}}
DECODING_ERRORS = (RuntimeError, ValueError)  # what the codecs raise
_BLOSC = Blosc("lz4", shuffle=Blosc.SHUFFLE)


class DamageError(Exception):
    """A chunk's file is missing or does not decode."""


class PackedArray:
    """An array as the `metadata` of Zarr 3 describes it, for which `is_packed` holds."""

    def __init__(self, name: str, metadata: dict) -> None:
        self.name = name
        self.dims = tuple(metadata.get("dimension_names") or ())
        self.shape = tuple(metadata["shape"])
        self.chunk_shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.holds_strings = metadata["data_type"] == "string"
        self.dtype = np.dtype(str if self.holds_strings else metadata["data_type"]).newbyteorder(
            "<"
        )
        self.fill = np.array(metadata["fill_value"], self.dtype).item()
        self._has_checksum = metadata["codecs"][-1]["name"] == "crc32c"

    @staticmethod
    def is_packed(metadata: dict) -> bool:
        """Whether an array has the keys and codecs that a sweep gives it."""
        codecs = [codec["name"] for codec in metadata.get("codecs", [])]
        dotted = metadata.get("chunk_key_encoding") == DOTTED_KEYS
        return dotted and codecs[1:] in (["blosc"], ["blosc", "crc32c"])

    def key(self, coords: ChunkCoords) -> str:
        """Where a chunk's file is, within the store."""
        inner = (0,) * (len(self.shape) - len(coords))
        return ".".join([f"{self.name}/c", *map(str, coords + inner)])

    def region(self, coords: ChunkCoords) -> tuple[slice, ...]:
        """The part of the grid that a chunk covers."""
        sides = zip(coords, self.chunk_shape, self.shape, strict=False)
        return tuple(slice(i * k, min((i + 1) * k, n)) for i, k, n in sides)

    def pack(self, values: Values) -> bytes:
        """The file of a chunk."""
        if isinstance(values, Categorical):
            codes = self._padded(values.codes, len(values.categories))
            padded = Categorical([*values.categories, self.fill], codes)
            data = _BLOSC.encode(string_codec.encode(padded))
        else:
            data = _BLOSC.encode(np.ascontiguousarray(self._padded(values, self.fill), self.dtype))
        if self._has_checksum:
            data += google_crc32c.value(data).to_bytes(CHECKSUM_BYTES, "little")
        return data

    def stated_size(self, start: bytes) -> int:
        """How long a file should be, by its first `HEADER_BYTES`; -1 if it has not even those."""
        if len(start) < HEADER_BYTES:
            return -1
        packed = int.from_bytes(start[HEADER_BYTES - 4 : HEADER_BYTES], "little")
        return packed + CHECKSUM_BYTES * self._has_checksum

    def verify(self, data: bytes, coords: ChunkCoords) -> None:
        """Raise DamageError unless a file is whole, decoding it only if it has no checksum."""
        if self._has_checksum:
            self._check_length_and_checksum(data)
        else:
            self.unpack(data, coords)

    def unpack(self, data: bytes, coords: ChunkCoords) -> Values:
        """The values in the region of a chunk. Raises DamageError unless the file is whole."""
        self._check_length_and_checksum(data)
        packed = memoryview(data)[: len(data) - CHECKSUM_BYTES * self._has_checksum]
        inside = tuple(slice(it.stop - it.start) for it in self.region(coords))
        try:
            plain = _BLOSC.decode(packed)
            if self.holds_strings:
                categories, codes = string_codec.decode(plain)
                return Categorical(categories, codes.reshape(self.chunk_shape)[inside])
            return np.frombuffer(plain, self.dtype).reshape(self.chunk_shape)[inside]
        except DECODING_ERRORS as error:
            raise DamageError(f"a chunk of {self.name} does not decode") from error

    def _check_length_and_checksum(self, data: bytes) -> None:
        # Blosc would read past the end of a file that was cut short.
        if len(data) != self.stated_size(data):
            raise DamageError(f"a chunk of {self.name} is cut short")
        if self._has_checksum and google_crc32c.value(data) != CHECKSUM_RESIDUE:
            raise DamageError(f"a chunk of {self.name} fails its checksum")

    def _padded(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Zarr stores a whole chunk even at the edge of the grid."""
        if values.size == math.prod(self.chunk_shape):
            return values
        whole = np.full(self.chunk_shape, fill, np.result_type(values, np.min_scalar_type(fill)))
        whole[tuple(map(slice, values.shape))] = values
        return whole
