"""The replicator(-mutator) equation of an infinite, well-mixed population."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._core import user_code
from replijax._core.aliases import ForEachRole, Map, Numbers, StateLike, States
from replijax._core.parameters import parameter
from replijax.games.base import Game
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations._mutating import (
    Mutating,
    mutation_rate,
    own_mutation,
    selection_strength,
)
from replijax.populations.deterministic import FlowPopulation
from replijax.populations.infinite._kernels.replicator_flow import (
    ReplicatorFlow,
    ReplicatorFlowAtBirth,
)
from replijax.populations.infinite._revision import integrator_tolerance, step_duration


@dataclass(frozen=True)
class ContinuousReplicator(Mutating, FlowPopulation):
    """An infinite, well-mixed population in continuous time: the replicator equation.

    With `f_i = beta * E[payoff_i]`, their mean `F = sum_i x_i f_i` and the mutation matrix `M`:

        dx_j/dt = x_j (f_j - F) + sum_i x_i M_ij - x_j

    Args:
        game: The game that it plays. In a `NormalForm`, each role is a population of its own, and
            `nu` and `beta` may be dicts by role.
        nu: The mutation rate, from which the game makes `M`.
        beta: The strength of selection.
        dt: The time that one step covers.
        rtol: The relative tolerance of the integrator.
        mutate_at_birth: Use `dx_j/dt = sum_i x_i f_i M_ij - x_j F` instead, which needs payoffs
            that are not negative.
        mutation: `M` itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.games.Matrix([[-1, 4], [0, 2]])
        >>> rx.ContinuousReplicator(hawk_dove).velocity([0.5, 0.5]).tolist()
        [0.125, -0.125]
    """

    game: Game
    nu: ForEachRole = mutation_rate(0.0)
    beta: ForEachRole = selection_strength()
    dt: float = step_duration()
    rtol: float = integrator_tolerance()
    mutate_at_birth: bool = parameter(False, doc="whether mutants arise in proportion to fitness")
    mutation: Numbers | None = own_mutation()

    def velocity(self, frequencies: StateLike) -> States:
        """The right-hand side of the equation. Pure JAX.

        Args:
            frequencies: The share of each strategy; for a `NormalForm`, a dict of those by role.

        Returns:
            The rate of change of each share, in the same dtype.
        """
        state = self._as_state(frequencies)
        if not self.game._roles:
            return self._drifter(state.dtype)(state)
        payoffs = self.game.expected_payoffs(state)
        return {role: self._velocity_of_role(role, state[role], payoffs[role]) for role in state}

    field = velocity  # its other name

    def step(self, frequencies: StateLike) -> States:
        """Integrate over the time `dt`. Pure JAX.

        Args:
            frequencies: The share of each strategy; for a `NormalForm`, a dict of those by role.

        Returns:
            The shares after `dt`, in the same dtype. They are NaN if the integrator gives up.
        """
        if self._coordinates.by_block:
            return super().step(frequencies)
        state = self._as_state(frequencies)
        return self.stepper(state.dtype)(state)

    def _velocity_of_role(self, role: str, shares: Array, payoffs: Array) -> Array:
        own = self._of_role(role)
        fitness = jnp.asarray(own.beta, shares.dtype) * payoffs
        # As a mean of differences, the gain of a strategy that nearly all play keeps its digits.
        selection = shares * ((fitness[:, None] - fitness[None]) * shares[None]).sum(axis=1)
        parents = shares
        if self.mutate_at_birth:
            parents = jnp.where(fitness >= 0, shares * fitness, jnp.nan)
        others = jnp.where(jnp.eye(len(shares), dtype=bool), 0, parents[None]).sum(axis=1)
        return selection + jnp.asarray(own.nu, shares.dtype) * (
            others / (len(shares) - 1) - parents
        )

    def _drifter(self, dtype: DTypeLike) -> Map:
        """`velocity` for states of `dtype`, with its table built once, for use in a loop."""
        return self._built_in_flow().rate_of_change(dtype)

    def stepper(self, dtype: DTypeLike) -> Map:
        """`step` for states of `dtype`, with its table built once, for use in a loop."""
        return self._flow().step_function(dtype, both_modes=True)

    @property
    def _dynamics(self) -> Deterministic:
        """The tuned flow, unless a subclass has changed its velocity or its step."""
        if user_code.overridden(self, ContinuousReplicator) & {"step", "stepper"}:
            return self._as_dynamics(MapDynamics, "step")
        return self._flow()

    def _flow(self) -> FlowDynamics:
        changed = user_code.overridden(self, ContinuousReplicator)
        if not self.game._roles and not changed & {"velocity", "field", "_drifter"}:
            return self._built_in_flow()
        only_field = "field" in changed and "velocity" not in changed
        return self._as_dynamics(FlowDynamics, "field" if only_field else "velocity")

    def _built_in_flow(self) -> ReplicatorFlow:
        kind = ReplicatorFlowAtBirth if self.mutate_at_birth else ReplicatorFlow
        return self._as_dynamics(kind, "velocity")
