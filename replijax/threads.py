"""Running chunks on this machine's cores."""

import itertools
import os
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

from replijax import checks

Outcome = TypeVar("Outcome")


def thread_count(requested: int | None) -> int:
    """The given count, or the cores that this process may use."""
    if requested is not None:
        return checks.whole("threads", requested, low=1, high=4096)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_on_threads(
    work: Callable[[int, threading.Event], Outcome], chunks: Iterable[int], threads: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each chunk's outcome as it finishes. Closing the generator stops the workers.

    Only a few chunks are in flight at once, so memory does not grow with their number.
    """
    cancelled, waiting = threading.Event(), iter(chunks)
    with ThreadPoolExecutor(threads, thread_name_prefix="replijax") as pool:
        try:
            running: dict[Future[Outcome], int] = {}
            while True:
                for chunk in itertools.islice(waiting, 2 * threads - len(running)):
                    running[pool.submit(work, chunk, cancelled)] = chunk
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
