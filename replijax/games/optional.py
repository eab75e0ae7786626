"""Public goods games that players may stay out of.

See Hauert, De Monte, Hofbauer and Sigmund (2002), "Volunteering as Red Queen mechanism for
cooperation in public goods games", and Hauert, Traulsen, Brandt, Nowak and Sigmund (2007), "Via
freedom to coercion: the emergence of costly punishment".
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class OptionalPublicGoods(Game):
    """Public goods with loners, who take a fixed payoff, as does a sole participant.

    The strategies are C, D and L. With n_C cooperators and n_D defectors in a group:

        payoff(D) = r * c * n_C / (n_C + n_D)
        payoff(C) = payoff(D) - c
        payoff(L) = sigma

    If n_C + n_D is 1, there is no game and everybody earns sigma.

    Args:
        r: The factor by which the pot is multiplied.
        c: What a cooperator pays into the pot.
        sigma: The payoff of a loner, and of a participant who finds no other.
        group_size: The players in a well-mixed group, loners included.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.OptionalPublicGoods(r=3, sigma=1)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 1.0, 3.0]))]
        [0.5, 1.5, 1.0]
    """

    r: float = parameter(3.0, doc="enhancement factor of the public pot")
    c: float = parameter(1.0, doc="cost of cooperating")
    sigma: float = parameter(1.0, doc="a loner's payoff")
    group_size: int = parameter(5, low=2, doc="players in a well-mixed group, loners included")

    strategies = ("C", "D", "L")

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of C, D and L in a group with these counts."""
        participants = counts[0] + counts[1]
        share = self.r * self.c * counts[0] / jnp.maximum(participants, 1)
        played = [jnp.where(participants > 1, it, self.sigma) for it in (share - self.c, share)]
        return [*played, self.sigma]


@dataclass(frozen=True)
class PeerPunishment(OptionalPublicGoods):
    """Optional public goods with punishers, who cooperate and pay to fine each defector.

    The strategies are C, D, L and P. With n_C, n_D and n_P of C, D and P in a group:

        share     = r * c * (n_C + n_P) / (n_C + n_D + n_P)
        payoff(C) = share - c
        payoff(D) = share - fine * n_P
        payoff(L) = sigma
        payoff(P) = share - c - c_punish * n_D

    If n_C + n_D + n_P is 1, there is no game and everybody earns sigma.

    Args:
        r: The factor by which the pot is multiplied.
        c: What a cooperator pays into the pot.
        sigma: The payoff of a loner, and of a participant who finds no other.
        group_size: The players in a well-mixed group, loners included.
        fine: What a defector loses to each punisher.
        c_punish: What a punisher pays for each defector.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.PeerPunishment(fine=1, c_punish=0.25)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 2.0, 0.0, 1.0]))]
        [0.5, 0.5, 1.0, 0.0]
    """

    fine: float = parameter(1.0, doc="what a defector loses to each punisher")
    c_punish: float = parameter(0.3, doc="what a punisher pays for each defector")

    strategies = ("C", "D", "L", "P")  # type: ignore[assignment]

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of C, D, L and P in a group with these counts."""
        c, d, loners, p = counts
        cooperator, defector, loner = super().payoffs(jnp.stack([c + p, d, loners]))
        return [cooperator, defector - self.fine * p, loner, cooperator - self.c_punish * d]
