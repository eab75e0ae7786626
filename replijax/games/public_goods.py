"""The linear public goods game."""

from dataclasses import dataclass

from jax import Array

from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class PublicGoods(Game):
    """Cooperators pay into a pot, which is multiplied by r and shared by the whole group."""

    r: float = parameter(3.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    group_size: int = parameter(9, low=2, doc="players in a well-mixed group")

    strategies = ("C", "D")

    def payoffs(self, counts: Array) -> Payoffs:
        """The share of the pot, less the cost for a cooperator."""
        cooperators, defectors = counts
        share = self.r * self.c * cooperators / (cooperators + defectors)
        return [share - self.c, share]
