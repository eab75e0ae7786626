"""Where many starts end up in the long run: at rest, on a cycle, or undecided."""

import dataclasses
import threading

import jax
import numpy as np
from jax import Array

from replijax._core import backend
from replijax._core.backend import Kernel
from replijax._core.status import Code
from replijax._core.threads import run_on_threads
from replijax._solvers.convergence import doubt, settle, underflowed
from replijax._solvers.fates import Fates
from replijax._solvers.orbits import observe
from replijax._solvers.stepping import Progress
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.batches import joined, overwrite
from replijax.run.blocks import Points, run_task

FIRST_ROUND, ROUND_GROWTH = 256, 8
WINDING = 50  # an orbit is watched once its path is this many times longer than its net move


def find_fates(batch: Points, starts: np.ndarray, tolerance: float, max_steps: int) -> Fates:
    """Iterate in rounds, each of which packs the points still moving into new blocks."""
    count, dtype = batch.size, batch.dtype
    code, steps, period = (np.zeros(count, np.int32) for _ in range(3))
    end = Progress(starts.copy(), code, steps, np.zeros(count, dtype))
    moving, done, spread = np.arange(count), 0, np.zeros(count, dtype)
    averages = []
    while len(moving) and done < max_steps:
        limit = min(max(FIRST_ROUND, done * ROUND_GROWTH), max_steps)
        part, before = batch.select(moving), end.state[moving]
        settings = (np.int32(done), np.int32(limit), dtype.type(tolerance))
        latest = run_task(part, before, settle, settings, limit - done, "relaxer")
        overwrite(end, moving if done else slice(None), latest)
        undecided = np.flatnonzero(latest.code == Code.MAX_STEPS)
        net_move = np.abs(latest.state[undecided] - before[undecided]).max(axis=1)
        winding = moving[
            undecided[latest.residual[undecided] * (limit - done) > WINDING * net_move]
        ]
        if len(winding) and (done or limit == max_steps):
            window = (np.int32(max(limit // 2, 1)),)
            orbit = run_task(
                batch.select(winding), end.state[winding], observe, window, limit, "relaxer"
            )
            found = orbit.code != Code.MAX_STEPS
            rows = winding[found]
            code[rows], period[rows], spread[rows] = (it[found] for it in orbit[1:])
            averages.append((rows, orbit.mean[found]))
        moving, done = moving[code[moving] == Code.MAX_STEPS], limit
    _rule_out_rounding(batch, starts, end, tolerance)
    if batch.population.dynamics.is_flow:
        # Sampled at a fixed step, a closed orbit does not repeat, and its period is no count.
        code[code == Code.QUASIPERIODIC], period[:] = Code.CYCLE, 0
    period[code == Code.CONVERGED] = 1
    frequency = end.state.copy() if averages else end.state
    for rows, mean in averages:
        frequency[rows] = mean
    return Fates(frequency, *end, period, spread)


def find_fates_on_threads(
    batch: Points, starts: np.ndarray, tolerance: float, max_steps: int, threads: int
) -> Fates:
    """As `find_fates`, with the points shared among threads."""
    shares = np.array_split(np.arange(batch.size), min(batch.size, 4 * threads))

    def work(share: int, cancelled: threading.Event) -> Fates:
        part = dataclasses.replace(batch.select(shares[share]), cancelled=cancelled)
        return find_fates(part, starts[shares[share]], tolerance, max_steps)

    parts = dict(run_on_threads(work, range(len(shares)), threads))
    return joined([parts[share] for share in range(len(shares))])


def _rule_out_rounding(batch: Points, starts: np.ndarray, end: Progress, tolerance: float) -> None:
    suspect = (underflowed(end.state) & (starts > 0)).any(
        axis=1
    ) | batch.population.dynamics.is_flow
    suspects = np.flatnonzero(suspect & (end.code == Code.CONVERGED))
    for rows, _, columns in batch.select(suspects).calls(64):
        rows = suspects[rows]
        with backend.precision(batch.dtype):
            end.code[rows] = doubt_kernel(
                batch.population,
                columns,
                starts[rows],
                end.state[rows],
                batch.dtype.type(tolerance),
            )


@Kernel
def doubt_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    starts: Array,
    states: Array,
    tolerance: Array,
) -> Array:
    """The status of each run that seems to have converged."""

    def judge(values: dict[str, Array], start: Array, state: Array) -> Array:
        dynamics = population.unchecked(**values).dynamics
        return doubt(
            dynamics.relaxer(state.dtype), dynamics.unrest(state.dtype), start, state, tolerance
        )

    return jax.vmap(judge)(columns, starts, states)
