"""Checking and writing paths, so that a failure never damages a file that exists."""

import contextlib
import errno
import itertools
import os
import re
import secrets
import shutil
import time
import urllib.parse
from collections.abc import Collection, Iterator
from pathlib import Path, PurePath

from replijax._core.errors import InputError

FILE_SUFFIXES = (".csv", ".nc")
STORE_SUFFIX = ".zarr"
ZIP_SUFFIX = ".zip"
DATA_SUFFIXES = (*FILE_SUFFIXES, STORE_SUFFIX)
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
DRAFT = ".draft-"
# On Windows, a virus scanner or another reader holds a file for a moment, and bars its renaming.
RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5)
_URL = re.compile(r"[A-Za-z][\w+.:-]+://")
_LOCAL_URL = re.compile(r"(?P<scheme>file|local):(//(localhost(?=/))?|(?=/))", re.IGNORECASE)

StrPath = str | os.PathLike[str]


class KeptElsewhereError(PermissionError):
    """A finished file could not take its place, and lies at `kept` instead."""

    kept: Path


def suffix_of(path: StrPath) -> str:
    """The ending of a path or URL, in lower case."""
    if is_remote(path):
        return PurePath(str(path)).suffix.lower()
    return PurePath(without_scheme(os.fspath(path))).suffix.lower()


def is_store(path: StrPath) -> bool:
    """Whether the name is that of a Zarr store."""
    return suffix_of(path) == STORE_SUFFIX


def is_remote(path: StrPath) -> bool:
    """Whether the name is a URL of anything but a local file."""
    return bool(_URL.match(str(path))) and not _LOCAL_URL.match(str(path))


def local(path: StrPath) -> Path:
    """A path, or a file:// or local:// URL, as a Path."""
    name = os.fspath(path)
    meant = Path(without_scheme(name)).expanduser()
    url = _LOCAL_URL.match(name)
    if not url:
        return meant
    # A URL may have been put together from a path with a percent sign, and with no escapes.
    literal = Path(name[url.end() :]).expanduser()
    for one, other in ((meant, literal), (meant.parent, literal.parent)):
        if os.path.lexists(one) or os.path.lexists(other):
            return meant if os.path.lexists(one) else literal
    return meant


def without_scheme(name: str, on_windows: bool = os.name == "nt") -> str:
    """The path that a local URL names, by RFC 8089. Any other name stays as it is."""
    url = _LOCAL_URL.match(name)
    if not url:
        return name
    path = name[url.end() :]
    if url["scheme"].lower() == "file":  # fsspec's local:// has no escapes
        path = os.fsdecode(urllib.parse.unquote_to_bytes(os.fsencode(path)))
    if on_windows and re.match(r"/?[A-Za-z]:", path):
        return path.removeprefix("/")
    if on_windows and re.match(r"\w[^/]*/[^/]+/", path):  # a server, a share and a path in it
        return f"//{path}"
    return path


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
        # A store's folder may be a mount point, with nothing writable around it.
        draft = draft_in(path) if path.is_dir() else _draft_beside(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; pick another place") from None
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if all goes well.

    If a file there cannot be replaced, the draft is kept, and `KeptElsewhereError` says where.
    """
    with drafting(_draft_beside(path), path) as draft:
        yield draft
        with contextlib.suppress(OSError):  # there may be no old file, or no modes on this disk
            shutil.copymode(path, draft)
        try:
            rename(draft, path.resolve())
        except OSError as error:
            if draft.is_dir() or not path.is_file():
                raise
            raise _kept_elsewhere(draft, path, error) from error


@contextlib.contextmanager
def drafting(draft: Path, path: Path) -> Iterator[Path]:
    """Clear away what is left of a draft of `path` at the end, and explain a full disk."""
    try:
        yield draft
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        reason = os.strerror(error.errno)
        raise OSError(error.errno, f"{reason}; make room for {path}, or write elsewhere") from error
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Move a file over another, trying for a moment if some program has either of them open."""
    for pause in RENAME_PAUSES:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def draft_in(folder: Path, suffix: str = "") -> Path:
    """An unused name in a folder."""
    return folder / f"{DRAFT}{secrets.token_hex(6)}{suffix}"


def _draft_beside(path: Path) -> Path:
    """An unused name in the folder of `path`, since a rename is atomic only within one disk."""
    return draft_in(path.resolve().parent, path.suffix.lower())


def _kept_elsewhere(draft: Path, path: Path, cause: OSError) -> KeptElsewhereError:
    """Give a finished draft the first free name like that of `path`."""
    numbered = (path.resolve().with_stem(f"{path.stem}-{it}") for it in itertools.count(2))
    kept = next(it for it in numbered if not os.path.lexists(it))
    rename(draft, kept)
    error = KeptElsewhereError(
        f"cannot replace {path} ({cause.strerror or cause}), so the result is in {kept}; "
        "if another program has the file open, close it there"
    )
    error.kept = kept
    return error
