"""Having the CPU compile a function, loops and all, into one piece of machine code.

JAX 0.10 otherwise dispatches each operation of each iteration, which costs several times what a
small loop body does. Later releases need no hint.

XLA aborts the process on an operation that such a piece cannot hold, such as a sort, a scatter or a
call of a library. So a function is fused only if all its operations are known to be safe.
"""

import itertools
from collections.abc import Callable, Collection
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import partial_eval

from replijax._core.devices import rewriting
from replijax._core.devices.small_operations import written_out

Result = TypeVar("Result")

_SAFE = """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate
    cond convert_element_type copy cos custom_jvp_call div dynamic_slice dynamic_update_slice eq
    exp expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min
    mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape
    round scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split
    sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
"""
SAFE = frozenset(_SAFE.split())


def fused(
    function: Callable[..., Result], *arguments: object, also_safe: Collection[str] = ()
) -> Result:
    """`function(*arguments)` inside a trace, as one piece of machine code if that is safe.

    `also_safe` names operations that are known to be so as this one function uses them.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # later releases may drop it

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # XLA aborts on an argument that is unused, or that it has folded away as a constant. So the
    # unused ones are removed, and the rest are hidden behind a barrier.
    all_outputs = [True] * len(traced.out_avals)
    jaxpr, used_consts, used_leaves = partial_eval.dce_jaxpr_consts(traced.jaxpr, all_outputs)
    consts = list(itertools.compress(traced.consts, used_consts))
    leaves = list(itertools.compress(jax.tree.leaves(arguments), used_leaves))
    jaxpr = rewriting.rewritten(jaxpr, written_out)
    if {it.primitive.name for it in rewriting.equations(jaxpr)} <= SAFE.union(also_safe):

        @jax.jit
        def body(consts: list[Array], leaves: list[Array]) -> tuple[list[Array], list[Array]]:
            # XLA may simplify away the last use of an argument, so a bit of each is returned too.
            samples = [
                lax.slice(it, [0] * it.ndim, [min(n, 1) for n in it.shape])
                for it in (*consts, *leaves)
            ]
            return jax.core.eval_jaxpr(jaxpr, consts, *leaves), samples

        results = body(*lax.optimization_barrier([consts, leaves]))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        outputs, _ = lax.optimization_barrier(results)
    else:
        outputs = jax.core.eval_jaxpr(jaxpr, consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def apart(always: Array, compute: Callable[[], Result]) -> Result:
    """`compute()`, stored before its readers run. `always` is true, but XLA must not know that.

    On the CPU, XLA would fuse a computation into each of its readers, and so repeat it. It cannot
    fuse across a conditional.
    """
    compute = jax.jit(compute)
    blank = jax.eval_shape(compute)
    return lax.cond(
        always, compute, lambda: jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), blank)
    )
