"""A store in a zip file. It can be read, and written in one go, but never added to."""

import errno
import zipfile
from collections.abc import Mapping
from pathlib import Path

from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.zip import ZipFileSystem

from replijax._core.errors import InputError
from replijax.storage import paths
from replijax.storage._backends.base import METADATA, Backend
from replijax.storage._backends.remote import Bucket


def opened(file: Backend) -> Bucket:
    """The store inside a zip file, either at its top or in a folder there."""
    name = file.name
    try:
        source = file.open() if isinstance(file, Bucket) else OpenFile(LocalFileSystem(), name)
        system = ZipFileSystem(source, skip_instance_cache=True)
    except FileNotFoundError:
        raise InputError(f"there is no {name}; check the name") from None
    except (zipfile.BadZipFile, IsADirectoryError) as error:
        raise InputError(f"{name} is no zip file, or is damaged; copy it again") from error
    keys = [Path(it) for it in system.find("") if Path(it).name == METADATA]
    folders = {key.parent for key in keys}
    roots = sorted(it.as_posix() for it in folders if folders.isdisjoint(it.parents))
    if len(roots) != 1:
        found = f"several stores or parts of one ({', '.join(roots[:3])})" if roots else "no store"
        raise InputError(f"{name} holds {found}; unpack it, and open the .zarr folder")
    return Bucket(system, "" if roots == ["."] else roots[0], name)


def create(path: Path, files: Mapping[str, bytes]) -> None:
    """Write a store's files, whole or not at all. Raises FileExistsError if the path is taken."""
    with paths.replacing(path) as draft:
        with zipfile.ZipFile(draft, "w") as archive:  # the chunks are compressed already
            for key, data in files.items():
                archive.writestr(key, data)
        if path.exists():
            raise FileExistsError(errno.EEXIST, f"{path} exists")
