"""What an update rule is: a definition in JAX, some facts about it, and perhaps fast forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.stencil_rules import StencilForm
from replijax.populations.structured._rows import Row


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


@dataclass(frozen=True)
class Rule:
    """How a node picks its next strategy. A subclass writes `odds`, and all else is optional.

    `odds` is the definition, and serves every lattice, graph, schedule and device. A fast form is
    a short cut with the same law. Where a rule has none for a case, the definition runs.
    """

    # Whether the strength of selection has any effect on it.
    _uses_beta: ClassVar[bool] = True
    # Whether it only ever picks a strategy that somebody plays. A run may then stop as soon as one
    # strategy holds every node, unless that can mutate.
    _only_imitates: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """A subclass with a new definition inherits no fact or fast form of the old one."""
        own = vars(cls)
        if "odds" in own or "replacements" in own:
            for name in ("_uses_beta", "_only_imitates", "_stencil_form", "_loop_form"):
                if name not in own:
                    setattr(cls, name, vars(Rule)[name])

    def odds(self, view: View) -> Array:
        """The odds of each strategy being the node's next, before mutation. Any scale will do."""
        raise NotImplementedError

    def _stencil_form(self) -> StencilForm | None:
        """The rule for a synchronous step on a plane lattice, on any device."""
        return None

    def _loop_form(self) -> LoopForm | None:
        """The rule for Numba's loops, which a CPU runs wherever there is no stencil."""
        return None


class GlobalView(NamedTuple):
    """What a `GlobalRule` sees.

    Attributes:
        strategies: The strategy number of each node.
        payoffs: The payoff of each node.
        strengths: The sum of each node's weights.
        beta: The strength of selection.
        strategy_count: How many strategies the game has.
        at_every_node: Applies a function to each node's `Row`, and stacks the results.
    """

    strategies: Array
    payoffs: Array
    strengths: np.ndarray
    beta: Array
    strategy_count: int
    at_every_node: Callable[[Callable[[Row], Array]], Array]


@dataclass(frozen=True)
class GlobalRule(Rule):
    """A rule that also picks which node changes, from the whole graph. So it is sequential only.

    Its definition is `replacements`, in place of `odds`.
    """

    def replacements(self, view: GlobalView) -> Array:
        """Entry (i, s): the chance that one update puts strategy s on node i, before mutation.

        All entries are NaN if a payoff is not finite.
        """
        raise NotImplementedError
