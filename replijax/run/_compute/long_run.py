"""Where many starts end up in the long run: at rest, oscillating, or undecided.

A tuned kernel takes the points that settle plainly, which in most sweeps is all of them. The rest
start again in log-frequencies. Both go in rounds, each of which packs the points still moving into
new blocks, so that a few slow ones do not hold up all the others.
"""

import dataclasses
import threading
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax._core.devices.threads import run_on_threads
from replijax._core.status import Code
from replijax._solvers.long_run import classifier as orbits
from replijax._solvers.long_run import convergence
from replijax._solvers.long_run import run_state as walks
from replijax._solvers.long_run.outcome import Fates
from replijax._solvers.long_run.run_state import Walk
from replijax._solvers.stepping import extrapolation as leaps
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.loop import Progress
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute.batches import joined, overwrite, rows_of
from replijax.run._compute.blocks import Points, pieces, run_task, with_floor

# The first round's steps, and their growth. A wide block waits for its slowest lane, so it is
# repacked more often.
CPU_ROUNDS, ACCELERATOR_ROUNDS = (256, 8), (16, 2)
SETTLING_STEPS = 256  # before these, a winding path says little
LONGEST_ROUND, LONGEST_WINDOW = 2**15, 2**16  # in logarithms
TUNED_STEPS = 2**19  # past these, leaps are the quicker way
CREEPING_STEPS = 2**14  # and past these, for a point that has hardly moved at all
FLOAT32_STEPS = 2048  # a point that needs more is too nearly neutral for float32
WINDING = 10  # an orbit is watched once its path is this many times longer than its net move

Position = TypeVar("Position", np.ndarray, Walk)


def find_fates(batch: Points, logs: np.ndarray, tolerance: float, max_steps: int) -> Fates:
    """The long run from each row of `logs`, which are float64 logarithms of frequencies."""
    single = batch.dtype == np.float32
    if batch.population._dynamics.settles_tuned:
        fates = _tuned_fates(batch, logs, tolerance, max_steps)
    else:
        steps = min(max_steps, FLOAT32_STEPS) if single else max_steps
        fates = _careful_fates(batch, logs, tolerance, steps)
        if not single:
            return fates
    # Even a point that has used up its steps is done again, since it may well oscillate.
    if len(rows := np.flatnonzero(fates.code != Code.CONVERGED)):
        if single:
            with backend.exact_arithmetic():
                again = find_fates(
                    batch.select(rows).in_float64(), logs[rows], tolerance, max_steps
                )
        else:
            again = _careful_fates(batch.select(rows), logs[rows], tolerance, max_steps)
        overwrite(fates, rows, again)
    return fates


def find_fates_on_threads(
    batch: Points, logs: np.ndarray, tolerance: float, max_steps: int, threads: int
) -> Fates:
    """As `find_fates`, with the points shared among threads."""
    shares = np.array_split(np.arange(batch.size), min(-(-batch.size // 16), 4 * threads))

    def work(share: int, cancelled: threading.Event) -> Fates:
        part = dataclasses.replace(batch.select(shares[share]), cancelled=cancelled)
        return find_fates(part, logs[shares[share]], tolerance, max_steps)

    parts = dict(run_on_threads(work, range(len(shares)), threads))
    return joined([parts[share] for share in range(len(shares))])


def _rounds(max_steps: int, longest: int) -> Iterator[tuple[int, int]]:
    """The step at which each round begins, and that at which it ends."""
    first, growth = CPU_ROUNDS if backend.current_profile().on_cpu else ACCELERATOR_ROUNDS
    done = 0
    while done < max_steps:
        limit = min(max(first, done * growth), done + longest, max_steps)
        yield done, limit
        done = limit


def _one_round(
    batch: Points, begun: Position, done: int, limit: int, tolerance: float, tuned: bool
) -> tuple[Position, Progress]:
    """Take each point on from step `done` until it has a verdict, or to step `limit`."""

    def settle(points: Points, position: Position, first: int, last: int) -> tuple:
        settings = (np.int32(first), np.int32(last), batch.dtype.type(tolerance))
        if not tuned:
            return run_task(points, position, _settle, settings, last - first)
        end = run_task(points, position, convergence.settle_tuned, settings, last - first, True)
        return end.state, end

    opening, *later = pieces(batch, done, limit, tuned)
    position, progress = settle(batch, begun, *opening)
    for first, last in later:
        if not len(rows := np.flatnonzero(progress.code == Code.MAX_STEPS)):
            break
        latest = settle(batch.select(rows), rows_of(position, rows), first, last)
        overwrite((position, progress), rows, latest)
    return position, progress


def _tuned_fates(batch: Points, logs: np.ndarray, tolerance: float, max_steps: int) -> Fates:
    """The fates that the tuned kernel can vouch for, which have the status converged."""
    present = logs > 2 * lg.lost(float)
    starts = with_floor(np.exp(logs), present, batch.dtype)
    moving, end, wound = np.arange(batch.size), None, np.zeros(batch.size, bool)
    for done, limit in _rounds(min(max_steps, TUNED_STEPS), TUNED_STEPS):
        before = starts if end is None else end.state[moving]
        _, latest = _one_round(batch.select(moving), before, done, limit, tolerance, tuned=True)
        if end is None:
            end = latest
        else:
            overwrite(end, moving, latest)
        going = np.flatnonzero(latest.code == Code.MAX_STEPS)
        state, moving = latest.state[going], moving[going]
        winds = latest.residual[going] * (limit - done) > 5 * WINDING * _gap(state, before[going])
        creeps = (limit >= CREEPING_STEPS) & (_gap(state, starts[moving]) < 0.01)
        # One round may end just as a point speeds away from a saddle, but two in a row do not.
        oscillates, wound[moving] = winds & wound[moving], winds & (done >= SETTLING_STEPS)
        if not len(moving := moving[~(creeps | oscillates)]):
            break
    assert end is not None
    # The floor is above a vanished strategy's true frequency, but as harmless to the others.
    last = lg.log_on_host(with_floor(end.state, present, batch.dtype), float)
    ones = np.ones(batch.size, np.int32)
    return Fates(
        end.state,
        end.code,
        end.steps,
        end.residual,
        last,
        ones,
        np.zeros_like(end.residual),
        np.zeros(batch.size, bool),
    )


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(axis=1)


def _careful_fates(batch: Points, logs: np.ndarray, tolerance: float, max_steps: int) -> Fates:
    count, dtype = batch.size, batch.dtype
    walk = walks.begin_on_host(lg.cast_on_host(logs, dtype))
    zeros = np.zeros(count, np.int32)
    end = Progress(np.exp(walk.logs), zeros.copy(), zeros.copy(), zeros.astype(dtype))
    fates = Fates(
        end.state,
        end.code,
        end.steps,
        end.residual,
        logs,
        zeros,
        zeros.astype(dtype),
        zeros.astype(bool),
    )
    moving, watched_at = np.arange(count), SETTLING_STEPS
    for done, limit in _rounds(max_steps, LONGEST_ROUND):
        walk.path[moving] = 0
        before = rows_of(walk, moving)
        after, latest = _one_round(
            batch.select(moving), before, done, limit, tolerance, tuned=False
        )
        overwrite((walk, end), moving, (after, latest))
        winds = (after.path > WINDING * np.abs(after.logs - before.logs) + 1e-4).any(axis=1)
        winds &= latest.code == Code.MAX_STEPS
        if dtype == np.float64 and (limit >= 3 * watched_at or limit == max_steps):
            window = min(max(limit // 2, 2), LONGEST_WINDOW)
            with backend.on_host():  # long, branching loops
                _name_orbits(batch, walk, moving[winds], window, fates)
            watched_at = limit
        if not len(moving := moving[end.code[moving] == Code.MAX_STEPS]):
            break
    end.code[moving[walks.is_heteroclinic(rows_of(walk, moving), True)]] = Code.HETEROCLINIC
    fates.period[end.code == Code.CONVERGED] = 1
    return fates._replace(logs=lg.cast_on_host(walk.logs, float))


def _name_orbits(batch: Points, walk: Walk, rows: np.ndarray, window: int, fates: Fates) -> None:
    """Watch these rows, and note in `fates` what can be told of their orbits."""
    for may_hasten in (window >= orbits.CHAOTIC_WINDOW, False):
        if not len(rows):
            return
        orbit = run_task(
            batch.select(rows), rows_of(walk, rows), _observe, (np.int32(window),), 9 * window
        )
        found = orbit.code != Code.MAX_STEPS
        noted = (fates.frequency, fates.code, fates.period, fates.spread, fates.neutral)
        overwrite(noted, rows[found], rows_of(orbit, found)[:5])
        slow = ~found & (orbit.near_period > 0) & may_hasten
        if len(rows := rows[slow]):
            nearly = (walk.logs[rows], orbit.near_period[slow])
            [walk.logs[rows]] = run_task(batch.select(rows), nearly, _hasten, (), 10**5)


def _settle(
    dynamics: Deterministic,
    profile: DeviceProfile,
    walk: Walk,
    done: Array,
    limit: Array,
    tolerance: Array,
) -> tuple[Walk, Progress]:
    model = dynamics.log_model(walk.logs.dtype)._replace(profile=profile)
    return convergence.settle(model, walk, done, limit, tolerance)


def _observe(
    dynamics: Deterministic, profile: DeviceProfile, walk: Walk, window: Array
) -> orbits.Orbit:
    return orbits.observe(dynamics.log_model(walk.logs.dtype), walk.logs, walk.pace, window)


def _hasten(
    dynamics: Deterministic, profile: DeviceProfile, nearly: tuple[Array, Array]
) -> tuple[Array]:
    return (leaps.hasten(dynamics.log_model(nearly[0].dtype), *nearly),)
