"""What a lattice and a network have in common: individuals who play and copy their neighbours."""

import functools
from collections.abc import Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, powers_of_two, threefry, user_code
from replijax._core.aliases import Numbers, StateLike
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import Parametrized, label_of
from replijax.games.tabulated import TabulatedGame
from replijax.populations._dynamics.base import State
from replijax.populations._dynamics.processes import START, Process
from replijax.populations._individuals import Individuals, Stepper
from replijax.populations.structured import _options as options
from replijax.populations.structured import _prepared as prepared
from replijax.populations.structured import _sites
from replijax.populations.structured import _states as states
from replijax.populations.structured._kernels.complete_ledger import CompleteLedger
from replijax.populations.structured._kernels.graph_ledger import GraphLedger
from replijax.populations.structured._kernels.graph_runs import GraphRuns
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, GameOnHost
from replijax.populations.structured._kernels.ledger_steps import LedgerSteps
from replijax.populations.structured._kernels.runs import Runs
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._payoffs import Scoring
from replijax.populations.structured._prepared import Prepared
from replijax.populations.structured._processes import SitesProcess, TunedSitesProcess
from replijax.populations.structured._updates import Updates
from replijax.populations.structured._views import Nodes
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.rules._checked import STRATEGY, CheckedRule, Layout
from replijax.populations.structured.rules.base import GlobalRule, Rule, View
from replijax.populations.structured.rules.function import FunctionRule
from replijax.populations.structured.rules.names import RuleLike, as_field

# Rough costs in nanoseconds: of any step, of one node's update, and of each neighbour that it has.
STEP_COST = 10_000
UPDATE_COST = 50
SLOW_UPDATE_COST = 5000  # a sequential one that has no fast form, or that looks at the whole graph
NEIGHBOUR_COST = 5

PURE = DeviceProfile(on_cpu=False, in_driver=False)


class Structured(Individuals):
    """A population whose state is an array with each individual's strategy number.

    If its rule has a memory, the state is a dict: see `_states.py`.
    """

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
    def _memories(self) -> Layout:
        """The shape and dtype of each memory of a node."""
        if not self._options.update_rule._has_memory:
            return {}
        found = []
        # Inside `eval_shape`, nothing is computed on a device.
        jax.eval_shape(lambda: found.append(self._checked_rule().layout))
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
            return f"the rule {label_of(self._options.rule)} has no strength of selection"
        return super()._ignores(name)

    def payoffs(self, state: StateLike) -> Array:
        """Compute what each individual earns in all its games together. Pure JAX.

        Args:
            state: An array of strategy numbers or names, one a site. If the rule has a memory, a
                subclass gets a dict: that array as "strategy", and each memory under its name.

        Returns:
            An array with one number a site.
        """
        sites = states.sites_of(state)
        # A step that has the earnings of these very sites at hand lends them; see `_own_payoffs`.
        known_sites, earnings = vars(self).get("_at_hand", (None, None))
        return earnings if sites is known_sites else self._earnings(self._as_sites(sites))

    def _earnings(self, sites: Array) -> Array:
        """What each site earns in its games."""
        return self._updates(self._dtype()).earnings(sites.ravel()).reshape(sites.shape)

    def _own_payoffs(self, dtype: DTypeLike, nodes: Nodes, earnings: Array | None = None) -> Array:
        """A subclass's `payoffs`, as the `OwnPayoffs` of a model in `dtype`."""
        shape = self._state_shape
        state = states.reshaped(states.joined(*nodes), (self.individuals,), shape)
        population = self
        if earnings is not None:
            at_hand = (states.sites_of(state), earnings.reshape(shape))
            population = Parametrized._unchecked(self, _at_hand=at_hand)
        with user_code.explained(self, "payoffs"):
            payoffs = jnp.ravel(population.payoffs(self._shown(state))).astype(dtype)
        if payoffs.size != self.individuals:
            raise InputError(
                f"{type(self).__name__}.payoffs must return one number a site, so shape {shape}; "
                f"it returned {payoffs.size:,} numbers"
            )
        return payoffs

    def _payoff_a_head(self, state: State) -> Array:
        """The mean of `payoffs`."""
        return self.payoffs(self._shown(state)).astype(float).mean()

    def _shown(self, state: State) -> State:
        return states.ShownState(state) if states.has_parts(state) else state

    def _as_sites(self, state: Numbers) -> Array:
        """A pure function's argument, checked as far as tracing allows."""
        if checks.is_traced(state):
            self._checked_state(np.zeros(np.shape(state), np.int8))
        return jnp.asarray(state if checks.is_traced(state) else self._checked_state(state))

    def _as_state(self, state: Any) -> State:
        """The argument of `step`, checked as far as tracing allows."""
        layout = self._memories
        if not layout:
            return super()._as_state(state)
        memory = states.memory_of(state)
        shapes = {name: (*self._state_shape, *it.shape) for name, it in layout.items()}
        if {name: np.shape(it) for name, it in memory.items()} != shapes:
            raise InputError(
                f"the state must be a dict of {STRATEGY!r} and the memories {shapes}; "
                "initial_state makes one"
            )
        memory = {name: jnp.asarray(it, layout[name].dtype) for name, it in memory.items()}
        return states.joined(super()._as_state(states.sites_of(state)), memory)

    def _checked_state(self, state: Numbers) -> np.ndarray:
        """An array of strategy numbers or names."""
        return _sites.checked_sites(state, self.strategies, self._state_shape, self._extent)

    def _checked_start(self, start: Any) -> Any:
        """The strategies at time 0, as `_checked_strategies` gives them, with any memories."""
        if isinstance(start, Mapping):
            layout = self._memories
            rest = {name: it for name, it in start.items() if name not in layout}
            if len(rest) < len(start) or (
                set(rest) == {STRATEGY} and STRATEGY not in self.strategies
            ):
                if STRATEGY in rest and len(rest) > 1:
                    raise unknown_name("memory", min(set(rest) - {STRATEGY}, key=str), layout)
                memory = {
                    name: states.checked_memory(
                        name, self._by_site(it), layout[name], self._state_shape
                    )
                    for name, it in start.items()
                    if name in layout
                }
                strategies = self._checked_strategies(rest.get(STRATEGY, rest or None))
                return {STRATEGY: strategies, **memory} if memory else strategies
        return self._checked_strategies(start)

    def _checked_strategies(self, start: Any) -> np.ndarray | Prepared | None:
        """An array of sites, frequencies with which each is drawn independently, or regions."""
        if start is None:
            return None
        if prepared.is_prepared(start, self.strategies):
            return prepared.read(start, self.strategies, self._arrangement)
        shape = self._state_shape
        if checks.has_rows(start) or _sites.is_flat_state(start, self.strategies, shape):
            return self._checked_state(start)
        return checks.frequencies(start, self.strategies)

    def _by_site(self, values: Any) -> Any:
        """One value a site, in the order of a state if they are labelled."""
        return values

    def _first_state(self, key: Array, start: Any) -> State:
        """The strategies as the start has them; and each memory that it lacks, by the rule."""
        given = dict(start) if isinstance(start, Mapping) else {STRATEGY: start}
        strategies = given.pop(STRATEGY, None)
        if isinstance(strategies, Prepared):
            sites = _sites.prepared_sites(threefry.derive(key, 0, START), *strategies)
        else:
            sites = super()._first_state(key, strategies)
        if not self._options.update_rule._has_memory:
            return sites
        memory = self._checked_rule().first_memory(threefry.derive(key, 1, START), sites)
        for name, values in given.items():
            memory[name] = jnp.broadcast_to(values, memory[name].shape).astype(memory[name].dtype)
        return states.joined(sites, memory)

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each site a strategy at random, independently of the others."""
        return _sites.drawn_sites(key, frequencies, shape=self._state_shape)

    def counts(self, state: State) -> Array:
        """The number of sites of each strategy."""
        sites = states.sites_of(state)
        numbers = range(len(self.strategies))
        return jnp.stack([(sites == number).sum(dtype=jnp.int32) for number in numbers])

    def _model(self, dtype: DTypeLike) -> GraphModel:
        """What a step in JAX needs, with payoffs in `dtype`."""
        game = self._astype(dtype).game
        mutation = self.mutation_matrix(dtype)
        has_own_payoffs = "payoffs" in self._own_methods
        return GraphModel(
            game=game,
            beta=self._finite_beta(dtype),
            mutation=mutation,
            graph=self._topology,
            scoring=self._scoring,
            rule=self._checked_rule(dtype),
            own_payoffs=functools.partial(self._own_payoffs, dtype) if has_own_payoffs else None,
        )

    def _updates(self, dtype: DTypeLike, profile: DeviceProfile = PURE) -> Updates | LedgerSteps:
        """The definition of a step; or for a driver on a CPU, a short cut to the same states."""
        model = self._model(dtype)
        if self._has_implicit_edges:
            return LedgerSteps(model, CompleteLedger(model), profile)
        if self._keeps_ledger(profile):
            return LedgerSteps(model, GraphLedger(model), profile)
        return Updates(model)

    def _keeps_ledger(self, profile: DeviceProfile) -> bool:
        rule = self._options.update_rule
        # The keys of a synchronous step take most of its time, and a ledger would not save that.
        is_worthwhile = self._options.schedule == "sequential" or not rule._draws_by_key
        is_local = not isinstance(rule, GlobalRule)
        return profile.on_cpu and profile.in_driver and is_worthwhile and is_local

    @property
    def _has_implicit_edges(self) -> bool:
        """Whether it is on a complete graph, whose edges its steps do not list."""
        return False

    def _check_alternatives(self) -> None:
        if "payoffs" in self._own_methods and "alternatives" in self._checked_rule().reads:
            raise InputError(
                f"the rule {label_of(self._options.rule)} reads view.alternatives, which come from "
                f"the game and would not see {type(self).__name__}.payoffs; put that change into "
                "the game, or into the rule's odds"
            )

    def _finite_beta(self, dtype: DTypeLike) -> Array:
        """`beta` in `dtype`, no larger than is needed for the fittest always to win."""
        # The last quarter of the exponent's range is left for the payoffs that it multiplies.
        largest = float(jnp.finfo(dtype).max) ** 0.75
        return jnp.minimum(jnp.asarray(self.beta, dtype), largest)

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)` for any rule on any graph."""
        self._check_alternatives()
        updates = self._updates(dtype, profile)
        schedule = getattr(updates, self._options.schedule)
        flat = (self.individuals,)

        def step(key: Array, state: State) -> State:
            draws = updates.model.draws(key)
            before = states.reshaped(state, self._state_shape, flat)
            after = schedule(draws, Nodes(states.sites_of(before), states.memory_of(before)))
            return states.reshaped(states.joined(*after), flat, self._state_shape)

        return step

    @property
    def _dynamics(self) -> Process:
        overridden = user_code.overridden(self, Individuals) & {"step", "initial_state"}
        return (SitesProcess if overridden else TunedSitesProcess)(self)

    @property
    def _own_methods(self) -> set[str]:
        """The methods that a subclass, if this is one, has replaced."""
        built_in = user_code.built_in_base(type(self))
        return user_code.overridden(self, built_in)

    @property
    def _has_built_in_rule(self) -> bool:
        """Whether the compiled `_loops` know its dynamics."""
        has_form = self._options.update_rule._loop_form() is not None
        return has_form and not self._own_methods and not self._has_implicit_edges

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

    def _first_state_on_host(self, key: np.ndarray, start: Any) -> np.ndarray:
        """The state at time 0, as JAX would draw it, from a checked start."""
        if isinstance(start, Prepared):
            return _sites.first_prepared_kernel(key, *start)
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
        rule = self._options.update_rule
        is_known = rule._only_imitates and user_code.is_built_in(type(rule))
        return not is_known or super()._has_own_code

    def _exercise(self, unknown: Array) -> object:
        """Trace a user's rule too, on a made-up view, since it needs no graph to show its code."""
        of_class = super()._exercise(unknown)
        rule = self._options.update_rule
        if rule._only_imitates or isinstance(rule, GlobalRule):
            return of_class
        checked = self._checked_rule(unknown.dtype)
        if not isinstance(rule, FunctionRule):
            return of_class, checked.exercise(unknown)
        # Stores hold the hash of a function's trace on this very view.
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
            memory={},
            memories={},
            alternatives=unknown if "alternatives" in checked.reads else None,
        )
        return of_class, checked.odds(jax.lax.optimization_barrier(view))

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
    def _usual_degree(self) -> int:
        """The width of a view on which to try the rule. Most graphs of one size share it."""
        return int(self.degrees[0])

    @property
    def _arrangement(self) -> tuple[int, ...] | Graph:
        """What the regions of a prepared start are laid out on."""
        return self._state_shape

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
