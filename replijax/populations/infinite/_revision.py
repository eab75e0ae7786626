"""The base of flows in which players revise their strategies by looking at the payoffs."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import user_code
from replijax._core.aliases import Map, StateLike, States
from replijax._core.devices.profile import DeviceProfile
from replijax._core.parameters import parameter
from replijax._solvers.stepping.dormand_prince import ExplicitFlow
from replijax.games.base import all_payoffs
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import DEFAULT_RTOL, FlowDynamics
from replijax.populations.deterministic import FlowPopulation

# Two payoffs tie if they differ by less than this share of the game's range.
TIE = 1e-10
# The inflow that explicit steps give every strategy, as a share of the game's range. It is about
# the rounding error of the other rates.
TRICKLE = 1e-15
KINK_STEP = 1e-4  # with rates of order 1, only a kink makes the explicit steps shorter than this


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
        return self._by_role(self._as_state(frequencies), type(self)._velocity_of_role)

    def _velocity_of_role(self, shares: Array, payoffs: Array) -> Array:
        """That of one population, from its payoffs times `beta`."""
        raise NotImplementedError

    def _by_role(self, state: States, velocity: Callable[[Self, Array, Array], Array]) -> States:
        payoffs = self.game.expected_payoffs(state)

        def of_role(own: Self, shares: Array, payoffs: Array) -> Array:
            return velocity(own, shares, jnp.asarray(own.beta, shares.dtype) * payoffs)

        if not self._coordinates.by_block:
            return of_role(self, state, payoffs)
        return {role: of_role(self._of_role(role), state[role], payoffs[role]) for role in state}


class GainFlow(RevisionFlow):
    """Players switch at a rate equal to some gain, if that is positive. A subclass writes `_gains`.

    The fixed points of such a flow are the Nash equilibria. At a mixed one all the gains are zero,
    which is just where the rates have a kink.
    """

    _has_kinks_at_ties = True

    def _gains(self, shares: Array, payoffs: Array) -> Array:
        """Entry (i, j): the gain by which an i judges a switch to j."""
        raise NotImplementedError

    def _velocity_of_role(self, shares: Array, payoffs: Array) -> Array:
        gains = self._gains(shares, payoffs)
        rates = jnp.maximum(gains, 0)
        # At a tie the derivative is the mean of its two sides. Rounding would otherwise pick a side
        # for each gain, and the eigenvalues would differ from one call to the next.
        at_tie = lax.stop_gradient(rates) + (gains - lax.stop_gradient(gains)) / 2
        is_tie = jnp.abs(gains) <= TIE * self._range(shares.dtype)
        return _net_flow(shares, jnp.where(is_tie, at_tie, rates))

    def _fed_velocity(self, frequencies: StateLike) -> States:
        """The velocity with a trickle into every strategy, for `FedFlow`."""

        def of_role(own: Self, shares: Array, payoffs: Array) -> Array:
            trickle = TRICKLE * own._range(shares.dtype) * (1 - len(shares) * shares)
            return own._velocity_of_role(shares, payoffs) + trickle

        return self._by_role(self._as_state(frequencies), of_role)

    def _smooth_velocity(self, frequencies: StateLike) -> States:
        """A flow with the same fixed points, and no kink at a mixed one, for Newton's method.

        Around a tie the rate is half the gain, even if that is negative, over a range that shrinks
        with the share of the strategy that is switched to. It still has the sign of the gain.
        """

        def of_role(own: Self, shares: Array, payoffs: Array) -> Array:
            gains = own._gains(shares, payoffs)
            reach = own._range(shares.dtype) * shares[None]
            rates = jnp.maximum(jnp.maximum(gains - reach / 2, gains / 2), -reach / 2)
            return _net_flow(shares, rates)

        return self._by_role(self._as_state(frequencies), of_role)

    def _range(self, dtype: DTypeLike) -> Array:
        """How far the payoffs spread, times `beta`."""
        payoffs = lax.stop_gradient(all_payoffs(self.game, dtype))
        return jnp.asarray(self.beta, dtype) * (payoffs.max() - payoffs.min())

    def _flow(self) -> FlowDynamics:
        if "velocity" in user_code.overridden(self, GainFlow):
            return super()._flow()
        return self._as_dynamics(FedFlow, "velocity")

    @property
    def _dynamics_for_roots(self) -> Deterministic:
        if user_code.overridden(self, GainFlow) & {"velocity", "step"}:
            return self._dynamics
        return self._as_dynamics(FlowDynamics, "_smooth_velocity")


class FedFlow(FlowDynamics):
    """The dynamics of a `GainFlow`, whose explicit steps let no share fall far below rounding.

    A strategy that becomes a better reply gains at once, however rare it is, so its depth never
    matters. But from a great depth that gain is a jump in its logarithm, which no step can resolve.
    Fixed points and their stability are still those of the true velocity.
    """

    def velocity_of_states(self, dtype: DTypeLike, profile: DeviceProfile | None) -> Map:
        """With the trickle."""
        return self._fed().velocity_of_states(dtype, profile)

    def velocity_of_block(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """With the trickle."""
        return self._fed().velocity_of_block(dtype, profile)

    def plain_stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> ExplicitFlow:
        """The explicit method, warned of the kinks."""
        return dataclasses.replace(super().plain_stepper(dtype, profile), kink_step=KINK_STEP)

    def least_inflow(self, dtype: DTypeLike) -> Array:
        """Roughly the trickle."""
        return TRICKLE * self.fastest_rate(dtype)

    def _fed(self) -> FlowDynamics:
        return FlowDynamics(self.population, "_fed_velocity", self.space, self.step_duration)


def _net_flow(shares: Array, rates: Array) -> Array:
    """The velocity, if entry (i, j) is the rate at which an i becomes a j."""
    flows = jnp.where(np.eye(len(shares), dtype=bool), 0, shares[:, None] * rates)
    return flows.sum(axis=0) - flows.sum(axis=1)
