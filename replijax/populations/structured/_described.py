"""What a lattice or a network is made of: its options, its rule and its graph."""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized, label_of
from replijax.games.tabulated import TabulatedGame
from replijax.populations._individuals import Individuals
from replijax.populations.structured import _options as options
from replijax.populations.structured import _sites
from replijax.populations.structured._payoffs import Scoring
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.rules._checked import CheckedRule, Layout
from replijax.populations.structured.rules.base import GlobalRule, Rule
from replijax.populations.structured.rules.names import RuleLike, as_field


class Described(Individuals):
    """The parts of a `Structured` population, checked against each other."""

    _in_words = "a Lattice or Network"
    _may_hold_models = ("rule",)

    def __post_init__(self) -> None:
        if "rule" in options.fields_of(cast(type, type(self))):
            object.__setattr__(self, "rule", as_field(self._options.rule))
        super().__post_init__()
        checks.whole("the number of strategies", len(self.strategies), 2, _sites.MAX_STRATEGIES)
        is_global = isinstance(self._options.update_rule, GlobalRule)
        if is_global and self._options.schedule == "synchronous":
            raise InputError(
                f"the rule {label_of(self._options.rule)} has no meaning with the schedule "
                "synchronous, since children would fall on one node; give schedule='sequential'"
            )
        if self._options.self_interaction and not self._scoring.in_pairs:
            raise InputError(
                "self_interaction has no meaning with the interaction groups, where each is in its "
                "own group already; give interaction='pairs', or leave it out"
            )

    @property
    def _options(self) -> options.Options:
        """The rule and so on. Where a subclass has taken the name of one, it has its default."""
        fields = options.fields_of(cast(type, type(self)))
        return options.Options(**{name: getattr(self, name) for name in fields})

    @property
    def _rule_object(self) -> Rule | None:
        rule = vars(self).get("rule")
        return rule if isinstance(rule, Rule) else None

    def _with_new_parts(self, changes: dict[str, object]) -> Self:
        new = super()._with_new_parts(changes)
        for name in changes.keys() & {"rule", "population.rule"}:
            is_own = "rule" in options.fields_of(cast(type, type(self)))
            if is_own and new._full_name(name) == "population.rule":
                return Parametrized._unchecked(new, rule=as_field(cast(RuleLike, changes[name])))
        return new

    def _checked_rule(self, dtype: DTypeLike | None = None) -> CheckedRule:
        """Its rule, whose real numbers are in `dtype`; by default in that of its payoffs."""
        dtype = np.dtype(dtype or self._dtype())
        rule = self._options.update_rule._astype(dtype)
        return CheckedRule(rule, len(self.strategies), self._usual_degree, dtype)

    @property
    def _memory_layout(self) -> Layout:
        """The shape of each memory of a node, and its dtype but for the precision."""
        if not self._options.update_rule._has_memory:
            return {}
        found = []
        # Inside `eval_shape`, nothing is computed on a device.
        jax.eval_shape(lambda: found.append(self._checked_rule(jnp.result_type(float)).layout))
        return found[0]

    def _dtype(self) -> DTypeLike:
        """That of its payoffs and its memories."""
        return jnp.result_type(float)

    def _check_game(self) -> None:
        self._check_groups(self.degrees)

    def _check_groups(self, degrees: np.ndarray) -> None:
        """Refuse a game that is not defined for the groups around nodes of these degrees."""
        sizes = self._scoring.group_sizes(degrees)
        if len(sizes) > 1 and isinstance(self.game, TabulatedGame):
            raise InputError(
                f"a {type(self.game).__name__} is defined for groups of {self.game.group_size} "
                f"only, but here they have from {sizes[0]} to {sizes[-1]} players; give a game for "
                "two with interaction='pairs', or write the game as a function"
            )
        for size in sizes:
            self.game.check_group_size(size)

    def _fingerprint(self, seed: int, replicates: int) -> str:
        """The name of a built-in rule. A user's is known by its code."""
        rule = self._options.rule
        return "" if callable(rule) else label_of(rule)

    @property
    def _scoring(self) -> Scoring:
        """How payoffs come about."""
        interaction = self._options.interaction
        in_pairs = interaction == "pairs" or (interaction is None and self._needs_pairs())
        return Scoring(in_pairs, self._options.self_interaction, self._options.accounting == "mean")

    def _needs_pairs(self) -> bool:
        try:
            self.game.check_group_size(3)
        except InputError:
            return self.game.group_size == 2
        return False

    @property
    def players(self) -> int:
        """The size of the smallest group."""
        return self._scoring.group_sizes(self.degrees)[0]

    @property
    def individuals(self) -> int:
        """How many individuals there are."""
        return int(np.prod(self._state_shape))

    def _ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect in this population, or None if it has one."""
        if self._spec(name).name == "group_size" and not isinstance(self.game, TabulatedGame):
            return "on a lattice or a graph the neighborhood is the group"
        if self._full_name(name) == "population.beta" and not self._options.update_rule._uses_beta:
            return f"the rule {label_of(self._options.rule)} has no strength of selection"
        return super()._ignores(name)

    @property
    def _own_methods(self) -> set[str]:
        """The methods that a subclass, if this is one, has replaced."""
        built_in = user_code.built_in_base(type(self))
        return user_code.overridden(self, built_in)

    # A subclass writes the rest, or keeps these defaults.

    @property
    def _topology(self) -> Graph:
        """The graph."""
        raise NotImplementedError

    @property
    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours, or just one number if all have the same."""
        raise NotImplementedError

    @property
    def _usual_degree(self) -> int:
        """The width of a view on which to try the rule. Most graphs of one size share it."""
        return int(self.degrees[0])

    @property
    def _arrangement(self) -> tuple[int, ...] | Graph:
        """What the regions of a prepared start are laid out on."""
        return self._state_shape

    @property
    def _has_implicit_edges(self) -> bool:
        """Whether it is on a complete graph, whose edges its steps do not list."""
        return False

    @property
    def _has_stencil(self) -> bool:
        """Whether a step is a few passes over shifted copies of the state."""
        return False

    @property
    def _has_generated_graph(self) -> bool:
        """Whether its graph is one of the many that a generator makes."""
        return False

    @property
    def _extent(self) -> str:
        """Its size in words, for an error."""
        raise NotImplementedError
