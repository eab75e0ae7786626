"""Handing one thread's settings of JAX to another, since a `with` block sets them for one only."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")

# Each is both a context manager of JAX's and, with the prefix "jax_", an entry of its config.
SETTINGS = (
    "enable_x64",
    "default_device",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "disable_jit",
    "debug_nans",
    "debug_infs",
    "log_compiles",
)


def with_present_settings(work: Callable[[], Result]) -> Callable[[], Result]:
    """A function that does `work` with this thread's settings, on whichever thread calls it."""
    wanted = _present_settings()

    def work_with_them() -> Result:
        with contextlib.ExitStack() as stack:
            for name, value in _present_settings().items():
                if value != wanted[name]:
                    stack.enter_context(getattr(jax, name)(wanted[name]))
            return work()

    return work_with_them


def _present_settings() -> dict[str, Any]:
    return {name: getattr(jax.config, f"jax_{name}") for name in SETTINGS}
