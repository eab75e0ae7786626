"""The dynamics of a stochastic population, from its three public methods."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, threefry, user_code
from replijax._core.aliases import Start
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._core.threefry import START, STEP
from replijax.games.base import Game
from replijax.populations._dynamics.base import Dynamics, State, TimedStep
from replijax.populations._dynamics.deterministic import rounding_slack


class StochasticModel(Protocol):
    """What a `Process` needs of a `StochasticPopulation`, which documents these."""

    @property
    def game(self) -> Game:
        """The game that it plays."""

    @property
    def strategies(self) -> tuple[str, ...]:
        """The game's strategy names."""

    def initial_state(self, key: Array, start: Array | None = None) -> State:
        """Make the first state."""

    def step(self, key: Array, state: State) -> State:
        """Advance by one step."""

    def frequencies(self, state: State) -> Array:
        """The share of each strategy in a state."""


def is_more_than_frequencies(start: np.ndarray) -> bool:
    """Whether a start is meant as counts: those sum to 2 or more, and frequencies to about 1."""
    return start.sum() > 1.5


@dataclasses.dataclass(frozen=True)
class Process(Dynamics):
    """A stochastic population as a process in time.

    A run's random numbers depend only on its key and the time, so it can be stopped and continued
    with the same result.
    """

    population: StochasticModel

    _reads_dicts = False  # whether its `initial_state` takes a dict of parts as a start

    @property
    def size(self) -> int:
        """The number of strategies."""
        return len(self.population.strategies)

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, guessed from the size of the state."""
        entries = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self._layout()))
        return 20_000 + 50 * entries

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        name = type(self.population).__name__
        return (
            f"{name}.step left the simplex, or a number in it is not finite: {name}.frequencies "
            "must give shares that are not negative and sum to 1"
        )

    def checked_start(self, start: Start) -> Any:
        """Frequencies, however they were given, or some parts of a state that is a dict.

        Any other array is the population's to read.
        """
        if start is None:
            return None
        if isinstance(start, Mapping) and not self._names_strategies(start):
            layout = self.parts(self._layout())
            if layout.keys() & start.keys():
                return _checked_parts(start, layout)
        if not isinstance(start, str | Mapping):
            ordered = checks.in_order(start, self.population.strategies)
            numbers = checks.real_array("start", ordered)
            if numbers.ndim != 1 or is_more_than_frequencies(numbers):
                return np.asarray(ordered)
        return checks.frequencies(start, self.population.strategies)

    def restored(self, leaves: list[np.ndarray]) -> State:
        """The state that an earlier run ended in, from its arrays, unchanged to the bit."""
        expected, structure = jax.tree.flatten(self._layout())
        if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in expected]:
            raise InputError(
                f"the earlier run's state has shapes {[leaf.shape for leaf in leaves]}, but that "
                f"of this population has {[leaf.shape for leaf in expected]}; start afresh"
            )
        pairs = zip(leaves, expected, strict=True)
        return jax.tree.unflatten(structure, [leaf.astype(it.dtype) for leaf, it in pairs])

    def first_state(self, key: Array, start: Any) -> State:
        """The user's first state, in the dtypes that its steps give."""
        jax_key = threefry.to_jax_key(threefry.derive(key, 0, START))
        given = start if isinstance(start, dict) and not self._reads_dicts else {}
        with user_code.explained(self.population, "initial_state"):
            state = _as_arrays(self.population.initial_state(jax_key, None if given else start))
        # A loop's state keeps one dtype, and whole counts often come back from a draw as floats.
        later = jax.eval_shape(lambda: self._step(jax_key, state))
        state = jax.tree.map(
            lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), state, later
        )
        for name, values in given.items():
            state[name] = jnp.broadcast_to(values, state[name].shape).astype(state[name].dtype)
        return state

    def with_parts(self, state: State, parts: dict[str, Any]) -> State:
        """A restored state in which a user has given some of the `parts` new values."""
        checked = _checked_parts(parts, self.parts(state))
        return state | {name: np.full_like(state[name], it) for name, it in checked.items()}

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """The user's step, with a fresh `jax.random` key at each time."""

        def step(time: Array, state: State) -> State:
            jax_key = threefry.to_jax_key(threefry.derive(key, time, STEP))
            after = self._step(jax_key, state)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), after, state)

        return step

    def frequencies(self, state: State) -> Array:
        """The user's frequencies, or NaN if they are off the simplex."""
        population = self.population
        with user_code.explained(population, "frequencies"):
            shares = jnp.asarray(population.frequencies(state), float)
        name = f"the result of {type(population).__name__}.frequencies"
        checks.one_per_strategy(name, shares.shape, population.strategies)
        slack = rounding_slack(np.float32)  # whole numbers divide to float32, even in 64-bit mode
        inside = (shares >= -slack).all() & (jnp.abs(shares.sum() - 1) <= slack)
        return jnp.where(inside, shares, jnp.nan)

    def mean_payoff(self, state: State) -> Array:
        """The mean payoff in well-mixed groups, since we cannot tell who meets whom."""
        shares = self.frequencies(state)
        return (shares * self.population.game.expected_payoffs(shares)).sum()

    def exercise(self, frequencies: Array) -> object:
        """A first state with and without a start, then a step and its frequencies."""
        key = frequencies[:2].astype(jnp.uint32)  # any two words that the trace cannot see into
        state = self.first_state(key, None)
        # The profile is a fixed one, so that the code's hash does not depend on the device.
        step = self.timed_stepper(key, frequencies.dtype, DeviceProfile(on_cpu=False))
        after = step(key[0], state)
        try:
            given = self.first_state(key, frequencies)
        except InputError:
            given = None  # it takes another kind of start, or none
        return after, given, self.frequencies(after)

    @property
    def part_names(self) -> tuple[str, ...]:
        """The keys of a state that is a dict."""
        return tuple(self.parts(self._layout()))

    def parts(self, state: State) -> dict[str, Any]:
        """The arrays of a state that is a dict, by those keys that can name a variable."""
        items = state.items() if isinstance(state, Mapping) else ()
        return {
            key: it
            for key, it in items
            if isinstance(key, str) and key.isidentifier() and hasattr(it, "shape")
        }

    def _names_strategies(self, start: Mapping) -> bool:
        """Whether a dict is one of shares. A strategy keeps its name against a part of a state."""
        try:
            checks.frequencies(start, self.population.strategies)
        except InputError:
            return False
        return True

    def _step(self, key: Array, state: State) -> State:
        with user_code.explained(self.population, "step"):
            after = _as_arrays(self.population.step(key, state))
        before = jax.tree.map(jnp.shape, state)
        now = jax.tree.map(jnp.shape, after)
        if before != now:
            raise InputError(
                f"{type(self.population).__name__}.step must return a state like the one that it "
                f"is given, of shape {before}; it returned shape {now}"
            )
        return after

    def _layout(self) -> State:
        """The shapes and dtypes of a state."""
        return jax.eval_shape(lambda: self.first_state(jnp.zeros(2, jnp.uint32), None))


def _checked_parts(given: Mapping, layout: dict[str, Any]) -> dict[str, np.ndarray]:
    named = {checks.choice("part of the state", name, layout): it for name, it in given.items()}
    return {name: checked_part(name, it, layout[name]) for name, it in named.items()}


def checked_part(name: str, given: Any, own: Any, sites: tuple[int, ...] = ()) -> np.ndarray:
    """A user's values for a named array of a state: the same at all `sites`, or for each.

    `own` has the shape and dtype of one site's. Real numbers keep all their digits.
    """
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        values = checks.real_array(name, given)  # which names the fault
    shapes = list(dict.fromkeys([(), own.shape, (*sites, *own.shape)]))
    if values.shape not in shapes:
        raise InputError(
            f"{name} has shape {values.shape}; give shape {' or '.join(map(str, shapes))}"
        )
    if own.dtype.kind == "f":
        return values.astype(float)
    with np.errstate(all="ignore"):
        stored = values.astype(own.dtype)
    if (stored != values).any():
        raise InputError(
            f"{name} holds {stored.dtype}, so it cannot be {values[stored != values].flat[0]}; "
            "make it a real number where it is first made"
        )
    return stored


def _as_arrays(state: State) -> State:
    """A list of numbers is one array, and any other container is kept."""
    if isinstance(state, list) and all(jnp.ndim(it) == 0 for it in state):
        return jnp.asarray(state)
    return jax.tree.map(jnp.asarray, state)
