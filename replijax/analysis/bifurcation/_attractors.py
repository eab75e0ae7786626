"""The attractor of each of many points: its status, some of its states, and its largest exponent.

The status comes from `find_long_run`, as in a sweep. This file only measures what was found.
"""

from typing import NamedTuple

import numpy as np

from replijax._core.aliases import Map
from replijax._core.status import Code
from replijax._solvers.long_run.classifier import NEGLIGIBLE, Stretch
from replijax._solvers.long_run.outcome import LongRun
from replijax._solvers.long_run.samples import SAMPLES
from replijax.analysis import _linear as linear
from replijax.analysis._exponents import cut_into_segments, exponents_along
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute import orbits
from replijax.run._compute.blocks import Points
from replijax.run._compute.long_run import find_long_run
from replijax.run._compute.orbits import Reader
from replijax.spaces import logs as lg

STEPS_A_SAMPLE = 64  # at most; a flow takes a few dozen from one extremum to the next
# A map that shrinks a tangent by more e-folds than this in a period leaves few digits of it.
MEASURABLE = -20
SEGMENTS = 8  # the parts of a run with a whole frame, whose ends show which strategies die out


class Attractors(NamedTuple):
    """One row a point."""

    code: np.ndarray
    period: np.ndarray
    exponent: np.ndarray
    frequency: np.ndarray
    states: np.ndarray
    logs: np.ndarray  # of one state on it


def find_attractors(
    batch: Points, logs: np.ndarray, steps: int, tolerance: float, max_steps: int
) -> Attractors:
    """The attractor from each row of `logs`, with exponents that average over `steps` or more."""
    ends = find_long_run(batch, logs, tolerance, max_steps)
    states = ends.frequency[:, None].repeat(SAMPLES, axis=1)
    rows = np.flatnonzero(np.isin(ends.code, (Code.CYCLE, Code.QUASIPERIODIC, Code.CHAOTIC)))
    if len(rows):
        states[rows] = orbits.outline(batch.select(rows), ends.logs[rows], STEPS_A_SAMPLE * SAMPLES)
    rare = (states.max(axis=1) < np.exp(NEGLIGIBLE)).sum(axis=1)
    exponent = _largest_exponents(batch, ends, rare, steps)
    return Attractors(ends.code, ends.period, exponent, ends.frequency, states, ends.logs)


def _largest_exponents(batch: Points, ends: LongRun, rare: np.ndarray, steps: int) -> np.ndarray:
    """Each by the cheapest way that gives it. `rare` counts each point's negligible strategies."""
    is_flow = batch.population._dynamics.is_flow
    is_fixed = ends.code == Code.CONVERGED
    is_cycle = ends.code == Code.CYCLE
    # Along a flow's cycle or any torus, a shift along the orbit neither grows nor shrinks.
    is_neutral = (ends.code == Code.QUASIPERIODIC) | (is_cycle & is_flow)
    is_averaged = (is_cycle | (ends.code == Code.CHAOTIC)) & ~is_neutral
    exponent = np.select([is_neutral, is_averaged], [0, ends.exponent], np.nan)

    rows = np.flatnonzero(is_fixed)
    if len(rows):
        exponent[rows] = _of_fixed_points(batch.select(rows), ends.frequency[rows])
    stretch = Stretch(-(-steps // 2))
    rows = np.flatnonzero(is_averaged & (rare == 0) & (ends.exponent_steps < steps))
    if len(rows):
        seen = orbits.classify_with_fallback(batch.select(rows), ends.logs[rows], stretch)
        exponent[rows] = seen.exponent
    rows = np.flatnonzero(is_averaged & (rare == 1))
    if len(rows):
        exponent[rows] = _on_a_face(batch.select(rows), ends.logs[rows], stretch)

    # Only a whole frame sees rare strategies feed each other, or a map shrink below rounding.
    is_blurred = (not is_flow) & ~(exponent * np.maximum(ends.period, 1) > MEASURABLE)
    for needs_frame, length in (
        (is_fixed & is_blurred, 2 * SAMPLES),
        (is_averaged & (is_blurred | (rare > 1)), steps),
    ):
        rows = np.flatnonzero(needs_frame)
        if len(rows):
            exponent[rows] = _with_a_frame(batch.select(rows), ends.logs[rows], length)
    return exponent


def _of_fixed_points(batch: Points, states: np.ndarray) -> np.ndarray:
    """The growth rate of the leading eigenvalue."""
    spectra = linear.spectra(batch.population, lg.log_on_host(states, float), batch.columns)
    leading = spectra.eigenvalues[:, 0]
    with np.errstate(divide="ignore"):
        return leading.real if batch.population._dynamics.is_flow else np.log(np.abs(leading))


def _on_a_face(batch: Points, logs: np.ndarray, stretch: Stretch) -> np.ndarray:
    """The largest exponent within the face, or the invasion rate of a strategy outside it."""
    reader = Reader(_invasion_rates, logs.shape[1])
    seen = orbits.classify(batch, logs, stretch, plain=False, reader=reader)
    return np.maximum(seen.exponent, np.where(seen.counted, -np.inf, seen.readings).max(axis=1))


def _invasion_rates(dynamics: Deterministic) -> Map:
    rates = dynamics.log_model(np.float64).rates
    return lambda logs: rates(lg.as_invaders(logs))


def _with_a_frame(batch: Points, logs: np.ndarray, steps: int) -> np.ndarray:
    seen = exponents_along(
        batch.population, logs, cut_into_segments(steps, SEGMENTS), batch.columns
    )
    # A superstable cycle cannot be told from one that shrinks by more than rounding shows.
    return np.where(seen.is_unresolved[:, 0], -np.inf, seen.values[:, 0])
