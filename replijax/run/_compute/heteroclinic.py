"""Finding the flows that circle ever nearer to the boundary, a block of points at a time.

Such an orbit is not stiff, and needs no convergence test on its way, so it takes explicit steps.
"""

import functools

import numpy as np
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.long_run import circling
from replijax._solvers.long_run.circling import Circling
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.flows import FlowDynamics
from replijax.run._compute.blocks import Points, Task, as_one_kernel
from replijax.run._compute.runner import Runner

STEPS_A_ROUND = 512


def follow(batch: Points, logs: np.ndarray, max_steps: int) -> tuple[np.ndarray, Circling]:
    """Which of the orbits from these logarithms are heteroclinic, and where all of them stand."""
    runner = Runner(batch, _CIRCLE, for_few=True)
    done = runner.until_closed(circling.begin(logs), max_steps, circling.is_open, STEPS_A_ROUND)
    return circling.is_heteroclinic(done), done


def _circle(
    dynamics: Deterministic,
    profile: DeviceProfile,
    so_far: Circling,
    skipped: Array,
    followed: Array,
) -> tuple:
    assert isinstance(dynamics, FlowDynamics)
    rates = dynamics.log_rates_of_block(np.float64, profile)
    extend = functools.partial(circling.extend, dynamics.space, rates, profile)
    return as_one_kernel(dynamics, profile, extend)(so_far, followed)


_CIRCLE = Task(_circle, takes_block=True)
