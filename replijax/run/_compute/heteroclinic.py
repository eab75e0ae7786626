"""Finding the flows that circle ever nearer to the boundary, by explicit steps in logarithms.

The test is the one that the implicit method applies too. But such an orbit is not stiff, and needs
no convergence test on its way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.aliases import Field
from replijax._core.devices.backend import largest
from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.long_run import run_state
from replijax._solvers.long_run.run_state import RunState
from replijax._solvers.stepping.dormand_prince import FIRST_STEP_SIZE, explicit_step_in_logs
from replijax._solvers.stepping.loop import where_in_lanes
from replijax._solvers.stepping.stepper import Position
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.run._compute.blocks import Points, Task, as_one_kernel
from replijax.run._compute.runner import Runner

STEPS_A_ROUND = 512
PATIENCE = 2**15  # the steps within which each comeback must be followed by one twice as deep
SETTLED = 1e-6  # an orbit is given up once no logarithm rises at this share of the fastest fall


class Circling(NamedTuple):
    """One row a point."""

    run: RunState
    steps: Field
    record_step: Field  # that of the last comeback that counted


def follow(batch: Points, logs: np.ndarray, max_steps: int) -> tuple[np.ndarray, Circling]:
    """Which of the orbits from these logarithms are heteroclinic, and where all of them stand."""
    run = run_state.begin(logs)._replace(step_size=np.full(len(logs), FIRST_STEP_SIZE))
    begun = Circling(run, *np.zeros((2, len(logs)), np.int32))
    done = Runner(batch, _CIRCLE).until_closed(begun, max_steps, _is_open, STEPS_A_ROUND)
    return run_state.is_heteroclinic(done.run, False) & np.isfinite(done.run.logs).all(axis=1), done


def _is_open(so_far: Circling) -> Field:
    is_deepening = so_far.steps - so_far.record_step < PATIENCE
    # The depth is NaN for an orbit that has failed or settled.
    return (
        is_deepening & (so_far.run.record_depth > 0) & ~run_state.is_heteroclinic(so_far.run, False)
    )


def _circle(
    dynamics: Deterministic,
    profile: DeviceProfile,
    so_far: Circling,
    skipped: Array,
    followed: Array,
) -> tuple:
    assert isinstance(dynamics, FlowDynamics)
    rates = dynamics.log_rates_of_block(np.float64, profile)

    def take_step(carry: tuple[Circling, Array]) -> tuple[Circling, Array]:
        so_far, done = carry
        before = so_far.run
        position = Position(before.logs, before.step_size, before.logs[:0, None])
        logs, step_size, _ = explicit_step_in_logs(dynamics.space, rates, position)
        run = jax.vmap(run_state.moved_to, -1, -1)(before, logs)
        change = logs - before.logs
        has_settled = largest(jnp.maximum(change, 0)) < SETTLED * largest(change)
        depth = jnp.where(has_settled | jnp.isnan(logs).any(axis=0), jnp.nan, run.record_depth)
        after = Circling(
            run._replace(step_size=step_size, record_depth=depth),
            so_far.steps + 1,
            jnp.where(run.comebacks > before.comebacks, so_far.steps, so_far.record_step),
        )
        return where_in_lanes(_is_open(so_far), after, so_far), done + 1

    def take_steps(so_far: Circling, most: Array) -> Circling:
        def unfinished(carry: tuple[Circling, Array]) -> Array:
            return _is_open(carry[0]).any() & (carry[1] < most)

        return profile.while_loop(unfinished, take_step, (so_far, jnp.int32(0)))[0]

    return as_one_kernel(dynamics, profile, take_steps)(so_far, followed)


_CIRCLE = Task(_circle, takes_block=True)
