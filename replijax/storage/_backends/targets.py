"""From what a user names, be it a path, a URL or a Zarr store object, to its back end."""

import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from replijax._core.errors import InputError
from replijax.storage import paths
from replijax.storage._backends.base import Backend, Folder

if TYPE_CHECKING:  # Zarr and fsspec are slow to import, and most sweeps need no store
    from zarr.abc.store import Store

Target: TypeAlias = "paths.StrPath | Store"


def locate(target: Target) -> Backend:
    """The back end of a result. Unless it is a zip file, it need not exist."""
    if not isinstance(target, str | os.PathLike):
        return _backend_of_object(target)
    backend: Backend
    if paths.is_remote(target):
        from replijax.storage._backends.remote import Bucket

        backend = Bucket.at(str(target))
    else:
        backend = Folder(paths.local(target))
    if paths.suffix_of(target) == paths.ZIP_SUFFIX and not _is_in_zip(target):
        from replijax.storage._backends import archives

        return archives.opened(backend)
    return backend


def locate_writable(target: Target, at_once: bool = False) -> Backend:
    """The back end of a store, refused now if it is plain that it could not be written later.

    A store that is written `at_once`, and not chunk by chunk, need not be able to delete.
    """
    if isinstance(target, str | os.PathLike):
        if paths.suffix_of(target) == paths.ZIP_SUFFIX or _is_in_zip(target):
            raise _zip_refusal(target)
        paths.check_suffix(target, [paths.STORE_SUFFIX])
    else:
        _check_object_is_writable(target, at_once)
    backend = locate(target)
    if isinstance(backend, Folder):
        paths.check_access(backend.path, as_store=True)
    return backend


def _is_in_zip(target: paths.StrPath) -> bool:
    """Whether it is fsspec's URL of a store inside a zip file, such as zip://run.zarr::all.zip."""
    return str(target).startswith("zip://")


def _zip_refusal(target: object) -> InputError:
    return InputError(
        f"cannot write {target}: a zip store is written only whole, and on this machine; "
        "use a .zarr store, and rx.save(result, 'run.zarr.zip') to zip it"
    )


def _check_object_is_writable(store: "Store", at_once: bool) -> None:
    from zarr.storage import ZipStore

    _check_is_store(store)
    refusal = f"cannot write the {type(store).__name__}"
    if store.read_only:
        raise InputError(f"{refusal}: it is read-only; open it for writing")
    if isinstance(store, ZipStore) and not at_once:
        raise _zip_refusal(store.path)
    if not (store.supports_listing and (store.supports_deletes or at_once)):
        raise InputError(f"{refusal}: it cannot delete or list; use another kind")


def _check_is_store(store: object) -> None:
    from zarr.abc.store import Store

    if not isinstance(store, Store):
        raise InputError(
            f"a store is a path, a URL or a Zarr store object, not a {type(store).__name__}; "
            "give a name such as 'run.zarr'"
        )


def _backend_of_object(store: "Store") -> Backend:
    from fsspec.implementations.local import LocalFileSystem
    from zarr.storage import FsspecStore, LocalStore, ZipStore

    from replijax.storage._backends import archives
    from replijax.storage._backends.remote import Bucket, StoreObject

    _check_is_store(store)
    # A finished zip file is read by its path, since a store in the mode "w" empties it on opening.
    if type(store) is ZipStore and store.path and (store.read_only or _has_entries(store.path)):
        return archives.opened(Folder(store.path))
    # These two get the locks of what lies beneath. A subclass may have changed what a write does.
    if type(store) is LocalStore:
        return Folder(store.root)
    if type(store) is FsspecStore:
        bucket = Bucket.behind(store)
        return Folder(Path(bucket.root)) if isinstance(bucket.system, LocalFileSystem) else bucket
    return StoreObject(store)


def _has_entries(path: Path) -> bool:
    """Whether there is a zip file that has been closed, and holds something."""
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
