"""Where many starts end up in the long run: at rest, on a cycle, or undecided."""

import dataclasses
import threading
from typing import Any, NamedTuple

import numpy as np

from replijax._core import backend, checks
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, WORDS, Code
from replijax._core.threads import run_on_threads
from replijax._solvers.convergence import (
    Progress,
    checked_limits,
    revive,
    revived_grow,
    settle,
    stalled,
    underflowed,
)
from replijax._solvers.orbits import observe
from replijax.analysis.deterministic import _linear as linear
from replijax.populations import ContinuousReplicator
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.batches import Batch, overwrite

FIRST_ROUND, ROUND_GROWTH = 256, 8
WINDING = 50  # an orbit is watched once its path is this many times longer than its net move


class Fates(NamedTuple):
    """One row a start. `frequency` is the last state, or the time average of an oscillation."""

    frequency: np.ndarray
    last: np.ndarray
    code: np.ndarray
    steps: np.ndarray
    residual: np.ndarray
    period: np.ndarray  # 1 at a fixed point, 0 if there is none
    spread: np.ndarray


def find_fates(batch: Batch, tolerance: float, max_steps: int) -> Fates:
    """Iterate in rounds, each of which packs the points still moving into new blocks."""
    count, dtype = len(batch.states), batch.states.dtype
    code, steps, period = (np.zeros(count, np.int32) for _ in range(3))
    end = Progress(batch.states.copy(), code, steps, np.zeros(count, dtype))
    moving, done, spread = np.arange(count), 0, np.zeros(count, dtype)
    averages = []
    while len(moving) and done < max_steps:
        limit = min(max(FIRST_ROUND, done * ROUND_GROWTH), max_steps)
        part = batch.select(moving, end.state) if done else batch
        latest = part.run(
            settle, (np.int32(done), np.int32(limit), dtype.type(tolerance)), limit - done
        )
        overwrite(end, moving if done else slice(None), latest)
        undecided = np.flatnonzero(latest.code == Code.MAX_STEPS)
        net_move = np.abs(latest.state[undecided] - part.states[undecided]).max(axis=1)
        winding = moving[
            undecided[latest.residual[undecided] * (limit - done) > WINDING * net_move]
        ]
        if len(winding) and (done or limit == max_steps):
            orbit = batch.select(winding, end.state).run(
                observe, (np.int32(max(limit // 2, 1)),), limit
            )
            found = orbit.code != Code.MAX_STEPS
            rows = winding[found]
            code[rows], period[rows], spread[rows] = (it[found] for it in orbit[1:])
            averages.append((rows, orbit.mean[found]))
        moving, done = moving[code[moving] == Code.MAX_STEPS], limit
    _flag_false_extinctions(batch, end)
    if isinstance(batch.population, ContinuousReplicator):
        _flag_stalls(batch, end, tolerance)
        # Sampled at a fixed step, a closed orbit does not repeat, and its period is no count.
        code[code == Code.QUASIPERIODIC], period[:] = Code.CYCLE, 0
    period[code == Code.CONVERGED] = 1
    frequency = end.state.copy() if averages else end.state
    for rows, mean in averages:
        frequency[rows] = mean
    return Fates(frequency, *end, period, spread)


def find_fates_on_threads(batch: Batch, tolerance: float, max_steps: int, threads: int) -> Fates:
    """The same, with the points shared among threads."""
    count = len(batch.states)
    shares = np.array_split(np.arange(count), min(count, 4 * threads))

    def work(share: int, cancelled: threading.Event) -> Fates:
        part = dataclasses.replace(batch.select(shares[share]), cancelled=cancelled)
        return find_fates(part, tolerance, max_steps)

    parts = dict(run_on_threads(work, range(len(shares)), threads))
    return Fates(*map(np.concatenate, zip(*(parts[i] for i in range(len(shares))), strict=True)))


def resting_state(population: DeterministicPopulation, start: Any) -> np.ndarray:
    """The fixed point that `start` leads to, or already is. Anything else is refused."""
    state = checks.frequencies(start, population.strategies)[None]
    if np.abs(linear.linearize(population, state)[0]).max() < 1e-11:
        return state[0]
    with backend.exact_arithmetic():
        fate = find_fates(Batch(population, {}, state), *checked_limits(None, None, state.dtype))
    if fate.code[0] not in (Code.CONVERGED, Code.UNSTABLE):
        raise InputError(
            f"this start leads to no fixed point ({MESSAGES[WORDS[fate.code[0]]]}); "
            "start from one of rx.equilibria(population) instead"
        )
    return fate.last[0]


def _flag_false_extinctions(batch: Batch, end: Progress) -> None:
    lost = underflowed(end.state) & (batch.states > 0)
    if not lost.any():
        return
    rows = np.flatnonzero(lost.any(axis=1) & (end.code == Code.CONVERGED))
    if len(rows):
        revived = batch.select(rows, revive(end.state, lost))
        grow = revived_grow(revived.states, revived.iterate(1).state, lost[rows])
        end.code[rows[grow]] = Code.HETEROCLINIC


def _flag_stalls(batch: Batch, end: Progress, tolerance: float) -> None:
    rows = np.flatnonzero(end.code == Code.CONVERGED)

    def unrest(states: np.ndarray) -> np.ndarray:
        resting = dataclasses.replace(batch.select(rows), states=states)
        return resting.iterate(1, method="unrest").state

    if len(rows):
        end.code[rows[stalled(unrest, end.state[rows], tolerance)]] = Code.STALLED
