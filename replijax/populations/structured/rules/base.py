"""The update rules, which define whom a node copies. The tuned kernels are tested against these.

A rule is a function from what one node sees to the odds of each strategy being its next.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array


class View(NamedTuple):
    """What a node sees as it updates, which is all that an update rule is given.

    The neighbours' arrays may be padded with repeats of one neighbour, at a weight of 0.

    Attributes:
        strategy: The number of the node's own strategy.
        payoff: Its payoff.
        strategies: The strategy number of each neighbour.
        payoffs: The payoff of each neighbour.
        weights: The weight of the edge to each neighbour; 1 on an unweighted graph.
        beta: The strength of selection.
        own: One number a strategy: 1 for the node's own, and 0 for the others.
        spans: For each neighbour, the widest gap expected between its payoff and the node's.
        rounding: The gap between two payoffs near 0 that rounding alone can make.

    Example:
        >>> import replijax as rx
        >>> def voter(view: rx.View):
        ...     return view.tally(view.weights)
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=4, rule=voter, nu=0)
        >>> rx.simulate(lattice, 1, start="D").frequency.values[-1].tolist()
        [0.0, 1.0]
    """

    strategy: Array
    payoff: Array
    strategies: Array
    payoffs: Array
    weights: Array
    beta: Array
    own: Array
    spans: Array
    rounding: Array

    def tally(self, amounts: Array) -> Array:
        """Add up one amount a neighbour by the neighbours' strategies.

        Args:
            amounts: One number a neighbour.

        Returns:
            One number a strategy.
        """
        plays = self.strategies[None] == jnp.arange(len(self.own))[:, None]
        return jnp.where(plays & (self.weights > 0)[None], amounts[None], 0).sum(axis=1)


Rule: TypeAlias = Callable[[View], Array]


def proportional(view: View) -> Array:
    """Itself or a neighbour, in proportion to weight times fitness."""
    top = jnp.maximum(view.payoffs.max(), view.payoff)
    return view.own * jnp.exp(view.beta * (view.payoff - top)) + _by_fitness(view, top)


def death_birth(view: View) -> Array:
    """A neighbour, in proportion to weight times fitness."""
    return _by_fitness(view, view.payoffs.max())


def fermi(view: View) -> Array:
    """One neighbour, with a chance that is a sigmoid of its lead."""
    leads = view.beta * (view.payoffs - view.payoff)
    return _compared(view, jax.nn.sigmoid(leads), jax.nn.sigmoid(-leads))


def linear(view: View) -> Array:
    """One neighbour, with a chance in proportion to its lead."""
    leads = jnp.where(
        is_ahead(view.payoffs, view.payoff, view.rounding), view.payoffs - view.payoff, 0
    )
    chances = jnp.where(leads > 0, jnp.minimum(leads / view.spans, 1), 0)
    return _compared(view, chances, 1 - chances)


def best(view: View) -> Array:
    """The best earner. A node that ties keeps its own, and tied neighbours are equally likely."""
    top = view.payoffs.max()
    leaders = view.tally(1.0 - is_ahead(top, view.payoffs, view.rounding))
    return jnp.where(is_ahead(top, view.payoff, view.rounding), leaders, view.own)


TIE = 8  # times the precision


def is_ahead(payoff: Array, other: Array, rounding: Array) -> Array:
    """Whether `payoff` is above `other` by more than rounding could make it."""
    relative = TIE * jnp.finfo(rounding.dtype).eps * (jnp.abs(payoff) + jnp.abs(other))
    return payoff - other > rounding + relative


def _by_fitness(view: View, top: Array) -> Array:
    """Fitness is relative to the `top` payoff, so that none overflows."""
    return view.tally(view.weights * jnp.exp(view.beta * (view.payoffs - top)))


def _compared(view: View, copying: Array, keeping: Array) -> Array:
    return view.tally(view.weights * copying) + view.own * (view.weights * keeping).sum()


LOCAL_RULES: dict[str, Rule] = {
    rule.__name__: rule for rule in (proportional, death_birth, fermi, linear, best)
}
BIRTH_DEATH = "birth_death"  # its parent comes from the whole graph, so it is no `Rule`
RULES = (*LOCAL_RULES, BIRTH_DEATH)
WITHOUT_BETA = ("linear", "best")
