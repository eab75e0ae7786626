"""The linear public goods game."""

from dataclasses import dataclass

from jax import Array

from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class PublicGoods(Game):
    """Cooperators pay into a pot, which is multiplied by r and shared by the whole group.

    The strategies are C and D. In a group of g players, n_C of whom cooperate:

        payoff(D) = r * c * n_C / g
        payoff(C) = payoff(D) - c

    Args:
        r: The factor by which the pot is multiplied.
        c: What a cooperator pays into the pot.
        group_size: The players in a well-mixed group. A lattice forms groups of its own size.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.PublicGoods(r=3, group_size=2)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 1.0]))]
        [0.5, 1.5]
    """

    r: float = parameter(3.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    group_size: int = parameter(9, low=2, doc="players in a well-mixed group")

    strategies = ("C", "D")

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of C and D in a group with these counts."""
        cooperators, defectors = counts
        share = self.r * self.c * cooperators / (cooperators + defectors)
        return [share - self.c, share]
