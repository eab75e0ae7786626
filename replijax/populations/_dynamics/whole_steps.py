"""Integrating a flow over whole steps of the time `dt`, on plain frequencies, with Diffrax.

The method is that of Tsitouras (2011). Unlike the steppers of the long run, Diffrax can be
differentiated in reverse mode, which a flow's public `step` needs.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.backend import unrolled_sum

MAX_SOLVER_STEPS = 4096  # within one `dt`

Derivatives = Literal["reverse", "both", "forward"]


def integrator(
    velocity: Map, duration: Array, rtol: Array, projected: Map, derivatives: Derivatives
) -> Callable[[Array, Array], Array]:
    """`integrate(states, speeds)`: the states (strategy, lane) after `duration` times each speed.

    They are `projected` into their space, and are NaN if the solver gives up.
    """
    import diffrax  # slow to import, and only a flow needs it

    adjoints = {
        "reverse": diffrax.RecursiveCheckpointAdjoint,
        "both": diffrax.DirectAdjoint,
        "forward": diffrax.ForwardMode,
    }
    controller = diffrax.PIDController(rtol, absolute_tolerance(duration.dtype), norm=_worst_lane)
    solve = functools.partial(
        diffrax.diffeqsolve,
        diffrax.ODETerm(lambda time, state, speeds: (duration * speeds)[None] * velocity(state)),
        diffrax.Tsit5(),
        # The start, the end and the first step. As plain floats they need no host callback.
        *(0.0, 1.0, 1.0),
        stepsize_controller=controller,
        adjoint=adjoints[derivatives](),
        max_steps=MAX_SOLVER_STEPS,
        throw=False,
    )

    def integrate(states: Array, speeds: Array) -> Array:
        solution = solve(states, speeds)
        end = projected(solution.ys[0]).astype(duration.dtype)
        return jnp.where(diffrax.is_okay(solution.result), end, jnp.nan)

    return integrate


def absolute_tolerance(dtype: DTypeLike) -> float:
    """Next to none. The error is relative, because a rare strategy may later decide the outcome."""
    return math.sqrt(jnp.finfo(dtype).tiny)


def _worst_lane(errors: Array) -> Array:
    """The largest root mean square of any lane. Step sizes carry no derivative."""
    return jnp.sqrt(unrolled_sum(lax.stop_gradient(errors) ** 2).max() / len(errors))
