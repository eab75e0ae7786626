"""The one interface through which every analysis follows an orbit.

There are four steppers. `LogMap` and `StiffFlow` work in logarithms, which is safe however rare a
strategy becomes, and take one point at a time. `PlainMap` and `ExplicitFlow` are many times faster.
They work on the plain frequencies of a whole block of points, and give NaN for any point where
that would be unsafe.

In every array the entries of a state come first, and the block's lanes, if it has any, come last.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._solvers.stepping.log_model import LogModel
from replijax.spaces.flat import FlatSpace

MAX_ATTEMPTS = 100_000  # of an integrator, in one call of `advance_by`
# An exact tangent is a difference of numbers near 1, so one that shrinks to this has few digits.
EXACT_RESOLUTION = 1e-14


class Position(NamedTuple):
    """Where an orbit stands."""

    state: Array  # in the stepper's own coordinates
    step_size: Array  # the time that the next step will try to cover
    tangents: Array  # perturbations of the logarithms, one a row; there may be none


class Interpolant(NamedTuple):
    """The state within one step of a flow, as a polynomial in the fraction of that step.

    It is Hermite's cubic through both ends, plus a quartic term that changes neither end.
    """

    start: Array
    end: Array
    start_slope: Array  # the velocity at the start, times the time that the step took
    end_slope: Array
    quartic: Array

    def at(self, fraction: Array | float) -> Array:
        """The state at this fraction of the step. An array must have the rank of a state."""
        rest = 1 - fraction
        gap = self.end - self.start
        bend = rest * (self.start_slope - gap) + fraction * (gap - self.end_slope)
        return self.start + fraction * (gap + rest * (bend + fraction * rest * self.quartic))


class Step(NamedTuple):
    """The outcome of one step. A flow's step that was too long leaves the state as it was."""

    position: Position
    elapsed: Array  # 1 for a map, and 0 for a step that was too long
    interpolant: Interpolant | None = None  # for a flow
    velocity: Array | None = None  # for a flow: the rates of the logarithms at the new state


class Stepper(abc.ABC):
    """Takes the steps of a map or a flow, and carries tangents along on request."""

    space: FlatSpace

    is_flow: ClassVar[bool]
    # A tangent that shrinks to less than this in one step is nothing but rounding error.
    tangent_resolution: ClassVar[float] = EXACT_RESOLUTION

    def init(
        self, logs: Array, step_size: Array | float = 0, tangents: Array | None = None
    ) -> Position:
        """Start at these log-frequencies. A `step_size` of 0 leaves that to the stepper."""
        chosen = jnp.where(step_size > 0, step_size, self.first_step_size(logs))
        return Position(
            self.state_of(logs),
            jnp.broadcast_to(chosen, logs.shape[1:]).astype(logs.dtype),
            jnp.zeros((0, *logs.shape), logs.dtype) if tangents is None else tangents,
        )

    @abc.abstractmethod
    def step(self, position: Position) -> Step:
        """One step of a map, or one attempt of a flow's integrator. NaN marks a failure."""

    def first_step_size(self, logs: Array) -> Array | float:
        """The time that a first step should try to cover."""
        return 1

    def log_velocity(self, state: Array) -> Array:
        """How fast each logarithm grows at a state."""
        raise NotImplementedError

    @abc.abstractmethod
    def state_of(self, logs: Array) -> Array:
        """Log-frequencies in the stepper's own coordinates."""

    @abc.abstractmethod
    def logs(self, state: Array) -> Array:
        """The log-frequencies of a state."""

    @abc.abstractmethod
    def frequencies(self, state: Array) -> Array:
        """The frequencies of a state."""

    @abc.abstractmethod
    def log_change(self, state: Array, change: Array) -> Array:
        """What a small change of a state does to its logarithms."""


@dataclasses.dataclass(frozen=True)
class LogStepper(Stepper):
    """A stepper whose coordinates are the logarithms themselves."""

    model: LogModel

    @property
    def space(self) -> FlatSpace:  # type: ignore[override]
        """That of the model."""
        return self.model.space

    @abc.abstractmethod
    def replay(self, logs: Array, elapsed: Array) -> Array:
        """The end of a step whose length is already known, as a function to differentiate."""

    def state_of(self, logs: Array) -> Array:
        """The logarithms."""
        return logs

    def logs(self, state: Array) -> Array:
        """The state."""
        return state

    def frequencies(self, state: Array) -> Array:
        """The exponentials of the state."""
        return jnp.exp(state)

    def log_change(self, state: Array, change: Array) -> Array:
        """The change itself."""
        return change


def within(position: Position, time_left: Array) -> Position:
    """The same position, from which the next step cannot overshoot."""
    return position._replace(step_size=jnp.minimum(position.step_size, time_left))


def advance_by(stepper: LogStepper, logs: Array, duration: Array) -> Array:
    """The logarithms after `duration`, or NaN if that takes too many steps."""

    def unfinished(carry: tuple[Position, Array, Array]) -> Array:
        position, time_left, attempts = carry
        return (time_left > 0) & (attempts < MAX_ATTEMPTS) & ~jnp.isnan(position.state).any()

    def body(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        position, time_left, attempts = carry
        step = stepper.step(within(position, time_left))
        return step.position, time_left - step.elapsed, attempts + 1

    first = (stepper.init(logs, duration), duration, jnp.int32(0))
    position, time_left, _ = lax.while_loop(unfinished, body, first)
    return jnp.where(time_left > 0, jnp.nan, position.state)
