"""Replacing some operations throughout a traced program, inner loops and calls included.

This is done on the traced program, so that it reaches a user's code too.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

if TYPE_CHECKING:  # importing it registers options with JAX, which `import replijax` must not do
    from jax.extend.core import Jaxpr, JaxprEqn

Value = TypeVar("Value")
Replace = Callable[["JaxprEqn"], "JaxprEqn"]

# The operations whose result has at each index what their operands have there, combined.
_ELEMENTWISE = """
    abs add add_any and atan atan2 ceil clamp convert_element_type copy cos div eq erf exp exp2
    expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow
    rem round rsqrt select_n sign sin sqrt square stop_gradient sub tanh xor
"""
ELEMENTWISE = frozenset(_ELEMENTWISE.split())
# The operations that only call another program, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def rewritten(program: "Jaxpr", replace: Replace) -> "Jaxpr":
    """The program with each operation passed through `replace`, which may give it back."""
    return _rewritten(program, replace, {})


def as_call(equation: "JaxprEqn", function: Callable[..., Any]) -> "JaxprEqn":
    """An operation that has the operands and results of `equation`, but computes `function`."""
    operands: list[Any] = [it.aval for it in equation.invars]
    shapes = [jax.ShapeDtypeStruct(it.shape, it.dtype) for it in operands]
    [call] = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def interpreted(
    program: Any,
    operands: Sequence[Value],
    constant: Callable[[Any], Value],
    apply: Callable[["JaxprEqn", list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a closed program on values of another kind than arrays.

    `constant` makes such a value of an array, and `apply` gives the results of one operation.
    """
    from jax.extend.core import Literal

    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, operands, strict=True))
    values.update(zip(jaxpr.constvars, map(constant, program.consts), strict=True))

    def read(name: Any) -> Value:
        if isinstance(name, Literal):
            literal: Any = name
            return constant(np.asarray(literal.val, literal.aval.dtype))
        return values[name]

    for equation in jaxpr.eqns:
        inputs = [read(it) for it in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params[_CALLS[equation.primitive.name]]
            results: Sequence[Value] = interpreted(inner, inputs, constant, apply)
        else:
            results = apply(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(it) for it in jaxpr.outvars]


def applied(equation: "JaxprEqn", operands: Sequence[Any]) -> list[Any]:
    """The results of an operation on these arrays."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def equations(program: "Jaxpr") -> Iterator["JaxprEqn"]:
    """Every operation of a program."""
    from jax.extend.core import jaxprs_in_params

    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _rewritten(part: Any, replace: Replace, done: dict[int, Any]) -> Any:
    """It is the same object if nothing was replaced.

    `done` holds the programs seen so far, so that one with several callers stays shared.
    """
    from jax.extend.core import ClosedJaxpr, Jaxpr

    if isinstance(part, Jaxpr):
        if id(part) not in done:
            new = [_rewritten_equation(it, replace, done) for it in part.eqns]
            done[id(part)] = part if _are_same(new, part.eqns) else part.replace(eqns=new)
        return done[id(part)]
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr, replace, done)
        return part if inner is part.jaxpr else part.replace(jaxpr=inner)
    if isinstance(part, tuple):  # the branches of a conditional, or the parts of a linear solve
        items = [_rewritten(it, replace, done) for it in part]
        if not _are_same(items, part):
            return part._make(items) if hasattr(part, "_make") else tuple(items)
    return part


def _rewritten_equation(equation: "JaxprEqn", replace: Replace, done: dict[int, Any]) -> "JaxprEqn":
    parameters = {name: _rewritten(it, replace, done) for name, it in equation.params.items()}
    if not _are_same(parameters.values(), equation.params.values()):
        equation = equation.replace(params=parameters)
    return replace(equation)


def _are_same(first: Any, second: Any) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))
