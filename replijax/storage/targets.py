"""From what a user names, be it a path, a URL or a Zarr store object, to its place."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from replijax._core.errors import InputError
from replijax.storage import paths
from replijax.storage.places import Folder, Place

if TYPE_CHECKING:  # Zarr and fsspec are slow to import, and most sweeps need no store
    from zarr.abc.store import Store

Target: TypeAlias = "paths.StrPath | Store"


def locate(target: Target) -> Place:
    """The place of a result, which need not exist."""
    if not isinstance(target, str | os.PathLike):
        return _place_of_object(target)
    if not paths.is_remote(target):
        return Folder(paths.local(target))
    from replijax.storage.remote import Bucket

    return Bucket.at(str(target))


def locate_writable(target: Target) -> Place:
    """The place of a store, refused now if it is plain that it could not be written later."""
    if isinstance(target, str | os.PathLike):
        paths.check_suffix(target, [paths.STORE_SUFFIX])
    place = locate(target)
    if not isinstance(target, str | os.PathLike):
        if target.read_only:
            raise InputError(f"cannot write {place}: it is read-only; open it for writing")
        if not (target.supports_deletes and target.supports_listing):
            raise InputError(f"cannot write {place}: it cannot delete or list; use another kind")
    if isinstance(place, Folder):
        paths.check_access(place.path, as_store=True)
    return place


def _place_of_object(store: object) -> Place:
    from fsspec.implementations.local import LocalFileSystem
    from zarr.abc.store import Store
    from zarr.storage import FsspecStore, LocalStore

    from replijax.storage.remote import Bucket, StoreObject

    if not isinstance(store, Store):
        raise InputError(
            f"a store is a path, a URL or a Zarr store object, not a {type(store).__name__}; "
            "give a name such as 'run.zarr'"
        )
    # These two get the locks of what lies beneath. A subclass may have changed what a write does.
    if type(store) is LocalStore:
        return Folder(store.root)
    if type(store) is FsspecStore:
        bucket = Bucket.behind(store)
        return Folder(Path(bucket.root)) if isinstance(bucket.system, LocalFileSystem) else bucket
    return StoreObject(store)
