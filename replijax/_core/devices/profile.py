"""The shape that kernels take on a CPU and on an accelerator: their blocks and their loops."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import partial_eval
from jax.typing import DTypeLike

Result = TypeVar("Result")

OLD_XLA = jax.__version_info__ < (0, 11)
_CPU_CACHE_BYTES = 24 * 1024
WIDEST_BLOCK = 65_536
STRIDE = 8  # the turns of an accelerator's inner loop
NANOSECONDS_A_CALL = 10**9  # so that Ctrl-C is answered promptly
ASSUMED_MEMORY = 8 * 2**30  # of a device that does not say


@dataclasses.dataclass(frozen=True)
class DeviceProfile:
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
        body: Callable[[Result], Result],
        state: Result,
        stride: int = STRIDE,
    ) -> Result:
        """`lax.while_loop`, which an accelerator runs `stride` turns at a time.

        A GPU waits for the host at each turn of a loop whose length is not fixed. So the turns go
        in an inner loop of fixed length, and the outcome of any that are too many is dropped.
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
        """`lax.while_loop`, where it ends within `most` turns. An accelerator takes them all."""
        if self.on_cpu:
            return lax.while_loop(unfinished, body, state)

        def turn(_: Array, state: Result) -> Result:
            keep = functools.partial(jnp.where, unfinished(state))
            return jax.tree.map(keep, body(state), state)

        return lax.fori_loop(0, most, turn, state, unroll=unroll)

    def single_kernel(self, function: Callable[..., Result]) -> Callable[..., Result]:
        """Have the CPU compile `function`, loops and all, into one piece of machine code.

        JAX 0.10 otherwise dispatches each operation of each iteration, which costs more than a
        small loop body does; later releases need no hint. No sort or scatter may be inside, so
        neither may a user's code or a `vmap`.
        """
        if not (self.on_cpu and self.in_driver and OLD_XLA):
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


HOST = DeviceProfile(on_cpu=True)
