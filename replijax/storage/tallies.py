"""How many cells of each chunk have each status and phase, kept so that nobody reads the cells.

A tally is only ever a short cut. It holds the sizes of its chunk's files, and where it is missing
or they differ, the chunk itself is read.
"""

import collections
import dataclasses
import json
import math
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np

from replijax._core.progress import progress_bar
from replijax._core.status import RESULTS
from replijax.storage.layout import LOCK, TALLIES, Layout, damaged
from replijax.storage.packing import HEADER_BYTES, Corner, DamageError
from replijax.storage.words import Words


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

    def as_file(self, corner: Corner, sizes: Mapping[str, int]) -> dict[str, bytes]:
        """The key and the bytes of a chunk's tally, given the sizes of its files by array."""
        return {_key(corner): json.dumps(vars(self) | {"bytes": sizes}).encode()}


class Survey:
    """The state of each chunk of a store, from one listing of its files."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.sizes = layout, layout.place.sizes()

    def begun(self) -> Iterator[tuple[int, Corner]]:
        """The number and corner of each chunk that may have a status."""
        listable = LOCK in self.sizes  # a web server may give files, but no list of them
        for chunk, corner in enumerate(self.layout.corners()):
            if not listable or self.layout.status.key(corner) in self.sizes:
                yield chunk, corner

    def sizes_of(self, corner: Corner) -> dict[str, int]:
        """The bytes of each of a chunk's files, or 0."""
        return {name: self.sizes.get(it.key(corner), 0) for name, it in self.layout.arrays.items()}

    def kept_tally(self, corner: Corner) -> Tally | None:
        """The tally in the store, if it is whole and the files are as long as it says."""
        text = self.layout.place.read(_key(corner)) if _key(corner) in self.sizes else None
        try:
            kept = json.loads(text or b"")
            tally = Tally(*(collections.Counter(kept[it]) for it in ("statuses", "phases")))
            return tally if kept["bytes"] == self.sizes_of(corner) else None
        except (ValueError, KeyError, TypeError):
            return None

    def verify(self, corner: Corner) -> None:
        """Read all of a chunk's files. Raises DamageError if one is damaged."""
        for name, data in (self.layout.files_of(corner) or {}).items():
            self.layout.arrays[name].verify(data, corner)

    def count(self, corner: Corner) -> Tally:
        """The tally from a chunk's strings, or an empty one while it is pending."""
        files = self.layout.files_of(corner, ("status", "phase"))
        if files is None:
            return Tally()
        strings = (self.layout.arrays[name].unpack(data, corner) for name, data in files.items())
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
        if not survey.has_full_length(corner):
            survey.verify(corner)  # a live sweep may only have been ahead of the listing
        return survey.count(corner)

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


def _key(corner: Corner) -> str:
    return ".".join([f"{TALLIES}/c", *map(str, corner)])
