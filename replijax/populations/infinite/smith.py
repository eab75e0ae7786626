"""Smith's dynamics: switching in proportion to the gain."""

from dataclasses import dataclass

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
class Smith(GainFlow):
    """Players switch to each better strategy, at a rate equal to what they would gain.

    With `f_i = beta * E[payoff_i]`, and `[a] = max(a, 0)`:

        dx_i/dt = sum_j x_j [f_i - f_j] - x_i sum_j [f_j - f_i]

    See Smith (1984), "The stability of a dynamic model of traffic assignment". Its fixed points
    are exactly the Nash equilibria.

    Args:
        game: The game that it plays, of one population or of several roles.
        beta: The rate of revision. A dict gives one for each role.
        dt: The time that one step covers.
        rtol: The relative tolerance of the integrator.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.games.Matrix([[-1, 4], [0, 2]])
        >>> rx.Smith(hawk_dove).velocity([0.5, 0.5]).tolist()
        [0.25, -0.25]
    """

    game: Game
    beta: ForEachRole = selection_strength()
    dt: float = step_duration()
    rtol: float = integrator_tolerance()

    def _gains(self, shares: Array, payoffs: Array) -> Array:
        return payoffs[None] - payoffs[:, None]
