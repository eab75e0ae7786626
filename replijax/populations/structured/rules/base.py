"""What an update rule is: a definition in JAX, some facts about it, and perhaps fast forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import user_code
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.stencil_rules import StencilForm
from replijax.populations.structured._rows import Row

Memory: TypeAlias = dict[str, Any]
"""What a node keeps beside its strategy: numbers or arrays, by name."""


# A rule's definition, and what may be known of it or be a short cut for it.
_METHODS = ("odds", "initial_memory", "remember", "replacements")
_FACTS = (
    *("_uses_beta", "_only_imitates", "_adds_by_weight", "_draws_by_key"),
    *("_stencil_form", "_loop_form"),
)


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
        memory: The node's own memory, as a dict by name. It is empty if the rule keeps none.
        memories: The same for the neighbours, with one entry a neighbour along each first axis.
        alternatives: One number a strategy: what the node would earn with it, if all the others
            kept theirs. It is worked out only for a rule that reads it.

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
    memory: Any = None
    memories: Any = None
    alternatives: Any = None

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
class Rule(Parametrized):
    """The base of an update rule: how a node of a `Lattice` or a `Network` picks its next strategy.

    Subclass it as a frozen dataclass, and write `odds`. Its fields are parameters, like a game's.
    For a memory in each node, write `initial_memory` and `remember` too.

    In one update, a node gets a `View` of the present state, draws a strategy by `odds(view)`, and
    mutates. Then `remember` gets that same view and the strategy that the node has ended up with.
    Its new strategy and its new memory take effect together. A memory stays with its node: copying
    a neighbour does not copy it, and a mutation does not reset it.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Stubborn(rx.Rule):
        ...     inertia: float = 0.5
        ...
        ...     def initial_memory(self, key):
        ...         return {"age": 0}
        ...
        ...     def odds(self, view):
        ...         return view.tally(view.weights) + self.inertia * view.memory["age"] * view.own
        ...
        ...     def remember(self, view, choice):
        ...         return {"age": jnp.where(choice == view.strategy, view.memory["age"] + 1, 0)}
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=4, rule=Stubborn(), nu=0)
        >>> rx.simulate(lattice, 2, start="C", observe="age").age.values.tolist()
        [0.0, 1.0, 2.0]
    """

    _kind_of_field = "function"  # a population's field that is annotated with this class

    # The name of a built-in rule.
    _name: ClassVar[str] = ""
    # Whether the strength of selection has any effect on it.
    _uses_beta: ClassVar[bool] = True
    # Whether it only ever picks a strategy that somebody plays, and has no memory. A run may then
    # stop as soon as one strategy holds every node, unless that can mutate.
    _only_imitates: ClassVar[bool] = False
    # Whether two neighbours that are alike count as one with the sum of their weights.
    _adds_by_weight: ClassVar[bool] = False
    # Whether its steps in JAX take a key of `jax.random` for each update; see `_draws.py`.
    _draws_by_key: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        """A subclass with a new definition inherits no fact or fast form of the old one."""
        super().__init_subclass__(**options)
        for name in _FACTS:
            declaring = next(it for it in cls.__mro__ if name in vars(it))
            if any(getattr(cls, it, None) is not getattr(declaring, it, None) for it in _METHODS):
                setattr(cls, name, vars(Rule)[name])

    def odds(self, view: View) -> Array:
        """Weigh the strategies that a node may take next. Every rule writes this, in JAX.

        Args:
            view: What the node sees.

        Returns:
            The odds of each strategy, before mutation. They need not sum to 1.
        """
        raise InputError(f"{type(self).__name__} has no odds(self, view) method; write one")

    def initial_memory(self, key: Array) -> Memory:
        """Make the memory of one node at time 0. By default there is none.

        If a memory depends on the strategies, take an argument `own` too. It has one number a
        strategy: 1 for the node's first, and 0 for the others.

        Args:
            key: A `jax.random` key, which is different for each node.

        Returns:
            A dict of numbers or arrays, by name.
        """
        return {}

    def remember(self, view: View, choice: Array) -> Memory:
        """Make a node's next memory, at the end of its update. By default it stays the same.

        Args:
            view: The one that `odds` was given, so its strategy, payoff and memory are the old.
            choice: The number of the strategy that the node plays from now on, after mutation.

        Returns:
            A dict of the memories that change, in the shapes that `initial_memory` gave them.
        """
        return {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self).remember is not Rule.remember and not self._has_memory:
            raise InputError(
                f"{type(self).__name__} has remember but no initial_memory(self, key); write one "
                "that returns a dict, such as {'aspiration': 0.5}"
            )

    @property
    def _has_memory(self) -> bool:
        return type(self).initial_memory is not Rule.initial_memory

    @property
    def _rule_name(self) -> str:
        """The word by which a result names it."""
        return self._name if user_code.is_built_in(type(self)) else type(self).__name__

    def _function_name(self, method: str) -> str:
        """The name under which a traceback shows one of its methods."""
        return method

    def _in_words(self, method: str) -> str:
        """One of its methods, for an error."""
        return f"{type(self).__name__}.{method}"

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
