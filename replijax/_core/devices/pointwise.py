"""A few entries of what a function gives, without computing all the others where that is possible.

A subclass's `payoffs` works on the whole lattice, but one update needs only a few of its entries.
Most such functions combine each site's numbers with that site's alone. Then the same operations on
the wanted sites give the answer. Any other operation is done in full, which is slow but as right.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.devices import rewriting

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn


class Entries(NamedTuple):
    """An array, and its wanted entries if those are known without it."""

    whole: Any
    wanted: Any = None


def wanted_entries(
    function: Callable[..., Array], arguments: Sequence[Entries], places: Array
) -> Array:
    """`function(*arrays).ravel()[places]` inside a trace.

    Everything is traced in full as well. The compiler drops whatever the result does not need.
    """
    program = jax.make_jaxpr(function)(*(it.whole for it in arguments))

    def wanted_of(value: Entries) -> Array:
        if value.wanted is not None:
            return value.wanted
        if not jnp.ndim(value.whole):
            return jnp.broadcast_to(value.whole, places.shape)
        return jnp.ravel(value.whole).at[places].get(mode="promise_in_bounds")

    def apply(equation: "JaxprEqn", operands: list[Entries]) -> list[Entries]:
        results = rewriting.applied(equation, [it.whole for it in operands])
        name = equation.primitive.name
        sizes = {math.prod(it.whole.shape) for it in operands if jnp.ndim(it.whole)}
        size = math.prod(program.out_avals[0].shape)
        if not results or results[0].size != size or not sizes <= {size}:
            return [Entries(it) for it in results]
        if name in rewriting.ELEMENTWISE:
            [wanted] = rewriting.applied(equation, [wanted_of(it) for it in operands])
            return [Entries(results[0], wanted)]
        keeps_order = name in ("reshape", "broadcast_in_dim") and not equation.params.get(
            "dimensions"
        )
        return [Entries(it, wanted_of(operands[0]) if keeps_order else None) for it in results]

    [result] = rewriting.interpreted(program, arguments, Entries, apply)
    return wanted_of(result)
