"""What a lattice and a network have in common: individuals who play and copy their neighbours."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, powers_of_two, threefry, user_code
from replijax._core.aliases import Numbers
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax.games.tabulated import TabulatedGame
from replijax.populations._individuals import Individuals, Stepper
from replijax.populations.structured import _options as options
from replijax.populations.structured import _sites
from replijax.populations.structured._kernels.graph_runs import GraphRuns
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, GameOnHost
from replijax.populations.structured._kernels.runs import Runs
from replijax.populations.structured._payoffs import Scoring
from replijax.populations.structured._updates import Updates
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.rules.base import GlobalRule, View

# Rough costs in nanoseconds: of any step, of one node's update, and of each neighbour that it has.
STEP_COST = 10_000
UPDATE_COST = 50
SLOW_UPDATE_COST = 5000  # a sequential one that has no fast form, or that looks at the whole graph
NEIGHBOUR_COST = 5


class Structured(Individuals):
    """A population whose state is an array with each individual's strategy number."""

    _in_words = "a Lattice or Network"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("the number of strategies", len(self.strategies), 2, _sites.MAX_STRATEGIES)
        is_global = isinstance(self._options.update_rule, GlobalRule)
        if is_global and self._options.schedule == "synchronous":
            raise InputError(
                f"the rule {self._options.rule} has no meaning with the schedule synchronous, "
                "since children would fall on one node; give schedule='sequential'"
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
        return "" if callable(rule) else rule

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

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        rule = self._options.update_rule
        is_slow = rule._loop_form() is None or isinstance(rule, GlobalRule)
        is_sequential = self._options.schedule == "sequential"
        update = SLOW_UPDATE_COST if is_slow and is_sequential else UPDATE_COST
        return STEP_COST + int(self.individuals * (update + NEIGHBOUR_COST * self.degrees.mean()))

    def _ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect in this population, or None if it has one."""
        if self._spec(name).name == "group_size" and not isinstance(self.game, TabulatedGame):
            return "on a lattice or a graph the neighborhood is the group"
        if self._full_name(name) == "population.beta" and not self._options.update_rule._uses_beta:
            return f"the rule {self._options.rule} has no strength of selection"
        return super()._ignores(name)

    def payoffs(self, state: Numbers) -> Array:
        """Compute what each individual earns in all its games together. Pure JAX.

        Args:
            state: An array of strategy numbers or names, shaped like a state.

        Returns:
            An array of the same shape.
        """
        sites = self._as_sites(state)
        return self._updates(jnp.result_type(float)).earnings(sites.ravel()).reshape(sites.shape)

    def _payoff_a_head(self, state: Array) -> Array:
        """The mean of `payoffs`."""
        return self.payoffs(state).astype(float).mean()

    def _as_sites(self, state: Numbers) -> Array:
        """A pure function's argument, checked as far as tracing allows."""
        if checks.is_traced(state):
            self._checked_state(np.zeros(np.shape(state), np.int8))
        return jnp.asarray(state if checks.is_traced(state) else self._checked_state(state))

    def _checked_state(self, state: Numbers) -> np.ndarray:
        """An array of strategy numbers or names."""
        return _sites.checked_sites(state, self.strategies, self._state_shape, self._extent)

    def _checked_start(self, start: Any) -> np.ndarray | None:
        """An array of sites, or frequencies with which each site is drawn independently."""
        if start is None:
            return None
        shape = self._state_shape
        if checks.has_rows(start) or _sites.is_flat_state(start, self.strategies, shape):
            return self._checked_state(start)
        return checks.frequencies(start, self.strategies)

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each site a strategy at random, independently of the others."""
        return _sites.drawn_sites(key, frequencies, shape=self._state_shape)

    def counts(self, state: Array) -> Array:
        """The number of sites of each strategy."""
        numbers = range(len(self.strategies))
        return jnp.stack([(state == number).sum(dtype=jnp.int32) for number in numbers])

    def _updates(self, dtype: DTypeLike) -> Updates:
        """The definition of a step, with payoffs in `dtype`."""
        game = self._astype(dtype).game
        mutation = self.mutation_matrix(dtype)

        def own_payoffs(sites: Array) -> Array:
            return jnp.ravel(self.payoffs(sites.reshape(self._state_shape))).astype(dtype)

        return Updates(
            game=game,
            beta=self._finite_beta(dtype),
            mutation=mutation,
            graph=self._topology,
            scoring=self._scoring,
            rule=self._options.update_rule,
            own_payoffs=own_payoffs if "payoffs" in self._own_methods else None,
        )

    def _finite_beta(self, dtype: DTypeLike) -> Array:
        """`beta` in `dtype`, no larger than is needed for the fittest always to win."""
        # The last quarter of the exponent's range is left for the payoffs that it multiplies.
        largest = float(jnp.finfo(dtype).max) ** 0.75
        return jnp.minimum(jnp.asarray(self.beta, dtype), largest)

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)` by the definition, which serves any rule on any graph."""
        step = getattr(self._updates(dtype), self._options.schedule)

        def on_any_shape(key: Array, state: Array) -> Array:
            return step(threefry.to_jax_key(key), state.ravel()).reshape(state.shape)

        return on_any_shape

    @property
    def _own_methods(self) -> set[str]:
        """The methods that a subclass, if this is one, has replaced."""
        built_in = user_code.built_in_base(type(self))
        return user_code.overridden(self, built_in)

    @property
    def _has_built_in_rule(self) -> bool:
        """Whether the compiled `_loops` know its dynamics."""
        return not self._own_methods and self._options.update_rule._loop_form() is not None

    @property
    def _has_loops(self) -> bool:
        """Whether a CPU runs it by `_quickest_loops`, outside JAX."""
        return self._has_built_in_rule

    def _loops(self) -> GraphRuns:
        """Its runs outside JAX, if it `_has_built_in_rule`. Nothing is compiled for one graph."""
        rule = self._options.update_rule
        form = rule._loop_form()
        assert form is not None
        sizes = self._scoring.group_sizes(self.degrees)
        model = GameOnGraph(
            game=GameOnHost(self.game, self._identified()._digest, sizes, self.nu, self.mutation),
            graph=self._topology,
            scoring=self._scoring,
            beta=float(self.beta),
            is_sequential=self._options.schedule == "sequential",
            only_imitates=rule._only_imitates,
        )
        return GraphRuns(model, form)

    def _quickest_loops(self) -> Runs:
        """What runs it if it `_has_loops`."""
        return self._loops()

    def _first_state_on_host(self, key: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        """The state at time 0, as JAX would draw it, from a checked start."""
        if start is not None and start.dtype.kind == "i":
            return start
        shares = np.full(len(self.strategies), 1 / len(self.strategies)) if start is None else start
        if not self._has_generated_graph:
            return _sites.first_sites_kernel(key, shares, shape=self._state_shape)
        # Random graphs may differ in size, and a site's draw does not depend on how many follow it.
        sites = _sites.first_sites_kernel(
            key, shares, shape=(powers_of_two.round_up(self.individuals),)
        )
        return sites[: self.individuals]

    @property
    def _has_own_code(self) -> bool:
        """Whether a user has written any of the dynamics, so that nothing may be assumed of them.

        A built-in rule that may do more than imitate counts too, since its runs cannot stop early.
        """
        return not self._options.update_rule._only_imitates or super()._has_own_code

    def _exercise(self, unknown: Array) -> object:
        """Trace a user's rule too, on a made-up view, since it needs no graph to show its code."""
        of_class = super()._exercise(unknown)
        rule = self._options.update_rule
        if rule._only_imitates or isinstance(rule, GlobalRule):
            return of_class
        each_neighbour = jnp.resize(unknown, (int(self.degrees.max()),))
        scalar = unknown[0]
        numbers = each_neighbour.astype(jnp.int32)
        view = View(
            strategy=numbers[0],
            payoff=scalar,
            strategies=numbers,
            payoffs=each_neighbour + 1,
            weights=each_neighbour + 2,
            beta=scalar + 1,
            own=unknown,
            spans=each_neighbour,
            rounding=scalar,
        )
        return of_class, rule.odds(jax.lax.optimization_barrier(view))

    # A subclass writes the rest.

    @property
    def _topology(self) -> Graph:
        """The graph."""
        raise NotImplementedError

    @property
    def degrees(self) -> np.ndarray:
        """The number of each node's neighbours, or just one number if all have the same."""
        raise NotImplementedError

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
