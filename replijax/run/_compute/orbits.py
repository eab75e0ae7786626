"""Following the orbits of many points with a stepper, to classify or outline them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from replijax._core.aliases import Map
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run import classifier, samples, summary
from replijax._solvers.long_run.classifier import Orbit, Stretch
from replijax._solvers.long_run.samples import Outline
from replijax._solvers.long_run.summary import Summary
from replijax._solvers.stepping import extrapolation
from replijax._solvers.stepping.plain import log_above_floor
from replijax._solvers.stepping.stepper import Stepper
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute import blocks
from replijax.run._compute.batches import overwrite
from replijax.run._compute.blocks import Points, Task
from replijax.run._compute.runner import Runner
from replijax.spaces import logs as lg

# The error allowed in one step of the implicit integrator. An attractor draws the orbit back after
# each step, so these errors do not add up.
STIFF_TOLERANCE = 1e-7
WARM_UP_SHARE = 4  # the warm-up is this many times shorter than a window
MOST_ATTEMPTS = 4  # a flow's window is cut short after this many times the steps that were expected
# A flow whose explicit steps made fewer turns than these is probably stiff, or dwells long near the
# boundary. The same number of implicit steps in logarithms then gets much further.
FEWEST_TURNS = 32
STEPS_A_TURN, LONGEST_TURN = 256, 8192  # a guess for the first step's size, and the most allowed
OUTLINE_ROUND = 192  # the steps between two looks at whether an outline is complete
STEPS_OF_EXTRAPOLATION = 10**5  # about as much work as `towards_cycle` may take


class Reader(NamedTuple):
    """Further readings to average: `of(dynamics)` is a function of a point's logarithms."""

    of: Callable[[Deterministic], Map]
    size: int


def classify(
    batch: Points, logs: np.ndarray, stretch: Stretch, plain: bool, reader: Reader | None = None
) -> Orbit:
    """Follow the orbit from each row of `logs`, and have the classifier name it.

    A `plain` stepper is the quicker, but gives the status `INVALID` wherever it is unsafe. Only
    the other kind takes a `reader`.
    """
    dynamics = batch.population._dynamics
    space = dynamics.space
    runner = _summariser(batch, plain, reader)
    runner = dataclasses.replace(runner, for_few=stretch.window >= classifier.LONG_WINDOW)
    lowest_counted = log_above_floor(float) if plain else summary.LOWEST_LOG

    def anchored(logs: np.ndarray, step_size: np.ndarray, counted: np.ndarray) -> Summary:
        counted = counted & (logs > lowest_counted)
        return summary.begin(
            logs, step_size, counted, stretch.tangents, reader.size if reader else 0
        )

    seen = anchored(logs, np.zeros(len(logs)), lg.is_present_on_host(logs))
    for steps in runner.pieces(stretch.lead_in):
        seen = runner.call(seen, skipped=steps, followed=0)
    warm_up = max(stretch.window // WARM_UP_SHARE, 1)
    cold = anchored(seen.logs, seen.step_size, seen.counted)
    warm = _through_window(runner, cold, np.inf, warm_up)

    # A dying strategy looks neutral in logarithms, so it has drawn the tangents to itself. Those
    # orbits warm up once more without it.
    lasting = warm.counted & ~classifier.is_dying_out(logs, warm)
    rows = np.flatnonzero((lasting != warm.counted).any(axis=1))
    if len(rows):
        cold = anchored(warm.logs[rows], warm.step_size[rows], lasting[rows])
        overwrite(warm, rows, _through_window(runner.select(rows), cold, np.inf, warm_up))

    # Both windows last the same time, which for a flow only the warm-up can tell.
    duration = warm.window.time / warm_up * stretch.window
    most_steps = stretch.window * (MOST_ATTEMPTS if dynamics.is_flow else 1)
    anchor = anchored(warm.logs, warm.step_size, warm.counted)
    anchor = anchor._replace(tangents=warm.tangents, lead_in=seen.lead_in)
    early = _through_window(runner, anchor, duration, most_steps)
    late = _through_window(runner, early, duration, most_steps)
    return classifier.classify(space, dynamics.is_flow, stretch, early.window, late)


def classify_planar_cycles(batch: Points, logs: np.ndarray, periods: np.ndarray) -> Orbit:
    """As `classify`, for flows in a plane that have come back to these `logs` after these times."""
    runner = _summariser(batch, plain=True)
    cold = summary.begin(logs, periods / STEPS_A_TURN, lg.is_present_on_host(logs), 1, 0)
    # One step turns the tangents into unit vectors across the orbit.
    warm = _through_window(runner, cold, np.inf, 1)
    anchor = summary.begin(warm.logs, warm.step_size, warm.counted, 1, 0)
    anchor = anchor._replace(tangents=warm.tangents)
    turn = _through_window(runner, anchor, periods, LONGEST_TURN)
    return classifier.classify_turn(batch.population._space, turn)


def classify_with_fallback(batch: Points, logs: np.ndarray, stretch: Stretch) -> Orbit:
    """As `classify`, on plain frequencies wherever those serve, and elsewhere in logarithms."""
    seen = classify(batch, logs, stretch, plain=True)
    is_stiff = (seen.code == UNDECIDED) & (seen.returns < FEWEST_TURNS)
    rows = np.flatnonzero((seen.code == Code.INVALID) | is_stiff)
    if len(rows):
        overwrite(seen, rows, classify(batch.select(rows), logs[rows], stretch, plain=False))
    return seen


def outline(batch: Points, logs: np.ndarray, most_steps: int) -> np.ndarray:
    """Samples (point, sample, strategy) of the orbit from each row of `logs`."""
    is_flow = batch.population._dynamics.is_flow

    def is_open(so_far: Outline) -> np.ndarray:
        is_finite = np.isfinite(so_far.logs).all(axis=1)
        is_complete = (so_far.count >= samples.SAMPLES).any(axis=1)
        return is_finite & ~is_complete & ~(is_flow & samples.has_repeated(so_far))

    def follow(batch: Points, logs: np.ndarray, plain: bool) -> Outline:
        runner = Runner(batch, Task(_extend_outline, plain, (("plain", plain),)))
        return runner.until_closed(samples.begin(logs), most_steps, is_open, OUTLINE_ROUND)

    found = follow(batch, logs, plain=True)
    rows = np.flatnonzero(~np.isfinite(found.logs).all(axis=1))
    if len(rows):
        overwrite(found, rows, follow(batch.select(rows), logs[rows], plain=False))
    return samples.filled(found)


def towards_cycles(batch: Points, logs: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """For maps that nearly repeat after these periods: the logarithms far along their orbits."""
    with backend.exact_arithmetic():
        task = Task(_towards_cycle)
        return blocks.run_task(batch, (logs, periods), task, (), STEPS_OF_EXTRAPOLATION)[0]


def _summariser(batch: Points, plain: bool, reader: Reader | None = None) -> Runner:
    options = (("plain", plain), ("reader", reader))
    return Runner(batch, Task(_extend_summary, plain, options, needs_game=bool(reader)))


def _through_window(
    runner: Runner, so_far: Summary, duration: np.ndarray | float, most_steps: int
) -> Summary:
    so_far = summary.with_new_window(so_far, duration, most_steps)
    return runner.until_closed(so_far, most_steps, lambda it: summary.is_open(it.window))


def _stepper(dynamics: Deterministic, profile: DeviceProfile, plain: bool) -> Stepper:
    if plain:
        return dynamics.plain_stepper(np.float64, profile)
    return dynamics.log_stepper(dynamics.log_model(np.float64), STIFF_TOLERANCE)


def _extend_summary(
    dynamics: Deterministic,
    profile: DeviceProfile,
    so_far: Summary,
    *counts: Array,
    plain: bool,
    reader: Reader | None,
) -> tuple:
    stepper = _stepper(dynamics, profile, plain)
    read = reader.of(dynamics) if reader else None

    def extend(so_far: Summary, skipped: Array, followed: Array) -> Summary:
        if not stepper.is_flow:
            so_far = summary.lead_in(stepper, profile, so_far, skipped)
        return summary.extend(stepper, profile, so_far, followed, read)

    return (blocks.as_one_kernel(dynamics, profile, extend) if plain else extend)(so_far, *counts)


def _extend_outline(
    dynamics: Deterministic,
    profile: DeviceProfile,
    so_far: Outline,
    skipped: Array,
    followed: Array,
    plain: bool,
) -> tuple:
    extend = functools.partial(samples.extend, _stepper(dynamics, profile, plain))
    return (blocks.as_one_kernel(dynamics, profile, extend) if plain else extend)(so_far, followed)


def _towards_cycle(
    dynamics: Deterministic, profile: DeviceProfile, orbit: tuple[Array, Array]
) -> tuple[Array]:
    logs, period = orbit
    return (extrapolation.towards_cycle(dynamics.log_model(logs.dtype), logs, period),)
