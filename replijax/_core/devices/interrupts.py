"""Answering Ctrl-C while XLA compiles or computes, neither of which can be stopped.

The way out is not to wait for XLA. What it has begun goes on in the background and is then dropped.

Work on another thread is cancelled in one of two ways, since they make different promises:

- `Workers` is for work with effects, such as writing to a store. Whoever cancels it waits until no
  thread can act any more. Its signal is an `Event` that others may set too, such as the thread that
  hears of an error in another process.
- `interruptibly` is for work with no effect but its result, which may be deep in LAPACK or in a
  compiled loop. Whoever cancels it returns at once. Its signal is the byte `stop_flag`, since a
  compiled loop can read that, and cannot read an `Event`.

Python code need not know which of them it runs under: `stop_if_interrupted` checks both.
"""

import _thread as low_level
import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")

# In seconds. On Windows, Ctrl-C cannot end a wait, so each one is cut into pieces of this length.
PATIENCE = 0.1

_thread = threading.local()


class Workers:
    """Counts the threads of one job that may still act, such as by writing to a store.

    A thread that waits for XLA does not count. If the job is cancelled meanwhile, the first thing
    that it does afterwards is to raise `CancelledError`.
    """

    def __init__(self, cancelled: threading.Event) -> None:
        self.cancelled = cancelled
        self._changed = threading.Condition()
        self._active = 0

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        """Count this thread as one of the job's."""
        _thread.workers = self
        try:
            self._count(1)
            yield
        finally:
            _thread.workers = None
            self._count(-1)

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """Leave this thread out of the count for the length of a `with`."""
        self._count(-1)
        try:
            yield
        finally:
            self._count(1)

    def cancel(self) -> None:
        """Cancel the job, and return once none of its threads can act any more."""
        self.cancelled.set()
        with self._changed:
            while self._active:
                self._changed.wait(PATIENCE)

    def _count(self, change: int) -> None:
        """Change the count. A thread that would join a cancelled job raises instead of acting."""
        with self._changed:
            self._active += change
            self._changed.notify_all()
        if change > 0 and self.cancelled.is_set():
            raise CancelledError


def waiting_for_xla() -> contextlib.AbstractContextManager[None]:
    """Mark a call into XLA, for which a cancelled job need not wait."""
    workers = getattr(_thread, "workers", None)
    return contextlib.nullcontext() if workers is None else workers.aside()


def receives_interrupts() -> bool:
    """Whether this is the thread in which Python raises `KeyboardInterrupt`."""
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Repeat a Ctrl-C that Python drops because it came during garbage collection.

    JAX has a hook on the collector, and an exception in a hook is only printed. Tracing makes so
    many objects that a good part of its time is spent there.
    """
    if not receives_interrupts():
        yield
        return
    earlier_hook = sys.unraisablehook

    def hook(failure: "sys.UnraisableHookArgs") -> None:
        if failure.exc_type is KeyboardInterrupt:
            # Repeated at once, it would be raised within this hook, and dropped again.
            threading.Timer(PATIENCE / 10, low_level.interrupt_main).start()
        else:
            earlier_hook(failure)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook


def on_another_thread(function: Callable[[], Result]) -> Result:
    """Call a function that would keep Ctrl-C waiting, while this thread stays free to answer."""
    pool = ThreadPoolExecutor(1, thread_name_prefix="replijax")
    try:
        return result_of(pool.submit(function))
    finally:
        pool.shutdown(wait=False)


def interruptibly(work: Callable[[], Result], cancelled: threading.Event | None = None) -> Result:
    """Call `work`, but give up at Ctrl-C, or once another thread sets `cancelled`.

    This is for work in Numba's loops or in LAPACK. Python raises `KeyboardInterrupt` only between
    two statements of its main thread, and drops it if that is within a callback from compiled code.
    So the work gets a thread of its own, and its `stop_flag` tells it when to end. Nobody waits for
    that, so it must have no effect but its result.
    """
    from replijax._core.devices.jax_settings import with_present_settings  # JAX is slow to import

    flag = np.zeros(1, np.uint8)
    work_as_the_caller = with_present_settings(work)

    def work_until_stopped() -> Result:
        _thread.stop_flag = flag
        return work_as_the_caller()

    pool = ThreadPoolExecutor(1, thread_name_prefix="replijax")
    try:
        with never_lost():
            future = pool.submit(contextvars.copy_context().run, work_until_stopped)
            while not wait([future], PATIENCE).done:
                if cancelled is not None and cancelled.is_set():
                    raise CancelledError
        return future.result()
    finally:
        flag[0] = 1
        pool.shutdown(wait=False)


def stop_flag() -> np.ndarray:
    """One byte, which is set once the caller of `interruptibly` has given up on this thread's work.

    It is an array so that a compiled loop can read it without calling Python.
    """
    return _thread.stop_flag if hasattr(_thread, "stop_flag") else np.zeros(1, np.uint8)


def stop_if_interrupted() -> None:
    """Raise `CancelledError` if this thread's `stop_flag` is set, or its job is cancelled."""
    workers = getattr(_thread, "workers", None)
    if stop_flag()[0] or (workers is not None and workers.cancelled.is_set()):
        raise CancelledError


@contextlib.contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """Hold a lock, after a wait that Ctrl-C can end on every system."""
    while not lock.acquire(timeout=PATIENCE):
        pass
    try:
        yield
    finally:
        lock.release()


def result_of(future: Future[Result]) -> Result:
    """Wait for another thread's result, in a way that Ctrl-C can end on every system."""
    while not future.done():
        wait([future], PATIENCE)
    return future.result()
