"""What a lattice and a network have in common: individuals who play and copy their neighbours."""

from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, threefry, user_code
from replijax._core.aliases import Numbers
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax.games.tabulated import TabulatedGame
from replijax.populations._dynamics.processes import START
from replijax.populations._individuals import Individuals, Stepper
from replijax.populations.structured import _options as options
from replijax.populations.structured._payoffs import Scoring
from replijax.populations.structured._updates import Updates, apply_rule
from replijax.populations.structured.graphs.graph import Graph
from replijax.populations.structured.graphs.padded import power_of_two
from replijax.populations.structured.rules import base as rules

if TYPE_CHECKING:
    from replijax.populations.structured._kernels.graph_runs import GraphRuns
    from replijax.populations.structured._kernels.patch_runs import PatchRuns

MAX_STRATEGIES = 127  # a site is one signed byte


class Structured(Individuals):
    """A population whose state is an array with each individual's strategy number."""

    _in_words = "a Lattice or Network"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("the number of strategies", len(self.strategies), 2, MAX_STRATEGIES)
        if self._options.rule == rules.BIRTH_DEATH and self._options.schedule == "synchronous":
            raise InputError(
                "the rule birth_death has no meaning with the schedule synchronous, since children "
                "would fall on one node; give schedule='sequential'"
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
        rule = self._options.rule
        is_slow = callable(rule) or rule == rules.BIRTH_DEATH
        each = 5000 if is_slow and self._options.schedule == "sequential" else 50
        return 10_000 + int(self.individuals * (each + 5 * self.degrees.mean()))

    def _ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect in this population, or None if it has one."""
        if self._spec(name).name == "group_size" and not isinstance(self.game, TabulatedGame):
            return "on a lattice or a graph the neighborhood is the group"
        rule = self._options.rule
        if self._full_name(name) == "population.beta" and rule in rules.WITHOUT_BETA:
            return f"the rule {rule} has no strength of selection"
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
        try:
            sites = np.asarray(state)
        except ValueError:
            raise InputError("the rows of the start array differ in length") from None
        if sites.shape != self._state_shape:
            raise InputError(
                f"the array of sites has shape {sites.shape}, but {self._extent} needs "
                f"{self._state_shape}"
            )
        named = sites.dtype.kind in "UT" or isinstance(sites.flat[0], str)
        labels = self.strategies if named else range(len(self.strategies))
        numbers = np.full(sites.shape, -1, np.int8)
        for number, label in enumerate(labels):
            numbers[sites == label] = number
        if (numbers < 0).any():
            known = ", ".join(f"{i} or {name!r}" for i, name in enumerate(self.strategies))
            raise InputError(
                f"unknown strategy {sites[numbers < 0][:1].tolist()[0]!r} at site "
                f"{tuple(np.argwhere(numbers < 0)[0].tolist())}; use {known}"
            )
        return numbers

    def _checked_start(self, start: Any) -> np.ndarray | None:
        """An array of sites, or frequencies with which each site is drawn independently."""
        if start is None:
            return None
        if checks.has_rows(start) or self._is_flat_state(start):
            return self._checked_state(start)
        return checks.frequencies(start, self.strategies)

    def _is_flat_state(self, start: object) -> bool:
        """With as many individuals as strategies, only whole numbers or names make a state."""
        given = np.asarray(start)
        if given.ndim != 1 or len(self._state_shape) != 1:
            return False
        is_ambiguous = len(given) == len(self.strategies)
        return not is_ambiguous or (given.shape == self._state_shape and given.dtype.kind != "f")

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each site a strategy at random, independently of the others."""
        return _drawn_sites(key, frequencies, shape=self._state_shape)

    def counts(self, state: Array) -> Array:
        """The number of sites of each strategy."""
        numbers = range(len(self.strategies))
        return jnp.stack([(state == number).sum(dtype=jnp.int32) for number in numbers])

    def _updates(self, dtype: DTypeLike) -> Updates:
        """The definition of a step, with payoffs in `dtype`."""
        cast, mutation = self.astype(dtype), self.mutation_matrix(dtype)

        def own_payoffs(sites: Array) -> Array:
            return jnp.ravel(self.payoffs(sites.reshape(self._state_shape))).astype(dtype)

        model = (
            cast.game,
            self._finite_beta(dtype),
            mutation,
            self._topology,
            self._scoring,
            self._options.rule,
        )
        return Updates(*model, own_payoffs if "payoffs" in self._own_methods else None)

    def _finite_beta(self, dtype: DTypeLike) -> Array:
        """`beta` in `dtype`, no larger than is needed for the fittest always to win."""
        return jnp.minimum(jnp.asarray(self.beta, dtype), float(jnp.finfo(dtype).max) ** 0.75)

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
        """Whether the compiled `loops` know its dynamics."""
        return not self._own_methods and not callable(self._options.rule)

    @property
    def _has_loops(self) -> bool:
        """Whether a CPU runs it by `loops`, outside JAX."""
        return self._has_built_in_rule

    def _loops(self) -> "GraphRuns":
        """Its runs outside JAX. Nothing in them is compiled for one graph."""
        from replijax.populations.structured._kernels.graph_runs import (
            GraphRuns,  # Numba is slow to import
        )

        return GraphRuns(self)

    def _quickest_loops(self) -> "GraphRuns | PatchRuns":
        """What runs it if it `has_loops`."""
        return self._loops()

    def _first_state_on_host(self, key: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        """The state at time 0, as JAX would draw it, from a checked start."""
        if start is not None and start.dtype.kind == "i":
            return start
        shares = np.full(len(self.strategies), 1 / len(self.strategies)) if start is None else start
        if not self._has_generated_graph:
            return _first_sites_kernel(key, shares, shape=self._state_shape)
        # Random graphs may differ in size, and a site's draw does not depend on how many follow it.
        sites = _first_sites_kernel(key, shares, shape=(power_of_two(self.individuals),))
        return sites[: self.individuals]

    @property
    def _has_own_code(self) -> bool:
        """Whether a user has written any of the dynamics."""
        return callable(self._options.rule) or super()._has_own_code

    def _exercise(self, unknown: Array) -> object:
        """A user's rule needs no graph to show its code."""
        of_class = super()._exercise(unknown)
        if not callable(self._options.rule):
            return of_class
        near, one = jnp.resize(unknown, (int(self.degrees.max()),)), unknown[0]
        numbers = near.astype(jnp.int32)
        view = rules.View(numbers[0], one, numbers, near + 1, near + 2, one + 1, unknown, near, one)
        return of_class, apply_rule(self._options.rule, jax.lax.optimization_barrier(view))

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


def _drawn_sites(key: Array, frequencies: Array, *, shape: tuple[int, ...]) -> Array:
    edges = jnp.cumsum(frequencies)
    darts = threefry.uniform(key, int(np.prod(shape)), frequencies.dtype) * edges[-1]
    return sum(((darts > edge).astype(jnp.int8) for edge in edges[:-1]), jnp.int8(0)).reshape(shape)


@Kernel
def _first_sites_kernel(key: Array, frequencies: Array, *, shape: tuple[int, ...]) -> Array:
    return _drawn_sites(threefry.derive(key, 0, START), frequencies, shape=shape)
