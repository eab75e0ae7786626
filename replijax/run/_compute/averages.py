"""Observables in the long run: at a fixed point, over an oscillation, or over a chain."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from replijax._core.aliases import Map
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.status import ATTRACTORS, Code
from replijax._solvers.long_run.classifier import Stretch
from replijax._solvers.long_run.outcome import LongRun
from replijax.populations import Population
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute.batches import Batch
from replijax.run._compute.blocks import Points
from replijax.run._compute.observables import Observers
from replijax.run._compute.orbits import Reader, classify

# An oscillation is averaged over ever longer windows, until its mean frequencies agree this well
# with those that are known of it.
WINDOWS = (2**6, 2**10, 2**13, 2**16, 2**18)
AGREEMENT, CHAOTIC_AGREEMENT = 1e-4, 1e-2
# A chaotic average is a sample, and one over a shorter window than this could agree by luck.
SHORTEST_FOR_CHAOS = 2**16
STATES_A_CALL = 256


def of_long_run(batch: Points, ends: LongRun, observers: Observers) -> np.ndarray:
    """The readings of each point. An oscillation's are their time average, or else NaN."""
    readings = _at_states(batch, ends.frequency, ends.frequency, observers)
    space = batch.population._space
    n = space.size
    reader = Reader(_Observing(observers), n + observers.size)
    waiting = np.isin(ends.code, ATTRACTORS) & (ends.code != Code.CONVERGED)
    readings[waiting, n:] = np.nan
    is_chaotic = ends.code == Code.CHAOTIC
    for window in WINDOWS:
        # A short window will do only for a map's cycle, which is averaged over whole periods.
        has_periods = (ends.period > 0) & (2 * ends.period <= window)
        is_long_enough = np.where(ends.period > 0, has_periods, window > WINDOWS[0])
        is_long_enough &= ~is_chaotic | (window >= SHORTEST_FOR_CHAOS)
        rows = np.flatnonzero(waiting & is_long_enough)
        if not len(rows):
            continue
        part = batch.select(rows).in_float64()
        means = classify(part, ends.logs[rows], Stretch(window), False, reader).readings
        allowed = np.where(is_chaotic[rows], CHAOTIC_AGREEMENT, AGREEMENT)
        gaps = means[:, :n] - space.linear(ends.frequency[rows], axis=1)
        sizes = np.maximum(np.maximum(np.abs(means[:, :n]), ends.spread[rows, None]), 1)
        agrees = np.abs(gaps / sizes).max(axis=1) < allowed
        readings[rows[agrees], n:] = means[agrees, n:]
        waiting[rows[agrees]] = False
    return readings


@dataclasses.dataclass(frozen=True)
class _Observing:
    """The observables as a reader's function. Equal observers then share a compiled kernel."""

    observers: Observers

    def __call__(self, dynamics: Deterministic) -> Map:
        read = self.observers.reader(dynamics.population)
        return lambda logs: dynamics.space.linear(read(logs))


def of_rare_mutation(
    batch: Batch[BirthDeath], pure_states: np.ndarray, shares: np.ndarray, observers: Observers
) -> np.ndarray:
    """The readings of each pure state, weighted by the share of time that is spent there."""
    readings = np.zeros(())
    size = batch.population.size
    for pure, share in zip(pure_states, shares.T, strict=True):
        states = np.tile(pure, (batch.size, 1))
        pure_readings = _at_states(batch, states.astype(batch.dtype), size * states, observers)
        readings = readings + share[:, None] * pure_readings
    return readings


def of_counts(
    batch: Batch[BirthDeath], row: int, counts: np.ndarray, observers: Observers
) -> np.ndarray:
    """The readings of one point's population in each of many states."""
    shares = counts / batch.population.size
    if not observers:
        return shares
    alike = batch.select(np.full(len(counts), row))
    return _at_states(alike, shares.astype(batch.dtype), counts.astype(np.int32), observers)


def _at_states(
    batch: Batch[Population], frequency: np.ndarray, states: np.ndarray, observers: Observers
) -> np.ndarray:
    kernel = functools.partial(_states_kernel, batch.population, observers=observers)
    with backend.precision(batch.dtype):
        parts = [
            kernel(columns, frequency[rows], states[rows])[:used]
            for rows, used, columns in batch.calls(STATES_A_CALL)
        ]
    return np.concatenate(parts)


@Kernel
def _states_kernel(
    population: Population,
    columns: dict[str, Array],
    frequency: Array,
    states: Array,
    *,
    observers: Observers,
) -> Array:
    def read(values: dict[str, Array], shares: Array, state: Array) -> Array:
        return observers.read(population._unchecked(**values), shares, state)

    return jax.vmap(read)(columns, frequency, states)
