"""The attractor of each of many points: its status, some of its states, and its largest exponent.

A map's plain cycles and plain chaos are read off a trace, which the exponent needs anyway. All else
gets its status from `find_fates`, as in a sweep.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from replijax._core.form import Form
from replijax._core.status import Code
from replijax._solvers import logs as lg
from replijax._solvers.orbits import CHAOTIC_STRETCH
from replijax._solvers.traces import KEPT, Trace, trace_in_logs, trace_tuned
from replijax.analysis import _linear as linear
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run.batches import overwrite, rows_of
from replijax.run.blocks import Points, run_task, with_floor
from replijax.run.fates import find_fates

GLANCE = 64  # the steps in a leg that shows whether a point oscillates at all
SHORTEST_FOR_CHAOS = 1024  # in shorter legs, a chaotic transient would too often pass for the end
ROUGHLY, EXACTLY = 1e-6, 1e-11  # of a return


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
    count, n = logs.shape
    found = Attractors(
        np.full(count, Code.PENDING),
        np.zeros(count, int),
        np.full(count, np.nan),
        np.empty((count, n)),
        np.empty((count, KEPT, n)),
        logs.copy(),
    )
    if not batch.population.dynamics.is_flow:
        rows, last = np.arange(count), logs
        for length in (GLANCE, steps // 2, 4 * steps):
            trace = _trace(batch.select(rows), last, length, quickly=True)
            verdict = _plain_verdict(trace, length)
            is_done = (verdict.code != Code.PENDING) & (length != GLANCE)
            overwrite(found, rows[is_done], rows_of(verdict, is_done))
            going = ~is_done & _oscillates(trace.kept)
            rows, last = rows[going], trace.logs[going]
            if not len(rows):
                break
    if len(rows := np.flatnonzero(found.code == Code.PENDING)):
        overwrite(
            found, rows, _by_fates(batch.select(rows), logs[rows], steps, tolerance, max_steps)
        )
    return found


def _trace(batch: Points, logs: np.ndarray, length: int, quickly: bool = False) -> Trace:
    settings = (np.int32(length),)
    if quickly and batch.population.dynamics.settles_tuned:
        states = with_floor(np.exp(logs), logs > 2 * lg.lost(float), batch.dtype)
        return run_task(batch, states, trace_tuned, settings, 9 * length, True)
    return run_task(batch, logs, _trace_in_logs, settings, 9 * length)


def _trace_in_logs(dynamics: Deterministic, form: Form, logs: Array, steps: Array) -> Trace:
    return trace_in_logs(dynamics.log_model(logs.dtype), logs, steps)


def _oscillates(kept: np.ndarray) -> np.ndarray:
    """Whether the path through some last states is much longer than its extent."""
    path = np.abs(np.diff(kept, axis=1)).sum(axis=1)
    return ((path > 3 * np.ptp(kept, axis=1)) & (path > KEPT * ROUGHLY)).any(axis=1)


def _plain_verdict(trace: Trace, length: int) -> Attractors:
    """A map's short cycles and its chaos. The other rows stay pending."""
    # Beside a flip, twice the period returns long before the period does, so a rough one decides.
    gaps = np.abs(trace.kept[:, -2::-1] - trace.kept[:, -1:]).max(axis=2)
    period = 1 + (gaps < ROUGHLY).argmax(axis=1)
    closes = gaps[np.arange(len(gaps)), period - 1] < EXACTLY
    is_cycle = closes & (period > 1) & (2 * length * trace.exponent < -5)
    least = (trace.stretch - trace.rise).min(axis=1)
    is_chaos = (least > CHAOTIC_STRETCH) & (least > trace.stretch.max(axis=1) / 2) & ~closes
    is_chaos &= length >= SHORTEST_FOR_CHAOS
    in_lap = np.arange(KEPT, 0, -1) <= period[:, None]
    over_lap = (trace.kept * in_lap[..., None]).sum(axis=1) / period[:, None]
    return Attractors(
        np.select([is_cycle, is_chaos], [Code.CYCLE, Code.CHAOTIC], Code.PENDING),
        period * is_cycle,
        trace.exponent,
        np.where(is_cycle[:, None], over_lap, trace.mean),
        trace.kept,
        trace.logs,
    )


def _by_fates(
    batch: Points, logs: np.ndarray, steps: int, tolerance: float, max_steps: int
) -> Attractors:
    fates, is_flow = (
        find_fates(batch, logs, tolerance, max_steps),
        batch.population.dynamics.is_flow,
    )
    exponent, states = np.full(batch.size, np.nan), fates.frequency[:, None].repeat(KEPT, axis=1)
    if len(rows := np.flatnonzero(fates.code == Code.CONVERGED)):
        resting = lg.log_on_host(fates.frequency[rows], float)
        seen = linear.spectra(batch.population, resting, batch.select(rows).columns)
        with np.errstate(divide="ignore"):
            leading = seen.eigenvalues[:, 0]
            exponent[rows] = leading.real if is_flow else np.log(np.abs(leading))
    # Along a flow's cycle or any torus, neighbours neither part nor meet, so a glance will do.
    is_neutral = (fates.code == Code.QUASIPERIODIC) | ((fates.code == Code.CYCLE) & is_flow)
    is_measured = np.isin(fates.code, (Code.CYCLE, Code.CHAOTIC)) & ~is_neutral
    for chosen, length in (
        (is_neutral, 8 * GLANCE),
        (is_measured, steps if is_flow else steps // 2),
    ):
        if len(rows := np.flatnonzero(chosen)):
            trace = _trace(batch.select(rows), fates.logs[rows], length)
            # A strategy that turned too seldom repeats its last turn, or if none, its level.
            filler = np.where(np.isnan(trace.kept[:, -1]), trace.mean, trace.kept[:, -1])
            states[rows] = np.where(np.isnan(trace.kept), filler[:, None], trace.kept)
            exponent[rows] = np.where(is_neutral[rows], 0, trace.exponent)
    return Attractors(fates.code, fates.period, exponent, fates.frequency, states, fates.logs)
