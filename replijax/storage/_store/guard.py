"""Keeping a second writer out of a store: a lock where there are locks, and a lease everywhere.

A lease is a numbered file that its holder keeps rewriting, and the highest number counts. A writer
takes over from a dead one by creating the next number, which only one of several can do. It judges
by whether the file changes while it watches, so no two clocks need agree.
"""

import contextlib
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import portalocker
import psutil

from replijax._core.devices.interrupts import PATIENCE
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax.storage._backends.base import Backend, Folder
from replijax.storage._store.layout import LEASES, LOCK

RENEWAL_SECONDS = 2.0
EXPIRY_SECONDS = 20.0
POLLS = 80  # how often a waiting writer reads a lease within EXPIRY_SECONDS


@contextlib.contextmanager
def sole_writer(backend: Backend, progress: bool | None) -> Iterator["Lease"]:
    """Hold a store for writing, or raise InputError if another writer does."""
    with contextlib.ExitStack() as stack:
        if isinstance(backend, Folder):
            # The system releases this lock when its holder dies, and keeps it while that is paused.
            # On Windows and SMB mounts it also bars reading, so nothing else may open the file.
            file = stack.enter_context((backend.path / LOCK).open("ab"))
            try:
                portalocker.lock(file, portalocker.LOCK_EX | portalocker.LOCK_NB)
            except portalocker.AlreadyLocked:
                raise _taken(backend) from None
            except portalocker.LockException:
                pass  # this file system has no locks, so the lease alone must do
        lease = Lease(backend)
        stack.callback(lease.release)
        lease.acquire(progress)
        yield lease


class Lease:
    """One writer's claim on a store, which a thread renews until it is released."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._holder = {
            "host": socket.gethostname(),
            "process": os.getpid(),
            "processes": _process_table(),
            "token": secrets.token_hex(8),
        }
        self._number = -1  # until the lease is taken
        self._renewals = 0
        self._lost = False
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="replijax-lease", daemon=True)

    def acquire(self, progress: bool | None) -> None:
        """Take the lease, once an earlier holder has proved dead."""
        earlier = self._numbers()
        if earlier:
            self._wait_for_expiry(max(earlier), progress)
        self._number = max(earlier, default=-1) + 1
        self._backend.write_new(_key(self._number), self._record())
        if not self._is_in_force():
            raise _taken(self._backend)
        self._renewer.start()
        for number in earlier:
            self._backend.delete(_key(number))

    def check(self) -> None:
        """Raise if another writer has taken over."""
        if self._lost:
            raise InputError(
                f"another sweep took over {self._backend} while this one was paused or cut off; "
                "let it finish, or run this again"
            )

    def release(self) -> None:
        """Stop renewing, and let the next writer in at once."""
        self._released.set()
        while self._renewer.is_alive():
            self._renewer.join(PATIENCE)
        with contextlib.suppress(OSError, InputError):  # then it expires
            if self._number >= 0 and self._is_mine():
                self._backend.delete(_key(self._number))

    def _renew(self) -> None:
        while not self._lost and not self._released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(OSError, InputError):  # the next try may get through
                self._renewals += 1
                if self._is_in_force():
                    self._backend.write({_key(self._number): self._record()})
                else:
                    self._lost = True

    def _wait_for_expiry(self, number: int, progress: bool | None) -> None:
        """Return once the holder of a lease is gone. Raise as soon as it shows life."""
        seen = self._backend.read(_key(number))
        holder = _holder_in(seen)
        if seen is None or _has_died(holder):
            return
        with progress_bar(POLLS, "poll", progress) as bar:
            bar.set_description("waiting for the last writer's lease to expire", refresh=False)
            for _ in range(POLLS):
                time.sleep(EXPIRY_SECONDS / POLLS)
                now = self._backend.read(_key(number))
                if now is None:
                    return
                if now != seen:
                    raise _taken(self._backend, _holder_in(now))
                bar.update()

    def _numbers(self) -> list[int]:
        names = (key.rpartition("/")[2] for key in self._backend.sizes(LEASES))
        return [int(name) for name in names if name.isdecimal()]

    def _is_mine(self) -> bool:
        holder = _holder_in(self._backend.read(_key(self._number)))
        return holder.get("token") == self._holder["token"]

    def _is_in_force(self) -> bool:
        """Whether this writer holds the lease with the highest number."""
        return self._is_mine() and all(number <= self._number for number in self._numbers())

    def _record(self) -> bytes:
        return json.dumps(self._holder | {"renewals": self._renewals}).encode()


def _key(number: int) -> str:
    return f"{LEASES}/{number}"


def _holder_in(record: bytes | None) -> dict:
    """What a lease says; nothing if its writer died before it was whole."""
    try:
        return dict(json.loads(record or b"{}"))
    except (ValueError, TypeError):
        return {}


def _process_table() -> str:
    """A name that processes share only if they see each other's ids, as containers do not."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _has_died(holder: dict) -> bool:
    """Whether the holder ran on this machine and is seen to be gone, so nobody need wait."""
    if holder.get("processes") != _process_table():
        return False
    try:
        return psutil.Process(holder["process"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _taken(backend: Backend, holder: dict | None = None) -> InputError:
    who = f" (process {holder.get('process')} on {holder.get('host')})" if holder else ""
    return InputError(f"another sweep is writing {backend}{who}; wait for it, or stop it")
