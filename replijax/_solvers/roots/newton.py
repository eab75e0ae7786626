"""Newton's method, for every analysis that solves equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Map

ROUNDING = 1e-15  # equations that hold this well cannot be improved on


class Root(NamedTuple):
    """Where the search ended, and the equations just before its last move."""

    at: Array
    value: Array
    jacobian: Array
    settled: Array  # whether that move was shorter than the accuracy asked for


def solve_exactly(at: Array, value: Array, jacobian: Array, rounding: Array | float = 0) -> Array:
    """Newton's step, or none if the equations hold to `ROUNDING`, or to their own `rounding`."""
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
    with_jacobian = jax.jacfwd(lambda at: (equations(at),) * 2, has_aux=True)

    def improve(carry: tuple[Root, Array]) -> tuple[Root, Array]:
        at, count = carry[0].at, carry[1]
        jacobian, value = with_jacobian(at)
        moved = move(at, solve(at, value, jacobian))
        return Root(moved, value, jacobian, jnp.abs(moved - at).max() < accuracy), count + 1

    def unfinished(carry: tuple[Root, Array]) -> Array:
        return ~carry[0].settled & (carry[1] < steps) & jnp.isfinite(carry[0].at).all()

    blank = jnp.zeros((len(guess), len(guess)), guess.dtype)
    first = Root(guess, jnp.full_like(guess, jnp.inf), blank, jnp.array(False))
    return lax.while_loop(unfinished, improve, (first, jnp.int32(0)))[0]
