"""Q-learning (Watkins and Dayan 1992, Machine Learning 8:279), by each node on its own."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.parameters import parameter
from replijax.populations.structured.rules.base import Memory, Rule, View


@dataclass(frozen=True)
class QLearning(Rule):
    """A node learns from its payoffs what each strategy is worth after each other one.

    Its memory "q" is a table: `q[p, s]` is the value of playing s after p. Its memory "previous"
    is the strategy p that it had before its last update. A node that now plays s first learns,

        q[p, s] += learning_rate * (payoff + discount * max(q[s]) - q[p, s])

    and then takes the best strategy of `q[s]`, with equal chances among ties. But with the chance
    `exploration` it takes any. The table starts at 0, and p as the node's first strategy.

    Args:
        learning_rate: How far a value moves towards what was just found.
        discount: What the next update's payoff is worth, against this one's.
        exploration: The chance to draw a strategy at random.

    Example:
        >>> import replijax as rx
        >>> rule = rx.rules.QLearning(learning_rate=0.5)
        >>> lattice = rx.Lattice(rx.games.PublicGoods(r=2), side=4, rule=rule)
        >>> rx.simulate(lattice, 1, start="C").final_state_q.values[0, 0].tolist()
        [[4.5, 0.0], [0.0, 0.0]]
    """

    learning_rate: float = parameter(0.1, low=0, high=1, doc="how fast the Q-values change")
    discount: float = parameter(0.9, low=0, high=1, doc="the weight of later payoffs")
    exploration: float = parameter(0.02, low=0, high=1, doc="the chance of a random strategy")

    _name = "q_learning"
    _uses_beta = False

    def initial_memory(self, key: Array, own: Array) -> Memory:  # type: ignore[override]
        """Nothing is known yet."""
        return {"q": jnp.zeros((len(own), len(own))), "previous": own.argmax().astype(jnp.int32)}

    def odds(self, view: View) -> Array:
        """The choice is epsilon-greedy, by the table that has learnt from the present payoff."""
        values = self._learnt(view)[view.strategy]
        is_best = values == values.max()
        greedy = is_best / is_best.sum(dtype=values.dtype)
        return (1 - self.exploration) * greedy + self.exploration / len(values)

    def remember(self, view: View, choice: Array) -> Memory:
        """The strategy that it leaves becomes the previous one."""
        return {"q": self._learnt(view), "previous": view.strategy}

    def _learnt(self, view: View) -> Array:
        q = view.memory["q"]
        move = (view.memory["previous"], view.strategy)
        target = view.payoff + self.discount * q[view.strategy].max()
        return q.at[move].add(self.learning_rate * (target - q[move]))
