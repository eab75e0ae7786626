"""How kernels differ between a CPU and an accelerator: their widths and their loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import powers_of_two
from replijax._core.devices import fusing, machine

Result = TypeVar("Result")

OLD_XLA = jax.__version_info__ < (0, 11)
STRIDE = 8  # the iterations of an accelerator's inner loop; see `while_loop`
NANOSECONDS_A_CALL = 10**9  # a call of a kernel cannot be stopped, so Ctrl-C may wait this long

CPU_CACHE_BYTES = 24 * 1024  # what a block's tables may take of the level 1 data cache
WIDEST_CPU_BLOCK = 32
WIDEST_CPU_BLOCK_IN_STEP = 256

ASSUMED_MEMORY = 8 * 2**30  # the bytes of an accelerator that does not report them
BYTES_A_TABLE_ENTRY = 32  # the memory that an accelerator's kernel is allowed for each
WIDEST_ACCELERATOR_BLOCK = 65_536


@dataclasses.dataclass(frozen=True)
class DeviceProfile:
    """What a kernel needs to know of the device that it is traced for. A static argument."""

    on_cpu: bool
    in_driver: bool = True  # False in a pure `step`, which a user may transform in any way
    # Whether a kernel includes the slow, safe methods for the cases in which its fast one fails.
    # They take long to compile, so a driver asks for them only after such a failure.
    fallbacks: bool = False
    memory: int = ASSUMED_MEMORY  # the bytes that an accelerator has

    @property
    def room(self) -> int:
        """The bytes that one call may use: an eighth, as two run at once on rough estimates."""
        return self.memory // 8

    def lanes(self, table_entries: int, dtype: DTypeLike, in_step: bool = False) -> int:
        """How many points a kernel steps side by side, given the size of one point's table.

        Such a group is a *block*, and each point's place in it is a *lane*, as in a SIMD register.
        A block waits for its slowest lane, so a CPU's is narrow, unless the points are `in_step`:
        all take the same number of steps.
        """
        if self.on_cpu:
            # A block whose tables fit the level 1 cache runs twice as fast. However large they
            # are, it has enough lanes to fill a register.
            itemsize = np.dtype(dtype).itemsize
            fitting = CPU_CACHE_BYTES // (table_entries * itemsize)
            narrowest = machine.vector_bytes() // itemsize
            widest = WIDEST_CPU_BLOCK_IN_STEP if in_step else WIDEST_CPU_BLOCK
        else:
            fitting = self.room // (BYTES_A_TABLE_ENTRY * table_entries)
            narrowest = 1
            widest = WIDEST_ACCELERATOR_BLOCK
        return powers_of_two.round_down(min(max(fitting, narrowest), widest))

    def while_loop(
        self,
        unfinished: Callable[[Result], Array],
        body: Callable[[Result], Result],
        state: Result,
        stride: int = STRIDE,
    ) -> Result:
        """`lax.while_loop`, which an accelerator runs `stride` iterations at a time.

        A GPU waits for the host at each iteration of a loop whose length is not fixed. So the
        iterations go in an inner loop of fixed length, which discards those that are too many.
        """
        if self.on_cpu:
            return lax.while_loop(unfinished, body, state)
        inner = functools.partial(self.bounded_loop, unfinished, body, most=stride)
        return lax.while_loop(unfinished, inner, state)

    def bounded_loop(
        self,
        unfinished: Callable[[Result], Array],
        body: Callable[[Result], Result],
        state: Result,
        most: int,
        unroll: int = 1,
    ) -> Result:
        """`lax.while_loop`, for a loop that is known to end within `most` iterations.

        An accelerator runs all of them, and stops updating the state once it is finished.
        """
        if self.on_cpu:
            return lax.while_loop(unfinished, body, state)

        def masked_body(_: Array, state: Result) -> Result:
            new_if_unfinished = functools.partial(jnp.where, unfinished(state))
            return jax.tree.map(new_if_unfinished, body(state), state)

        return lax.fori_loop(0, most, masked_body, state, unroll=unroll)

    def single_kernel(
        self, function: Callable[..., Result], also_safe: tuple[str, ...] = ()
    ) -> Callable[..., Result]:
        """`function` as one piece of machine code, where `fusing` is needed and possible."""
        if not (self.on_cpu and self.in_driver and OLD_XLA):
            return function
        return functools.partial(fusing.fused, function, also_safe=also_safe)


HOST = DeviceProfile(on_cpu=True)
