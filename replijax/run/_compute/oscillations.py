"""Following points that oscillate, over ever longer stretches, until each has a name."""

import functools
from collections.abc import Callable

import numpy as np

from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run.classifier import (
    NEUTRAL_WINDOW,
    STEPS_FOR_CHAOS,
    Orbit,
    Stretch,
)
from replijax._solvers.long_run.outcome import LongRun
from replijax._solvers.stepping.plain import log_above_floor
from replijax.run._compute import orbits, sinks
from replijax.run._compute.batches import overwrite
from replijax.run._compute.blocks import Points
from replijax.spaces import logs as lg

Classify = Callable[[Points, np.ndarray, Stretch], Orbit]

LONG_STRETCHES = (Stretch(2**12), Stretch(2**14), Stretch(2**16))
# Most maps show a short cycle at once, and most others a torus after a short lead-in. The rest take
# a long one, which is cheap, so that a chaotic transient has time to end.
FOR_TORI = Stretch(NEUTRAL_WINDOW, lead_in=2048)
MAP_STRETCHES = (Stretch(64), FOR_TORI, Stretch(NEUTRAL_WINDOW, lead_in=14_336), *LONG_STRETCHES)
STEEP_EXPONENT = 0.05  # over the first stretch; an orbit with a larger one is hardly a torus
FLOW_STRETCHES = (Stretch(NEUTRAL_WINDOW), *LONG_STRETCHES)


def follow(batch: Points, ends: LongRun, rows: np.ndarray, max_steps: int) -> None:
    """Follow these rows of `ends` on plain frequencies, for as long as they oscillate.

    Those that get a name are filled in. The others keep their status, and have their logarithms
    moved on as far as plain frequencies were exact.
    """
    is_flow = batch.population._dynamics.is_flow
    is_open = np.isin(np.arange(batch.size), rows)
    is_steep = np.zeros(batch.size, bool)
    for stretch in FLOW_STRETCHES if is_flow else MAP_STRETCHES:
        if stretch.steps > max_steps:
            return
        rows = np.flatnonzero(is_open & ~(is_steep & (stretch == FOR_TORI)))
        if len(rows):
            seen = classify(batch.select(rows), ends.logs[rows], stretch, _on_plain)
            is_open[rows] = _take_over(ends, rows, seen, stretch)
            is_steep[rows] = seen.exponent > STEEP_EXPONENT


_on_plain = functools.partial(orbits.classify, plain=True)


def _take_over(ends: LongRun, rows: np.ndarray, seen: Orbit, stretch: Stretch) -> np.ndarray:
    """Put what was `seen` of these rows into `ends`, and tell which are worth a longer look."""
    seen.code[seen.code == Code.INVALID] = UNDECIDED  # only logarithms can tell
    is_named = ends.note(rows, seen)
    ends.steps[rows[is_named]] += stretch.lead_in
    # A strategy that is held at the floor is in truth rarer, by an amount that is not known.
    is_floored = lg.is_present_on_host(seen.logs) & (seen.logs < log_above_floor(float))
    is_exact = ~is_named & (np.isfinite(seen.logs) & ~is_floored).all(axis=1)
    ends.logs[rows[is_exact]] = seen.logs[is_exact]
    # A short window may hold less than one turn, which looks like a drift.
    may_be_slow = (stretch.window < NEUTRAL_WINDOW) & is_exact & ~seen.has_stopped
    return ~is_named & (seen.oscillates | may_be_slow)


def note_families(batch: Points, ends: LongRun) -> None:
    """Mark the tori and the chaos that are one of a family. Only that needs a second tangent."""
    dynamics = batch.population._dynamics
    has_room = dynamics.space.dimension - dynamics.is_flow >= 2
    rows = np.flatnonzero(np.isin(ends.code, (Code.QUASIPERIODIC, Code.CHAOTIC)) & has_room)
    # An attraction is measured over windows as long as those in which the orbit was named.
    windows = 2 ** np.rint(np.log2(ends.exponent_steps[rows] / 2)).astype(int)
    for window in np.unique(windows).tolist():
        alike = rows[windows == window]
        part = batch.select(alike).in_float64()
        seen = orbits.classify_with_fallback(part, ends.logs[alike], Stretch(window, tangents=2))
        ends.neutral[alike] = seen.neutral


def classify(
    batch: Points,
    logs: np.ndarray,
    stretch: Stretch,
    classify_once: Classify = orbits.classify_with_fallback,
) -> Orbit:
    """Classify each orbit, and take those that are slowly nearing their ends on to them.

    A small spiral is moved to its centre, where it has stopped. A map that is nearing a cycle is
    extrapolated and tried again.
    """
    seen = classify_once(batch, logs, stretch)
    rows = np.flatnonzero((seen.code == UNDECIDED) & np.isfinite(seen.spiral_rate))
    if len(rows):
        found = sinks.solve(batch.select(rows), seen.logs[rows], seen.spiral_rate[rows])
        seen.logs[rows] = found.logs
        arrived = rows[found.is_reached]
        seen.has_stopped[arrived] = True
        seen.oscillates[arrived] = False
        seen.near_period[arrived] = 0
    is_slow = (seen.code == UNDECIDED) & (seen.near_period > 0)
    rows = np.flatnonzero(is_slow)
    if len(rows) and stretch.steps >= STEPS_FOR_CHAOS:
        slow = batch.select(rows)
        later = orbits.towards_cycles(slow, seen.logs[rows], seen.near_period[rows])
        again = classify_once(slow, later, Stretch(NEUTRAL_WINDOW))
        overwrite(seen, rows, again)
    return seen
