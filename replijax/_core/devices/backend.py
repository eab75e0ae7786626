"""Compiling for and running on the device in use: its profile, precision and compiler options.

A *kernel* is a function that XLA compiles. A *driver*, such as `sweep` or `simulate`, is the Python
code that calls kernels. A pure function, such as `step`, is one that users trace for themselves.
"""

import contextlib
import dataclasses
import functools
import inspect
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from replijax._core import checks, progress, user_code
from replijax._core.aliases import Numbers
from replijax._core.devices import disk_cache, fingerprints, interrupts, lapack, platforms, programs
from replijax._core.devices.jax_settings import with_present_settings
from replijax._core.devices.profile import ASSUMED_MEMORY, HOST, OLD_XLA, DeviceProfile
from replijax._core.errors import InputError

Result = TypeVar("Result")

FEW_TERMS = 24  # for more strategies, code that is written out for each takes too long to compile

# A float32 product defaults to bfloat16 on a TPU and to TF32 on a GPU.
matmul = functools.partial(jnp.matmul, precision="highest")

_CPU_OPTIONS: dict[str, object] = {
    # XLA defaults to half the width of AVX-512, which slows the replicator map by a third.
    "xla_cpu_prefer_vector_width": 512,
    # This pass splits an operation among the cores, so that its last bit depends on their number.
    # Drivers keep the cores busy with threads of their own.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
if OLD_XLA:
    # XLA's older code generators, which later releases drop, compile a third faster, and their
    # code is as fast.
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_imitated: list[DeviceProfile] = []
_thread = threading.local()


def current_platform() -> str:
    """The platform on which this thread's next computation runs."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def current_profile() -> DeviceProfile:
    """The profile of this thread's device."""
    if getattr(_thread, "on_host", False):
        return HOST
    if _imitated:
        return _imitated[-1]
    platform = current_platform()
    if platform == "cpu":
        return HOST
    return DeviceProfile(on_cpu=False, memory=_least_memory(platform))


def pure_profile() -> DeviceProfile:
    """The profile for a pure function, which a user may put under any JAX transformation."""
    return dataclasses.replace(current_profile(), in_driver=False)


@functools.cache
def _least_memory(platform: str) -> int:
    reports = (device.memory_stats() or {} for device in jax.local_devices(backend=platform))
    return min(report.get("bytes_limit", ASSUMED_MEMORY) for report in reports)


@contextlib.contextmanager
def imitating(profile: DeviceProfile) -> Iterator[None]:
    """Give all threads this profile, so that an accelerator's kernels can be run on a CPU."""
    _imitated.append(profile)
    try:
        yield
    finally:
        _imitated.pop()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on the CPU and with the CPU's profile, even while `imitating` another."""
    before = getattr(_thread, "on_host", False)
    _thread.on_host = True
    try:
        with jax.default_device(platforms.cpu_or_default()):
            yield
    finally:
        _thread.on_host = before


def compiler_options(platform: str, optimization: int | None = None) -> dict[str, object]:
    """XLA's options for a platform, with LLVM's `optimization` level if given.

    Only the CPU has any, and its options must not be passed to another platform's compiler.
    """
    if platform != "cpu":
        return {}
    level = {} if optimization is None else {"xla_backend_optimization_level": optimization}
    return dict(_known_options((*_CPU_OPTIONS.items(), *level.items())))


@functools.cache
def _known_options(options: tuple[tuple[str, object], ...]) -> tuple[tuple[str, object], ...]:
    """The options that this XLA still has. They are no stable API, and an unknown one raises."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            identity = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), np.float32))
            identity.compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, TypeError, ValueError):
        if len(options) <= 1:
            return ()
        return tuple(option for option in options if _known_options((option,)))
    return options


class Kernel(Generic[Result]):
    """A function that drivers run compiled, with the options of the device in use."""

    def __init__(self, function: Callable[..., Result], optimization: int | None = None) -> None:
        self._function = function
        self._optimization = optimization
        functools.update_wrapper(self, function)

    @staticmethod
    def brief(function: Callable[..., Result]) -> "Kernel[Result]":
        """A kernel that runs for so short a time that it pays to compile it without optimising."""
        return Kernel(function, optimization=0)

    @staticmethod
    def tuned(function: Callable[..., Result]) -> "Kernel[Result]":
        """A kernel that is fully optimised, whatever XLA has been told to do by default."""
        return Kernel(function, optimization=3)

    def for_platform(self, platform: str) -> jax.stages.Wrapped:
        """A new jitted function. Its keyword-only arguments are static."""

        @functools.wraps(self._function)
        def traced(*arguments: object, **static: object) -> Result:
            function = functools.partial(self._function, **static)
            with user_code.full_precision():
                if platform == "cpu":
                    return lapack.call_in_small_batches(function, *arguments)
                return function(*arguments)

        return jax.jit(
            traced,
            static_argnames=inspect.getfullargspec(self._function).kwonlyargs,
            compiler_options=compiler_options(platform, self._optimization) or None,
        )

    def compiled_for(self, *arguments: object, **static: object) -> Callable[..., Result]:
        """The compiled function for arguments like these, on this thread's device.

        It takes all of them but the `static` ones.
        """
        platform = current_platform()
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple(map(_type_of, leaves))
        is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        is_bound = platform == "cpu" and _has_one_way_to_run()
        signature = (platform, is_bound, is_double, structure, types, *sorted(static.items()))
        program = programs.program_for((self, *signature), structure)
        if program.run is None:
            with progress.waiting_for_compiler(), interrupts.holding(program.lock):
                if program.run is None and is_bound:
                    program.run = self._loaded_or_compiled(signature, arguments, static)
                elif program.run is None:
                    jitted = self.for_platform(platform)
                    compile_ahead(jitted, *arguments, **static)
                    program.run = functools.partial(jitted, **static)
        return program.run

    def _loaded_or_compiled(
        self, signature: tuple, arguments: tuple, static: dict[str, object]
    ) -> Callable[..., Result]:
        """The CPU's machine code, from the disk if it is there, and otherwise left there."""
        name = fingerprints.of_kernel(self._function, self._optimization, signature)
        if name and (kept := disk_cache.load(name)):
            return kept
        compiled = compile_ahead(self.for_platform("cpu"), *arguments, **static)
        if name:
            disk_cache.save(name, compiled)
        return compiled

    def on_device(self, *arguments: object, **static: object) -> Any:
        """Run on this thread's device, and leave the result there, for another kernel to read."""
        # Compiling and running are marked apart, so a job cancelled while compiling never runs.
        with interrupts.waiting_for_xla():
            compiled = self.compiled_for(*arguments, **static)
        with interrupts.waiting_for_xla():
            # Ctrl-C can end this wait, but not the one within `np.asarray`.
            return jax.block_until_ready(compiled(*arguments))

    def __call__(self, *arguments: object, **static: object) -> Any:
        """Run on this thread's device. The result holds NumPy arrays in place of JAX's."""
        return jax.tree.map(np.asarray, self.on_device(*arguments, **static))


def _type_of(leaf: object) -> tuple:
    """All that a compiled kernel depends on in one of its arrays or numbers."""
    dtype = getattr(leaf, "dtype", type(leaf))
    return getattr(leaf, "shape", ()), dtype, getattr(leaf, "weak_type", False)


def _has_one_way_to_run() -> bool:
    """Whether one piece of machine code serves every call on the CPU. Otherwise JAX must choose."""
    cpus = jax.local_devices(backend=platforms.cpu_or_default().client)
    is_alone = len(cpus) == 1 and not jax.distributed.is_initialized()
    return is_alone and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


def compile_ahead(
    jitted: jax.stages.Wrapped, *arguments: object, **static: object
) -> jax.stages.Compiled:
    """Compile for a first call, in a way that leaves the main thread free to answer Ctrl-C."""
    if not interrupts.receives_interrupts():
        return jitted.lower(*arguments, **static).compile()
    with interrupts.never_lost():
        lowered = jitted.lower(*arguments, **static)
        # JAX's settings are thread-local, and part of the key under which it caches a program.
        return interrupts.on_another_thread(with_present_settings(lowered.compile))


def traceable(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` under `jit`, for a pure function that a user may or may not be tracing.

    If nothing is traced it runs as a `brief` kernel, which compiles faster. Inside a user's trace
    it is a plain `jit`, since JAX allows options for the compiler only on the outermost one.
    """
    inner = jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)
    outermost = Kernel.brief(function)

    @functools.wraps(function)
    def call(*arguments: object, **static: object) -> Result:
        # Inside another function's `jit` the arguments may be constants, but a new array is traced.
        if checks.is_traced((arguments, jnp.zeros(()))):
            return inner(*arguments, **static)
        return outermost.compiled_for(*arguments, **static)(*arguments)

    return call


def driver_dtype(requested: DTypeLike | None = None, platform: str | None = None) -> np.dtype:
    """The dtype that a driver computes in: float64 wherever the device has it."""
    has_float64 = (platform or current_platform()).lower() not in ("tpu", "metal")
    if requested is None:
        return np.dtype(np.float64 if has_float64 else np.float32)
    name = getattr(requested, "__name__", str(requested))
    name = checks.choice("dtype", "float64" if name == "float" else name, ("float32", "float64"))
    if name == "float64" and not has_float64:
        raise InputError("dtype float64 is not available on this device; use float32")
    return np.dtype(name)


@contextlib.contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Compute in `dtype`. This is thread-local, so each worker thread enters it too."""
    with jax.enable_x64(np.dtype(dtype) == np.float64):
        yield


@contextlib.contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Compute in float64 on the CPU: for small, sequential work that needs every digit."""
    with on_host(), precision(np.float64):
        yield


platforms.include_cpu()  # for `exact_arithmetic`, and before anything here can start JAX


def padded_rows(count: int, width: int, length: int | None = None) -> Iterator[np.ndarray]:
    """The row numbers of each call of a kernel, `width` at a time.

    The last one repeats up to `length` (by default `width`), so one shape serves all calls.
    """
    for first in range(0, count, width):
        yield np.minimum(first + np.arange(length or width), min(first + width, count) - 1)


def unrolled_sum(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, or along a short first axis, written out term by term.

    XLA fuses such additions with the operations around them, which it does not do for a reduction.
    """
    if isinstance(terms, Array) and len(terms) > FEW_TERMS:
        return terms.sum(axis=0)
    return functools.reduce(operator.add, terms)


def largest(values: Array) -> Array:
    """The largest size along a short first axis, written out for the same reason."""
    if len(values) > FEW_TERMS:
        return jnp.abs(values).max(axis=0)
    return functools.reduce(jnp.maximum, jnp.abs(values))


def as_float(values: ArrayLike | Numbers) -> Array:
    """`values` as a JAX array that keeps a float dtype and otherwise takes the default one."""
    array = jnp.asarray(values)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)


def as_frequencies(frequencies: Numbers, strategies: Sequence[str]) -> Array:
    """The argument of a pure function as a JAX array, checked as far as tracing allows."""
    if not checks.is_traced(frequencies):
        frequencies = checks.in_order(frequencies, strategies)
        # Their sum is not checked, so that finite differences may step off the simplex.
        checks.real_array("frequencies", frequencies)
    state = as_float(frequencies)
    checks.one_per_strategy("frequencies", state.shape, strategies)
    return state
