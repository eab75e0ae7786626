"""Observables in the long run: at a fixed point, over an oscillation, or over pure states."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import ATTRACTORS, Code
from replijax._solvers.long_run.outcome import Fates
from replijax._solvers.stepping.loop import march
from replijax.populations import Population
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute.batches import Batch
from replijax.run._compute.blocks import Points, run_task
from replijax.run._compute.observables import Observers

WINDOWS = (2**10, 2**13, 2**16, 2**19)
AGREEMENT, CHAOTIC_AGREEMENT = 1e-4, 1e-2  # of the frequencies, with their known averages
STATES_A_CALL = 256


def of_fates(batch: Points, fates: Fates, observers: Observers) -> np.ndarray:
    """The readings of each point. An oscillation's are their time average, or else NaN."""
    readings = _at_states(batch, fates.frequency, fates.frequency, observers)
    n, rows = fates.frequency.shape[1], np.flatnonzero(np.isin(fates.code, ATTRACTORS[1:]))
    readings[rows, n:] = np.nan
    for window in WINDOWS:
        if not len(rows):
            break
        with backend.exact_arithmetic():
            orbits = (fates.logs[rows], fates.period[rows])
            part, settings = batch.select(rows).in_float64(), (np.int32(window),)
            [means] = run_task(part, orbits, _average, settings, window, observers=observers)
        allowed = np.where(fates.code[rows] == Code.CHAOTIC, CHAOTIC_AGREEMENT, AGREEMENT)
        # A chaotic average is a sample, and a short one could agree by luck.
        allowed = np.where((fates.code[rows] == Code.CHAOTIC) & (window < WINDOWS[2]), 0, allowed)
        settled = np.abs(means[:, :n] - fates.frequency[rows]).max(axis=1) < allowed
        readings[rows[settled], n:], rows = means[settled, n:], rows[~settled]
    return readings


def of_limit(batch: Batch[BirthDeath], frequency: np.ndarray, observers: Observers) -> np.ndarray:
    """The readings of each pure state, weighted by the share of time that is spent there."""
    readings, size = np.zeros(()), batch.population.size
    for pure, share in zip(np.eye(frequency.shape[1], dtype=np.int32), frequency.T, strict=True):
        states = np.tile(pure, (batch.size, 1))
        pure_readings = _at_states(batch, states.astype(batch.dtype), size * states, observers)
        readings = readings + share[:, None] * pure_readings
    return readings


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


def _average(
    dynamics: Deterministic,
    profile: DeviceProfile,
    orbit: tuple[Array, Array],
    window: Array,
    observers: Observers,
) -> tuple[Array]:
    """Over one period if there is one. Otherwise under a smooth bump, which converges quickly."""
    (logs, period), read = orbit, observers.reader(dynamics.population)
    step, length = dynamics.log_stepper(logs.dtype), jnp.where(period > 0, period, window)

    def body(time: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        logs, sums, total = carry
        phase = (time + 0.5) / length
        weight = jnp.where(period > 0, 1, jnp.exp(-1 / (phase * (1 - phase))))
        return step(logs), sums + weight * read(logs), total + weight

    first = (logs, jnp.zeros_like(read(logs)), jnp.zeros((), logs.dtype))
    _, sums, total = march(body, first, jnp.int32(0), length)
    return (sums / total,)
