"""The base of populations whose steps are random."""

from jax import Array

from replijax._core.errors import InputError
from replijax.populations._dynamics.base import State
from replijax.populations._dynamics.processes import Process
from replijax.populations.base import Population


class StochasticPopulation(Population):
    """The base of a random dynamics: `state' = step(key, state)`.

    Subclass it as a frozen dataclass with the field `game`, any parameters, and the three methods
    `initial_state`, `step` and `frequencies`. It then works in `simulate` and `sweep`, which hand
    out the random keys. The state is an array, or a tuple or dict of arrays.

    Attributes:
        game: The game that it plays.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class NoisyLogit(rx.StochasticPopulation):
        ...     game: rx.Game
        ...     size: int = 50
        ...
        ...     def initial_state(self, key, start=None):
        ...         return jax.random.choice(key, len(self.strategies), (self.size,), p=start)
        ...
        ...     def step(self, key, state):
        ...         payoffs = self.game.expected_payoffs(self.frequencies(state))
        ...         return jax.random.categorical(key, payoffs, shape=state.shape)
        ...
        ...     def frequencies(self, state):
        ...         return jnp.bincount(state, length=len(self.strategies)) / self.size
        >>> run = rx.simulate(NoisyLogit(rx.games.PublicGoods(group_size=2)), 10, start="C")
        >>> run.frequency.shape, run.frequency.values[0].tolist()
        ((11, 2), [1.0, 0.0])
    """

    _in_words = "a stochastic population"

    def initial_state(self, key: Array, start: Array | None = None) -> State:
        """Make the first state. Every stochastic population writes this, in JAX.

        Args:
            key: A `jax.random` key.
            start: The frequencies that the user asked for, or None if there were none. A start
                that is no list of frequencies, such as counts, arrives as the array that it is.

        Returns:
            A state.
        """
        raise self._missing("initial_state(self, key, start=None)")

    def step(self, key: Array, state: State) -> State:
        """Advance by one step. Every stochastic population writes this, in JAX.

        Args:
            key: A `jax.random` key, which is new at each step.
            state: The present state.

        Returns:
            The next state, of the same shape.
        """
        raise self._missing("step(self, key, state)")

    def frequencies(self, state: State) -> Array:
        """Count the strategies. Every stochastic population writes this, in JAX.

        Args:
            state: A state.

        Returns:
            The share of each strategy. These must not be negative, and must sum to 1.
        """
        raise self._missing("frequencies(self, state)")

    @property
    def _dynamics(self) -> Process:
        """What the analyses run: this population's own methods, or a tuned short cut for them."""
        return Process(self)

    def _missing(self, signature: str) -> InputError:
        return InputError(f"{type(self).__name__} has no {signature} method; write one")
