"""What differs between CPU, GPU and TPU: precision, block width and compiler options."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval
from jax.typing import ArrayLike, DTypeLike

from replijax._core import checks, platforms
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError

Result = TypeVar("Result")

# A float32 product defaults to bfloat16 on a TPU and to TF32 on a GPU.
matmul = functools.partial(jnp.matmul, precision="highest")

_CPU_OPTIONS: dict[str, object] = {
    # XLA defaults to half the width of AVX-512, which costs the map a third of its speed.
    "xla_cpu_prefer_vector_width": 512,
    # Drivers fill the cores themselves. Left on, this makes the last bit depend on their number.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_OLD_XLA = jax.__version_info__ < (0, 11)
if _OLD_XLA:
    # The older emitters, which later releases drop, compile a third faster to the same speed.
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
_CPU_CACHE_BYTES = 24 * 1024
WIDEST_BLOCK = 65_536
STRIDE = 8  # the turns of an accelerator's inner loop
ASSUMED_MEMORY = 8 * 2**30  # of a device that does not say


@dataclasses.dataclass(frozen=True)
class Form:
    """The shape that the kernels take on one kind of device. A static argument of each."""

    on_cpu: bool
    in_driver: bool = True  # False in a pure `step`, which a user may transform in any way
    fallbacks: bool = False  # whether to compile the slow ways too, once a quick one has failed

    memory: int = ASSUMED_MEMORY  # the bytes that an accelerator has

    @property
    def room(self) -> int:
        """The bytes that one call may use. Two run at once, and the estimates are rough."""
        return self.memory // 8

    def lanes(self, table_entries: int, dtype: DTypeLike, in_step: bool = False) -> int:
        """How many points a kernel steps side by side, given the size of one point's table.

        Such a group is a *block*, and each point's place in it is a *lane*. A block waits for
        its slowest lane, so a CPU's is wider if all are `in_step`.
        """
        if self.on_cpu:
            # Tables that fit the first cache run twice as fast, but a block fills a vector.
            fitting = _CPU_CACHE_BYTES // (table_entries * np.dtype(dtype).itemsize)
            lanes = min(max(fitting, 32 // np.dtype(dtype).itemsize), 256 if in_step else 32)
        else:
            lanes = min(max(self.room // (32 * table_entries), 1), WIDEST_BLOCK)
        return 1 << (lanes.bit_length() - 1)

    def while_loop(
        self,
        unfinished: Callable[[Result], Array],
        onwards: Callable[[Result], Result],
        state: Result,
        stride: int = STRIDE,
    ) -> Result:
        """`lax.while_loop`, which an accelerator runs `stride` turns at a time.

        A GPU waits for the host at each turn of a loop whose length is not fixed. So the turns go
        in an inner loop of fixed length, and the outcome of any that are too many is dropped.
        """
        if self.on_cpu:
            return lax.while_loop(unfinished, onwards, state)
        inner = functools.partial(self.bounded_loop, unfinished, onwards, most=stride)
        return lax.while_loop(unfinished, inner, state)

    def bounded_loop(
        self,
        unfinished: Callable[[Result], Array],
        onwards: Callable[[Result], Result],
        state: Result,
        most: int,
        unroll: int = 1,
    ) -> Result:
        """`lax.while_loop`, where it ends within `most` turns. An accelerator takes them all."""
        if self.on_cpu:
            return lax.while_loop(unfinished, onwards, state)

        def turn(_: Array, state: Result) -> Result:
            keep = functools.partial(jnp.where, unfinished(state))
            return jax.tree.map(keep, onwards(state), state)

        return lax.fori_loop(0, most, turn, state, unroll=unroll)

    def single_kernel(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Have the CPU compile `function`, loops and all, into one piece of machine code.

        JAX 0.10 otherwise dispatches each operation of each iteration, which costs more than a
        small loop body does; later releases need no hint. No sort or scatter may be inside, so
        neither may a user's code or a `vmap`.
        """
        if not (self.on_cpu and self.in_driver and _OLD_XLA):
            return function
        from jax.experimental.xla_metadata import set_xla_metadata  # later releases may drop it

        def call(*arguments: object) -> Result:
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            # XLA aborts on an argument that is unused, or that it has folded away as a constant.
            jaxpr, *used = partial_eval.dce_jaxpr_consts(
                traced.jaxpr, [True] * len(traced.out_avals)
            )
            given = (traced.consts, jax.tree.leaves(arguments))
            inputs = lax.optimization_barrier([*map(list, map(itertools.compress, given, used))])
            body = jax.jit(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))
            outputs = set_xla_metadata(body(*inputs), xla_cpu_small_call="true", inlineable="false")
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return call


HOST = Form(on_cpu=True)
_imitated: list[Form] = []
_thread = threading.local()


def current_platform() -> str:
    """The platform on which this thread's next computation runs."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def current_form() -> Form:
    """The form for this thread's device."""
    if getattr(_thread, "on_host", False):
        return HOST
    if _imitated:
        return _imitated[-1]
    platform = current_platform()
    return HOST if platform == "cpu" else Form(on_cpu=False, memory=_least_memory(platform))


def pure_form() -> Form:
    """The form for code that a user may transform in any way."""
    return dataclasses.replace(current_form(), in_driver=False)


@functools.cache
def _least_memory(platform: str) -> int:
    reports = (device.memory_stats() or {} for device in jax.local_devices(backend=platform))
    return min(report.get("bytes_limit", ASSUMED_MEMORY) for report in reports)


@contextlib.contextmanager
def imitating(form: Form) -> Iterator[None]:
    """Give all threads this form, so that an accelerator's can be checked without one."""
    _imitated.append(form)
    try:
        yield
    finally:
        _imitated.pop()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on the CPU, in its own form."""
    before, _thread.on_host = getattr(_thread, "on_host", False), True
    try:
        with jax.default_device(platforms.cpu_or_default()):
            yield
    finally:
        _thread.on_host = before


def compiler_options(platform: str, optimization: int | None = None) -> dict[str, object]:
    """The tuning for one back end, with LLVM's level if given. It must never reach another."""
    level = {} if optimization is None else {"xla_backend_optimization_level": optimization}
    return (
        dict(_known_options((*_CPU_OPTIONS.items(), *level.items()))) if platform == "cpu" else {}
    )


@functools.cache
def _known_options(options: tuple[tuple[str, object], ...]) -> tuple[tuple[str, object], ...]:
    """The options that this XLA still has. They are no stable API, and an unknown one raises."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            identity = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), np.float32))
            identity.compile(dict(options))  # type: ignore[arg-type]
    except (RuntimeError, TypeError, ValueError):
        singles = [_known_options((option,)) for option in options] if len(options) > 1 else []
        return tuple(option for known in singles for option in known)
    return options


class Kernel(Generic[Result]):
    """A function that drivers run compiled, with the options of the device in use."""

    def __init__(self, function: Callable[..., Result], optimization: int | None = None) -> None:
        self._function, self._optimization = function, optimization
        self._jitted: dict[str, jax.stages.Wrapped] = {}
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
        """The jitted function. Its keyword-only arguments are static."""
        if platform not in self._jitted:
            static = inspect.getfullargspec(self._function).kwonlyargs
            options = compiler_options(platform, self._optimization) or None
            jitted = jax.jit(self._function, static_argnames=static, compiler_options=options)
            self._jitted.setdefault(platform, jitted)
        return self._jitted[platform]

    def __call__(self, *arguments: object, **static: object) -> Any:
        """Run on this thread's device. The result holds NumPy arrays in place of JAX's."""
        outputs = self.for_platform(current_platform())(*arguments, **static)
        return jax.tree.map(np.asarray, outputs)


def traceable(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` under `jit`, which as a `brief` kernel compiles faster if nothing is traced.

    Options for the compiler are allowed only on the outermost `jit`.
    """
    static = inspect.getfullargspec(function).kwonlyargs
    inner, outermost = jax.jit(function, static_argnames=static), Kernel.brief(function)

    @functools.wraps(function)
    def call(*arguments: object, **static: object) -> Result:
        # Even a new constant is traced inside another function's `jit`.
        is_inner = checks.is_traced((arguments, jnp.zeros(())))
        return (inner if is_inner else outermost.for_platform(current_platform()))(
            *arguments, **static
        )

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
    """The sum of a few arrays, or along a short first axis. Unlike a reduction, it fuses."""
    return functools.reduce(operator.add, terms)


def as_float(values: ArrayLike | Numbers) -> Array:
    """`values` as a JAX array that keeps a float dtype and otherwise takes the default one."""
    array = jnp.asarray(values)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)


def as_frequencies(frequencies: Numbers, strategies: Sequence[str]) -> Array:
    """The argument of a pure function as a JAX array, checked as far as tracing allows."""
    if not checks.is_traced(frequencies):
        frequencies = checks.in_order(frequencies, strategies)
        # The sum is free, so that finite differences may step off the simplex.
        checks.real_array("frequencies", frequencies)
    state = as_float(frequencies)
    checks.one_per_strategy("frequencies", state.shape, strategies)
    return state
