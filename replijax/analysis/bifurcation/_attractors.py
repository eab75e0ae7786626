"""The attractor of each of many points: its status, some of its states, and its largest exponent.

Plain cycles and plain chaos are read off a trace, which the exponent needs anyway. All else
gets its status from `find_fates`, as in a sweep.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.form import Form
from replijax._core.status import Code
from replijax._solvers import logs as lg
from replijax._solvers import roots
from replijax._solvers.orbits import CHAOTIC_STRETCH, NEGLIGIBLE
from replijax._solvers.quick_traces import trace_flow, trace_map
from replijax._solvers.traces import KEPT, Trace, trace_in_logs
from replijax.analysis import _linear as linear
from replijax.analysis.bifurcation.periodic_orbit import cycle_near
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run.batches import overwrite, rows_of
from replijax.run.blocks import Points, run_task, with_floor
from replijax.run.fates import find_fates

GLANCE = 512  # steps, after which a first trace shows whether a point oscillates at all
SHORTEST_FOR_CHAOS = 1024  # in shorter legs, a chaotic transient would too often pass for the end
ROUGHLY, EXACTLY = 1e-6, 1e-10  # of a map's return
SAME_TURN, SMALLEST_CYCLE = 2e-5, 1e-3  # for a flow: relative to its size, and in logarithms
FIRST_LIMIT = 2**14
KNOWN_DEPTH = -200  # a trace in plain frequencies may have lost track of a logarithm below this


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
    rows, is_flow = np.arange(count), batch.population.dynamics.is_flow
    for lead_in, length in _rounds(steps, max_steps):
        begun = found.logs[rows]
        trace = _quick_trace(batch.select(rows), begun, lead_in, length)
        verdict = (
            _flow_verdict(trace, begun) if is_flow else _map_verdict(trace, length >= steps // 2)
        )
        if length >= SHORTEST_FOR_CHAOS:
            verdict.code[(verdict.code == Code.PENDING) & _is_chaotic(trace)] = Code.CHAOTIC
        is_done = verdict.code != Code.PENDING
        overwrite(found, rows[is_done], rows_of(verdict, is_done))
        is_sound = ((trace.logs > KNOWN_DEPTH) | (begun < lg.lost(float))).all(axis=1)
        is_sound &= np.isfinite(trace.logs).all(axis=1) & ~is_done
        going = is_sound & _oscillates(verdict.states)
        # What is left of a spiral would take long to follow, so it skips to the centre.
        if len(spent := np.flatnonzero(is_sound & ~going & is_flow)):
            [centre] = run_task(batch.select(rows[spent]), trace.logs[spent], _centre, (), 100)
            is_near = (np.abs(centre - trace.logs[spent]) < SMALLEST_CYCLE).all(axis=1)
            found.logs[rows[spent[is_near]]] = centre[is_near]
        found.logs[rows[going]] = trace.logs[going]
        rows = rows[going]
        if length > steps and not is_flow:
            rows = np.array([it for it in rows if not _solve_cycle(batch, found, it)], int)
        if not len(rows):
            break
    # A heteroclinic orbit uses up all its steps, though it shows long before.
    for code, limit in ((Code.PENDING, min(FIRST_LIMIT, max_steps)), (Code.MAX_STEPS, max_steps)):
        if len(rows := np.flatnonzero(found.code == code)):
            rest = _by_fates(batch.select(rows), found.logs[rows], steps, tolerance, limit)
            overwrite(found, rows, rest)
    return found


def _solve_cycle(batch: Points, found: Attractors, row: int) -> bool:
    """Solve for a map's cycle that is too long to see, or attracts too slowly to wait for."""
    population = batch.exact.replace(**{name: it[row] for name, it in batch.columns.items()})
    orbit = cycle_near(population, found.logs[row], 0)
    if orbit is None or orbit.stability != "stable":
        return False
    found.logs[row], period = orbit.node_logs[0], len(orbit.states)
    if period > 1:  # a fixed point is left to be judged like any other
        exponent = np.log(max(abs(orbit.multipliers[0]), 1e-300)) / period
        states = orbit.states[np.arange(KEPT) % period]
        overwrite(found[:5], row, (Code.CYCLE, period, exponent, orbit.states.mean(axis=0), states))
    return True


def _rounds(steps: int, max_steps: int) -> Iterator[tuple[int, int]]:
    """The steps before each trace, and in each of its legs."""
    yield GLANCE, KEPT
    yield GLANCE, (length := steps // 2)
    for longer in (4 * length, 16 * length):
        if 2 * longer <= max_steps:
            yield 2 * longer, longer


def _quick_trace(batch: Points, logs: np.ndarray, lead_in: int, length: int) -> Trace:
    dynamics = batch.population.dynamics
    if not dynamics.has_tuned_kernel:
        return _trace(batch, logs, max(length, lead_in // 4))
    states = with_floor(np.exp(logs), logs > 2 * lg.lost(float), batch.dtype)
    task = trace_flow if dynamics.is_flow else trace_map
    return run_task(
        batch, states, task, (np.int32(lead_in), np.int32(length)), lead_in + 6 * length, True
    )


def _trace(batch: Points, logs: np.ndarray, length: int) -> Trace:
    return run_task(batch, logs, _trace_in_logs, (np.int32(length),), 9 * length)


def _trace_in_logs(dynamics: Deterministic, form: Form, logs: Array, steps: Array) -> Trace:
    return trace_in_logs(dynamics.log_model(logs.dtype), logs, steps)


def _centre(dynamics: Deterministic, form: Form, logs: Array) -> tuple[Array]:
    return (roots.search(dynamics.log_model(logs.dtype), logs, jnp.array(True)),)


def _oscillates(states: np.ndarray) -> np.ndarray:
    """Whether the path through some last states turns, and has not yet died down."""
    moves = np.diff(states, axis=1)
    turns = (moves[:, 1:] * moves[:, :-1] < 0).any(axis=1)
    return (turns & (np.abs(moves[:, -8:]).max(axis=1) > ROUGHLY)).any(axis=1)


@np.errstate(invalid="ignore")  # a tangent that vanishes has stretched by minus infinity
def _is_chaotic(trace: Trace) -> np.ndarray:
    least = (trace.stretch - trace.rise).min(axis=1)
    # Rounding can trap a chaotic map on a fixed point that repels.
    moves = np.abs(trace.kept[:, -1] - trace.kept[:, -2]) > EXACTLY
    return (least > CHAOTIC_STRETCH) & (least > trace.stretch.max(axis=1) / 2) & moves.any(axis=1)


@np.errstate(invalid="ignore")
def _map_verdict(trace: Trace, is_long: bool) -> Attractors:
    """The short cycles; the other rows stay pending. Each needs a long trace, or an exact lap."""
    # Beside a flip, twice the period returns long before the period does, so a rough one decides.
    gaps = np.abs(trace.kept[:, -2::-1] - trace.kept[:, -1:]).max(axis=2)
    period = 1 + (gaps < ROUGHLY).argmax(axis=1)
    rows, in_lap = np.arange(len(gaps)), np.arange(KEPT, 0, -1) <= period[:, None]
    last = trace.last_stretches
    # Once the tangent repeats too, one lap gives the exponent exactly.
    is_exact = (np.abs(last[:, -1] - last[rows, -1 - period]) < ROUGHLY) & ~np.isnan(trace.exponent)
    exponent = np.where(is_exact, np.sum(last, axis=1, where=in_lap) / period, trace.exponent)
    attracts = np.where(is_exact, exponent < -ROUGHLY, is_long & (trace.stretch.sum(axis=1) < -5))
    is_cycle = (gaps[rows, period - 1] < EXACTLY) & (period > 1) & attracts & (exponent < 0)
    over_lap = (in_lap[:, None] @ trace.kept)[:, 0] / period[:, None]
    return Attractors(
        np.where(is_cycle, Code.CYCLE, Code.PENDING),
        period * is_cycle,
        np.where(is_cycle, exponent, trace.exponent),
        np.where(is_cycle[:, None], over_lap, trace.mean),
        trace.kept,
        trace.logs,
    )


@np.errstate(invalid="ignore")
def _flow_verdict(trace: Trace, begun: np.ndarray) -> Attractors:
    """A cycle is where each strategy's turning points repeat, unless it is absent or dying."""
    states = _filled(trace)
    depths = lg.log_on_host(states[:, KEPT // 2 :], float)
    size = np.ptp(depths, axis=1).max(axis=1)
    # Each turn is compared with the first of its kind, or a slow spiral would pass.
    firsts = (np.arange(KEPT // 2) % lap for lap in range(2, KEPT // 4 + 1, 2))
    gaps = np.array([np.abs(depths - depths[:, it]).max(axis=1) for it in firsts])
    repeats = (gaps < SAME_TURN * size.clip(max=1)[:, None]) & ~np.isnan(trace.kept[:, KEPT // 2])
    is_gone = (trace.logs < np.minimum(NEGLIGIBLE, begun - 10)) & (depths.max(axis=1) < NEGLIGIBLE)
    is_gone |= trace.logs < lg.lost(float)
    is_cycle = (repeats | is_gone).all(axis=2).any(axis=0) & (size > SMALLEST_CYCLE)
    is_cycle &= (~is_gone).sum(axis=1) > 2
    is_cycle &= trace.stretch[:, 1] < 5 + trace.rise[:, 1] * ~is_gone.any(axis=1)
    code, exponent = np.where(is_cycle, Code.CYCLE, Code.PENDING), trace.exponent * ~is_cycle
    states[is_cycle, : KEPT // 2] = states[
        is_cycle, KEPT // 2 :
    ]  # the earlier ones may be transient
    return Attractors(code, np.zeros(len(code), int), exponent, trace.mean, states, trace.logs)


def _filled(trace: Trace) -> np.ndarray:
    """A strategy that turned too seldom repeats its last turn, or if none, its last frequency."""
    filler = np.where(np.isnan(trace.kept[:, -1]), np.exp(trace.logs), trace.kept[:, -1])
    return np.where(np.isnan(trace.kept), filler[:, None], trace.kept)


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
        (is_neutral, GLANCE),
        (is_measured, steps if is_flow else steps // 2),
    ):
        if len(rows := np.flatnonzero(chosen)):
            trace = _trace(batch.select(rows), fates.logs[rows], length)
            states[rows] = _filled(trace)
            exponent[rows] = np.where(is_neutral[rows], 0, trace.exponent)
    return Attractors(fates.code, fates.period, exponent, fates.frequency, states, fates.logs)
