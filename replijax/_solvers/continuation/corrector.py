"""The corrector of pseudo-arclength continuation: from a guess to a point of the curve."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import Kernel
from replijax._solvers.roots.newton import newton, solve_exactly

NEWTON_STEPS = 8  # if a guess needs more, the step that led to it is halved
ACCURACY = 1e-10  # Newton's method has converged when its step is shorter than this
UNRESOLVED = 1e-14  # beside unknowns of size 1, a corrected one this small is only rounding error


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A point of a curve."""

    at: np.ndarray  # the unknowns, of which the parameters are the last
    tangent: np.ndarray  # of length 1
    linearised: np.ndarray  # the Jacobian of a fixed point's equations, or a cycle's multipliers
    found: bool  # whether Newton's method converged
    unit: float = 1  # by which the equations behind a Jacobian were divided

    def reversed(self) -> "Point":
        """The same point, to be left in the opposite direction."""
        return dataclasses.replace(self, tangent=-self.tangent)


# Takes a guess and a direction, as `correct` does.
Corrector = Callable[[np.ndarray, np.ndarray], Point]


def correct(
    equations: Callable[[Array], Array],
    guess: Array,
    direction: Array,
    unit: Array,
    rounding: Array | float = 0,
) -> Array:
    """Newton's method in the plane through `guess` at right angles to `direction`. Pure JAX.

    With a direction of zeros it only linearises at `guess`. The point comes packed into one array,
    since each output of a compiled call costs as much as a Newton step.
    """
    root = newton(
        lambda at: jnp.append(equations(at), direction @ (at - guess)),
        guess,
        steps=NEWTON_STEPS,
        accuracy=ACCURACY,
        solve=functools.partial(solve_exactly, rounding=rounding),
        move=lambda at, step: jnp.where(direction.any(), at + step, at),
    )
    tangent = jnp.linalg.solve(root.jacobian, jnp.zeros_like(guess).at[-1].set(1))
    # At a branch point the matrix is singular, and the old direction is the best there is.
    tangent = jnp.where(jnp.isfinite(tangent).all(), tangent / jnp.linalg.norm(tangent), direction)
    found = root.converged & jnp.isfinite(root.jacobian).all()
    found_and_unit = jnp.full_like(guess, unit).at[0].set(found)
    return jnp.vstack([root.at, tangent, found_and_unit, root.jacobian[:-1]])


def unpacked(data: Array) -> tuple[Array, Array, Array]:
    """A kernel's guess, its direction, and its constants padded with zeros."""
    return data[0], data[1], data[2:].ravel()


def corrector_of(
    kernel: Kernel, model: object, constants: np.ndarray, **static: object
) -> Corrector:
    """The host's side of a kernel that returns what `correct` does.

    The kernel takes the `model` and one array, which it takes apart with `unpacked`.
    """
    return functools.partial(corrector_on(kernel, constants, **static), jax.device_put(model))


def corrector_on(
    kernel: Kernel, constants: np.ndarray, **static: object
) -> Callable[[object, np.ndarray, np.ndarray], Point]:
    """The same, for a caller that gives the model at each call."""
    compiled = None  # looking it up for each of so many short calls would slow them

    def run(model: object, guess: np.ndarray, direction: np.ndarray) -> Point:
        nonlocal compiled
        data = np.zeros((2 + math.ceil(len(constants) / len(guess)), len(guess)))
        data[0] = guess
        data[1] = direction
        data[2:].flat[: len(constants)] = constants
        compiled = compiled or kernel.compiled_for(model, data, **static)
        rows = np.asarray(compiled(model, data))
        return Point(rows[0], rows[1], rows[3:], found=bool(rows[2, 0]), unit=rows[2, 1])

    return run
