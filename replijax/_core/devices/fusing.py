"""Having the CPU compile a function, loops and all, into one piece of machine code.

JAX 0.10 otherwise dispatches each operation of each iteration, which costs several times what a
small loop body does. Later releases need no hint.

XLA aborts the process on an operation that such a piece cannot hold, such as a sort, a scatter or a
call of a library. So a function is fused only if all its operations are known to be safe.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import partial_eval

from replijax._core.devices import rewriting

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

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
LONGEST_PRODUCT = 64  # a matrix product that sums no more terms is written out, and so is safe


def fused(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)` inside a trace, as one piece of machine code if that is safe."""
    from jax.experimental.xla_metadata import set_xla_metadata  # later releases may drop it

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # XLA aborts on an argument that is unused, or that it has folded away as a constant. So the
    # unused ones are removed, and the rest are hidden behind a barrier.
    all_outputs = [True] * len(traced.out_avals)
    jaxpr, used_consts, used_leaves = partial_eval.dce_jaxpr_consts(traced.jaxpr, all_outputs)
    consts = list(itertools.compress(traced.consts, used_consts))
    leaves = list(itertools.compress(jax.tree.leaves(arguments), used_leaves))
    jaxpr = rewriting.rewritten(jaxpr, _written_out)
    if all(it.primitive.name in SAFE for it in rewriting.equations(jaxpr)):
        body = jax.jit(lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))
        outputs = body(*lax.optimization_barrier([consts, leaves]))
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    else:
        outputs = jax.core.eval_jaxpr(jaxpr, consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _written_out(equation: "JaxprEqn") -> "JaxprEqn":
    """A small matrix product as multiplications and additions."""
    if equation.primitive.name != "dot_general":
        return equation
    summed, batched = equation.params["dimension_numbers"]
    left_type: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    terms = math.prod(left_type.shape[axis] for axis in summed[0])
    if not 0 < terms <= LONGEST_PRODUCT or not result.size:
        return equation
    batch = math.prod(result.shape[: len(batched[0])])

    def by_term(operand: Array, side: int) -> Array:
        """With the axes (term, batch, all the others)."""
        leading = [*summed[side], *batched[side]]
        ordered = jnp.moveaxis(operand, leading, range(len(leading)))
        return ordered.astype(result.dtype).reshape(terms, batch, -1)

    def product(left: Array, right: Array) -> Array:
        products = by_term(left, 0)[..., None] * by_term(right, 1)[:, :, None]
        return functools.reduce(operator.add, products).reshape(result.shape)

    return rewriting.as_call(equation, product)
