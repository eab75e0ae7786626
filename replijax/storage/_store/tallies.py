"""How many cells of each chunk have each status and phase, kept so that nobody reads the cells.

A tally is only ever a short cut. It holds the sizes of its chunk's files and a checksum of those
that it counts. Where it is missing or does not match, the chunk itself is read.
"""

import collections
import dataclasses
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from replijax._core.progress import progress_bar
from replijax._core.status import RESULTS
from replijax.storage._backends.base import METADATA, Folder
from replijax.storage._store.layout import TALLIES, Layout, damaged
from replijax.storage._store.packing import HEADER_BYTES, ChunkCoords, DamageError
from replijax.storage._store.string_codec import Categorical

COUNTED = ("status", "phase")


@dataclasses.dataclass
class Tally:
    """Cells by status, and those that are results by phase."""

    statuses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    phases: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    @classmethod
    def of(cls, status: Categorical, phase: Categorical) -> "Tally":
        """Count some cells."""
        tally = cls()
        width = len(phase.categories)
        # Each pair of a status and a phase gets one number, so that one pass counts them all.
        pairs = np.bincount(np.ravel(status.codes.astype(np.intp) * width + phase.codes))
        for pair in np.flatnonzero(pairs):
            word = status.categories[pair // width]
            cells = int(pairs[pair])
            tally.statuses[word] += cells
            if word in RESULTS:
                tally.phases[phase.categories[pair % width]] += cells
        return tally

    def add(self, other: "Tally") -> None:
        """Add the counts of another tally to these."""
        self.statuses.update(other.statuses)
        self.phases.update(other.phases)

    def as_file(self, coords: ChunkCoords, files: Mapping[str, bytes]) -> dict[str, bytes]:
        """The key and the bytes of a chunk's tally, given the chunk's files by array."""
        sizes = {name: len(data) for name, data in files.items()}
        record = vars(self) | {"bytes": sizes, "crc32": _checksum(files)}
        return {_key(coords): json.dumps(record).encode()}


class Survey:
    """The state of each chunk of a store, from one listing of its files."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.sizes = layout.backend.sizes()

    def begun(self) -> Iterator[tuple[int, ChunkCoords]]:
        """The number and the coordinates of each chunk that may have a status."""
        listable = METADATA in self.sizes  # a web server may give files, but no list of them
        for chunk, coords in enumerate(self.layout.all_coords()):
            if not listable or self.layout.status.key(coords) in self.sizes:
                yield chunk, coords

    def sizes_of(self, coords: ChunkCoords) -> dict[str, int]:
        """The bytes of each of a chunk's files, or 0."""
        return {name: self.sizes.get(it.key(coords), 0) for name, it in self.layout.arrays.items()}

    def check_listed(self) -> None:
        """Refuse a store in which a finished chunk lacks a file, without reading the chunks."""
        if METADATA not in self.sizes:  # each of millions of files would have to be asked for
            return
        try:
            for _, coords in self.begun():
                if not all(self.sizes_of(coords).values()):
                    self.verified_files(coords)  # a live sweep may only be ahead of the listing
        except DamageError as error:
            raise damaged(self.layout.backend) from error

    def kept_tally(self, coords: ChunkCoords) -> Tally | None:
        """The tally in the store, if it is whole and matches the chunk's files."""
        backend = self.layout.backend
        text = backend.read(_key(coords)) if _key(coords) in self.sizes else None
        try:
            kept = json.loads(text or b"")
            tally = Tally(*(collections.Counter(kept[it]) for it in ("statuses", "phases")))
            sizes = kept["bytes"]
            checksum = kept["crc32"]
        except (ValueError, KeyError, TypeError):
            return None
        if sizes != self.sizes_of(coords):
            return None
        # A release without tallies may have written the chunk again, but only ever in a folder.
        if isinstance(backend, Folder):
            files = self.layout.files_of(coords, COUNTED)
            return tally if files and _checksum(files) == checksum else None
        return tally

    def verified_files(self, coords: ChunkCoords) -> dict[str, bytes] | None:
        """All of a chunk's files, or None while it is pending. Raises DamageError on damage."""
        files = self.layout.files_of(coords)
        for name, data in (files or {}).items():
            self.layout.arrays[name].verify(data, coords)
        return files

    def count(self, coords: ChunkCoords, files: Mapping[str, bytes]) -> Tally:
        """The tally from a chunk's strings."""
        strings = (self.layout.arrays[name].unpack(files[name], coords) for name in COUNTED)
        return Tally.of(*cast(Iterator[Categorical], strings))

    def has_full_length(self, coords: ChunkCoords) -> bool:
        """Whether each file of numbers is as long as its header says."""
        for name, size in self.sizes_of(coords).items():
            array = self.layout.arrays[name]
            if not array.holds_strings:
                start = size and self.layout.backend.read(array.key(coords), HEADER_BYTES)
                if array.stated_size(start or b"") != size:
                    return False
        return True


def census(layout: Layout, progress: bool | None) -> Tally:
    """The tally of a whole store. Refuses one with a file that is missing or cut short."""
    survey = Survey(layout)
    total = Tally()

    def tally(coords: ChunkCoords) -> Tally:
        kept = survey.kept_tally(coords)
        if kept:
            return kept
        if survey.has_full_length(coords):
            files = layout.files_of(coords, COUNTED)
        else:  # a live sweep may only have been ahead of the listing
            files = survey.verified_files(coords)
        return survey.count(coords, files) if files else Tally()

    begun = [coords for _, coords in survey.begun()]
    try:
        with progress_bar(len(begun), "chunk", progress) as bar:
            for part in layout.backend.each(tally, begun):
                total.add(part)
                bar.update()
    except DamageError as error:
        raise damaged(layout.backend) from error
    total.statuses["pending"] += math.prod(layout.status.shape) - total.statuses.total()
    return total


def _checksum(files: Mapping[str, bytes]) -> int:
    return zlib.crc32(b"".join(files[name] for name in COUNTED))


def _key(coords: ChunkCoords) -> str:
    return ".".join([f"{TALLIES}/c", *map(str, coords)])
