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
from replijax.storage._store.packing import HEADER_BYTES, Corner, DamageError
from replijax.storage._store.string_codec import Words

COUNTED = ("status", "phase")


@dataclasses.dataclass
class Tally:
    """Cells by status, and those that are results by phase."""

    statuses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    phases: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    @classmethod
    def of(cls, status: Words, phase: Words) -> "Tally":
        """Count some cells."""
        tally, width = cls(), len(phase.vocabulary)
        pairs = np.bincount(np.ravel(status.codes.astype(np.intp) * width + phase.codes))
        for pair in np.flatnonzero(pairs):
            word, cells = status.vocabulary[pair // width], int(pairs[pair])
            tally.statuses[word] += cells
            if word in RESULTS:
                tally.phases[phase.vocabulary[pair % width]] += cells
        return tally

    def add(self, other: "Tally") -> None:
        """Count in the cells of another."""
        self.statuses.update(other.statuses)
        self.phases.update(other.phases)

    def as_file(self, corner: Corner, files: Mapping[str, bytes]) -> dict[str, bytes]:
        """The key and the bytes of a chunk's tally, given the chunk's files by array."""
        sizes = {name: len(data) for name, data in files.items()}
        record = vars(self) | {"bytes": sizes, "crc32": _checksum(files)}
        return {_key(corner): json.dumps(record).encode()}


class Survey:
    """The state of each chunk of a store, from one listing of its files."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.sizes = layout, layout.place.sizes()

    def begun(self) -> Iterator[tuple[int, Corner]]:
        """The number and corner of each chunk that may have a status."""
        listable = METADATA in self.sizes  # a web server may give files, but no list of them
        for chunk, corner in enumerate(self.layout.corners()):
            if not listable or self.layout.status.key(corner) in self.sizes:
                yield chunk, corner

    def sizes_of(self, corner: Corner) -> dict[str, int]:
        """The bytes of each of a chunk's files, or 0."""
        return {name: self.sizes.get(it.key(corner), 0) for name, it in self.layout.arrays.items()}

    def check_listed(self) -> None:
        """Refuse a store in which a finished chunk lacks a file, without reading the chunks."""
        if METADATA not in self.sizes:  # each of millions of files would have to be asked for
            return
        try:
            for _, corner in self.begun():
                if not all(self.sizes_of(corner).values()):
                    self.verified_files(corner)  # a live sweep may only be ahead of the listing
        except DamageError as error:
            raise damaged(self.layout.place) from error

    def kept_tally(self, corner: Corner) -> Tally | None:
        """The tally in the store, if it is whole and matches the chunk's files."""
        place = self.layout.place
        text = place.read(_key(corner)) if _key(corner) in self.sizes else None
        try:
            kept = json.loads(text or b"")
            tally = Tally(*(collections.Counter(kept[it]) for it in ("statuses", "phases")))
            sizes, checksum = kept["bytes"], kept["crc32"]
        except (ValueError, KeyError, TypeError):
            return None
        if sizes != self.sizes_of(corner):
            return None
        # A release without tallies may have written the chunk again, but only ever in a folder.
        if isinstance(place, Folder):
            files = self.layout.files_of(corner, COUNTED)
            return tally if files and _checksum(files) == checksum else None
        return tally

    def verified_files(self, corner: Corner) -> dict[str, bytes] | None:
        """All of a chunk's files, or None while it is pending. Raises DamageError on damage."""
        files = self.layout.files_of(corner)
        for name, data in (files or {}).items():
            self.layout.arrays[name].verify(data, corner)
        return files

    def count(self, corner: Corner, files: Mapping[str, bytes]) -> Tally:
        """The tally from a chunk's strings."""
        strings = (self.layout.arrays[name].unpack(files[name], corner) for name in COUNTED)
        return Tally.of(*cast(Iterator[Words], strings))

    def has_full_length(self, corner: Corner) -> bool:
        """Whether each file of numbers is as long as its header says."""
        for name, size in self.sizes_of(corner).items():
            array = self.layout.arrays[name]
            if not array.holds_words:
                start = size and self.layout.place.read(array.key(corner), HEADER_BYTES)
                if array.stated_size(start or b"") != size:
                    return False
        return True


def census(layout: Layout, progress: bool | None) -> Tally:
    """The tally of a whole store. Refuses one with a file that is missing or cut short."""
    survey, total = Survey(layout), Tally()

    def tally(corner: Corner) -> Tally:
        if kept := survey.kept_tally(corner):
            return kept
        if survey.has_full_length(corner):
            files = layout.files_of(corner, COUNTED)
        else:  # a live sweep may only have been ahead of the listing
            files = survey.verified_files(corner)
        return survey.count(corner, files) if files else Tally()

    begun = [corner for _, corner in survey.begun()]
    try:
        with progress_bar(len(begun), "chunk", progress) as bar:
            for part in layout.place.each(tally, begun):
                total.add(part)
                bar.update()
    except DamageError as error:
        raise damaged(layout.place) from error
    total.statuses["pending"] += math.prod(layout.status.shape) - total.statuses.total()
    return total


def _checksum(files: Mapping[str, bytes]) -> int:
    return zlib.crc32(b"".join(files[name] for name in COUNTED))


def _key(corner: Corner) -> str:
    return ".".join([f"{TALLIES}/c", *map(str, corner)])
