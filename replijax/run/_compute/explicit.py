"""The first stage of a flow's long run: explicit steps on plain frequencies, a block at a time.

It brings most points to a fixed point or a cycle, far sooner than the implicit method would.
"""

import functools

import numpy as np
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run import turns
from replijax._solvers.long_run.classifier import NEUTRAL_WINDOW, Stretch
from replijax._solvers.long_run.outcome import LongRun
from replijax._solvers.long_run.turns import Phase, Run
from replijax._solvers.stepping.dormand_prince import ExplicitFlow
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute import heteroclinic, orbits, sinks
from replijax.run._compute.batches import rows_of
from replijax.run._compute.blocks import Points, Task, as_one_kernel
from replijax.run._compute.runner import Runner
from replijax.spaces import logs as lg

FEWEST_STEPS = 2 * NEUTRAL_WINDOW  # with a lower `max_steps`, this stage is left out
# Only a safeguard, since each lane has its own limit. A block takes more steps than any of its
# lanes, because they wait for each other after every turn.
MOST_BLOCK_STEPS = 100 * turns.MOST_STEPS
STEPS_A_ROUND = 512  # after which the points that are still moving are packed into new blocks
FEWEST_RETURNS = 3  # of an orbit that counts as oscillating


def run(batch: Points, logs: np.ndarray, max_steps: int) -> tuple[LongRun, np.ndarray]:
    """The ends of the runs, and which of them oscillate without a name so far.

    Only a cycle and a heteroclinic orbit get their status here. Any other run has the logarithms to
    go on from.
    """
    ends = LongRun.undecided(logs, batch.dtype)
    oscillates = np.zeros(batch.size, bool)
    is_plain = (logs > np.log(turns.DEEP)) | ~lg.is_present_on_host(logs)
    rows = np.flatnonzero(is_plain.all(axis=1))
    if max_steps < FEWEST_STEPS or not len(rows):
        return ends, oscillates
    runner = Runner(batch.select(rows), _TURNS)
    begun = turns.begin(np.exp(logs[rows]))
    done = runner.until_closed(begun, MOST_BLOCK_STEPS, turns.is_open, STEPS_A_ROUND)

    is_planar = batch.population._space.dimension_of_face(done.counted) == 2
    is_closed = done.turn.phase == Phase.CLOSED
    is_widening = (done.turn.phase == Phase.GIVEN_UP) & is_planar & (done.growth > 0)
    has_underflowed = is_planar & np.isnan(done.turn.state).any(axis=1)
    nears_boundary = (done.turn.phase == Phase.DEEP) | is_widening | has_underflowed
    is_kept = np.zeros(len(rows), bool)
    for is_due, finish in (
        (done.turn.phase == Phase.AT_REST, _move_onto_sinks),
        (is_closed & is_planar, functools.partial(_name_cycles, is_planar=True)),
        (is_closed & ~is_planar, functools.partial(_name_cycles, is_planar=False)),
        (nears_boundary, functools.partial(_name_heteroclinic, max_steps=max_steps)),
    ):
        if is_due.any():
            is_kept[is_due] = finish(batch, ends, rows[is_due], rows_of(done, is_due))

    # The others start again, unless they oscillate. Only the logarithms can tell whether a start is
    # balanced on its way to a saddle.
    winds = ~is_kept & ((done.returns >= FEWEST_RETURNS) | is_closed)
    oscillates[rows] = winds
    ends.logs[rows[winds]] = lg.log_on_host(done.unjumped[winds], float)
    ends.steps[rows] += np.where(is_kept | winds, done.steps + done.turn.steps, 0)
    speed = np.abs(done.turn.state * done.turn.velocity).max(axis=1)
    ends.residual[rows] = speed * done.turn.step_size
    return ends, oscillates


# Each of the next three fills in some of these rows of `ends`, and tells which. A jump is trusted
# only if it has led to an attractor: among neutral orbits, it could have gone from one to another.


def _move_onto_sinks(batch: Points, ends: LongRun, rows: np.ndarray, done: Run) -> np.ndarray:
    found = sinks.solve(batch.select(rows), lg.log_on_host(done.turn.state, float))
    ends.logs[rows[found.attracts]] = found.logs[found.attracts]
    return found.attracts


def _name_cycles(
    batch: Points, ends: LongRun, rows: np.ndarray, done: Run, is_planar: bool
) -> np.ndarray:
    logs = lg.log_on_host(done.turn.state, float)
    if is_planar:
        on_face = np.where(done.counted, logs, lg.absent(float))
        seen = orbits.classify_planar_cycles(batch.select(rows), on_face, done.period)
        seen.logs[~done.counted] = logs[~done.counted]  # so that a later run may bring them back
    else:
        seen = orbits.classify(batch.select(rows), logs, Stretch(NEUTRAL_WINDOW), plain=True)
    is_cycle = (seen.code == Code.CYCLE) & ~(seen.neutral & done.has_jumped)
    seen.code[~is_cycle] = UNDECIDED
    return ends.note(rows, seen)


def _name_heteroclinic(
    batch: Points, ends: LongRun, rows: np.ndarray, done: Run, max_steps: int
) -> np.ndarray:
    logs = lg.log_on_host(done.anchor, float)
    circles, end = heteroclinic.follow(batch.select(rows), logs, max_steps)
    named = rows[circles]
    ends.code[named] = Code.HETEROCLINIC
    ends.logs[named] = end.run.logs[circles]
    ends.frequency[named] = np.exp(ends.logs[named])
    ends.steps[named] = end.steps[circles]
    return circles


def _take_turns(
    dynamics: Deterministic, profile: DeviceProfile, so_far: Run, skipped: Array, followed: Array
) -> Run:
    stepper = dynamics.plain_stepper(np.float64, profile)
    assert isinstance(stepper, ExplicitFlow)
    extend = functools.partial(turns.extend, stepper, profile)
    return as_one_kernel(dynamics, profile, extend)(so_far, followed)  # type: ignore[return-value]


_TURNS = Task(_take_turns, takes_block=True)
