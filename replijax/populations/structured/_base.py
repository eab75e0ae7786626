"""What a lattice and a network have in common: individuals who play and copy their neighbours."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._core import user_code
from replijax._core.aliases import StateLike
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized, label_of
from replijax.populations._dynamics.base import State
from replijax.populations._dynamics.processes import Process
from replijax.populations._individuals import Stepper
from replijax.populations.structured import _states as states
from replijax.populations.structured._kernels.complete_ledger import CompleteLedger
from replijax.populations.structured._kernels.graph_ledger import GraphLedger
from replijax.populations.structured._kernels.graph_runs import GraphRuns
from replijax.populations.structured._kernels.graph_tables import GameOnGraph, GameOnHost
from replijax.populations.structured._kernels.ledger_steps import LedgerSteps
from replijax.populations.structured._kernels.runs import Runs
from replijax.populations.structured._model import GraphModel
from replijax.populations.structured._processes import SitesProcess, TunedSitesProcess
from replijax.populations.structured._starts import WithStarts
from replijax.populations.structured._updates import Updates
from replijax.populations.structured._views import Nodes
from replijax.populations.structured.rules.base import GlobalRule, View
from replijax.populations.structured.rules.function import FunctionRule

# Rough costs in nanoseconds: of any step, of one node's update, and of each neighbour that it has.
STEP_COST = 10_000
UPDATE_COST = 50
LEDGER_UPDATE_COST = 200  # a sequential one of a rule that has no loop in Numba
GLOBAL_UPDATE_COST = 5000  # one that looks at the whole graph
NEIGHBOUR_COST = 5

PURE = DeviceProfile(on_cpu=False, in_driver=False)


class Structured(WithStarts):
    """What each individual earns, and which code takes a step."""

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        rule = self._options.update_rule
        update = UPDATE_COST
        if self._options.schedule == "sequential":
            if isinstance(rule, GlobalRule):
                update = GLOBAL_UPDATE_COST
            elif rule._loop_form() is None:
                update = LEDGER_UPDATE_COST
        is_pooled = self._has_implicit_edges and rule._adds_by_weight
        neighbours = len(self.strategies) if is_pooled else self.degrees.mean()
        return STEP_COST + int(self.individuals * (update + NEIGHBOUR_COST * neighbours))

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
        return earnings if sites is known_sites else self._game_earnings(self._as_sites(sites))

    def _game_earnings(self, sites: Array) -> Array:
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

    def _graph_model(self, dtype: DTypeLike) -> GraphModel:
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
        model = self._graph_model(dtype)
        if self._has_implicit_edges:
            return LedgerSteps(model, CompleteLedger(model), profile)
        if self._keeps_ledger(profile):
            return LedgerSteps(model, GraphLedger(model), profile)
        return Updates(model)

    def _keeps_ledger(self, profile: DeviceProfile) -> bool:
        rule = self._options.update_rule
        # The keys of a synchronous step take most of its time, and a ledger would not save that.
        is_worthwhile = self._options.schedule == "sequential" or not rule._draws_by_key
        is_possible = not isinstance(rule, GlobalRule) and not self._runs_public_step
        return profile.on_cpu and profile.in_driver and is_worthwhile and is_possible

    @property
    def _runs_public_step(self) -> bool:
        """Whether the drivers must call its public methods, since a subclass has changed them."""
        return bool(self._own_methods & {"step", "initial_state"})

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
        return (SitesProcess if self._runs_public_step else TunedSitesProcess)(self)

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
