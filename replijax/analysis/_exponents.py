"""The Lyapunov exponents of several orbits at once.

`_solvers/long_run/lyapunov.py` carries a frame of directions along an orbit. It must be told which
strategies last, and which groups the others form by feeding each other, as through mutation. This
module finds that out from earlier runs of the same orbit. Each run is cut into *segments*, after
each of which the state is recorded.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from replijax._core.aliases import Columns
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax._solvers.long_run.lyapunov import FrameRun, carry_frame
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.probe import failure_after
from replijax.spaces import logs as lg
from replijax.spaces.flat import UNBOUNDED, FlatSpace

WARM_UP_DIVISOR = 10  # the warm-up, which is not counted, is a tenth as long as the rest
MAX_SOLVER_STEPS = 10**8  # a flow that would need more steps of the integrator is refused
# These keep one call of the kernel to about a second, since Ctrl-C cannot interrupt a call.
TERMS_A_CALL = 10**7
MOST_STEPS_A_CALL = 20_000
ORBITS_A_CALL = 8

# A strategy is dying out if its log-frequency ends below `NEGLIGIBLE`, and has fallen by more than
# `LEAST_FALL`. The second keeps a small but steady share from seeming to fall by numerical error.
NEGLIGIBLE = np.log(1e-3)
LEAST_FALL = 1e-6
# On a heteroclinic cycle, the lowest log-frequency of the lasting strategies falls without bound.
# An orbit counts as one if that gets `DEEPENING` times as low as it was after the warm-up, and as
# `SHALLOWEST_LOG`. The second is for an orbit that was then still far from the boundary.
DEEPENING = 100
SHALLOWEST_LOG = -10


class Exponents(NamedTuple):
    """One row an orbit."""

    values: np.ndarray  # the largest first
    is_unresolved: np.ndarray  # for each value: whether rounding hides its size
    nears_boundary: np.ndarray  # whether the orbit gets ever nearer, so the values have no limit


class Segments(NamedTuple):
    """The number of steps in each segment of a run."""

    warm_up: np.ndarray
    counted: np.ndarray

    @property
    def number(self) -> int:
        """How many segments there are in all."""
        return len(self.warm_up) + len(self.counted)


def cut_into_segments(steps: int, count: int) -> Segments:
    """`steps` cut into at most `count` segments, and a warm-up that is cut likewise."""

    def cut(steps: int, count: int) -> np.ndarray:
        return np.diff(np.linspace(0, steps, min(count, steps) + 1).round())

    def for_warm_up(number: int) -> int:
        return (number + WARM_UP_DIVISOR - 1) // WARM_UP_DIVISOR

    return Segments(cut(for_warm_up(steps), for_warm_up(count)), cut(steps, count))


def exponents_along(
    population: DeterministicPopulation,
    logs: np.ndarray,
    segments: Segments,
    columns: Columns | None = None,
    after_segment: Callable[[], object] = lambda: None,
) -> Exponents:
    """The exponents of the orbit from each row of `logs`, with these parameters if given.

    It takes up to three runs: the first shows which strategies die out, and the second which of
    those feed each other.
    """
    orbits = _Orbits(population, columns or {}, logs, segments, after_segment)
    path, end = orbits.run(groups=np.zeros(logs.shape, int))
    lasts = _lasting(population, orbits.columns, path)
    if not lasts.all():
        each_alone = np.where(lasts, 0, 1 + np.arange(logs.shape[1]))
        _, end = orbits.run(each_alone)
        groups = np.array([_groups(*orbit) for orbit in zip(lasts, end.feeds, strict=True)])
        if (groups != each_alone).any():
            _, end = orbits.run(groups)

    # The frame has a column for each entry, but those of the references are no free directions.
    is_used = ~population._space.reference_mask(lasts)
    growth = end.growth[is_used].reshape(len(logs), -1)
    is_unresolved = end.is_unresolved[is_used].reshape(growth.shape)
    values = growth / (segments.counted.sum() * orbits.step_durations[:, None])
    if np.isnan(values).any():
        raise InputError(f"the run failed: {population._dynamics.failure}")
    order = np.argsort(-values, axis=1)
    return Exponents(
        np.take_along_axis(values, order, axis=1),
        np.take_along_axis(is_unresolved, order, axis=1),
        _nears_boundary(path, lasts),
    )


@dataclasses.dataclass(frozen=True)
class _Orbits:
    """The orbits whose exponents are wanted, one from each row of `starts`."""

    population: DeterministicPopulation
    columns: Columns
    starts: np.ndarray  # as logarithms
    segments: Segments
    after_segment: Callable[[], object]

    @property
    def step_durations(self) -> np.ndarray:
        """The time that one step takes, for each orbit."""
        duration = self.columns.get("dt", self.population._step_duration)
        return np.broadcast_to(duration, len(self.starts)).astype(float)

    def run(self, groups: np.ndarray) -> tuple[np.ndarray, FrameRun]:
        """Carry a frame along each orbit, with its strategies in these `groups`.

        Returns the path, and the run at its end. The path holds the logarithms after the warm-up
        and after each later segment, with the axes (segment, orbit, strategy).
        """
        first = _first_run(self.population._space, self.starts, groups)
        run = first
        for steps in self.segments.warm_up:
            run = self._advance(run, steps)
        run = run._replace(
            growth=first.growth, is_unresolved=first.is_unresolved, feeds=first.feeds
        )
        path = [run.logs]
        for steps in self.segments.counted:
            run = self._advance(run, steps)
            path.append(run.logs)
        return np.array(path), run

    def _advance(self, run: FrameRun, steps: float) -> FrameRun:
        """The run after one segment of this many steps."""
        dynamics = self.population._dynamics
        count = len(self.starts)
        length = steps * (self.step_durations if dynamics.is_flow else np.ones(count))
        width = 1 if count == 1 else ORBITS_A_CALL
        steps_a_call = int(np.clip(TERMS_A_CALL // dynamics.table_size, 1, MOST_STEPS_A_CALL))
        kernel = functools.partial(_frame_kernel, most_steps=steps_a_call)
        run = run._replace(time_left=length)
        taken = 0
        while (run.time_left > 0).any():
            # Only after many steps does the pace so far tell how long the whole run would take.
            if dynamics.is_flow and taken >= MOST_STEPS_A_CALL:
                self._check_pace(taken, length, run.time_left)
            before = run.logs
            run = linear.run_on_rows(kernel, self.population, run, self.columns, width)
            run = run._replace(logs=_without_vanished_feeders(run, dynamics.vanishing_log))
            taken += steps_a_call
            if dynamics.space.is_beyond(run.logs, UNBOUNDED, axis=1).any():
                raise InputError(f"the orbit has no exponents: {MESSAGES['unbounded']}")
            if not np.isfinite(run.logs).all():
                raise InputError(f"the run failed: {failure_after(self.population, before)}")
        self.after_segment()
        return run

    def _check_pace(self, taken: int, length: np.ndarray, time_left: np.ndarray) -> None:
        """Refuse a flow that `taken` steps of the integrator have hardly got through a segment."""
        elapsed = np.maximum(length - time_left, 1e-100)  # never zero, since it divides
        needed = (taken * self.segments.number * length / elapsed).max()
        if needed > MAX_SOLVER_STEPS:
            raise InputError(
                f"this flow is so fast that it would take {needed:.1g} steps of the integrator, "
                f"past the limit of {MAX_SOLVER_STEPS:,}; lower steps or dt"
            )


def _first_run(space: FlatSpace, logs: np.ndarray, groups: np.ndarray) -> FrameRun:
    """The runs before their first step."""
    frames = np.array([_first_frame(space, lasts) for lasts in groups == 0])
    return FrameRun(
        logs=logs,
        groups=groups,
        step_size=np.zeros(len(logs)),
        time_left=np.zeros(len(logs)),
        frame=frames,
        growth=np.zeros(logs.shape),
        is_unresolved=np.zeros(logs.shape, bool),
        feeds=np.zeros(frames.shape, bool),
    )


def _first_frame(space: FlatSpace, lasts: np.ndarray) -> np.ndarray:
    """Random orthogonal directions among the lasting strategies, and an axis for each other one.

    A direction that a symmetry of the game singles out might never turn towards the fastest growth.
    """
    frame = np.eye(len(lasts))
    free = np.flatnonzero(lasts & ~space.reference_mask(lasts))
    random = np.random.default_rng(0).normal(size=(len(free), len(free)))
    frame[np.ix_(free, free)] = np.linalg.qr(random)[0]
    return frame


def _lasting(population: DeterministicPopulation, columns: Columns, path: np.ndarray) -> np.ndarray:
    """For each orbit, which strategies neither die out nor are absent.

    It compares the last quarter of the path with the first, so that an oscillation is not taken
    for a decline.
    """
    quarter = max(len(path) // 4, 1)
    lowest_early = path[:quarter].min(axis=0)
    highest_late = path[-quarter:].max(axis=0)
    falls = (highest_late < lowest_early - LEAST_FALL) & (path[-1] < NEGLIGIBLE)
    is_gone = falls | (highest_late < population._dynamics.vanishing_log)
    is_gone &= ~population._space.is_line
    if not is_gone.any():
        return ~is_gone
    # A strategy that the lasting ones feed falls only as far as a small share. To find those,
    # remove all that seem to be gone, and see which of them `examine` brings back.
    late = np.where(is_gone, lg.absent(float), path[-quarter:])
    repeated = {name: np.tile(values, quarter) for name, values in columns.items()}
    fed = linear.examine(population, late.reshape(-1, path.shape[2]), repeated).logs
    return (fed.reshape(late.shape) > lg.lost(float)).any(axis=0)


def _groups(lasts: np.ndarray, feeds: np.ndarray) -> np.ndarray:
    """0 for the lasting strategies, and one number for each set of others that feed each other."""
    _, labels = connected_components(feeds & ~lasts & ~lasts[:, None], connection="strong")
    first_of_set = (labels[:, None] == labels).argmax(axis=1)
    return np.where(lasts, 0, 1 + first_of_set)


def _nears_boundary(path: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """For each orbit, whether its lasting strategies get ever rarer between their returns."""
    lowest = np.where(lasts, path, 0).min(axis=2)
    return lowest.min(axis=0) < DEEPENING * np.minimum(lowest[0], SHALLOWEST_LOG)


def _without_vanished_feeders(run: FrameRun, vanishing_log: float) -> np.ndarray:
    """The logarithms, with each strategy made absent that has vanished but still feeds another.

    A user's dynamics never sees a frequency below a tiny floor, its *stand-in*. At that floor the
    one strategy would keep the other from dying out for ever, and would force very short steps.
    """
    others = ~np.eye(run.logs.shape[1], dtype=bool)
    is_feeder = (run.feeds & others).any(axis=1)
    return np.where(is_feeder & (run.logs < vanishing_log), lg.absent(float), run.logs)


@Kernel
def _frame_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    runs: FrameRun,
    *,
    most_steps: int,
) -> FrameRun:
    def carry(values: dict[str, Array], run: FrameRun) -> FrameRun:
        dynamics = population._unchecked(**values)._dynamics
        stepper = dynamics.log_stepper(dynamics.log_model(np.float64), long_run_tolerance(float))
        return carry_frame(stepper, dynamics.linearisation(np.float64), run, most_steps)

    return jax.vmap(carry)(columns, runs)
