"""Taking a fixed number of steps at many points of a map or a flow."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.aliases import Map
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import Code
from replijax._solvers.stepping.loop import Progress, TunedKernel, run_steps
from replijax._solvers.stepping.plain import plain_floor, with_floor
from replijax.populations import Population
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute.batches import overwrite
from replijax.run._compute.blocks import Points, Task, as_one_kernel, pieces, run_task
from replijax.run._compute.observables import NONE, Observers
from replijax.spaces import logs as lg


def iterate(
    batch: Points,
    starts: np.ndarray,
    steps: int,
    average_last: int = 1,
    observers: Observers = NONE,
) -> Progress:
    """Take exactly `steps` steps from each row of `starts`, and give the mean readings.

    Each point takes the quickest way that does not decline it: the tuned kernel, its form in
    logarithms, or the logarithms of one point at a time.
    """
    dynamics = batch.population._dynamics

    def run(points: Points, states: np.ndarray, task: Task) -> Progress:
        in_step = task.takes_block and dynamics.settles_tuned
        # Only the last piece is averaged over, so each of the others just hands its state on.
        *lead_in, (done, _) = pieces(points, 0, max(steps - average_last, 1), task.takes_block)
        advance = _reading(task, NONE if task is _TUNED else None)
        for first, last in lead_in:
            settings = (np.int32(last - first), np.int32(1))
            states = run_task(points, states, advance, settings, last - first, in_step).state
        finish = _reading(task, observers)
        settings = (np.int32(steps - done), np.int32(average_last))
        outcome = run_task(points, states, finish, settings, steps - done, in_step)
        return outcome._replace(steps=outcome.steps + done)

    if not dynamics.has_tuned_kernel:
        return run(batch, lg.log_on_host(starts, batch.dtype), _IN_LOGS)
    outcome = run(batch, with_floor(starts, starts > 0, batch.dtype), _TUNED)
    frequency = outcome.state[:, : dynamics.size]
    frequency[frequency <= plain_floor(batch.dtype)] = 0
    for task in (_TUNED_IN_LOGS, _IN_LOGS) if dynamics.settles_tuned else (_IN_LOGS,):
        declined = np.flatnonzero(outcome.code == Code.INVALID)
        if len(declined):
            logs = lg.log_on_host(starts[declined], batch.dtype)
            overwrite(outcome, declined, run(batch.select(declined), logs, task))
    return outcome


def _reading(task: Task, observers: Observers | None) -> Task:
    """With `observers`, even if there are none, a task gives readings. Without, it gives states."""
    return task._replace(options=(("observers", observers),), needs_game=bool(observers))


def _tuned_steps(
    dynamics: Deterministic,
    profile: DeviceProfile,
    state: Array,
    steps: Array,
    average_last: Array,
    observers: Observers,
) -> tuple:
    kernel = dynamics.tuned_kernel(state.dtype, profile)
    run = functools.partial(run_steps, kernel, space=dynamics.space)
    if observers:
        return run(state, steps, average_last, read=_block_reader(dynamics.population, observers))
    # A single piece of machine code cannot hold Diffrax's loops.
    whole = run if dynamics.is_flow else as_one_kernel(dynamics, profile, run)
    return whole(state, steps, average_last)


def _tuned_steps_in_logs(
    dynamics: Deterministic,
    profile: DeviceProfile,
    logs: Array,
    steps: Array,
    average_last: Array,
    observers: Observers | None,
) -> tuple:
    def read(logs: Array) -> Array:
        if observers:
            return _block_reader(dynamics.population, observers)(jnp.exp(logs))
        return logs if observers is None else jnp.exp(logs)

    kernel = TunedKernel.of(dynamics.tuned_log_step(logs.dtype, profile), profile)
    run = functools.partial(run_steps, kernel, read=read)
    return as_one_kernel(dynamics, profile, run)(logs, steps, average_last)


def _steps_in_logs(
    dynamics: Deterministic,
    profile: DeviceProfile,
    logs: Array,
    steps: Array,
    average_last: Array,
    observers: Observers | None,
) -> Progress:
    kernel = TunedKernel.of(dynamics.log_step_function(logs.dtype), profile)
    if observers is None:
        return run_steps(kernel, logs, steps, average_last)
    read = observers.reader(dynamics.population)
    return run_steps(kernel, logs, steps, average_last, read, dynamics.space)


def _block_reader(block: Population, observers: Observers) -> Map:
    """The readings in each lane of a block, from its frequencies."""

    def in_one(population: Population, state: Array) -> Array:
        return observers.read(population, state, state)

    def read(state: Array) -> Array:
        in_all = in_one
        for axis in range(1, state.ndim):
            in_all = jax.vmap(in_all, (block._lane_axes(), -axis), -axis)
        return in_all(block, state)

    return read


_TUNED = Task(_tuned_steps, takes_block=True, may_be_brief=True)
_TUNED_IN_LOGS = Task(_tuned_steps_in_logs, takes_block=True)
_IN_LOGS = Task(_steps_in_logs)
