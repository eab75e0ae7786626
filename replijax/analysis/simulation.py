"""Trajectories of one population."""

from typing import Any

import numpy as np
import xarray as xr
from jax import Array, lax

from replijax import backend, checks, provenance
from replijax.backend import Kernel
from replijax.errors import InputError
from replijax.populations import Population, Replicator
from replijax.populations.base import require
from replijax.populations.replicator_blocks import repeated
from replijax.progress import progress_bar

RECORDS_A_CALL = 1024


@Kernel
def record_kernel(population: Replicator, state: Array, gaps: Array) -> tuple[Array, Array]:
    """Advance by each gap in turn and record the frequencies."""
    advance = repeated(population.stepper(state.dtype))
    return lax.scan(lambda state, gap: (advance(state, gap).after,) * 2, state, gaps)


def simulate(
    population: Replicator,
    steps: int,
    *,
    start: Any = None,
    record_every: int = 1,
    dtype: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `steps` steps from `start` and return `frequency(time, strategy)`."""
    require(population, Population, "simulate")
    steps = checks.step_count("steps", steps)
    record_every = checks.step_count("record_every", record_every, low=1)
    dtype = backend.driver_dtype(dtype)
    state = checks.frequencies(start, population.strategies).astype(dtype)
    size = (steps // record_every + 2) * 8 * (len(state) + 1)
    checks.fits_in_memory("the recording", size, "raise record_every")
    times = np.append(np.arange(0, steps, record_every), steps)
    frequency = np.empty((len(times), len(state)), dtype)
    frequency[0] = state
    with backend.precision(dtype), progress_bar(steps, "step", progress) as bar:
        for first in range(1, len(times), RECORDS_A_CALL):
            gaps = np.diff(times[first - 1 : first + RECORDS_A_CALL]).astype(np.int32)
            padded = np.pad(gaps, (0, RECORDS_A_CALL - len(gaps)))
            state, records = record_kernel(population.on_host(dtype), state, padded)
            frequency[first : first + len(gaps)] = records[: len(gaps)]
            bar.update(int(gaps.sum()))
    if not np.isfinite(frequency).all():
        raise InputError(f"{population.game} has a payoff that is not finite; check the game")
    settings = {"steps": steps, "start": frequency[0], "record_every": record_every}
    return xr.Dataset(
        {"frequency": (("time", "strategy"), frequency)},
        {"time": times, "strategy": list(population.strategies)},
        provenance.describe(population, **settings, dtype=dtype.name),
    )
