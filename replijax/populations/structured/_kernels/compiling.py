"""How Numba compiles the loops, and keeps their machine code on disk where it can."""

import hashlib
import importlib.resources
import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

# With NumPy's error model a division needs no test for zero. And no loop allocates, so none counts
# references to its arrays, which would take nine tenths of the time.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

# What Python never calls needs no code to unpack its arguments, which would be slow to compile.
inner = register_jitable(forceinline=True, **_OPTIONS)

# The packages whose functions and constants a loop may use, since Numba compiles those into it.
SOURCES = ("replijax.populations.structured._kernels", "replijax._core")


def _sources_digest() -> str:
    hashed = hashlib.sha256()
    for package in SOURCES:
        files = importlib.resources.files(package).iterdir()
        for file in sorted(files, key=lambda it: it.name):
            if file.name.endswith(".py"):
                hashed.update(file.read_bytes())
    return hashed.hexdigest()[:12]


_SOURCES_DIGEST = _sources_digest()


def compiled(function: Callable) -> Callable:
    """A loop that Python calls. It is compiled in each process if the disk cannot keep it."""
    # Numba notices a change only in the function's own file, and an upgrade leaves its cache
    # behind. But it names the cache after the function, so this name covers all the sources.
    function.__qualname__ += f"_{_SOURCES_DIGEST}"
    uncached = numba.njit(function, nogil=True, **_OPTIONS)
    try:
        loop = numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # Numba has found no folder that it may write to
        loop = uncached

    def call(*arguments: object) -> Any:
        nonlocal loop
        try:
            return loop(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The disk is full, or a cached file is damaged or unreadable. The loop has not begun.
            loop = uncached
            return loop(*arguments)

    return call
