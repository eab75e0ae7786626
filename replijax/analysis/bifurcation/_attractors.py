"""The attractor of each of many points: its status, some of its states, and its largest exponent.

Plain cycles and plain chaos are read off a trace, which the exponent needs anyway. All else
gets its status from `find_fates`, as in a sweep.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import Code
from replijax._solvers.long_run.classifier import NEGLIGIBLE
from replijax._solvers.long_run.quick_traces import trace_flow, trace_map
from replijax._solvers.long_run.traces import KEPT, Trace, trace_in_logs
from replijax._solvers.roots import fixed_points as roots
from replijax._solvers.stepping import logs as lg
from replijax.analysis import _linear as linear
from replijax.analysis._exponents import exponents_along, leg_lengths
from replijax.analysis.bifurcation._verdicts import (
    SMALLEST_CYCLE,
    Attractors,
    filled_states,
    oscillates,
    read_trace,
)
from replijax.analysis.bifurcation.periodic_orbit import cycle_near
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.run._compute.batches import overwrite, rows_of
from replijax.run._compute.blocks import Points, run_task, with_floor
from replijax.run._compute.long_run import find_fates

GLANCE = 512  # steps, after which a first trace shows whether a point oscillates at all
FIRST_LIMIT = 2**14  # the steps that `find_fates` gets at its first try
NEUTRAL = 2  # e-folds in a leg, within which neighbours neither part nor meet
KNOWN_DEPTH = -200  # a trace in plain frequencies may have lost track of a logarithm below this
MEASURABLE = -20  # e-folds in a lap of a map, beyond which a plain slope has few digits left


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
    _follow_oscillations(batch, found, steps, max_steps)
    # A heteroclinic orbit uses up all its steps, though it shows long before.
    for code, limit in ((Code.PENDING, min(FIRST_LIMIT, max_steps)), (Code.MAX_STEPS, max_steps)):
        if len(rows := np.flatnonzero(found.code == code)):
            rest = _by_fates(batch.select(rows), found.logs[rows], steps, tolerance, limit)
            overwrite(found, rows, rest)
    _mend_exponents(batch, found, steps)
    return found


def _mend_exponents(batch: Points, found: Attractors, steps: int) -> None:
    """Measure again, with a whole frame, the exponents that a trace or an eigenvalue may miss.

    A map can shrink its neighbours by more than rounding shows, and traces can feed each other.
    """
    is_map = not batch.population._dynamics.is_flow
    is_resting = found.code == Code.CONVERGED
    is_traced = (found.code == Code.CHAOTIC) | ((found.code == Code.CYCLE) & is_map)
    is_blurred = is_map & ~(found.exponent * np.maximum(found.period, 1) > MEASURABLE)
    may_feed = (found.states.max(axis=1) < np.exp(NEGLIGIBLE)).sum(axis=1) > 1
    for chosen, length in (
        (is_resting & is_blurred, 2 * KEPT),
        (is_traced & (is_blurred | may_feed), steps),
    ):
        if len(rows := np.flatnonzero(chosen)):
            columns = batch.select(rows).columns
            seen = exponents_along(
                batch.population, found.logs[rows], leg_lengths(length, 8), columns
            )
            # A superstable cycle cannot be told from one that shrinks by more than rounding shows.
            found.exponent[rows] = np.where(seen.is_unresolved[:, 0], -np.inf, seen.values[:, 0])


def _follow_oscillations(batch: Points, found: Attractors, steps: int, max_steps: int) -> None:
    """Trace the rows that oscillate for ever longer, and fill in those that become plain."""
    rows, is_flow = np.arange(batch.size), batch.population._dynamics.is_flow
    for lead_in, length in _rounds(steps, max_steps):
        begun = found.logs[rows]
        trace = _quick_trace(batch.select(rows), begun, lead_in, length)
        verdict = read_trace(trace, begun, length, steps, is_flow)
        is_done = verdict.code != Code.PENDING
        overwrite(found, rows[is_done], rows_of(verdict, is_done))
        is_sound = ((trace.logs > KNOWN_DEPTH) | (begun < lg.lost(float))).all(axis=1)
        is_sound &= np.isfinite(trace.logs).all(axis=1) & ~is_done
        going = is_sound & oscillates(verdict.states)
        if is_flow and (spent := is_sound & ~going).any():
            _skip_to_centres(batch, found, rows[spent], trace.logs[spent])
        found.logs[rows[going]] = trace.logs[going]
        rows = rows[going]
        if length > steps and not is_flow:
            is_solved = np.array([_solve_cycle(batch, found, it) for it in rows], bool)
            # On a torus, a longer trace would show no more.
            rows = rows[~is_solved & (np.abs(trace.stretch[going]) > NEUTRAL).any(axis=1)]
        if not len(rows):
            break


def _skip_to_centres(batch: Points, found: Attractors, rows: np.ndarray, logs: np.ndarray) -> None:
    """What is left of a spiral that has died down would take long to follow."""
    [centres] = run_task(batch.select(rows), logs, _centre, (), 100)
    is_near = (np.abs(centres - logs) < SMALLEST_CYCLE).all(axis=1)
    found.logs[rows[is_near]] = centres[is_near]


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
    dynamics = batch.population._dynamics
    if not dynamics.has_tuned_kernel:
        return _trace(batch, logs, max(length, lead_in // 4))
    states = with_floor(np.exp(logs), logs > 2 * lg.lost(float), batch.dtype)
    task = trace_flow if dynamics.is_flow else trace_map
    return run_task(
        batch, states, task, (np.int32(lead_in), np.int32(length)), lead_in + 6 * length, True
    )


def _trace(batch: Points, logs: np.ndarray, length: int) -> Trace:
    return run_task(batch, logs, _trace_in_logs, (np.int32(length),), 9 * length)


def _trace_in_logs(
    dynamics: Deterministic, profile: DeviceProfile, logs: Array, steps: Array
) -> Trace:
    return trace_in_logs(dynamics.log_model(logs.dtype), logs, steps)


def _centre(dynamics: Deterministic, profile: DeviceProfile, logs: Array) -> tuple[Array]:
    return (roots.search(dynamics.log_model(logs.dtype), logs, jnp.array(True)),)


def _by_fates(
    batch: Points, logs: np.ndarray, steps: int, tolerance: float, max_steps: int
) -> Attractors:
    fates = find_fates(batch, logs, tolerance, max_steps)
    is_flow = batch.population._dynamics.is_flow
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
            states[rows] = filled_states(trace)
            exponent[rows] = np.where(is_neutral[rows], 0, trace.exponent)
    return Attractors(fates.code, fates.period, exponent, fates.frequency, states, fates.logs)
