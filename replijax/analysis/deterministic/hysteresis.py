"""A slow scan of one parameter, up and then down."""

from typing import Any

import numpy as np
import xarray as xr

from replijax._core import backend, checks, provenance
from replijax._core.progress import progress_bar
from replijax._core.status import WORDS, Code, tally, warn_of_failures
from replijax._solvers.convergence import checked_limits
from replijax.analysis.bifurcation._branches import real_parameter
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.batches import Batch
from replijax.run.fates import find_fates
from replijax.run.phases import leading

TRACE = 1e-12


def hysteresis(
    population: DeterministicPopulation,
    parameter: str,
    values: Any,
    start: Any = None,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Converge at each value, rising and then falling, each time from where the last ended.

    Returns `frequency(direction, parameter, strategy)`, `phase` and `status`.
    """
    require(population, DeterministicPopulation, "hysteresis")
    name, dtype = real_parameter(population, parameter), backend.driver_dtype()
    values = np.sort(population.spec(name).check_axis(values))
    limits = checked_limits(tolerance, max_steps, dtype)
    start = checks.frequencies(start, population.strategies)
    frequency = np.empty((2, len(values), len(start)), dtype)
    codes, state = np.empty((2, len(values)), np.int32), start[None].astype(dtype)
    with progress_bar(codes.size, "point", progress) as bar:
        for way, order in enumerate((range(len(values)), reversed(range(len(values))))):
            for i in order:
                fate = find_fates(Batch(population, {name: values[i : i + 1]}, state), *limits)
                frequency[way, i], codes[way, i] = fate.frequency[0], fate.code[0]
                if fate.code[0] != Code.INVALID:
                    # Without mutation a loser ends at exactly 0, and could never come back.
                    state = np.maximum(fate.last, TRACE * (start > 0), dtype=dtype)
                bar.update()
    warn_of_failures(tally(codes), "points")
    dims, strategies = ("direction", name), np.array(population.strategies)
    return xr.Dataset(
        {
            "frequency": ((*dims, "strategy"), frequency),
            "phase": (dims, leading(frequency, strategies)),
            "status": (dims, WORDS[codes]),
        },
        {"direction": ["up", "down"], name: values, "strategy": strategies},
        provenance.describe(population, start=start, tolerance=limits[0], max_steps=limits[1]),
    )
