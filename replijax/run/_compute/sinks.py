"""Finishing an approach to a fixed point by Newton's method, which names no status.

What is left of a slow spiral would take long to follow, but can lead nowhere else.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.long_run.turns import VANISHED
from replijax._solvers.stepping.plain import with_tangents
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute.blocks import Points, Task, run_task
from replijax.spaces import Space
from replijax.spaces import logs as lg

FARTHEST = 0.01  # the most that a logarithm is moved
SPENT_RANGE = 1e-4  # a spiral this small is linear to eight digits
NEWTON_STEPS = 3  # from that near, each doubles the digits
# The dynamics are linear on the way if Newton's later steps add less than this share of its first.
# Beyond `SPENT_RANGE` they must add less still, in proportion to the damping, since a spiral that
# is hardly damped can be held on a cycle by a term that is hardly there.
LINEAR = 0.1
# A direction clearly attracts if it does so at this share of the fastest rate. A slower one may be
# neutral, and then the limit depends on the whole orbit.
CLEAR_RATE = 1e-7


class Sinks(NamedTuple):
    """One row a point."""

    attracts: np.ndarray  # whether the dynamics clearly contract there, in every direction
    is_reached: np.ndarray  # whether it has been moved onto a fixed point
    logs: np.ndarray


def solve(batch: Points, logs: np.ndarray) -> Sinks:
    """Move each row of `logs` onto the fixed point beside it, if that clearly attracts."""
    dynamics = batch.population._dynamics
    space = dynamics.space
    attracts = np.zeros(len(logs), bool)
    rows = np.arange(len(logs))
    moved = logs.copy()
    for number in range(NEWTON_STEPS):
        rates, jacobian = run_task(batch.select(rows), moved[rows], _LINEARISE, (), space.size)
        step, damping = _newton_step(dynamics, moved[rows], rates, jacobian)
        length = np.abs(step).max(axis=1)
        if number == 0:
            attracts = damping > 0
            share = LINEAR * np.where(length < 2 * SPENT_RANGE, 1, damping)
            allowed = np.maximum(share * length, VANISHED)
        goes_on = (damping > 0) & (length <= (allowed[rows] if number else FARTHEST))
        moved[rows] = _moved(space, moved[rows], step)
        rows = rows[goes_on]
        if not len(rows):
            break
    is_reached = np.isin(np.arange(len(logs)), rows)
    return Sinks(attracts, is_reached, np.where(is_reached[:, None], moved, logs))


def _moved(space: Space, logs: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.where(lg.is_present_on_host(logs), space.centred(logs + step, axis=1), logs)


def _newton_step(
    dynamics: Deterministic, logs: np.ndarray, rates: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step in the logarithms, and the least damping ratio; or zeros, unless that is clear."""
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
    damping = (-growth / np.where(contracts[:, None], np.abs(eigenvalues), np.inf)).min(axis=1)
    solvable = np.where(contracts[:, None, None], jacobian, identity)
    step = np.linalg.solve(solvable, -rates * (free & contracts[:, None])[..., None])
    return step[..., 0], damping


def _linearise(dynamics: Deterministic, profile: DeviceProfile, logs: Array) -> tuple[Array, Array]:
    """The rate of each logarithm, and the Jacobian of those rates."""
    stepper = dynamics.plain_stepper(logs.dtype, profile)
    state = stepper.state_of(logs)
    identity = jnp.eye(len(state), dtype=state.dtype).reshape(
        len(state), -1, *[1] * (state.ndim - 1)
    )
    rates, columns = with_tangents(
        lambda state: stepper.log_velocity(dynamics.space.rescaled(state)),
        state,
        identity * state[None],
    )
    return rates, columns.swapaxes(0, 1)


_LINEARISE = Task(_linearise, takes_block=True)
