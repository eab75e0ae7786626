"""Whether a store has all its files.

Zarr reads a missing chunk as if it were full of the fill value, and by default writes none that is.
So a store lists, in its manifest, the arrays that have a file for every chunk. Of any other array,
`blanks` judges whether an absent chunk can have been blank.
"""

import collections
import itertools
import json
from collections.abc import Iterator
from typing import NamedTuple

from replijax._core.errors import InputError
from replijax.storage import names
from replijax.storage._backends.base import METADATA, Backend, Folder
from replijax.storage._store.layout import Layout

# Axes of whole numbers that cannot be 0, as a lost chunk would make them.
NEVER_ZERO = ("group_size", "side", "size")


class Gap(NamedTuple):
    """A chunk that has no file."""

    array: str
    key: str
    region: dict[str, slice]  # by dimension
    is_whole_array: bool  # whether the array has no file of any chunk


def unexplained_gaps(backend: Backend, layout: Layout | None) -> list[Gap]:
    """The absent chunks that only the values around them can tell from blank ones.

    Raises InputError if one is known to be lost. Of a sweep's own store, which has a `layout`,
    the arrays that the sweep fills are passed over.
    """
    nodes = json.loads(backend.read(METADATA) or b"")["consolidated_metadata"]["metadata"]
    complete = nodes.get(names.MANIFEST, {}).get("attributes", {}).get("complete", ())
    arrays = [name for name, node in nodes.items() if node["node_type"] == "array"]
    _check_folders_are_apart(backend, arrays)

    def gaps_of(name: str) -> list[Gap]:
        gaps: list[Gap] = []
        for gap in _gaps(backend, name, nodes[name]):
            if name in complete or _is_needed_as_axis(name, nodes[name]):
                raise lacking(backend, gap.key)
            if not gaps and _was_removed(backend, name):
                raise lacking(backend, gap.key)
            gaps.append(gap)
        return gaps

    filled = [it.name for it in layout.arrays.values()] if layout else []
    checked = [name for name in arrays if name not in filled]
    return list(itertools.chain.from_iterable(backend.each(gaps_of, checked)))


def lacking(backend: Backend, key: str) -> InputError:
    """The error for a store without one of its files."""
    return InputError(
        f"{backend} is damaged: it lacks the file {key}; copy it again from where it was made, "
        "or make it anew under another name"
    )


def _gaps(backend: Backend, name: str, node: dict) -> Iterator[Gap]:
    sides = node["chunk_grid"]["configuration"].get("chunk_shape")
    if sides is None or 0 in node["shape"]:
        return
    listed = backend.sizes(name)
    has_chunks = any(key != f"{name}/{METADATA}" for key in listed)
    counts = [-(-length // side) for length, side in zip(node["shape"], sides, strict=True)]
    for coords in itertools.product(*map(range, counts)):
        key = f"{name}/{_chunk_key(node['chunk_key_encoding'], coords)}"
        # A web server may give files, but no list of them.
        if key in listed or (f"{name}/{METADATA}" not in listed and backend.exists(key)):
            continue
        parts = (slice(i * side, (i + 1) * side) for i, side in zip(coords, sides, strict=True))
        region = dict(zip(node.get("dimension_names") or (), parts, strict=False))
        is_whole_array = not has_chunks and (bool(listed) or max(counts, default=1) == 1)
        yield Gap(name, key, region, is_whole_array)


def _chunk_key(encoding: dict, coords: tuple[int, ...]) -> str:
    """The name of a chunk's file, by either of the two schemes in Zarr's standard."""
    separator = encoding.get("configuration", {}).get("separator")
    if encoding["name"] == "v2":
        return (separator or ".").join(map(str, coords)) or "0"
    return (separator or "/").join(["c", *map(str, coords)])


def _is_needed_as_axis(name: str, node: dict) -> bool:
    """Whether an array labels a dimension, and could not do so with its fill value."""
    if node.get("dimension_names") != [name]:
        return False
    side = min(node["shape"][0], node["chunk_grid"]["configuration"]["chunk_shape"][0])
    return node["fill_value"] in ("NaN", "") or side > 1 or name in NEVER_ZERO


def _was_removed(backend: Backend, name: str) -> bool:
    """Whether an array shows traces of a loss. Zarr describes each, and makes no empty folder."""
    if not backend.exists(f"{name}/{METADATA}"):
        return True
    if not isinstance(backend, Folder):
        return False
    return any(it.is_dir() and not any(it.iterdir()) for it in (backend.path / name).rglob("*"))


def _check_folders_are_apart(backend: Backend, arrays: list[str]) -> None:
    """Refuse a store of an earlier release in which two arrays have come to share a folder."""
    alike = collections.defaultdict(list)
    for name in arrays:
        alike[names.folded(name)].append(name)
    for group in (it for it in alike.values() if len(it) > 1):
        folders = {key.partition("/")[0] for key in backend.sizes()}
        if folders and not folders.issuperset(group):
            raise InputError(
                f"{backend} is damaged: {' and '.join(group)} share one folder on a file system "
                "that takes their names for the same; load it where they are apart and save it "
                "again, or run its sweep again under another name"
            )
