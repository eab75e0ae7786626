"""Checking and writing paths, so that a failure never damages a file that exists."""

import contextlib
import errno
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath

from replijax._core.errors import InputError

FILE_SUFFIXES = (".csv", ".nc")
STORE_SUFFIX = ".zarr"
DATA_SUFFIXES = (*FILE_SUFFIXES, STORE_SUFFIX)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
LOCAL_URL = "file://"
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")

StrPath = str | os.PathLike[str]


def suffix_of(path: StrPath) -> str:
    """The ending of a path or URL, in lower case."""
    return PurePath(str(path) if is_remote(path) else path).suffix.lower()


def is_store(path: StrPath) -> bool:
    """Whether the name is that of a Zarr store."""
    return suffix_of(path) == STORE_SUFFIX


def is_remote(path: StrPath) -> bool:
    """Whether the name is a URL of anything but a local file."""
    return bool(_URL.match(str(path))) and not str(path).startswith(LOCAL_URL)


def local(path: StrPath) -> Path:
    """A path or a file:// URL as a Path."""
    return Path(os.fspath(path).removeprefix(LOCAL_URL)).expanduser()


def check_writable(path: StrPath, suffixes: Collection[str]) -> Path:
    """Refuse now a local path that could not be written later."""
    check_suffix(path, suffixes)
    if is_remote(path):
        raise InputError(f"cannot write {path}: only a .zarr store can go to a URL; give a path")
    return check_access(local(path), is_store(path))


def check_suffix(path: StrPath, suffixes: Collection[str]) -> None:
    """Refuse a name with another ending."""
    if suffix_of(path) not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")


def check_access(path: Path, as_store: bool) -> Path:
    """Refuse a path where no file, or no store, could be put."""
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}; create it")
        if path.exists() and path.is_dir() != as_store:
            kind = "a folder" if path.is_dir() else "a file, not a store"
            raise InputError(f"cannot write {path}: it is {kind}; pick another name")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only; pick another name")
        draft = _draft_beside(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; pick another place") from None
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if all goes well."""
    draft = _draft_beside(path)
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path.resolve())
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        reason = os.strerror(error.errno)
        raise OSError(error.errno, f"{reason}; make room for {path}, or write elsewhere") from error
    finally:
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _draft_beside(path: Path) -> Path:
    """An unused name in the folder of `path`, since a rename is atomic only within one disk."""
    return path.resolve().with_name(f".draft-{secrets.token_hex(6)}{path.suffix.lower()}")
