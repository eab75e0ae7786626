"""How Numba compiles the loops, and keeps their machine code on disk where it can.

Numba is slow to import, so that waits until a loop is first called. Any file may therefore mark
its functions with `inner` and `compiled`.
"""

import hashlib
import importlib.resources
import pickle
import threading
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable)

# With NumPy's error model a division needs no test for zero. And no loop allocates, so none counts
# references to its arrays, which would take nine tenths of the time. Nothing calls a loop from C.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# The packages whose functions and constants a loop may use, since Numba compiles those into it.
SOURCES = (
    "replijax.populations.finite._kernels",
    "replijax.populations.structured._kernels",
    "replijax.populations.structured.rules",
    "replijax._core",
)


def _sources_digest() -> str:
    hashed = hashlib.sha256()
    for package in SOURCES:
        files = importlib.resources.files(package).iterdir()
        for file in sorted(files, key=lambda it: it.name):
            if file.name.endswith(".py"):
                hashed.update(file.read_bytes())
    return hashed.hexdigest()[:12]


# Taken at import, so that it is that of the code in memory even if the files change later.
_SOURCES_DIGEST = _sources_digest()

_unregistered: list[Callable] = []  # the `inner` functions that Numba has yet to be told of
_lock = threading.Lock()


def inner(function: Function) -> Function:
    """Mark a function that only compiled code calls. It is inlined there.

    It gets no code to unpack arguments from Python, which would be slow to compile.
    """
    _unregistered.append(function)
    return function


def compiled(function: Callable) -> Callable:
    """A loop that Python calls. It is compiled in each process if the disk cannot keep it.

    It may be a closure over `inner` functions. Each choice of those is a loop of its own.
    """
    parts = [cell.cell_contents for cell in function.__closure__ or ()]
    names = [f"{part.__module__}.{part.__qualname__}" for part in parts if part is not None]
    # Numba notices a change only in the function's own file, and an upgrade leaves its cache
    # behind. But it names the cache's files after the function, so this name covers all the
    # sources. It also gives each closure files of its own. In shared ones, two processes that
    # compiled different rules at once could each save theirs under the same number.
    identity = hashlib.sha256(" ".join([_SOURCES_DIGEST, *names]).encode()).hexdigest()[:12]
    function.__qualname__ = f"{function.__name__}_{identity}"
    # A change to a function from anywhere else would go unnoticed.
    may_cache = all(name.startswith(SOURCES) for name in names)
    loop: Any = None

    def call(*arguments: object) -> Any:
        nonlocal loop
        if loop is None:
            with _lock:
                loop = loop or _dispatcher(function, cache=may_cache)
        try:
            return loop(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The disk is full, or a cached file is damaged or unreadable. The loop has not begun.
            with _lock:
                loop = _dispatcher(function, cache=False)
            return loop(*arguments)

    return call


def _dispatcher(function: Callable, cache: bool) -> Callable:
    """Numba's wrapper of a function, which compiles it when it is called."""
    import numba
    from numba.extending import register_jitable

    while _unregistered:
        register_jitable(forceinline=True, **_OPTIONS)(_unregistered.pop())
    try:
        return numba.njit(function, cache=cache, nogil=True, **_OPTIONS)
    except RuntimeError:  # Numba has found no folder that it may write to
        return numba.njit(function, nogil=True, **_OPTIONS)
