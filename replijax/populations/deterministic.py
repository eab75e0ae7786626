"""The bases of infinite populations, whose state is their frequencies."""

from typing import TypeVar

from jax import Array

from replijax._core import checks, compositions, user_code
from replijax._core.aliases import Numbers
from replijax._core.devices.backend import as_frequencies
from replijax._core.errors import InputError
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations.base import Population
from replijax.spaces import Space

Kind = TypeVar("Kind", bound=Deterministic)


class DeterministicPopulation(Population):
    """A map or a flow."""

    _in_words = "a map or a flow, such as a ContinuousReplicator or Replicator"

    def __post_init__(self) -> None:
        super().__post_init__()
        compositions.check_table_size(self.game.group_size, len(self.strategies))

    @property
    def _dynamics(self) -> Deterministic:
        """What the analyses run: this population's own methods, or a tuned short cut for them."""
        return self._as_dynamics(MapDynamics, "step")

    def _as_dynamics(self, kind: type[Kind], method: str) -> Kind:
        """The dynamics of this kind that the method with this name defines."""
        return kind(self, method, self._space, self._step_duration)

    @property
    def _space(self) -> Space:
        """The states that it can be in."""
        return Space.of_strategies(self.strategies)

    @property
    def _step_duration(self) -> float:
        """The time that one step takes."""
        return 1


class MapPopulation(DeterministicPopulation):
    """The base of a deterministic dynamics in discrete time: `x' = step(x)`.

    Subclass it as a frozen dataclass with the field `game`, any parameters, and `step`. It then
    works in every analysis of a deterministic population.

    Attributes:
        game: The game that it plays.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Logit(rx.MapPopulation):
        ...     game: rx.Game
        ...     beta: float = 1.0
        ...
        ...     def step(self, frequencies):
        ...         return jax.nn.softmax(self.beta * self.game.expected_payoffs(frequencies))
        >>> logit = Logit(rx.games.PublicGoods(group_size=2))
        >>> rx.sweep(logit, {"r": [1, 3]}).phase.values.tolist()
        ['D', 'C']
    """

    def step(self, frequencies: Array) -> Array:
        """Advance by one step. Every map writes this, in JAX.

        Args:
            frequencies: The share of each strategy.

        Returns:
            The shares one step later, which must not be negative and must sum to 1.
        """
        raise InputError(f"{type(self).__name__} has no step(self, frequencies) method; write one")


class FlowPopulation(DeterministicPopulation):
    """The base of a deterministic dynamics in continuous time: `dx/dt = velocity(x)`.

    Subclass it as a frozen dataclass with the field `game`, any parameters, and `velocity`. It
    then works in every analysis of a deterministic population.

    Attributes:
        game: The game that it plays.
        dt: The time that one step covers: 1, unless the subclass declares this field.
        rtol: The integrator's relative tolerance: 1e-9, unless the subclass declares this field.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Smith(rx.FlowPopulation):
        ...     game: rx.Game
        ...
        ...     def velocity(self, x):
        ...         payoffs = self.game.expected_payoffs(x)
        ...         gain = jnp.maximum(payoffs[None] - payoffs[:, None], 0)  # from row to column
        ...         return x @ gain - x * gain.sum(axis=1)
        >>> hawk_dove = rx.games.Matrix([[-1, 4], [0, 2]])
        >>> Smith(hawk_dove).velocity(jnp.array([0.5, 0.5])).tolist()
        [0.25, -0.25]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self._step_duration):
            checks.positive("dt", self._step_duration)

    def velocity(self, frequencies: Array) -> Array:
        """The rate of change of the frequencies. Every flow writes this, in JAX.

        Args:
            frequencies: The share of each strategy.

        Returns:
            One rate a strategy. They must sum to 0, and an absent strategy's must not be negative.
        """
        raise InputError(
            f"{type(self).__name__} has no velocity(self, frequencies) method; write one"
        )

    def step(self, frequencies: Numbers) -> Array:
        """Integrate over the time `dt`. Pure JAX.

        Args:
            frequencies: The share of each strategy.

        Returns:
            The shares after `dt`, in the same dtype. They are NaN if the integrator gives up.
        """
        state = as_frequencies(frequencies, self.strategies)
        flow = self._as_dynamics(FlowDynamics, "velocity")
        return flow.step_function(state.dtype, both_modes=True)(state)

    @property
    def _dynamics(self) -> Deterministic:
        """The flow of `velocity`; but a subclass with a `step` of its own is that map."""
        if "step" in user_code.overridden(self, FlowPopulation):
            return super()._dynamics
        return self._as_dynamics(FlowDynamics, "velocity")

    @property
    def _step_duration(self) -> float:
        """The time that one step takes: `dt`, or 1."""
        return getattr(self, "dt", 1.0)
