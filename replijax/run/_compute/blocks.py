"""Iterating a map or a flow at many points, side by side in the lanes of blocks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Map
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import Code
from replijax._solvers.long_run.convergence_test import tuned_floor
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.loop import Progress, Tuned, run_steps
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.batches import Batch, joined, overwrite
from replijax.run._compute.observables import NONE, Observers

POINTS_A_CALL = 4096
TERMS_A_CALL = 10**10  # about a second, so that little work is left running after Ctrl-C
# A long run is cut at multiples of this, where the loops of the solvers make a pause anyway.
SHORTEST_PIECE = 192
CAREFUL_LANES = 4  # on a CPU, more are no faster a lane, and all of them wait for the slowest
LARGE_TABLE = 200  # from here on, one point's table fills the vectors by itself
NARROWING = 16  # an accelerator's narrow blocks against its wide ones
TILE = 128  # a TPU's register holds rows of this many lanes, and wastes less on several rows

Task = Callable[..., tuple]
"""`task(dynamics, form, state, ...)` for a point, or `task(kernel, state, ...)` for a block."""

Points = Batch[DeterministicPopulation]


def iterate(
    batch: Points, start: np.ndarray, steps: int, average_last: int = 1, observers: Observers = NONE
) -> Progress:
    """Take exactly `steps` steps from the same `start` at each point, and give its mean readings.

    A tuned kernel goes first, if there is one. The points that it declines are done in logarithms.
    """

    def run(points: Points, states: np.ndarray, tuned: bool) -> Progress:
        # Only the last piece is averaged over, so each of the others just hands its state on.
        *lead_in, (done, _) = pieces(points, 0, max(steps - average_last, 1), tuned)
        for first, last in lead_in:
            settings = (np.int32(last - first), np.int32(1))
            task = run_steps if tuned else _advance_logs
            states = run_task(points, states, task, settings, last - first, tuned).state
        settings = (np.int32(steps - done), np.int32(average_last))
        task = run_steps if tuned else _steps_in_logs
        outcome = run_task(points, states, task, settings, steps - done, tuned, observers)
        return outcome._replace(steps=outcome.steps + done)

    def carefully(rows: np.ndarray) -> Progress:
        logs = np.broadcast_to(lg.log_on_host(start, batch.dtype), (len(rows), len(start)))
        return run(batch.select(rows), logs, tuned=False)

    if not batch.population._dynamics.has_tuned_kernel:
        return carefully(np.arange(batch.size))
    floored = np.broadcast_to(with_floor(start, start > 0, batch.dtype), (batch.size, len(start)))
    outcome = run(batch, floored, tuned=True)
    frequency = outcome.state[:, : len(start)]
    frequency[frequency <= tuned_floor(batch.dtype)] = 0
    if len(declined := np.flatnonzero(outcome.code == Code.INVALID)):
        overwrite(outcome, declined, carefully(declined))
    return outcome


def pieces(batch: Points, first: int, last: int, tuned: bool) -> list[tuple[int, int]]:
    """The steps from `first` to `last`, cut into stretches that take a block about a second."""
    work = CAREFUL_LANES * _terms_a_step(batch.population._dynamics, tuned)
    length = max(TERMS_A_CALL // work // SHORTEST_PIECE, 1) * SHORTEST_PIECE
    return [(begin, min(begin + length, last)) for begin in range(first, last, length)]


def _terms_a_step(dynamics: Deterministic, tuned: bool) -> int:
    """Roughly the work of one step at one point, in terms of the tuned map's polynomial."""
    slowdown = 1 if tuned and dynamics.settles_tuned else 300 if dynamics.is_flow else 30
    return (dynamics.table_size + 100) * slowdown


def with_floor(states: np.ndarray, present: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """States for a tuned kernel, in which no strategy that is `present` is below its floor."""
    return np.maximum(states.astype(dtype), present * dtype.type(tuned_floor(dtype)))


def _steps_in_logs(
    dynamics: Deterministic,
    profile: DeviceProfile,
    logs: Array,
    steps: Array,
    average_last: Array,
    observers: Observers = NONE,
) -> Progress:
    kernel = Tuned.of(dynamics.log_stepper(logs.dtype), profile)
    return run_steps(kernel, logs, steps, average_last, observers.reader(dynamics.population))


def _advance_logs(
    dynamics: Deterministic, profile: DeviceProfile, logs: Array, steps: Array, average_last: Array
) -> Progress:
    return run_steps(Tuned.of(dynamics.log_stepper(logs.dtype), profile), logs, steps, average_last)


def run_task(
    batch: Points,
    states: object,
    task: Task,
    settings: tuple,
    steps: int,
    tuned: bool = False,
    observers: Observers = NONE,
) -> Any:
    """Run `task`, of about `steps` steps. Its states and its outcome have one row a point.

    If there are `observers`, it gets them by that name; or if it is `tuned`, their `shares`.
    """
    profile, dynamics = backend.current_profile(), batch.population._dynamics
    lanes = profile.lanes(
        dynamics.table_size, batch.dtype, task is run_steps and dynamics.settles_tuned
    )
    work = (steps + 1) * _terms_a_step(dynamics, tuned)
    if profile.on_cpu:
        if not tuned:
            lanes = CAREFUL_LANES if dynamics.table_size < LARGE_TABLE else 1
        capacity = max(POINTS_A_CALL, 128 * lanes) if tuned else POINTS_A_CALL // 16
        width = min(max(TERMS_A_CALL // work // lanes, 1) * lanes, capacity)
    else:
        # Idle lanes cost as much as busy ones, so a few points get narrower blocks, or the CPU.
        capacity = width = lanes
        if batch.size < lanes // 2:
            lanes = max(lanes // NARROWING, 1)
        if batch.size < lanes // 8:
            with backend.on_host():
                return run_task(batch, states, task, settings, steps, tuned, observers)
    kernel = functools.partial(
        tuned_kernel if tuned else careful_kernel, task=task, profile=profile, observers=observers
    )
    parts = []
    for rows, used, columns in batch.calls(width, (capacity // lanes, lanes)):
        blocks = jax.tree.map(functools.partial(_by_block, rows=rows), states)
        with backend.precision(batch.dtype):
            outputs = kernel(
                batch.population, columns, blocks, np.int32(-(-used // lanes)), settings
            )
        parts.append(jax.tree.map(lambda field, used=used: _by_point(field)[:used], outputs))
    return joined(parts)


def _by_block(field: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From the axes (point, ...) to (block, ..., lane), for `rows` of the shape (block, lane)."""
    if field.strides[0] == 0:  # every point has the same
        return np.broadcast_to(field[:1, ..., None], (len(rows), *field.shape[1:], rows.shape[1]))
    return np.moveaxis(field.take(rows, axis=0), 1, -1)


def _by_point(field: np.ndarray) -> np.ndarray:
    """From the axes (block, ..., lane) to (point, ...)."""
    return np.moveaxis(field, -1, 1).reshape(-1, *field.shape[1:-1])


@Kernel.tuned
def tuned_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: Array,
    filled: Array,
    settings: tuple[Array, ...],
    *,
    task: Task,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> tuple:
    """Run `task` on the tuned kernel of each of the first `filled` blocks."""

    def solve(values: dict[str, Array], state: Array) -> tuple:
        dynamics = population._unchecked(**values)._dynamics
        whole = functools.partial(task, dynamics.tuned_kernel(state.dtype, profile))
        if observers:
            return whole(state, *settings, shares=_reader(dynamics.population, observers))
        # A single piece of machine code can hold neither Diffrax's loops nor a matrix product.
        is_plain = not dynamics.is_flow and len(state) <= backend.FEW_TERMS
        return (profile.single_kernel(whole) if is_plain else whole)(state, *settings)

    def solve_in_tiles(*inputs: object) -> tuple:
        tiles = jax.tree.map(lambda it: it.reshape(*it.shape[:-1], -1, TILE), inputs)
        return jax.tree.map(lambda it: it.reshape(*it.shape[:-2], -1), solve(*tiles))

    tiled = not profile.on_cpu and not population._dynamics.is_flow and states.shape[-1] % TILE == 0
    return _block_by_block(solve_in_tiles if tiled else solve, (columns, states), filled)


def _reader(block: DeterministicPopulation, observers: Observers) -> Map:
    """The readings in each lane of a block, from its frequencies."""

    def in_one(population: DeterministicPopulation, state: Array) -> Array:
        return observers.read(population, state, state)

    def read(state: Array) -> Array:
        in_all = in_one
        for axis in range(1, state.ndim):
            in_all = jax.vmap(in_all, (block._lane_axes(), -axis), -axis)
        return in_all(block, state)

    return read


@Kernel
def careful_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: object,
    filled: Array,
    settings: tuple[Array, ...],
    *,
    task: Task,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> tuple:
    """Run `task` on the dynamics of each lane of the first `filled` blocks."""

    def one_lane(values: dict[str, Array], state: object) -> tuple:
        dynamics = population._unchecked(**values)._dynamics
        return task(
            dynamics, profile, state, *settings, **{"observers": observers} if observers else {}
        )

    return _block_by_block(jax.vmap(one_lane, (0, -1), -1), (columns, states), filled)


def _block_by_block(solve_block: Callable[..., tuple], inputs: tuple, filled: Array) -> tuple:
    """The blocks past `filled` are padding, so that one compiled shape serves any number."""

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(index: Array) -> tuple:
        return solve_block(*jax.tree.map(lambda field: field[index], inputs))

    blocks = len(jax.tree.leaves(inputs)[0])
    blank = jax.tree.map(
        lambda field: jnp.zeros((blocks, *field.shape), field.dtype), jax.eval_shape(solve, filled)
    )

    def store(index: Array, outputs: tuple) -> tuple:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, solve(index))

    return lax.fori_loop(np.int32(0), filled, store, blank)
