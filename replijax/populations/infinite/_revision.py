"""The base of flows in which players revise their strategies by looking at the payoffs."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import StateLike, States
from replijax._core.parameters import parameter
from replijax.populations._dynamics.flows import DEFAULT_RTOL
from replijax.populations.deterministic import FlowPopulation

# Two payoffs tie if they differ by less than this share of the largest.
TIE = 1e-10


def step_duration() -> Any:
    """The field `dt`."""
    return parameter(1.0, low=0, doc="the time that one step covers")


def integrator_tolerance() -> Any:
    """The field `rtol`."""
    return parameter(DEFAULT_RTOL, low=1e-14, high=0.1, doc="relative tolerance of the integrator")


class RevisionFlow(FlowPopulation):
    """A flow of one population or of several roles. A subclass writes `_velocity_of_role`."""

    beta: Any

    def velocity(self, frequencies: StateLike) -> States:
        """The right-hand side of the equation. Pure JAX.

        Args:
            frequencies: The share of each strategy; for a `NormalForm`, a dict of those by role.

        Returns:
            The rate of change of each share, in the same form and dtype.
        """
        state = self._as_state(frequencies)
        payoffs = self.game.expected_payoffs(state)

        def of_role(own: "RevisionFlow", shares: Array, payoffs: Array) -> Array:
            return own._velocity_of_role(shares, jnp.asarray(own.beta, shares.dtype) * payoffs)

        if not self._coordinates.by_block:
            return of_role(self, state, payoffs)
        return {role: of_role(self._of_role(role), state[role], payoffs[role]) for role in state}

    def _velocity_of_role(self, shares: Array, payoffs: Array) -> Array:
        """That of one population, from its payoffs times `beta`."""
        raise NotImplementedError


def positive_part(gains: Array, payoffs: Array) -> Array:
    """`max(gains, 0)`, whose derivative at a tie is the mean of the two sides.

    At a mixed equilibrium all gains are ties. Rounding would otherwise pick a side for each, and
    the eigenvalues would jump about from one point of a branch to the next.
    """
    exact = jnp.maximum(gains, 0)
    is_tie = jnp.abs(gains) <= TIE * jnp.abs(payoffs).max()
    return jnp.where(
        is_tie, lax.stop_gradient(exact) + (gains - lax.stop_gradient(gains)) / 2, exact
    )
