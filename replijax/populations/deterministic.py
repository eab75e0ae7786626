"""The bases of infinite populations, whose state is their frequencies."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from replijax._core import checks, compositions, user_code
from replijax._core.aliases import Columns, Numbers, Real, StateLike, States
from replijax._core.devices.backend import as_frequencies
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations.base import Population
from replijax.spaces import units
from replijax.spaces.chart import Chart
from replijax.spaces.flat import FlatSpace
from replijax.spaces.traced import checked_state

Kind = TypeVar("Kind", bound=Deterministic)

UNIT_OF = "unit of "  # with the name of an interval, that of the column which holds its units


class DeterministicPopulation(Population):
    """A map or a flow."""

    _in_words = "a map or a flow, such as a ContinuousReplicator or Replicator"
    _takes_roles = True
    _has_kinks_at_ties = False  # whether its rule has no derivative where two payoffs are equal

    # The order of magnitude of each unbounded interval, by which the solvers divide it. It is None
    # until `spaces/units.py` has measured it from the dynamics.
    _units = cast(dict[str, Real] | None, None)  # an annotation would make it a field
    _hidden_leaves = ("_units",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._has_plain_game:
            compositions.check_table_size(self.game.group_size, len(self.game.strategies))
        if self._own_space and isinstance(getattr(type(self), "space", None), property):
            # With its parameters traced, a space that depends on one of them is refused.
            jax.eval_shape(lambda population: population._own_space and None, self)

    @property
    def _dynamics(self) -> Deterministic:
        """What the analyses run: this population's own methods, or a tuned short cut for them."""
        return self._as_dynamics(MapDynamics, "step")

    @property
    def _dynamics_for_roots(self) -> Deterministic:
        """Dynamics with the same fixed points, in which those are continued. Usually its own."""
        return self._dynamics

    def _as_dynamics(self, kind: type[Kind], method: str) -> Kind:
        """The dynamics of this kind that the method with this name defines."""
        return kind(self, method, self._space, self._step_duration)

    @property
    def _space(self) -> FlatSpace:
        """The space of the entries that the solvers work on."""
        return self._chart.flat

    @property
    def _chart(self) -> Chart:
        return Chart(self._coordinates, self._units or {})

    def _as_state(self, given: StateLike) -> States:
        """The argument of a pure method, as one JAX array or a dict of them."""
        if self._coordinates.by_block:
            return checked_state(self._coordinates, given)
        return as_frequencies(cast(Numbers, given), self.strategies)

    def _in_units(self, units: Mapping[str, Numbers] | None) -> Self:
        """A copy whose unbounded intervals have these units."""
        return Parametrized._unchecked(self, _units=units)

    # The units go along with the parameters, so that each point of a batch can have its own.

    def replace(self, **changes: object) -> Self:
        """Make a copy with some parameters of the game or the population changed.

        Args:
            **changes: The new values, by name. `game=` swaps the whole game.

        Returns:
            A population of the same class. The new values are checked.
        """
        changed = super().replace(**changes)
        keeps_units = self._units and changed._coordinates == self._coordinates
        return changed._in_units(self._units) if keeps_units else changed

    def _unchecked(self, **changes: Any) -> Self:
        names = [name for name in changes if name.startswith(UNIT_OF)]
        new = {name.removeprefix(UNIT_OF): changes.pop(name) for name in names}
        changed = super()._unchecked(**changes)
        return changed._in_units({**(self._units or {}), **new}) if new else changed

    def _lane_axes(self) -> Self:
        return super()._lane_axes()._in_units(self._units and dict.fromkeys(self._units, 0))

    def _scalar_columns(self, columns: Columns, rows: np.ndarray, dtype: DTypeLike) -> Columns:
        shared = {
            UNIT_OF + name: np.full(rows.shape, unit, dtype)
            for name, unit in (self._units or {}).items()
        }
        return shared | super()._scalar_columns(columns, rows, dtype)

    @property
    def _step_duration(self) -> float:
        """The time that one step takes."""
        return 1


class MapPopulation(DeterministicPopulation):
    """The base of a deterministic dynamics in discrete time: `x' = step(x)`.

    Subclass it as a frozen dataclass with the field `game`, any parameters, and `step`. It then
    works in every analysis of a deterministic population. For several populations or an
    environment, give it a `space`; then it needs no game, and its states are dicts by block.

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

    def step(self, frequencies: States) -> States:
        """Advance by one step. Every map writes this, in JAX.

        Args:
            frequencies: The share of each strategy; or with a `space`, a dict by block.

        Returns:
            The shares one step later, which must not be negative and must sum to 1.
        """
        raise InputError(f"{type(self).__name__} has no step(self, frequencies) method; write one")


class FlowPopulation(DeterministicPopulation):
    """The base of a deterministic dynamics in continuous time: `dx/dt = velocity(x)`.

    Subclass it as a frozen dataclass with the field `game`, any parameters, and `velocity`. It
    then works in every analysis of a deterministic population. For several populations or an
    environment, give it a `space`; then it needs no game, and its states are dicts by block.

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

    def velocity(self, frequencies: States) -> States:
        """The rate of change of the frequencies. Every flow writes this, in JAX.

        Args:
            frequencies: The share of each strategy; or with a `space`, a dict by block.

        Returns:
            One rate a strategy. They must sum to 0, and an absent strategy's must not be negative.
        """
        raise InputError(
            f"{type(self).__name__} has no velocity(self, frequencies) method; write one"
        )

    def step(self, frequencies: StateLike) -> States:
        """Integrate over the time `dt`. Pure JAX.

        Args:
            frequencies: The share of each strategy; or with a `space`, a dict by block.

        Returns:
            The shares after `dt`, in the same dtype. They are NaN if the integrator gives up.
        """
        state = self._as_state(frequencies)
        values = self._coordinates.joined(state, jnp) if self._coordinates.by_block else state
        # The units are those of the flow, even in a subclass that is a map by its own `step`.
        population = self
        if self._chart.unscaled and not self._units:
            guesses = units.first_guesses(self._chart, lax.stop_gradient(values))
            population = self._in_units(self._flow().measured_units(guesses))
        chart = population._chart
        step = population._flow().step_function(values.dtype, both_modes=True)
        return chart.state(step(chart.entries(values)))

    def _flow(self) -> FlowDynamics:
        """The dynamics of its velocity."""
        return self._as_dynamics(FlowDynamics, "velocity")

    @property
    def _dynamics(self) -> Deterministic:
        """The flow of `velocity`; but a subclass with a `step` of its own is that map."""
        if "step" in user_code.overridden(self, FlowPopulation):
            return super()._dynamics
        return self._flow()

    @property
    def _step_duration(self) -> float:
        """The time that one step takes: `dt`, or 1."""
        return getattr(self, "dt", 1.0)
