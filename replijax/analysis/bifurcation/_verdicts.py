"""The plain cycles and plain chaos that can be read off a trace."""

from typing import NamedTuple

import numpy as np

from replijax._core.status import Code
from replijax._solvers.long_run.classifier import CHAOTIC_STRETCH, NEGLIGIBLE
from replijax._solvers.long_run.traces import KEPT, Trace
from replijax._solvers.stepping import logs as lg

SHORTEST_FOR_CHAOS = 1024  # in shorter legs, a chaotic transient would too often pass for the end
ROUGHLY, EXACTLY = 1e-6, 1e-10  # of a map's return
SAME_TURN, SMALLEST_CYCLE = 2e-5, 1e-3  # for a flow: relative to its size, and in logarithms


class Attractors(NamedTuple):
    """One row a point."""

    code: np.ndarray
    period: np.ndarray
    exponent: np.ndarray
    frequency: np.ndarray
    states: np.ndarray
    logs: np.ndarray  # of one state on it


def read_trace(
    trace: Trace, begun: np.ndarray, length: int, steps: int, is_flow: bool
) -> Attractors:
    """Judge a trace with legs of `length` from the logarithms `begun`; doubtful rows stay pending.

    `steps` is the least number over which an exponent is to be averaged.
    """
    verdict = _flow_verdict(trace, begun) if is_flow else _map_verdict(trace, length >= steps // 2)
    if length >= SHORTEST_FOR_CHAOS:
        verdict.code[(verdict.code == Code.PENDING) & _is_chaotic(trace)] = Code.CHAOTIC
    return verdict


def oscillates(states: np.ndarray) -> np.ndarray:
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
    states = filled_states(trace)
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
    # The earlier turns may be transient.
    states[is_cycle, : KEPT // 2] = states[is_cycle, KEPT // 2 :]
    return Attractors(code, np.zeros(len(code), int), exponent, trace.mean, states, trace.logs)


def filled_states(trace: Trace) -> np.ndarray:
    """A strategy that turned too seldom repeats its last turn, or if none, its last frequency."""
    filler = np.where(np.isnan(trace.kept[:, -1]), np.exp(trace.logs), trace.kept[:, -1])
    return np.where(np.isnan(trace.kept), filler[:, None], trace.kept)
