"""Newton's method, for every analysis that solves equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Map

ROUNDING = 1e-15  # a residual this small is rounding error, if the terms are of size 1


class Root(NamedTuple):
    """Where the search ended, and the equations' value and Jacobian just before its last step."""

    at: Array
    value: Array
    jacobian: Array
    converged: Array  # whether that step was shorter than the accuracy asked for


def solve_exactly(at: Array, value: Array, jacobian: Array, rounding: Array | float = 0) -> Array:
    """Newton's step, or zero if the equations hold to `ROUNDING`, or to their own `rounding`."""
    # At rounding level, a step along a singular direction would be noise divided by zero.
    holds = jnp.abs(value).max() <= jnp.maximum(ROUNDING, rounding)
    return jnp.where(holds, 0, jnp.linalg.solve(jacobian, -value))


def newton(
    equations: Map,
    guess: Array,
    *,
    steps: int,
    accuracy: float,
    solve: Callable[[Array, Array, Array], Array] = solve_exactly,
    move: Callable[[Array, Array], Array] = jnp.add,
) -> Root:
    """Solve `equations(at) = 0` from `guess`, in at most `steps` steps. Pure JAX.

    `solve(at, value, jacobian)` gives the Newton step, and `move(at, step)` may shorten it or keep
    the point inside a region. Optimistix's Newton has no such hook, and does not hand back the
    Jacobian, from which the callers take tangents and eigenvalues.
    """
    jacobian_and_value = jax.jacfwd(lambda at: (equations(at),) * 2, has_aux=True)

    def improve(carry: tuple[Root, Array]) -> tuple[Root, Array]:
        root, count = carry
        jacobian, value = jacobian_and_value(root.at)
        moved = move(root.at, solve(root.at, value, jacobian))
        converged = jnp.abs(moved - root.at).max() < accuracy
        return Root(moved, value, jacobian, converged), count + 1

    def is_unfinished(carry: tuple[Root, Array]) -> Array:
        root, count = carry
        return ~root.converged & (count < steps) & jnp.isfinite(root.at).all()

    no_jacobian = jnp.zeros((len(guess), len(guess)), guess.dtype)
    first = Root(guess, jnp.full_like(guess, jnp.inf), no_jacobian, jnp.array(False))
    root, _ = lax.while_loop(is_unfinished, improve, (first, jnp.int32(0)))
    return root
