"""The N-person stag hunt (Pacheco et al. 2009)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class StagHunt(Game):
    """A public good that pays only once enough players cooperate."""

    F: float = parameter(12.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    threshold: int = parameter(10, low=0, doc="the fewest cooperators who succeed")
    group_size: int = parameter(20, low=2, doc="players in a well-mixed group")

    strategies = ("C", "D")

    def payoffs(self, counts: Array) -> Payoffs:
        """The share of the pot, if there is one, less the cost for a cooperator."""
        share = jnp.where(
            counts[0] >= self.threshold, self.F * self.c * counts[0] / counts.sum(), 0
        )
        return [share - self.c, share]

    def check_group_size(self, size: int) -> None:
        """Refuse groups in which no hunt could succeed."""
        if size < self.threshold:
            raise InputError(f"groups of {size} never reach threshold {self.threshold}; lower it")
