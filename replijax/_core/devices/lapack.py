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
    jaxpr = _rewritten(traced.jaxpr, {})
    outputs = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(part: Any, done: dict[int, Any]) -> Any:
    """A part of a program without large batches. It is the same object if it had none.

    `done` holds the programs seen so far, so that one with several callers stays shared.
    """
    # Importing this registers options with JAX, which `import replijax` must not do.
    from jax.extend.core import ClosedJaxpr, Jaxpr

    if isinstance(part, Jaxpr):
        if id(part) not in done:
            equations = [_rewritten_equation(it, done) for it in part.eqns]
            is_same = _are_same(equations, part.eqns)
            done[id(part)] = part if is_same else part.replace(eqns=equations)
        return done[id(part)]
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr, done)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):  # the branches of a conditional, or the parts of a linear solve
        items = [_rewritten(it, done) for it in part]
        if not _are_same(items, part):
            return part._make(items) if hasattr(part, "_make") else tuple(items)
    return part


def _rewritten_equation(equation: "JaxprEqn", done: dict[int, Any]) -> "JaxprEqn":
    if equation.primitive.name in ROUTINES:
        return _in_a_loop(equation)
    parameters = {name: _rewritten(value, done) for name, value in equation.params.items()}
    if _are_same(parameters.values(), equation.params.values()):
        return equation
    return equation.replace(params=parameters)


def _in_a_loop(equation: "JaxprEqn") -> "JaxprEqn":
    """A call of a LAPACK routine as a loop over parts of its batch, if that is large."""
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

    @jax.jit  # this makes the loop a single equation, which can take the routine's place
    def loop(*arrays: Array) -> Any:
        parts = [it.reshape(-1, width, *it.shape[len(batch_shape) :]) for it in arrays]
        outputs = lax.map(routine, parts)
        return jax.tree.map(lambda it: it.reshape(*batch_shape, *it.shape[2:]), outputs)

    shapes = [jax.ShapeDtypeStruct(it.shape, it.dtype) for it in operands]
    [call] = jax.make_jaxpr(loop)(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _are_same(first: Any, second: Any) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))
