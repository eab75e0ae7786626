"""Back ends that are no local folder: a file system of fsspec, and any other Zarr store object."""

import asyncio
import contextlib
import io
import zipfile
import zlib
from collections.abc import Coroutine, Iterator, Mapping

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import RangeByteRequest, Store
from zarr.buffer import cpu, default_buffer_prototype
from zarr.storage import FsspecStore, StorePath, WrapperStore

from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax.storage._backends.base import Backend, Outcome

DRIVERS = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}
SIGNING_IN = {
    "s3fs": "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
    "gcsfs": "set GOOGLE_APPLICATION_CREDENTIALS, or run gcloud auth application-default login",
}


class Bucket(Backend):
    """A prefix in a file system of fsspec, such as S3."""

    def __init__(self, system: fsspec.AbstractFileSystem, root: str, name: str) -> None:
        super().__init__(name)
        self.system = system
        self.root = root.rstrip("/")

    @classmethod
    def at(cls, url: str) -> "Bucket":
        """The back end that a URL names."""
        protocol = url.partition("://")[0]
        try:
            with _explained(url, but=(ImportError, ValueError, FileNotFoundError)):
                # A client that fsspec has kept would hold the credentials of an earlier call.
                system, root = fsspec.url_to_fs(url, skip_instance_cache=True)
            return cls(system, root, url)
        except FileNotFoundError as error:  # the archive of a URL such as zip://::run.zip
            raise InputError(f"there is no {url}; check the name") from error
        except ImportError as error:
            remedy = f"pip install {DRIVERS[protocol]}" if protocol in DRIVERS else _one_line(error)
            raise InputError(f"{url} needs a driver that is not installed; {remedy}") from error
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"cannot open {url}: {_one_line(error)}; use a path, or a URL such as s3:// or gs://"
            ) from error

    @classmethod
    def behind(cls, store: FsspecStore) -> "Bucket":
        """The back end of a Zarr store, through a blocking client with the same settings."""
        system = store.fs
        if isinstance(system, AsyncFileSystemWrapper):
            system = system.sync_fs
        else:
            options = system.storage_options | {"asynchronous": False, "skip_instance_cache": True}
            system = type(system)(*system.storage_args, **options)
        return cls(system, store.path, system.unstrip_protocol(store.path))

    def read(self, key: str, most: int | None = None) -> bytes | None:
        """One request. The key "" is the root itself, if that is a file."""
        part = {"start": 0, "end": most} if most else {}
        with _explained(self.name), contextlib.suppress(FileNotFoundError):
            return bytes(self.system.cat_file(self._path(key), **part))
        return None

    def open(self) -> io.BufferedIOBase:
        """The root itself as a file, which is fetched as it is read."""
        with _explained(self.name, but=(FileNotFoundError,)):
            return self.system.open(self.root)

    def write(self, files: Mapping[str, bytes]) -> None:
        """Send the files side by side. An object appears only once it is whole."""
        with _explained(self.name):
            self.system.pipe({self._path(key): data for key, data in files.items()})

    def write_new(self, key: str, data: bytes) -> None:
        """A conditional put, or a plain one if the server refuses the condition."""
        try:
            with _explained(self.name):
                self.system.pipe_file(self._path(key), data, mode="create")
        except OSError:
            if self.read(key) is None:
                self.write({key: data})

    def delete(self, key: str) -> None:
        """One request."""
        with _explained(self.name), contextlib.suppress(FileNotFoundError):
            self.system.rm_file(self._path(key))

    def sizes(self, folder: str = "") -> dict[str, int]:
        """One listing, which is never taken from a cache."""
        self.system.invalidate_cache()
        with _explained(self.name), contextlib.suppress(FileNotFoundError):
            found = self.system.find(self._path(folder), detail=True)
            root = self.root.lstrip("/") + "/"
            # A name that ends in a slash is how some programs mark an empty folder.
            return {
                path.lstrip("/").removeprefix(root): entry["size"]
                for path, entry in found.items()
                if not path.endswith("/")
            }
        return {}

    def for_zarr(self) -> Store:
        """A store that shares this client."""
        system = AsyncFileSystemWrapper(self.system, asynchronous=True)
        return FsspecStore(system, read_only=True, path=self.root)

    def _path(self, key: str) -> str:
        if not self.root and isinstance(self.system, ZipFileSystem):
            return key
        return f"{self.root}/{key}" if key else self.root


class StoreObject(Backend):
    """Any store of Zarr's, through the methods that they all have."""

    def __init__(self, store: Store) -> None:
        super().__init__(f"the {type(store).__name__}")
        self.store = store
        _wait_for(StorePath.open(store, ""))  # a zip store does not open itself on first use

    def read(self, key: str, most: int | None = None) -> bytes | None:
        """Call its `get`."""
        part = RangeByteRequest(0, most) if most else None
        found = _wait_for(self.store.get(key, default_buffer_prototype(), part))
        return None if found is None else found.to_bytes()

    def write(self, files: Mapping[str, bytes]) -> None:
        """Call its `set`."""

        async def write_all() -> None:
            for key, data in files.items():
                await self.store.set(key, cpu.Buffer.from_bytes(data))

        _wait_for(write_all())

    def write_new(self, key: str, data: bytes) -> None:
        """Call its `set_if_not_exists`."""
        _wait_for(self.store.set_if_not_exists(key, cpu.Buffer.from_bytes(data)))

    def delete(self, key: str) -> None:
        """Call its `delete`."""
        _wait_for(self.store.delete(key))

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Call its `list_prefix`, and `getsize` for each key."""

        async def measure() -> dict[str, int]:
            found = {}
            for key in [key async for key in self.store.list_prefix(folder and f"{folder}/")]:
                with contextlib.suppress(FileNotFoundError):
                    found[key] = await self.store.getsize(key)
            return found

        return _wait_for(measure())

    def for_zarr(self) -> Store:
        """The store itself, or a view of it that Zarr can read and will not close."""
        return self.store if self.store.read_only else _ReadOnly(self.store)


class _ReadOnly(WrapperStore):
    """Zarr reads through a read-only copy of a store, which not every kind can make of itself."""

    @property
    def read_only(self) -> bool:
        """Always."""
        return True

    def close(self) -> None:
        """Leave the store open for its owner."""


def _wait_for(call: Coroutine[None, None, Outcome]) -> Outcome:
    # On another thread, since a notebook's own already runs an event loop.
    return interrupts.on_another_thread(lambda: asyncio.run(call))


@contextlib.contextmanager
def _explained(url: str, but: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Turn whatever a driver raises into one line with a remedy. Each has its own exceptions."""
    try:
        yield
    except but:
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"cannot write {url}: there is no such bucket; create it, or check the name"
        ) from error
    except (zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{url} is damaged ({_one_line(error)}); copy it again") from error
    except Exception as error:
        reason = _one_line(error)
        if _is_denial(error):
            remedy = SIGNING_IN.get(DRIVERS.get(url.partition("://")[0], ""), "check them")
            raise InputError(
                f"{url} needs credentials that allow this ({reason}); {remedy}"
            ) from error
        raise OSError(f"cannot reach {url} ({reason}); check the name and the network") from error


def _is_denial(error: Exception) -> bool:
    """Whether a driver's error means that the credentials are missing or do not suffice."""
    http_status = getattr(error, "status", None) or getattr(error, "code", None)
    return (
        isinstance(error, PermissionError)
        or http_status in (401, 403)
        or str(error).startswith("Forbidden")  # gcsfs raises a plain OSError for status 403
        or any(word in type(error).__name__ for word in ("Credential", "Profile", "RefreshError"))
    )


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
