"""Small matrix products, running sums and scatters, written out as plain arithmetic.

XLA calls a library for these, or runs a loop of its own, and so cannot fuse them with the code
around them.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices import rewriting

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

MOST_TERMS = 64  # of a sum that is written out
LARGEST_TARGET = 1024  # the entries of an array, all of which a written-out scatter visits

# How each kind of scatter combines an old entry with a new value.
_SCATTERS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def written_out(equation: "JaxprEqn") -> "JaxprEqn":
    """The operation as plain arithmetic, if it is one of these and small; otherwise itself."""
    name = equation.primitive.name
    if name == "dot_general":
        return _product(equation)
    if name == "cumsum":
        return _running_sum(equation)
    return _scatter(equation) if name in _SCATTERS else equation


def _running_sum(equation: "JaxprEqn") -> "JaxprEqn":
    axis = equation.params["axis"]
    operand: Any = equation.invars[0].aval
    if equation.params["reverse"] or not 0 < operand.shape[axis] <= MOST_TERMS:
        return equation

    def sums(terms: Array) -> Array:
        return jnp.stack(list(itertools.accumulate(jnp.unstack(terms, axis=axis))), axis=axis)

    return rewriting.as_call(equation, sums)


def _scatter(equation: "JaxprEqn") -> "JaxprEqn":
    """`array.at[i, j].set(values)` and its like, where each index is one number."""
    target: Any = equation.invars[0].aval
    index: Any = equation.invars[1].aval
    values: Any = equation.invars[2].aval
    dims = equation.params["dimension_numbers"]
    indexed = dims.scatter_dims_to_operand_dims
    other_lengths = tuple(it for axis, it in enumerate(target.shape) if axis not in indexed)
    is_plain = index.ndim == 1 and sorted(indexed) == list(dims.inserted_window_dims)
    if not is_plain or values.shape != other_lengths or target.size > LARGEST_TARGET:
        return equation
    combine = _SCATTERS[equation.primitive.name]
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP

    def scatter(array: Array, index: Array, values: Array) -> Array:
        is_hit = jnp.full(array.shape, True)
        for axis, position in zip(indexed, index, strict=True):
            position = jnp.clip(position, 0, array.shape[axis] - 1) if clips else position
            is_hit &= lax.broadcasted_iota(index.dtype, array.shape, axis) == position
        return jnp.where(is_hit, combine(array, jnp.expand_dims(values, indexed)), array)

    return rewriting.as_call(equation, scatter)


def _product(equation: "JaxprEqn") -> "JaxprEqn":
    summed, batched = equation.params["dimension_numbers"]
    left_type: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    terms = math.prod(left_type.shape[axis] for axis in summed[0])
    if not 0 < terms <= MOST_TERMS or not result.size:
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
