"""Running a function of small arrays as one operation on single numbers for each of their entries.

A user's update rule works on arrays with a handful of entries. For each sum or broadcast of those,
XLA would write a loop and a buffer. As single numbers they stay in registers, and under `vmap` they
become plain arithmetic on long vectors, which the CPU's vector instructions can do.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.devices import rewriting
from replijax._core.devices.small_operations import written_out

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Result = TypeVar("Result")

MOST_ENTRIES = 64  # a larger array stays whole, since its entries would take long to compile

_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class _Value:
    """An array of the program: whole, or as a NumPy array of JAX's scalars, as it is asked for."""

    def __init__(self, whole: Any = None, entries: np.ndarray | None = None) -> None:
        self._whole = whole
        self._entries = entries

    @property
    def whole(self) -> Array:
        if self._whole is None:
            numbers = list(self.entries.flat)
            shape = self.entries.shape
            self._whole = jnp.stack(numbers).reshape(shape) if shape else numbers[0]
        return self._whole

    @property
    def entries(self) -> np.ndarray:
        if self._entries is None:
            whole = self._whole
            self._entries = _filled(np.shape(whole), lambda at: whole[at] if at else whole)
        return self._entries


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)` inside a trace, with its small arrays taken apart."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    program = traced.replace(jaxpr=rewriting.rewritten(traced.jaxpr, written_out))
    operands = [_Value(it) for it in jax.tree.leaves(arguments)]
    results = rewriting.interpreted(program, operands, _Value, _applied)
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(it.whole) for it in results])


def _applied(equation: "JaxprEqn", operands: list[_Value]) -> list[_Value]:
    types: list[Any] = [it.aval for it in (*equation.invars, *equation.outvars)]
    if all(0 < it.size <= MOST_ENTRIES for it in types):
        name = equation.primitive.name
        for names, method in _METHODS:
            if name in names:
                return [_Value(entries=it) for it in method(equation, operands)]
    return [_Value(it) for it in rewriting.applied(equation, [it.whole for it in operands])]


def _filled(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    """A NumPy array of objects, with `entry(index)` at each index."""
    entries = np.empty(shape, object)
    for index in np.ndindex(*shape):
        entries[index] = entry(index)
    return entries


def _shape_of(equation: "JaxprEqn") -> tuple[int, ...]:
    result: Any = equation.outvars[0].aval
    return result.shape


def _elementwise(equation: "JaxprEqn", operands: list[_Value]) -> list[np.ndarray]:
    shape = _shape_of(equation)
    arrays = [np.broadcast_to(it.entries, shape) for it in operands]
    # A broadcast repeats its entries, and each distinct operation is traced only once.
    done: dict[tuple[int, ...], Array] = {}

    def entry(index: tuple[int, ...]) -> Array:
        numbers = [it[index] for it in arrays]
        identity = tuple(map(id, numbers))
        if identity not in done:
            [done[identity]] = rewriting.applied(equation, numbers)
        return done[identity]

    return [_filled(shape, entry)]


def _reduced(equation: "JaxprEqn", operands: list[_Value]) -> list[np.ndarray]:
    axes = equation.params["axes"]
    terms: Any = np.moveaxis(operands[0].entries, axes, range(-len(axes), 0))
    name = equation.primitive.name

    def entry(index: tuple[int, ...]) -> Array:
        numbers = list(terms[(*index, ...)].flat)
        if name in _REDUCTIONS:
            return functools.reduce(_REDUCTIONS[name], numbers)
        return _position_of_best(numbers, name == "argmax", equation.params["index_dtype"])

    return [_filled(_shape_of(equation), entry)]


def _position_of_best(numbers: list[Array], is_highest: bool, dtype: np.dtype) -> Array:
    """As `argmax` or `argmin`: the first best wins, and NaN is better than any number."""
    best = jnp.asarray(numbers[0])
    position = jnp.zeros((), dtype)
    for place, number in enumerate(numbers[1:], start=1):
        is_no_better = best >= number if is_highest else best <= number
        keeps = is_no_better | (best != best)
        best = jnp.where(keeps, best, number)
        position = jnp.where(keeps, position, place)
    return position


def _looked_up(equation: "JaxprEqn", operands: list[_Value]) -> list[np.ndarray]:
    """A slice whose start is traced, as a choice among all the slices that it could be."""
    entries = operands[0].entries
    for axis, length in enumerate(_shape_of(equation)):
        starts = entries.shape[axis] - length + 1
        start = operands[1 + axis].whole
        has_passed = [start >= it for it in range(1, starts)]
        options = [entries.take(range(it, it + length), axis) for it in range(starts)]
        entries = options[0]
        for is_taken, option in zip(has_passed, options[1:], strict=True):
            entries = _selected(is_taken, option, entries)
    return [entries]


def _selected(is_taken: Array, taken: np.ndarray, others: np.ndarray) -> np.ndarray:
    return _filled(taken.shape, lambda at: lax.select(is_taken, taken[at], others[at]))


def _counted(equation: "JaxprEqn", _: list[_Value]) -> list[np.ndarray]:
    axis = equation.params["dimension"]
    shape = _shape_of(equation)
    numbers = list(np.arange(shape[axis], dtype=equation.params["dtype"]))
    return [_filled(shape, lambda at: numbers[at[axis]])]


def _rearranged(equation: "JaxprEqn", operands: list[_Value]) -> list[np.ndarray]:
    """An operation that only moves entries, which NumPy can do as the program is traced."""
    name = equation.primitive.name
    given = equation.params
    arrays = [it.entries for it in operands]
    array: Any = arrays[0]
    shape = _shape_of(equation)
    if name == "unstack":
        parts = np.split(array, array.shape[given["axis"]], given["axis"])
        return [it.reshape(shape) for it in parts]
    if name == "split":
        return np.split(array, list(itertools.accumulate(given["sizes"]))[:-1], given["axis"])
    if name == "broadcast_in_dim":
        new_axes = [it for it in range(len(shape)) if it not in given["broadcast_dimensions"]]
        array = np.broadcast_to(np.expand_dims(array, new_axes), shape)
    elif name == "slice":
        strides = given["strides"] or [1] * array.ndim
        array = array[(*map(slice, given["start_indices"], given["limit_indices"], strides), ...)]
    elif name == "concatenate":
        array = np.concatenate(arrays, given["dimension"])
    elif name == "stack":
        array = np.stack(arrays, given["axis"])
    elif name == "transpose":
        array = array.transpose(given["permutation"])
    elif name == "rev":
        array = np.flip(array, given["dimensions"])
    elif name == "reshape" and given["dimensions"] is not None:
        array = array.transpose(given["dimensions"])
    return [array.reshape(shape)]


_REARRANGING = (
    *("broadcast_in_dim", "concatenate", "reshape", "rev", "slice"),
    *("split", "squeeze", "stack", "transpose", "unstack"),
)
_METHODS = (
    (rewriting.ELEMENTWISE, _elementwise),
    ((*_REDUCTIONS, "argmax", "argmin"), _reduced),
    (("dynamic_slice",), _looked_up),
    (("iota",), _counted),
    (_REARRANGING, _rearranged),
)
