"""Running chunks on the workers of a Dask cluster. Only the caller writes the result."""

import contextlib
import functools
import importlib.metadata
import itertools
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from replijax._core.devices import backend, interrupts
from replijax._core.devices.threads import DevicePerThread
from replijax._core.errors import InputError
from replijax._core.progress import notify
from replijax.results import provenance
from replijax.run._distribute import shipping
from replijax.run._distribute.hardware import Hardware, own_hardware
from replijax.run._plan import Outputs, Plan

if TYPE_CHECKING:
    from distributed import Client, Future

Work = TypeVar("Work", int, np.ndarray)

# Enough chunks are submitted ahead to keep every thread busy, also on a cluster that has few
# workers or none yet. Submitting them all would fill the scheduler's memory on a large grid.
IN_FLIGHT_A_THREAD = 3
MIN_IN_FLIGHT = 16
WATCH_SECONDS = 1.0  # between two checks that the cluster has workers
POLL_SECONDS = 0.005  # between two checks for a finished task


def check_client(client: object) -> None:
    """Refuse anything but a Dask client or None."""
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, got {client!r}")


def worker_hardware(client: "Client") -> list[Hardware]:
    """The hardware of each worker. It waits until the cluster has at least one."""
    version = provenance.versions()["replijax"]
    with _saying_if_idle(client):
        # An adaptive cluster starts workers only for a task, so submit one. Any worker can
        # unpickle this function, even one that lacks replijax.
        try:
            _result_of(client.submit(importlib.metadata.version, "replijax", pure=False))
        except ImportError:
            raise InputError(f"a worker has no replijax; install {version} on each") from None
        ask_all = functools.partial(client.run, _describe, version, on_error="return")
        answers = list(interrupts.on_another_thread(ask_all).values())
        # Any other error is ignored: that worker has just died, or its tasks will raise it again.
        for answer in answers:
            if isinstance(answer, InputError):
                raise answer
        found = [it for it in answers if isinstance(it, Hardware)]
        return found or [_result_of(client.submit(_describe, version, pure=False))]


def run_on_cluster(
    plan: Plan, chunks: Iterable[Work], client: "Client"
) -> Generator[tuple[Work, Outputs], None, None]:
    """Yield each chunk's outputs as they arrive. Dask reruns the chunks of a worker that dies."""
    from distributed import as_completed

    # Each task carries the plan itself: scattered data would be lost with its worker.
    packed = shipping.pack(plan)
    version = provenance.versions()["replijax"]
    waiting = iter(chunks)
    arrivals = as_completed(loop=client.loop)
    running: dict[Future, Work] = {}
    try:
        with _saying_if_idle(client):
            while True:
                threads = sum(client.nthreads().values())
                room = max(IN_FLIGHT_A_THREAD * threads, MIN_IN_FLIGHT) - len(running)
                for chunk in itertools.islice(waiting, max(room, 0)):
                    future = client.submit(_compute, packed, version, chunk, pure=False)
                    running[future] = chunk
                    arrivals.add(future)
                if not running:
                    return
                _wait_until(arrivals.has_ready, client)
                for future in arrivals.next_batch():
                    yield running.pop(future), future.result()
                    future.release()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _result_of(future: "Future") -> Any:
    _wait_until(future.done, future.client)
    return future.result()


def _wait_until(is_ready: Callable[[], bool], client: "Client") -> None:
    """Wait by sleeping, since on Windows Ctrl-C cannot end one of Dask's own waits."""
    while not is_ready():
        if client.status == "closed":
            raise ConnectionError(
                "the Dask client was closed, or lost its scheduler; the same call resumes a store"
            )
        time.sleep(POLL_SECONDS)


@contextlib.contextmanager
def _saying_if_idle(client: "Client") -> Iterator[None]:
    """Say so whenever the cluster is found to have no workers, for the length of a `with`."""
    done = threading.Event()

    def watch() -> None:
        was_idle = False
        while not done.wait(WATCH_SECONDS):
            try:
                is_idle = not client.nthreads()
            except Exception:  # whoever waits for the results gets this error too, and reports it
                return
            if is_idle and not was_idle and not done.is_set():
                notify(f"the Dask cluster at {address} has no workers; waiting for one")
            was_idle = is_idle

    address = client.scheduler.address
    threading.Thread(target=watch, name="replijax watch", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _check_version(version: str) -> None:
    installed = provenance.versions()["replijax"]
    if installed != version:
        raise InputError(f"a worker has replijax {installed}, not {version}; install the same one")


def _describe(version: str) -> Hardware:
    _check_version(version)
    return own_hardware()


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> tuple[Plan, DevicePerThread]:
    """Unpickle a plan once in each worker, so that all its tasks share classes, and so kernels."""
    plan = shipping.unpack(packed)
    backend.driver_dtype(plan.dtype)  # raises if this worker joined late and lacks the dtype
    return plan, DevicePerThread()


def _compute(packed: bytes, version: str, chunk: int | np.ndarray) -> Outputs:
    _check_version(version)
    plan, devices = _unpack(packed)
    return devices.run(plan.compute, chunk, threading.Event())
