"""The two steppers of a map. Their tangents are exact derivatives of the step."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import Map
from replijax._solvers.stepping.plain import PlainStepper, with_tangents
from replijax._solvers.stepping.stepper import LogStepper, Position, Step


class LogMap(LogStepper):
    """A map in logarithms."""

    is_flow = False

    def step(self, position: Position) -> Step:
        """One step of the map."""
        logs, tangents = with_tangents(self._next, position.state, position.tangents)
        return Step(Position(logs, position.step_size, tangents), jnp.ones_like(position.step_size))

    def replay(self, logs: Array, elapsed: Array) -> Array:
        """The next logarithms."""
        return self._next(logs)

    def _next(self, logs: Array) -> Array:
        assert self.model.step is not None
        return self.model.step(logs)


@dataclasses.dataclass(frozen=True)
class PlainMap(PlainStepper):
    """A map on plain frequencies. Its `next_state` gives NaN where those are not safe."""

    next_state: Map

    is_flow = False

    def log_velocity(self, state: Array) -> Array:
        """The change of each logarithm in one step."""
        return jnp.log1p(self.log_change(state, self.next_state(state) - state))

    def step(self, position: Position) -> Step:
        """One step of the map, in every lane."""
        before = position.state
        after, changes = with_tangents(self.next_state, before, position.tangents * before[None])
        tangents = self.log_change(after[None], changes)
        return Step(
            Position(after, position.step_size, tangents), jnp.ones_like(position.step_size)
        )
