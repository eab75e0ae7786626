"""Finishing an approach to a fixed point by Newton's method, which names no status.

What is left of a slow spiral would take long to follow, but can lead nowhere else.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.linear import powers
from replijax._solvers.long_run.convergence_test import LINEAR_RANGE
from replijax._solvers.long_run.turns import VANISHED
from replijax._solvers.stepping.plain import with_tangents
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute.blocks import Points, Task
from replijax.run._compute.runner import Runner
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

FARTHEST = 0.01  # the most that a logarithm is moved
NEWTON_STEPS = 3  # from that near, each doubles the digits
# The dynamics are linear on the way if Newton's later steps add less than this share of its first.
# Beyond `LINEAR_RANGE` that share is multiplied by the damping ratio, since a small nonlinear term
# can hold a weakly damped spiral on a cycle.
LINEAR = 0.1
# A direction clearly attracts if it does so at this share of the fastest rate. A slower one may be
# neutral, and then the limit depends on the whole orbit.
CLEAR_RATE = 1e-7


class Sinks(NamedTuple):
    """One row a point."""

    attracts: np.ndarray  # whether the dynamics clearly contract there, in every direction
    is_reached: np.ndarray  # whether it has been moved onto a fixed point
    logs: np.ndarray


class _NewtonStep(NamedTuple):
    change: np.ndarray  # of the logarithms; it is far too long if there is none
    growth: np.ndarray  # the rate of the direction that shrinks most slowly
    damping: np.ndarray  # the least damping ratio, or 0 unless all directions clearly attract


def solve(batch: Points, logs: np.ndarray, seen_rates: np.ndarray | float = np.nan) -> Sinks:
    """Move each row of `logs` onto the fixed point beside it, if that clearly attracts.

    A spiral that was seen to shrink at the fixed point's own rate is linear, however weakly damped.
    """
    dynamics = batch.population._dynamics
    space = dynamics.space
    moved = logs
    steps = []
    for _ in range(NEWTON_STEPS):
        linearised = Runner(batch, _LINEARISE).run(moved, (), space.size)
        steps.append(_newton_step(dynamics, moved, *linearised))
        moved = _moved(space, moved, steps[-1].change.clip(-FARTHEST, FARTHEST))
    first, *later = (np.abs(step.change).max(axis=1) for step in steps)
    centre = steps[-1]
    has_same_rate = np.abs(seen_rates - centre.growth) < LINEAR * -centre.growth
    share = LINEAR * np.where(has_same_rate | (first < 2 * LINEAR_RANGE), 1, centre.damping)
    is_linear = sum(later) <= np.maximum(share * first, VANISHED)
    is_reached = (centre.damping > 0) & (first <= FARTHEST) & is_linear
    attracts = is_reached | (steps[0].damping > 0)
    return Sinks(attracts, is_reached, np.where(is_reached[:, None], moved, logs))


def _moved(space: FlatSpace, logs: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.where(lg.is_present_on_host(logs), space.centred(logs + step, axis=1), logs)


def _newton_step(
    dynamics: Deterministic, logs: np.ndarray, rates: np.ndarray, jacobian: np.ndarray
) -> _NewtonStep:
    space = dynamics.space
    identity = np.eye(space.size)
    is_reference = space.reference_mask(logs)
    relative = identity - space.same_simplex() * is_reference[:, None]
    is_finite = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
    rates = relative @ np.where(is_finite[:, None], rates, 0)[..., None]
    jacobian = relative @ np.where(is_finite[:, None, None], jacobian, 0)

    # A strategy that is dying out has no fixed point in logarithms, and is too rare to matter.
    own_rates = np.diagonal(jacobian, axis1=1, axis2=2)
    is_dying = (logs < np.log(VANISHED)) & (rates[..., 0] < -np.abs(own_rates))
    free = lg.is_present_on_host(logs) & ~is_reference & ~is_dying
    jacobian = np.where(free[:, :, None] & free[:, None], jacobian, 0)
    fastest = np.abs(jacobian).max(axis=(1, 2))
    fastest = np.where(fastest > 0, fastest, 1)
    # The other entries get a rate that attracts, in a map as in a flow.
    held = fastest if dynamics.is_flow else np.minimum(fastest, 1)
    jacobian -= identity * (~free * held[:, None])[:, None]
    eigenvalues = np.linalg.eigvals(jacobian)
    growth = dynamics.growth_rates(eigenvalues)
    contracts = is_finite & (growth.max(axis=1) < -CLEAR_RATE * fastest)
    sizes = np.abs(eigenvalues)
    damping = (-growth / np.where(contracts[:, None], sizes, np.inf)).min(axis=1)
    is_regular = is_finite & (sizes.min(axis=1) > CLEAR_RATE * fastest)
    solvable = np.where(is_regular[:, None, None], jacobian, identity)
    change = np.linalg.solve(solvable, -rates * free[..., None])[..., 0]
    return _NewtonStep(np.where(is_regular[:, None], change, 1), growth.max(axis=1), damping)


def _linearise(dynamics: Deterministic, profile: DeviceProfile, logs: Array) -> tuple[Array, Array]:
    """The rate of each logarithm, and the Jacobian of those rates."""
    stepper = dynamics.plain_stepper(logs.dtype, profile)
    state = stepper.state_of(logs)
    identity = powers.identity_like(state[:, None])
    rates, columns = with_tangents(
        lambda state: stepper.log_velocity(dynamics.space.rescaled(state)),
        state,
        identity * state[None],
    )
    return rates, columns.swapaxes(0, 1)


_LINEARISE = Task(_linearise, takes_block=True)
