"""The first stage of a flow's long run: explicit steps on plain frequencies, a block at a time.

It brings most points to a fixed point or a cycle for a small part of what the implicit method
costs.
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
from replijax.run._compute.blocks import Points, Task, as_one_kernel
from replijax.run._compute.runner import Runner
from replijax.spaces import logs as lg

FEWEST_STEPS = 2 * NEUTRAL_WINDOW  # with a lower `max_steps`, this stage is left out
# The lanes of a block wait for each other, so it takes more steps than any one of them.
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
    reached = lg.log_on_host(done.turn.state, float)

    # A jump is trusted only if it has led to an attractor. In a family of neutral ones it could
    # have gone from one to another.
    is_kept = np.zeros(len(rows), bool)
    resting = np.flatnonzero(done.turn.phase == Phase.AT_REST)
    if len(resting):
        found = sinks.solve(batch.select(rows[resting]), reached[resting])
        is_kept[resting] = found.attracts
        reached[resting] = found.logs
    ends.logs[rows[is_kept]] = reached[is_kept]

    is_planar = batch.population._space.dimension_of_face(done.turn.state > 0) == 2
    for planar in (True, False):
        closed = np.flatnonzero((done.turn.phase == Phase.CLOSED) & (is_planar == planar))
        if not len(closed):
            continue
        part = batch.select(rows[closed])
        if planar:
            seen = orbits.classify_planar_cycles(part, reached[closed], done.period[closed])
        else:
            seen = orbits.classify(part, reached[closed], Stretch(NEUTRAL_WINDOW), plain=True)
        is_cycle = (seen.code == Code.CYCLE) & ~(seen.neutral & done.has_jumped[closed])
        seen.code[~is_cycle] = UNDECIDED
        is_kept[closed] = ends.note(rows[closed], seen)

    deep = np.flatnonzero(done.turn.phase == Phase.DEEP)
    if len(deep):
        unjumped = np.where(done.has_jumped[deep, None], done.unjumped[deep], done.turn.state[deep])
        part = batch.select(rows[deep])
        circles, end = heteroclinic.follow(part, lg.log_on_host(unjumped, float), max_steps)
        named = rows[deep[circles]]
        ends.code[named] = Code.HETEROCLINIC
        ends.logs[named] = end.run.logs[circles]
        ends.frequency[named] = np.exp(ends.logs[named])
        done.steps[deep[circles]] += end.steps[circles]
        is_kept[deep] = circles

    # The others start again, unless they oscillate. Only the logarithms can tell whether a start is
    # balanced on its way to a saddle.
    winds = ~is_kept & ((done.returns >= FEWEST_RETURNS) | (done.turn.phase == Phase.CLOSED))
    oscillates[rows] = winds
    ends.logs[rows[winds]] = lg.log_on_host(done.unjumped[winds], float)
    ends.steps[rows] = np.where(is_kept | winds, done.steps + done.turn.steps, 0)
    return ends, oscillates


def _take_turns(
    dynamics: Deterministic, profile: DeviceProfile, so_far: Run, skipped: Array, followed: Array
) -> Run:
    stepper = dynamics.plain_stepper(np.float64, profile)
    assert isinstance(stepper, ExplicitFlow)
    extend = functools.partial(turns.extend, stepper, profile)
    return as_one_kernel(dynamics, profile, extend)(so_far, followed)  # type: ignore[return-value]


_TURNS = Task(_take_turns, takes_block=True)
