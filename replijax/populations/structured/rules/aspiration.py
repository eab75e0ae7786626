"""Win-stay, lose-shift, with an aspiration that adapts (Macy and Flache 2002, PNAS 99:7229)."""

from dataclasses import dataclass

import jax
from jax import Array

from replijax._core.parameters import parameter
from replijax.populations.structured.rules.base import Memory, Rule, View


@dataclass(frozen=True)
class Aspiration(Rule):
    """A node that earns less than it aspires to tries another strategy, and gets used to its lot.

    It looks at nobody else. With `A` its memory "aspiration":

        P(switch) = 1 / (1 + exp(beta * (payoff - A)))
        A'        = (1 - habit) * A + habit * payoff

    A node that switches takes any of the other strategies, with equal chances.

    Args:
        level: Everybody's aspiration at the start.
        habit: How far the aspiration moves towards the payoff in one update. At 0 it is fixed.

    Example:
        >>> import replijax as rx
        >>> rule = rx.rules.Aspiration(level=0, habit=0.5)
        >>> lattice = rx.Lattice(rx.games.PublicGoods(r=2), side=4, rule=rule)
        >>> rx.simulate(lattice, 1, start="C", observe="aspiration").aspiration.values.tolist()
        [0.0, 4.5]
    """

    level: float = parameter(0.5, doc="the aspiration at the start")
    habit: float = parameter(0.1, low=0, high=1, doc="how fast the aspiration follows the payoff")

    _name = "aspiration"

    def initial_memory(self, key: Array) -> Memory:
        """Everybody starts at the same level."""
        return {"aspiration": self.level}

    def odds(self, view: View) -> Array:
        """The further the payoff falls short, the likelier a switch is."""
        surplus = view.beta * (view.payoff - view.memory["aspiration"])
        others = (1 - view.own) / (len(view.own) - 1)
        return view.own * jax.nn.sigmoid(surplus) + others * jax.nn.sigmoid(-surplus)

    def remember(self, view: View, choice: Array) -> Memory:
        """The aspiration moves towards the payoff that has just been judged by it."""
        aspiration = view.memory["aspiration"]
        return {"aspiration": aspiration + self.habit * (view.payoff - aspiration)}
