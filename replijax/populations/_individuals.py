"""What the built-in populations of individuals have in common."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import checks, threefry, user_code
from replijax._core.aliases import Numbers, Start, StateLike, States
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax._core.threefry import START, STEP
from replijax.populations._dynamics.base import State, TimedStep
from replijax.populations._dynamics.deterministic import mean_payoff_at
from replijax.populations._dynamics.processes import Process
from replijax.populations._mutating import Mutating
from replijax.populations.stochastic import StochasticPopulation
from replijax.spaces.traced import checked_blocks

Stepper = Callable[[Array, State], State]


class Individuals(Mutating, StochasticPopulation):
    """A population whose state is one integer array.

    A subclass writes the methods that raise `NotImplementedError` here.
    """

    def initial_state(self, key: Array, start: Start = None) -> States:
        """Make a first state. Pure JAX.

        Args:
            key: A `jax.random` key.
            start: Frequencies, a strategy's name, or a state. By default each individual is drawn
                at random, with equal chances.

        Returns:
            An integer array, for `step`. With roles or memories, a dict of arrays.
        """
        _refuse_gradients((self, start))
        checked = self._joined(start) if checks.is_traced(start) else self._checked_start(start)
        return self._chart.state(self._first_state(threefry.from_jax_key(key), checked))

    def step(self, key: Array, state: StateLike) -> States:
        """Advance by one step. Pure JAX.

        Args:
            key: A `jax.random` key.
            state: An integer array or a dict of arrays, as `initial_state` makes.

        Returns:
            The next state. It is filled with -1 if a payoff was not finite.
        """
        _refuse_gradients(self)
        given = self._as_state(state)
        step = self.stepper(jnp.result_type(float), backend.pure_profile())
        after = step(threefry.from_jax_key(key), given)
        return self._chart.state(jax.tree.map(lambda new, old: new.astype(old.dtype), after, given))

    def _as_state(self, state: Any) -> State:
        """The argument of `step`, checked as far as tracing allows."""
        given = self._joined(state)
        if not checks.is_traced(given):
            given = self._in_order(given)
            self._checked_state(given)
        array = jnp.asarray(given)
        if array.shape != self._state_shape or not jnp.issubdtype(array.dtype, jnp.integer):
            raise InputError(
                f"the state must be integers of shape {self._state_shape}, got {array.dtype} of "
                f"shape {array.shape}; initial_state makes one"
            )
        return array

    def frequencies(self, state: States) -> States:
        """Count the strategies. Pure JAX.

        Args:
            state: An integer array, as `step` returns.

        Returns:
            The share of each strategy, or NaN if the run has failed.
        """
        counts = self.counts(self._joined(state))
        shares = counts.astype(float) / self.individuals
        everyone = self.individuals * len(self._coordinates.space)
        return self._shown(jnp.where(counts.sum() == everyone, shares, jnp.nan))

    def _joined(self, state: Any) -> Any:
        """The inverse of `_shown`: a dict by role as one array."""
        coordinates = self._coordinates
        if not coordinates.by_block or not isinstance(state, Mapping):
            return state
        checked_blocks(coordinates, state, "the state must be")
        return coordinates.joined(state, jnp if checks.is_traced(state) else np)

    @property
    def _dynamics(self) -> Process:
        """The tuned process, unless a subclass has its own `step` or `initial_state`."""
        overridden = user_code.overridden(self, Individuals) & {"step", "initial_state"}
        if self._coordinates.by_block:
            for name in sorted(overridden):
                raise InputError(
                    f"{type(self).__name__} has its own {name}, so it cannot play a game between "
                    "roles; override transitions or log_fitness instead"
                )
            return _RolesProcess(self)
        return IndividualsProcess(self) if overridden else TunedProcess(self)

    def _in_order(self, state: Numbers) -> Numbers:
        """A state that has labels, in the order that `step` works in."""
        return checks.in_order(state, self.strategies)

    def _first_state(self, key: Array, start: Start) -> State:
        """An integer start is the state already; any other holds the chances to draw one with."""
        n = len(self.strategies)
        given = jnp.full(n, 1 / n) if start is None else jnp.asarray(start)
        if jnp.issubdtype(given.dtype, jnp.integer):
            return given
        return self._draw_state(threefry.derive(key, 0, START), given)

    @property
    def individuals(self) -> int:
        """How many individuals there are."""
        raise NotImplementedError

    @property
    def _state_shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        raise NotImplementedError

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        raise NotImplementedError

    def _checked_start(self, start: Start) -> Any:
        """An integer state, or the frequencies to draw one with, or None for equal ones."""
        raise NotImplementedError

    def _checked_state(self, state: Numbers) -> np.ndarray:
        """A state as an integer array. It raises InputError for anything that is not a state."""
        raise NotImplementedError

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each individual a strategy at random."""
        raise NotImplementedError

    def counts(self, state: Array) -> Array:
        """The number of players of each strategy in a state."""
        raise NotImplementedError

    def _payoff_a_head(self, state: Array) -> Array:
        """The mean over all individuals of what they earn in a state."""
        raise NotImplementedError

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)` for a key of two words, with its tables built once."""
        raise NotImplementedError


def _refuse_gradients(arguments: object) -> None:
    """Raise if JAX differentiates any of these, now or once it has traced the caller."""
    traced = [it for it in jax.tree.leaves(arguments) if checks.is_traced(it)]
    reals = [it for it in traced if jnp.issubdtype(it.dtype, jnp.floating)]
    if reals:
        _without_derivative(reals)


@jax.custom_jvp
def _without_derivative(values: list[Array]) -> list[Array]:
    return values


@_without_derivative.defjvp
def _explain(*_: object) -> NoReturn:
    raise InputError(
        "a random step has no gradient: its counts are whole numbers, so JAX would give 0. For a "
        "Moran or PairwiseComparison, differentiate stationary_distribution, waiting_time, "
        "fixation_probabilities or rare_mutation_distribution, or call sensitivity. Otherwise use "
        "a Replicator, or compare runs with sweep. To hold a run fixed on purpose, step "
        "jax.lax.stop_gradient(population)"
    )


@dataclasses.dataclass(frozen=True)
class IndividualsProcess(Process):
    """Runs the public methods, as for any user's population, but knows what a state is."""

    population: Individuals

    @property
    def step_cost(self) -> int:
        return self.population._step_cost

    @property
    def part_names(self) -> tuple[str, ...]:
        return ()

    def checked_start(self, start: Start) -> Any:
        return self.population._checked_start(start)

    def mean_payoff(self, state: Array) -> Array:
        return self.population._payoff_a_head(state)

    def restored(self, leaves: list[np.ndarray]) -> np.ndarray:
        return self.population._checked_state(leaves[0])


class TunedProcess(IndividualsProcess):
    """Builds the tables once a run, and uses its keys without going through `jax.random`."""

    @property
    def failure(self) -> str:
        if self.population._site_dims and self.population._has_own_code:
            return (
                "a payoff is not finite, or the rule's odds are negative, not finite or all 0, or "
                "a memory is NaN"
            )
        return MESSAGES["invalid"]

    def first_state(self, key: Array, start: Array | None) -> Array:
        return self.population._first_state(key, start)

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        step = self.population.stepper(dtype, profile)
        return lambda time, state: step(threefry.derive(key, time, STEP), state)

    def final_test(self, dtype: DTypeLike) -> Callable[[Array], Array] | None:
        population = self.population
        if population._has_own_code:
            return None  # its own rule may bring a strategy back
        # A state is absorbing if everyone in each role plays one strategy, which never mutates.
        off_diagonal = ~np.eye(len(population.strategies), dtype=bool)
        never_mutates = ~((population.mutation_matrix(dtype) > 0) & off_diagonal).any(axis=1)

        def is_absorbing(state: Array) -> Array:
            has_everyone = population.counts(state) == population.individuals
            return (never_mutates & has_everyone).sum() == len(population._coordinates.space)

        # Counting is costly on a lattice, so it is skipped if every strategy mutates.
        return lambda state: lax.cond(never_mutates.any(), is_absorbing, lambda _: False, state)


class _RolesProcess(TunedProcess):
    """The state holds the counts of one role after another."""

    def frequencies(self, state: Array) -> Array:
        population = self.population
        return population._coordinates.joined(population.frequencies(state), jnp)

    def mean_payoff(self, state: Array) -> Array:
        return mean_payoff_at(self.population, self.frequencies(state))
