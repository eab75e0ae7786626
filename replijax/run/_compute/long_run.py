"""Where many starts end up in the long run. Every analysis gets its statuses from here.

1. The replicator map's tuned kernel takes the points that plainly converge, which in most sweeps is
   all of them. A flow's `explicit` steps find its cycles, and bring other points to their ends.
2. All other points run in log-frequencies, with a convergence test after each burst of steps.
3. A point that is seen to oscillate in either goes to `oscillations`, which has the classifier name
   it. If it stays undecided, the run goes on in logarithms, and the classifier tries again later.

The steps go in *rounds*. Each packs the points that are still moving into new blocks, so that a
few slow ones do not hold up all the others.
"""

import dataclasses
import functools
import threading
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax._core.devices.threads import run_on_threads
from replijax._core.progress import advance
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run import convergence, run_state
from replijax._solvers.long_run.classifier import Stretch
from replijax._solvers.long_run.outcome import LongRun
from replijax._solvers.long_run.run_state import RunState
from replijax._solvers.stepping.loop import Progress
from replijax._solvers.stepping.plain import plain_floor, with_floor
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute import explicit, oscillations, units
from replijax.run._compute.batches import joined, overwrite, rows_of
from replijax.run._compute.blocks import Points, Task, as_one_kernel, pieces, run_task
from replijax.spaces import logs as lg
from replijax.spaces.flat import TOO_FAR_TO_REST

# The first round's steps, and their growth. A flow's implicit steps are costly, so it is checked
# for oscillation more often. A wide block waits for its slowest lane, so it is repacked more often.
MAP_ROUNDS = (256, 8)
FLOW_ROUNDS = (256, 3)
ACCELERATOR_ROUNDS = (16, 2)
SETTLING_STEPS = 256  # before these, a winding path says little
LONGEST_ROUND, LONGEST_WINDOW = 2**15, 2**16  # in steps, for a run on log-frequencies
# A point leaves the tuned kernel after these steps, since extrapolation is then the quicker way.
TUNED_STEPS = 2**19
# It leaves after these already, if its frequencies have moved by less than this distance.
CREEPING_STEPS, CREEPING_DISTANCE = 2**14, 0.01
FLOAT32_STEPS = 2048  # a point that needs more is too nearly neutral for float32
# The tuned kernel notes no path. There a point oscillates if, at the speed that it has at both ends
# of a round, it would have covered this many times its net move.
WINDING = 50
POINTS_A_PART, PARTS_A_THREAD = 16, 4

Run = TypeVar("Run", np.ndarray, RunState)


def find_long_run(batch: Points, logs: np.ndarray, tolerance: float, max_steps: int) -> LongRun:
    """The long run from each row of `logs`, which are float64 logarithms of frequencies."""
    own, chart = units.for_each_point(batch)
    if own is not batch:
        shared = batch.exact._chart
        ends = find_long_run(own, shared.logs_in(chart, logs), tolerance, max_steps)
        frequency = chart.entries_in(shared, ends.frequency)
        return ends._replace(frequency=frequency, logs=chart.logs_in(shared, ends.logs))
    if batch.dtype == np.float32:
        return _from_float32(batch, logs, tolerance, max_steps)
    dynamics = batch.population._dynamics
    if dynamics.is_flow:
        ends, oscillates = explicit.run(batch, logs, max_steps)
    elif dynamics.settles_tuned:
        ends, oscillates = _run_tuned(batch, logs, tolerance, max_steps)
    else:
        return _run_in_logs(batch, logs, tolerance, max_steps)

    oscillations.follow(batch, ends, np.flatnonzero(oscillates), max_steps)
    # An oscillation that is still undecided is usually damped, so it is tested for convergence.
    rows = np.flatnonzero(oscillates & (ends.code == UNDECIDED))
    if len(rows) and dynamics.settles_tuned:
        again, _ = _run_tuned(batch.select(rows), ends.logs[rows], tolerance, max_steps)
        again.steps[:] += ends.steps[rows]
        overwrite(ends, rows, again)
    rows = np.flatnonzero(ends.code == UNDECIDED)
    if len(rows):
        rest = batch.select(rows)
        in_logs = _run_in_logs(rest, ends.logs[rows], tolerance, max_steps, tried=oscillates[rows])
        if dynamics.is_flow:
            in_logs.steps[:] = np.minimum(in_logs.steps + ends.steps[rows], max_steps)
        overwrite(ends, rows, in_logs)
    return ends


def find_long_run_on_threads(
    batch: Points, logs: np.ndarray, tolerance: float, max_steps: int, threads: int
) -> LongRun:
    """As `find_long_run`, with the points shared among threads."""
    count = min(-(-batch.size // POINTS_A_PART), PARTS_A_THREAD * threads)
    parts = np.array_split(np.arange(batch.size), count)

    def work(number: int, cancelled: threading.Event) -> LongRun:
        part = dataclasses.replace(batch.select(parts[number]), cancelled=cancelled)
        return find_long_run(part, logs[parts[number]], tolerance, max_steps)

    ends = dict(run_on_threads(work, range(count), threads))
    return joined([ends[number] for number in range(count)])


def _from_float32(batch: Points, logs: np.ndarray, tolerance: float, max_steps: int) -> LongRun:
    """Float32 only finds the points that converge. The others start again in float64."""
    if batch.population._dynamics.settles_tuned:
        ends, _ = _run_tuned(batch, logs, tolerance, max_steps)
    else:
        ends = _run_in_logs(batch, logs, tolerance, min(max_steps, FLOAT32_STEPS), classifies=False)
    rows = np.flatnonzero(ends.code != Code.CONVERGED)
    if len(rows):
        with backend.exact_arithmetic():
            again = find_long_run(batch.select(rows).in_float64(), logs[rows], tolerance, max_steps)
        overwrite(ends, rows, again)
    return ends


def _run_tuned(
    batch: Points, logs: np.ndarray, tolerance: float, max_steps: int
) -> tuple[LongRun, np.ndarray]:
    """The ends of the tuned kernel's runs, and which of them oscillate.

    A run that has not converged is `UNDECIDED`, and has the logarithms to go on from.
    """
    present = lg.is_present_on_host(logs)
    starts = with_floor(np.exp(logs), present, batch.dtype)
    first, *later = _rounds(batch, min(max_steps, TUNED_STEPS), TUNED_STEPS)
    _, end = _one_round(batch, starts, *first, tolerance, _TUNED)
    oscillates = np.zeros(batch.size, bool)
    moving = np.flatnonzero(end.code == UNDECIDED)
    for done, limit in later:
        if not len(moving):
            break
        before = rows_of(end, moving)
        _, after = _one_round(batch.select(moving), before.state, done, limit, tolerance, _TUNED)
        overwrite(end, moving, after)
        is_moving = after.code == UNDECIDED
        # A point that speeds away from a saddle is fast at one end of a round only.
        path = np.minimum(before.residual, after.residual) * (limit - done)
        winds = (done >= SETTLING_STEPS) & (path > WINDING * _distance(after.state, before.state))
        has_crept = _distance(after.state, starts[moving]) < CREEPING_DISTANCE
        oscillates[moving] = is_moving & winds
        moving = moving[is_moving & ~winds & ~(has_crept & (limit >= CREEPING_STEPS))]
    # The floor is above a vanished strategy's true frequency, but as harmless to the others.
    last = lg.log_on_host(with_floor(end.state, present, batch.dtype), float)
    # A run that the kernel cannot vouch for must start again. One that oscillates may go on, unless
    # a strategy has been held at the floor.
    rows = np.flatnonzero(end.code != Code.CONVERGED)
    is_floored = (end.state[rows] == plain_floor(batch.dtype)).any(axis=1)
    restarted = rows[is_floored | ~oscillates[rows]]
    last[restarted] = logs[restarted]
    end.code[rows] = UNDECIDED
    return LongRun.of(end, last), oscillates


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(axis=1)


def _run_in_logs(
    batch: Points,
    logs: np.ndarray,
    tolerance: float,
    max_steps: int,
    tried: np.ndarray | bool = False,
    classifies: bool = True,
) -> LongRun:
    """The long run in logarithms.

    `tried` tells which points the classifier has already tried on plain frequencies. Unless this
    `classifies`, an oscillation stays undecided.
    """
    was_tried = np.full(batch.size, tried)
    run = run_state.begin(lg.cast_on_host(logs, batch.dtype))
    ends = LongRun.undecided(logs, batch.dtype)
    progress = Progress(ends.frequency, ends.code, ends.steps, ends.residual)
    moving = np.arange(batch.size)
    last_try = SETTLING_STEPS
    for done, limit in _rounds(batch, max_steps, LONGEST_ROUND):
        before = run_state.with_new_path(rows_of(run, moving))
        after, latest = _one_round(batch.select(moving), before, done, limit, tolerance, _IN_LOGS)
        overwrite((run, progress), moving, (after, latest))
        ends.logs[moving] = lg.cast_on_host(after.logs, float)
        winding = moving[run_state.oscillates(after) & (latest.code == UNDECIDED)]

        if classifies and limit >= min(SETTLING_STEPS, max_steps):
            untried = winding[~was_tried[winding]]
            oscillations.follow(batch, ends, untried, max_steps)
            run.logs[untried] = ends.logs[untried]
            # Each later try is as long as the run so far, so they come ever more seldom. A point
            # that has just had its first waits for the next one, if there will be any.
            is_last_round = limit == max_steps
            if limit >= 3 * last_try or is_last_round:
                due = winding[was_tried[winding] | is_last_round]
                _classify_again(batch, ends, run, due[ends.code[due] == UNDECIDED], limit)
                last_try = limit
            was_tried[untried] = True

        moving = moving[ends.code[moving] == UNDECIDED]
        if not len(moving):
            break
    ends.code[moving[run_state.is_heteroclinic(rows_of(run, moving), True)]] = Code.HETEROCLINIC
    is_far = batch.population._space.is_beyond(ends.logs[moving], TOO_FAR_TO_REST, axis=1)
    ends.code[moving[is_far]] = Code.UNBOUNDED
    ends.period[ends.code == Code.CONVERGED] = 1
    return ends


def _classify_again(
    batch: Points, ends: LongRun, run: RunState, rows: np.ndarray, steps: int
) -> None:
    """Try again to classify the orbits of these rows, which have run for so many steps.

    An undecided run goes on from where it stood, so that it misses no strategy's comeback. But
    if its oscillation has died down, it goes on from there, for the convergence test to judge.
    """
    if not len(rows):
        return
    stretch = Stretch(min(max(steps // 2, 2), LONGEST_WINDOW))
    logs = run.logs[rows]
    seen = oscillations.classify(batch.select(rows), logs, stretch)
    ends.note(rows, seen)
    # A strategy that was not counted may have been held at the floor, above its true frequency.
    at_rest = np.where(seen.counted, seen.logs, np.minimum(seen.logs, logs))
    run.logs[rows] = np.where(seen.has_stopped[:, None], at_rest, logs)


def _rounds(batch: Points, max_steps: int, longest: int) -> Iterator[tuple[int, int]]:
    """The step at which each round begins, and that at which it ends."""
    first, growth = FLOW_ROUNDS if batch.population._dynamics.is_flow else MAP_ROUNDS
    if not backend.current_profile().on_cpu:
        first, growth = ACCELERATOR_ROUNDS
    done = 0
    while done < max_steps:
        limit = min(max(first, done * growth), done + longest, max_steps)
        yield done, limit
        done = limit


def _one_round(
    batch: Points, begun: Run, done: int, limit: int, tolerance: float, task: Task
) -> tuple[Run, Progress]:
    """Take each point on from step `done` until it has a status, or to step `limit`."""

    def settle(points: Points, run: Run, first: int, last: int) -> tuple:
        settings = (np.int32(first), np.int32(last), batch.dtype.type(tolerance))
        outcome = run_task(points, run, task, settings, last - first)
        return (outcome.state, outcome) if task is _TUNED else outcome

    opening, *later = pieces(batch, done, limit, task is _TUNED)
    run, progress = settle(batch, begun, *opening)
    for first, last in later:
        rows = np.flatnonzero(progress.code == UNDECIDED)
        if not len(rows):
            break
        overwrite(
            (run, progress), rows, settle(batch.select(rows), rows_of(run, rows), first, last)
        )
    advance(int(np.count_nonzero(progress.code == Code.CONVERGED)))
    return run, progress


def _settle_tuned(
    dynamics: Deterministic, profile: DeviceProfile, state: Array, *settings: Array
) -> tuple:
    kernel = dynamics.tuned_kernel(state.dtype, profile)
    settle = functools.partial(convergence.settle_tuned, dynamics.space, kernel)
    return as_one_kernel(dynamics, profile, settle)(state, *settings)


def _settle_in_logs(
    dynamics: Deterministic, profile: DeviceProfile, run: RunState, *settings: Array
) -> tuple[RunState, Progress]:
    dtype = run.logs.dtype
    model = dynamics.log_model(dtype)._replace(profile=profile)
    return convergence.settle(
        dynamics.log_stepper(model, long_run_tolerance(dtype)), run, *settings
    )


_TUNED = Task(_settle_tuned, takes_block=True, may_be_brief=True)
_IN_LOGS = Task(_settle_in_logs)
