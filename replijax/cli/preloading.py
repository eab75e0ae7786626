"""Importing xarray and Matplotlib while XLA compiles, when Python has nothing else to do."""

import contextlib
import importlib
import threading
from collections.abc import Iterator

import jax

from replijax._core.devices.interrupts import PATIENCE

# JAX reports this event between tracing and compiling. Any sooner, the import would slow tracing.
LOWERED = "jaxpr_to_mlir_module_duration"


@contextlib.contextmanager
def preloading(plots: bool) -> Iterator[None]:
    """Import what a result needs on another thread, once the block starts to compile a kernel."""
    unstarted = threading.Lock()

    def prepare() -> None:
        with contextlib.suppress(Exception):  # it recurs at the real import, and is reported there
            importlib.import_module("xarray")
            if plots:
                from replijax.plot._parts.names import drawable

                drawable("$r$")  # the first formula builds a parser and finds fonts

    def listen(event: str, duration_secs: float, **about: str | int) -> None:
        is_compiling = event.endswith(LOWERED) and "kernel" in str(about.get("fun_name"))
        if is_compiling and unstarted.acquire(blocking=False):
            thread.start()

    thread = threading.Thread(target=prepare, name="replijax preload")
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    while thread.is_alive():
        thread.join(PATIENCE)  # two threads that import one package can deadlock
