"""Imitation weighted by reputation, which is an image score (Nowak and Sigmund 1998, Nature)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.populations.structured.rules._odds import pairwise_comparison
from replijax.populations.structured.rules.base import Memory, Rule, View


@dataclass(frozen=True)
class Reputation(Rule):
    """Fermi's rule, in which a neighbour of good repute is likelier to be looked at.

    With `R` the memory "reputation", which starts at one half, a node looks at neighbour j in
    proportion to `w_j * exp(prestige * R_j)`. It copies j with the chance `f_j / (f_i + f_j)`. Then

        R' = (1 - fading) * R + fading * (1 if it now plays the strategy `good`, else 0)

    Args:
        prestige: How strongly a reputation attracts. At 0 this is Fermi's rule.
        fading: The weight of a node's latest choice in its reputation.
        good: The number of the strategy that earns a reputation, counted from 0.

    Example:
        >>> import replijax as rx
        >>> rule = rx.rules.Reputation(fading=0.5)
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=4, rule=rule, nu=0)
        >>> rx.simulate(lattice, 2, start="C", observe="reputation").reputation.values.tolist()
        [0.5, 0.75, 0.875]
    """

    prestige: float = parameter(2.0, doc="how strongly a reputation attracts imitators")
    fading: float = parameter(0.1, low=0, high=1, doc="weight of the last choice in a reputation")
    good: int = parameter(0, low=0, doc="the number of the strategy that earns a reputation")

    _name = "reputation"

    def initial_memory(self, key: Array, own: Array) -> Memory:  # type: ignore[override]
        """Nobody is known yet."""
        if self.good >= len(own):
            raise InputError(f"good is {self.good}, but the strategies are 0 to {len(own) - 1}")
        return {"reputation": 0.5}

    def odds(self, view: View) -> Array:
        """The reputations change the weights by which a neighbour is drawn."""
        standing = self.prestige * view.memories["reputation"]
        weighted = view._replace(weights=view.weights * jnp.exp(standing - standing.max()))
        leads = view.beta * (view.payoffs - view.payoff)
        return pairwise_comparison(weighted, jax.nn.sigmoid(leads), jax.nn.sigmoid(-leads))

    def remember(self, view: View, choice: Array) -> Memory:
        """The reputation moves towards 1 after a good choice, and else towards 0."""
        reputation = view.memory["reputation"]
        return {"reputation": reputation + self.fading * ((choice == self.good) - reputation)}
