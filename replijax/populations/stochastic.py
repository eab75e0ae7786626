"""What the populations of individuals have in common."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from replijax._core import backend, checks, threefry
from replijax._core.backend import Form
from replijax._core.errors import InputError
from replijax.populations.base import Population, Stepper

FAILED = -1  # fills a state once a payoff is not finite, since integers have no NaN
_START, _STEP = 0, 1


class StochasticPopulation(Population):
    """A population whose state is an integer array and whose `step` takes a random key.

    `checked_start` gives an integer state, or the frequencies to draw one from (None if equal).
    """

    def step(self, key: Array, state: ArrayLike) -> Array:
        """The next generation. Pure JAX; `key` is a `jax.random` key."""
        if not checks.is_traced(state):
            state = checks.in_order(state, self.strategies)
            self.checked_state(state)
        state = jnp.asarray(state)
        if state.shape != self.state_shape or not jnp.issubdtype(state.dtype, jnp.integer):
            raise InputError(
                f"the state must be integers of shape {self.state_shape}, got {state.dtype} of "
                f"shape {state.shape}; initial_state makes one"
            )
        form = Form(backend.current_form().on_cpu, in_driver=False)
        step = self.stepper(jnp.result_type(float), form)
        return step(threefry.from_jax_key(key), state).astype(state.dtype)

    def initial_state(self, key: Array, start: Any = None) -> Array:
        """A first state: random, with given frequencies, or the user's own."""
        return self.first_state(threefry.from_jax_key(key), self.checked_start(start))

    def first_state(self, key: Array, start: ArrayLike | None) -> Array:
        """The state at time 0 of the run with this key, from a checked start."""
        n = len(self.strategies)
        start = jnp.full(n, 1 / n) if start is None else jnp.asarray(start)
        if jnp.issubdtype(start.dtype, jnp.integer):
            return start
        return self.draw_state(threefry.derive(key, 0, _START), start)

    def timed_stepper(self, key: Array, dtype: Any, form: Form) -> Stepper:
        """`step(time, state)`. Time picks the random numbers, so a run can stop and go on."""
        step = self.stepper(dtype, form)
        return lambda time, state: step(threefry.derive(key, time, _STEP), state)

    def frequencies(self, state: Array) -> Array:
        """The share of each strategy, or NaN if the run has failed."""
        counts = self.counts(state)
        shares = counts.astype(float) / self.individuals
        return jnp.where(counts.sum() == self.individuals, shares, jnp.nan)

    @property
    def individuals(self) -> int:
        """How many individuals there are."""
        raise NotImplementedError

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        raise NotImplementedError

    def draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each individual a strategy at random."""
        raise NotImplementedError

    def counts(self, state: Array) -> Array:
        """The number of players of each strategy."""
        raise NotImplementedError

    def stepper(self, dtype: Any, form: Form) -> Stepper:
        """`step(key, state)` for a key of two words, with its tables built once."""
        raise NotImplementedError
