"""The noisy best response to one's neighbours (Blume 1993, Games Econ. Behav. 5:387)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax.populations.structured.rules.base import Rule, View


@dataclass(frozen=True)
class MyopicLogit(Rule):
    """A node weighs what each strategy would earn it, if all the others kept theirs.

        P(s) = exp(beta * payoff with s) / sum over t of exp(beta * payoff with t)

    It may take a strategy that nobody plays. For a large `beta` it is the myopic best response.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.PublicGoods(r=2)
        >>> lattice = rx.Lattice(game, side=4, rule=rx.rules.MyopicLogit(), beta=100, nu=0)
        >>> rx.simulate(lattice, 1, start="C").frequency.values[-1].tolist()
        [0.0, 1.0]
    """

    _name = "logit"

    def odds(self, view: View) -> Array:
        """They are relative to those of the best response, lest they overflow."""
        return jnp.exp(view.beta * (view.alternatives - view.alternatives.max()))
