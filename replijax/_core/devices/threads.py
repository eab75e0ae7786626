"""Running chunks on this machine's cores and devices."""

import itertools
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from replijax._core import checks
from replijax._core.devices import backend, interrupts, machine

Work = TypeVar("Work")
Outcome = TypeVar("Outcome")

CHUNKS_A_THREAD = 2  # in flight at once, so that a thread that finishes finds another waiting


def thread_count(requested: int | None) -> int:
    """The given count, or the cores that this process may use."""
    if requested is not None:
        return checks.whole("threads", requested, low=1, high=4096)
    if backend.current_platform() != "cpu":
        return 2 * len(local_devices())  # one thread prepares a call while the other's runs
    return max(machine.core_count(), len(local_devices()))


def local_devices() -> list[jax.Device]:
    """All of this process's devices, unless `jax.default_device` has chosen one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


class DevicePerThread:
    """Assigns the local devices to threads, round robin. A thread keeps the device that it gets."""

    def __init__(self) -> None:
        self._devices = itertools.cycle(local_devices())
        self._thread = threading.local()

    def run(self, work: Callable[..., Outcome], *arguments: object) -> Outcome:
        """Call `work` on this thread's device."""
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._devices)
        with jax.default_device(self._thread.device):
            return work(*arguments)


def run_on_threads(
    work: Callable[[Work, threading.Event], Outcome],
    chunks: Iterable[Work],
    threads: int,
    cancelled: threading.Event | None = None,
) -> Generator[tuple[Work, Outcome], None, None]:
    """Yield each chunk's outcome as it finishes. Closing the generator stops the workers.

    It does so by setting `cancelled`, which `work` is given, and which others may set too. It does
    not wait for a worker that is inside a kernel, which stops as soon as it comes out. Only a few
    chunks are in flight at once, so memory does not grow with their number.
    """
    cancelled = cancelled or threading.Event()
    workers = interrupts.Workers(cancelled)
    devices = DevicePerThread()

    def work_on(chunk: Work) -> Outcome:
        with workers.at_work():
            return devices.run(work, chunk, cancelled)

    waiting = iter(chunks)
    running: dict[Future[Outcome], Work] = {}
    pool = ThreadPoolExecutor(threads, thread_name_prefix="replijax")
    try:
        while True:
            interrupts.stop_if_interrupted()  # this may itself be the work of another job
            for chunk in itertools.islice(waiting, CHUNKS_A_THREAD * threads - len(running)):
                running[pool.submit(work_on, chunk)] = chunk
            if not running:
                break
            for future in wait(running, interrupts.PATIENCE, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        workers.cancel()
        raise
    pool.shutdown()
