"""The logit dynamics: noisy best responses."""

from dataclasses import dataclass

import jax
from jax import Array

from replijax._core.aliases import ForEachRole
from replijax.games.base import Game
from replijax.populations._mutating import selection_strength
from replijax.populations.infinite._revision import (
    RevisionFlow,
    integrator_tolerance,
    step_duration,
)


@dataclass(frozen=True)
class Logit(RevisionFlow):
    """Players choose a best response with noise, whatever the others of their own kind do.

    With `f_i = beta * E[payoff_i]`:

        dx_i/dt = exp(f_i) / sum_j exp(f_j) - x_i

    See Fudenberg and Levine (1998), "The Theory of Learning in Games". Its fixed points are the
    logit quantal response equilibria, which near Nash equilibria as `beta` grows.

    Args:
        game: The game that it plays, of one population or of several roles.
        beta: The precision of a choice: 1 over the noise. A dict gives one for each role.
        dt: The time that one step covers.
        rtol: The relative tolerance of the integrator.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.games.Matrix([[-1, 4], [0, 2]])
        >>> rx.Logit(hawk_dove, beta=0).velocity([0.25, 0.75]).tolist()
        [0.25, -0.25]
    """

    game: Game
    beta: ForEachRole = selection_strength()
    dt: float = step_duration()
    rtol: float = integrator_tolerance()

    def _velocity_of_role(self, shares: Array, payoffs: Array) -> Array:
        return jax.nn.softmax(payoffs) - shares
