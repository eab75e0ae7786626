"""Replacing some operations throughout a traced program, inner loops and calls included.

This is done on the traced program, so that it reaches a user's code too.
"""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax

if TYPE_CHECKING:  # importing it registers options with JAX, which `import replijax` must not do
    from jax.extend.core import Jaxpr, JaxprEqn

Replace = Callable[["JaxprEqn"], "JaxprEqn"]


def rewritten(program: "Jaxpr", replace: Replace) -> "Jaxpr":
    """The program with each operation passed through `replace`, which may give it back."""
    return _rewritten(program, replace, {})


def as_call(equation: "JaxprEqn", function: Callable[..., Any]) -> "JaxprEqn":
    """An operation that has the operands and results of `equation`, but computes `function`."""
    operands: list[Any] = [it.aval for it in equation.invars]
    shapes = [jax.ShapeDtypeStruct(it.shape, it.dtype) for it in operands]
    [call] = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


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
