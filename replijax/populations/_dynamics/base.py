"""What `simulate` and `sweep` ask of every population."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core.aliases import Start
from replijax._core.devices.profile import DeviceProfile

State: TypeAlias = Any
"""An array, or for a user's stochastic population any pytree of arrays."""

TimedStep: TypeAlias = Callable[[Array, State], State]


class Dynamics(abc.ABC):
    """A population as a process in time. It holds the population, and builds tables on demand."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many numbers `frequencies` gives."""

    @property
    @abc.abstractmethod
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""

    @property
    @abc.abstractmethod
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""

    @abc.abstractmethod
    def checked_start(self, start: Start) -> Any:
        """A user's start, in the form that `first_state` takes."""

    @abc.abstractmethod
    def restored(self, leaves: list[np.ndarray]) -> State:
        """The state that an earlier run ended in, from its arrays, unchanged to the bit."""

    @abc.abstractmethod
    def first_state(self, key: Array, start: Array | None) -> State:
        """The state at time 0 of the run with this key, which is two words of `threefry`."""

    @abc.abstractmethod
    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """`step(time, state)` of the run with this key, with its tables built once."""

    @abc.abstractmethod
    def frequencies(self, state: State) -> Array:
        """The share of each strategy in a state, or NaN if the run has failed."""

    @abc.abstractmethod
    def exercise(self, frequencies: Array) -> object:
        """Call every method that defines the dynamics, so that tracing this shows their code."""

    @abc.abstractmethod
    def mean_payoff(self, state: State) -> Array:
        """The mean over all individuals of what they earn, in a state as `shown` returns it."""

    def shown(self, state: State) -> State:
        """A run's state as one array, or as a user's stochastic population holds it."""
        return state

    def final_test(self, dtype: DTypeLike) -> Callable[[State], Array] | None:
        """A test of whether a state can never change again, or None if that cannot be told."""
        return None

    def saved(self, state: State) -> list[np.ndarray]:
        """The arrays that hold a state in a result, for `restored`."""
        return jax.tree.leaves(state)

    def recorded_start(self, start: Start) -> Any:
        """A user's start as a result records it, which `checked_start` takes again."""
        return self.checked_start(start)

    @property
    def part_names(self) -> tuple[str, ...]:
        """The names of a state's `parts`."""
        return ()

    def parts(self, state: State) -> dict[str, Any]:
        """The arrays of a state that have names of their own, such as memories."""
        return {}

    def with_parts(self, state: State, parts: dict[str, Any]) -> State:
        """A restored state in which a user has given some of those new values."""
        return state

    def mean_of(self, part: Array) -> Array:
        """What `observe` records of one of those."""
        return part.astype(float).mean()

    def sites(self, state: State) -> Any:
        """The array that a snapshot shows, if a state has one."""
        return state

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """The time after these numbers of steps."""
        return steps
