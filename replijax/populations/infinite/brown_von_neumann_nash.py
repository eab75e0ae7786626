"""The Brown-von Neumann-Nash dynamics: switching to what beats the average."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import ForEachRole
from replijax.games.base import Game
from replijax.populations._mutating import selection_strength
from replijax.populations.infinite._revision import (
    GainFlow,
    integrator_tolerance,
    step_duration,
)


@dataclass(frozen=True)
class BrownVonNeumannNash(GainFlow):
    """Players switch to each strategy that earns more than the mean, at a rate equal to its excess.

    With `f_i = beta * E[payoff_i]`, their mean `F`, and `[a] = max(a, 0)`:

        dx_i/dt = [f_i - F] - x_i sum_j [f_j - F]

    See Brown and von Neumann (1950), "Solutions of games by differential equations". Its fixed
    points are exactly the Nash equilibria.

    Args:
        game: The game that it plays, of one population or of several roles.
        beta: The rate of revision. A dict gives one for each role.
        dt: The time that one step covers.
        rtol: The relative tolerance of the integrator.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.games.Matrix([[-1, 4], [0, 2]])
        >>> rx.BrownVonNeumannNash(hawk_dove).velocity([0.5, 0.5]).tolist()
        [0.125, -0.125]
    """

    game: Game
    beta: ForEachRole = selection_strength()
    dt: float = step_duration()
    rtol: float = integrator_tolerance()

    def _gains(self, shares: Array, payoffs: Array) -> Array:
        # As a mean of differences, the excess of a strategy that nearly all play keeps its digits.
        excess = ((payoffs[:, None] - payoffs[None]) * shares[None]).sum(axis=1)
        return jnp.broadcast_to(excess[None], (len(shares), len(shares)))
