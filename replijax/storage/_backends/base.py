"""A back end holds the files of one store. `Folder` is the local kind; `remote` has the others."""

import abc
import contextlib
import errno
import itertools
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from replijax._core.devices import interrupts
from replijax.storage import paths

if TYPE_CHECKING:
    from zarr.abc.store import Store

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

METADATA = "zarr.json"
UNFINISHED = ".partial"
ITEMS_IN_FLIGHT = 256  # the most reads that are queued at once, which bounds the memory
# A system puts these into a new volume, or into any folder that is looked at.
CLUTTER = (
    *("lost+found", ".DS_Store", ".fseventsd", ".Spotlight-V100", ".Trashes"),
    *("desktop.ini", "Thumbs.db", "System Volume Information", "$RECYCLE.BIN"),
)


class Backend(abc.ABC):
    """Files under keys such as "status/c.0.0". It prints as its name. Threads may share it."""

    readers = 16  # threads; many, since a request to a server mostly waits

    def __init__(self, name: str) -> None:
        self.name = name

    def __str__(self) -> str:
        return self.name

    @abc.abstractmethod
    def read(self, key: str, most: int | None = None) -> bytes | None:
        """A file, or its first `most` bytes; None if there is none."""

    @abc.abstractmethod
    def write(self, files: Mapping[str, bytes]) -> None:
        """Write each file whole or not at all, in any order."""

    @abc.abstractmethod
    def write_new(self, key: str, data: bytes) -> None:
        """Write a file unless it exists, atomically if possible. Read it to see who won."""

    @abc.abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file, if it is there."""

    @abc.abstractmethod
    def sizes(self, folder: str = "") -> dict[str, int]:
        """The bytes of every file below a folder, by key."""

    @abc.abstractmethod
    def for_zarr(self) -> "Store | Path":
        """What Zarr and xarray can read these files through."""

    def exists(self, key: str) -> bool:
        """Whether there is such a file."""
        return self.read(key, 1) is not None

    def is_empty(self) -> bool:
        """Whether there is nothing here."""
        return self.read(METADATA) is None and not self.sizes()

    def create(self, files: Mapping[str, bytes]) -> None:
        """Make a store that opens only once it is whole. Raises FileExistsError if there is one."""
        if self.read(METADATA) is not None:
            raise FileExistsError(errno.EEXIST, f"{self} exists")
        try:
            self.write({key: data for key, data in files.items() if key != METADATA})
            self.write({METADATA: files[METADATA]})
        except BaseException:
            with contextlib.suppress(Exception):  # the first failure is the one to report
                for key in sorted(files, key=lambda key: key != METADATA):
                    self.delete(key)
            raise

    def each(self, read: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """`map`, on as many threads as suit reading from here."""
        waiting = iter(items)
        pool = ThreadPoolExecutor(self.readers)
        try:
            while some := list(itertools.islice(waiting, ITEMS_IN_FLIGHT)):
                yield from map(interrupts.result_of, [pool.submit(read, it) for it in some])
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


class Folder(Backend):
    """A path on a file system that this machine has mounted."""

    readers = 4

    def __init__(self, path: Path) -> None:
        super().__init__(str(path))
        self.path = path

    def read(self, key: str, most: int | None = None) -> bytes | None:
        """Read straight from the file."""
        try:
            with (self.path / key).open("rb", buffering=0) as file:
                return file.read(most or -1)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write under another name, and rename."""
        for key, data in files.items():
            draft = self._with_folder(f"{key}.{secrets.token_hex(6)}{UNFINISHED}")
            try:
                draft.write_bytes(data)
                paths.rename(draft, self.path / key)
            except BaseException:
                draft.unlink(missing_ok=True)
                raise

    def write_new(self, key: str, data: bytes) -> None:
        """Create the file exclusively, which is atomic also on NFS and Lustre."""
        try:
            with self._with_folder(key).open("xb") as file:
                file.write(data)
        except FileExistsError:
            return
        except OSError:
            self.delete(key)
            raise

    def delete(self, key: str) -> None:
        """Unlink the file."""
        (self.path / key).unlink(missing_ok=True)

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Walk the folder, in which a writer may be renaming files."""
        found = {}
        with contextlib.suppress(FileNotFoundError), os.scandir(self.path / folder) as entries:
            for entry in entries:
                key = f"{folder}/{entry.name}" if folder else entry.name
                if entry.is_dir():
                    found.update(self.sizes(key))
                else:
                    with contextlib.suppress(FileNotFoundError):
                        found[key] = entry.stat().st_size
        return found

    def for_zarr(self) -> Path:
        """The path itself."""
        return self.path

    def is_empty(self) -> bool:
        """Whether the folder is missing, or holds nothing of anyone's."""
        if not self.path.is_dir():
            return True
        entries = self.path.iterdir()
        return all(it.name in CLUTTER or it.name.startswith(paths.DRAFT) for it in entries)

    def create(self, files: Mapping[str, bytes]) -> None:
        """Build the store as a draft and move it in, so it is never seen half made."""
        try:
            with self._filling() if self.path.is_dir() else paths.replacing(self.path) as draft:
                for key, data in files.items():
                    (draft / key).parent.mkdir(parents=True, exist_ok=True)
                    (draft / key).write_bytes(data)
        except OSError as error:
            if self.is_empty():
                raise
            raise FileExistsError(errno.EEXIST, f"{self} exists") from error

    @contextlib.contextmanager
    def _filling(self) -> Iterator[Path]:
        """A draft inside an empty folder. Its entries then move up into that, `zarr.json` last.

        A folder cannot be renamed over if it is a mount point, nor at all on Windows.
        """
        with paths.drafting(paths.draft_in(self.path), self.path) as draft:
            yield draft
            if not self.is_empty():
                raise FileExistsError(errno.EEXIST, f"{self} exists")
            entries = sorted(draft.iterdir(), key=lambda it: (it.name == METADATA, it.name))
            with contextlib.ExitStack() as undoing:
                for entry in entries:
                    paths.rename(entry, self.path / entry.name)
                    undoing.callback(paths.rename, self.path / entry.name, entry)
                undoing.pop_all()

    def _with_folder(self, key: str) -> Path:
        """The path of a key. Its own folder is made, but a store that was deleted stays so."""
        path = self.path / key
        if key.count("/") > 1:
            path.parent.mkdir(exist_ok=True)
        return path
