"""`sweep`: the outcome in every cell of a grid of parameters."""

import collections
import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from replijax import backend, checks
from replijax.grid import Chunks, Grid
from replijax.populations import Population
from replijax.populations.base import require
from replijax.progress import progress_bar
from replijax.status import tally, warn_of_failures
from replijax.sweeps.plan import Plan
from replijax.sweeps.solvers import choose_solver
from replijax.threads import run_on_threads, thread_count


def sweep(
    population: Population,
    grid: Mapping[str, Any],
    *,
    start: Any = None,
    steps: int | None = None,
    average_last: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    dtype: Any = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `population` in every cell of `grid`, on all cores."""
    require(population, Population, "sweep")
    cells, dtype = Grid.of(population, grid, replicates), backend.driver_dtype(dtype)
    solver = choose_solver(
        cells,
        dtype,
        start=start,
        steps=steps,
        average_last=average_last,
        tolerance=tolerance,
        max_steps=max_steps,
        seed=seed,
    )
    if chunk_size is None:
        chunk_size = solver.chunk_cells(cells)
    plan = Plan(cells, solver, dtype, Chunks.of(cells, checks.whole("chunk_size", chunk_size, 1)))
    layout = plan.variables()
    size = sum(math.prod(shape) * kind.itemsize for _, shape, kind in layout.values())
    checks.fits_in_memory(f"a grid of {cells.size:,} cells", size, "use fewer values")
    arrays = {name: np.empty(shape, kind) for name, (_, shape, kind) in layout.items()}
    statuses = collections.Counter[str]()
    finished = run_on_threads(plan.compute, range(len(plan.chunks)), thread_count(threads))
    with contextlib.closing(finished), progress_bar(cells.size, "cell", progress) as bar:
        for chunk, outputs in finished:
            for name, values in plan.in_words(outputs).items():
                arrays[name][plan.chunks.region(chunk)] = values
            statuses.update(tally(outputs["code"]))
            bar.update(outputs["code"].size)
    warn_of_failures(statuses, "cells")
    variables = {name: (layout[name].dims, values) for name, values in arrays.items()}
    return xr.Dataset(variables, plan.coordinates(), plan.attributes())
