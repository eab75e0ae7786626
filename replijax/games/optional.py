"""Public goods games that players may stay out of (Hauert et al. 2002 and 2007)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class OptionalPublicGoods(Game):
    """Public goods with loners, who take a fixed payoff, as does a sole participant."""

    r: float = parameter(3.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    sigma: float = parameter(1.0, doc="a loner's payoff")
    group_size: int = parameter(5, low=2, doc="players in a well-mixed group, loners included")

    strategies = ("C", "D", "L")

    def payoffs(self, counts: Array) -> Payoffs:
        """The participants share the pot."""
        participants = counts[0] + counts[1]
        share = self.r * self.c * counts[0] / jnp.maximum(participants, 1)
        played = [jnp.where(participants > 1, it, self.sigma) for it in (share - self.c, share)]
        return [*played, self.sigma]


@dataclass(frozen=True)
class PeerPunishment(OptionalPublicGoods):
    """Optional public goods with punishers, who cooperate and pay to fine each defector."""

    fine: float = parameter(1.0, doc="what a defector loses to each punisher")
    c_punish: float = parameter(0.3, doc="what a punisher pays for each defector")

    strategies = ("C", "D", "L", "P")  # type: ignore[assignment]

    def payoffs(self, counts: Array) -> Payoffs:
        """The optional game, then the fines."""
        c, d, loners, p = counts
        cooperator, defector, loner = super().payoffs(jnp.stack([c + p, d, loners]))
        return [cooperator, defector - self.fine * p, loner, cooperator - self.c_punish * d]
