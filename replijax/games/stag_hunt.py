"""The N-person stag hunt.

See Pacheco, Santos, Souza and Skyrms (2009), "Evolutionary dynamics of collective action in
N-person stag hunt dilemmas".
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class StagHunt(Game):
    """A public good that pays only once enough players cooperate.

    The strategies are C and D. In a group of g players, n_C of whom cooperate:

        payoff(D) = F * c * n_C / g if n_C >= threshold, else 0
        payoff(C) = payoff(D) - c

    Args:
        F: The factor by which the pot is multiplied.
        c: What a cooperator pays, whether or not the hunt succeeds.
        threshold: The fewest cooperators who succeed.
        group_size: The players in a well-mixed group. A lattice forms groups of its own size.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.StagHunt(F=3, threshold=2, group_size=4)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 3.0]))]
        [-1.0, 0.0]
        >>> [float(it) for it in game.payoffs(jnp.array([2.0, 2.0]))]
        [0.5, 1.5]
    """

    F: float = parameter(12.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    threshold: int = parameter(10, low=0, doc="the fewest cooperators who succeed")
    group_size: int = parameter(20, low=2, doc="players in a well-mixed group")

    strategies = ("C", "D")

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of C and D in a group with these counts."""
        succeeds = counts[0] >= self.threshold
        share = jnp.where(succeeds, self.F * self.c * counts[0] / counts.sum(), 0)
        return [share - self.c, share]

    def check_group_size(self, size: int) -> None:
        """Refuse groups in which no hunt could succeed."""
        if size < self.threshold:
            raise InputError(f"groups of {size} never reach threshold {self.threshold}; lower it")
