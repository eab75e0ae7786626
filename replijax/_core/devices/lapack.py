"""Keeping batches of matrices so small that they cannot deadlock XLA's threads on a CPU.

A kernel runs on a thread of XLA's pool, which has one thread a core. When it meets a LAPACK routine
with a large batch, jaxlib queues parts of the batch in that same pool, and the thread waits for
them. If every thread of the pool does so at once, none is left to do the parts. Two kernels on two
cores are enough, and so are two independent batches within one kernel.

jaxlib does a small batch on the calling thread. So each large batch in a kernel is rewritten as a
loop over small ones. This is done on the traced program, because a user's game may call
`jnp.linalg.solve` too, and `vmap` then makes a batch of it.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
from jax import Array, lax

from replijax._core.devices import rewriting

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Result = TypeVar("Result")

# The JAX primitives that call LAPACK. The last two axes of the first operand are a matrix.
ROUTINES = frozenset(
    {
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
    }
)
# The limit on the number of matrices in a batch times the cube of their size. jaxlib splits a batch
# from an estimated 200,000 operations, so this is safe for routines of up to 90 n^3 operations.
LARGEST_BATCH = 2048


def call_in_small_batches(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)` inside a trace, with each large batch of matrices in a loop."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = rewriting.rewritten(traced.jaxpr, _in_a_loop)
    outputs = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _in_a_loop(equation: "JaxprEqn") -> "JaxprEqn":
    """A call of a LAPACK routine as a loop over parts of its batch, if that is large."""
    if equation.primitive.name not in ROUTINES:
        return equation
    operands: list[Any] = [it.aval for it in equation.invars]
    batch_shape = operands[0].shape[:-2]
    count = math.prod(batch_shape)
    size = max(max(it.shape[len(batch_shape) :], default=1) for it in operands)
    width = max(LARGEST_BATCH // max(size, 1) ** 3, 1)
    if count <= width:
        return equation
    # With a width that divides the count, no second copy of the routine is needed for a remainder.
    width = max(it for it in range(1, width + 1) if count % it == 0)

    def routine(part: list[Array]) -> Any:
        return equation.primitive.bind(*part, **equation.params)

    def loop(*arrays: Array) -> Any:
        parts = [it.reshape(-1, width, *it.shape[len(batch_shape) :]) for it in arrays]
        outputs = lax.map(routine, parts)
        return jax.tree.map(lambda it: it.reshape(*batch_shape, *it.shape[2:]), outputs)

    return rewriting.as_call(equation, loop)
