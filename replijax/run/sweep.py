"""`sweep`: the outcome in every cell of a grid of parameters.

A parameter's way to a kernel, a file a step: `grid` checks the axes, `jobs` decides what is done in
a cell, and `plan` cuts the grid into chunks. A thread or a `cluster` turns each chunk into one of
`batches`, whose calls go to a kernel in `blocks`, `runs` or `limits`.
"""

import collections
import contextlib
import threading
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from replijax._core import backend, checks
from replijax._core.aliases import Axis, Precision, Start
from replijax._core.progress import progress_bar
from replijax._core.status import tally, warn_of_failures
from replijax._core.threads import local_devices, run_on_threads, thread_count
from replijax.populations import Population
from replijax.populations.base import require
from replijax.run.cluster import check_client, run_on_cluster
from replijax.run.grid import Chunks, Grid
from replijax.run.jobs import choose_job
from replijax.run.memory import Memory
from replijax.run.plan import Plan
from replijax.run.store import Store
from replijax.storage.targets import Target

if TYPE_CHECKING:
    from distributed import Client

MAX_CHUNK_SIZE = 4_000_000


def sweep(
    population: Population,
    grid: Mapping[str, Axis],
    *,
    start: Start = None,
    steps: int | None = None,
    average_last: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    dtype: Precision = None,
    store: "Target | None" = None,
    client: "Client | None" = None,
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `population` in every cell of `grid`, on all local cores and devices.

    Args:
        population: Holds the parameters that are not swept.
        grid: The values of each axis, by the name of a parameter of the game or population.
        start: As for `simulate`; the same in every cell.
        steps: Run exactly this many steps. By default, run to convergence; for `Moran` and
            `PairwiseComparison`, take the rare-mutation limit and add `fixation`.
        average_last: With `steps`, report the mean of this many last states.
        replicates: Independent runs a cell of a stochastic population, as one more dimension.
        seed: With a cell's place in the grid, fixes its random numbers. By default 0.
        tolerance: The distance from a fixed point that counts as converged. By default 1e-10,
            or 1e-5 in float32.
        max_steps: When to give up on convergence. By default a million.
        dtype: "float64" (the default where the device has it) or "float32".
        store: Where chunks go as they finish: a `.zarr` path, a URL such as "s3://bucket/run.zarr",
            or a Zarr store object. The same call again resumes.
        client: A `dask.distributed.Client`, whose workers then compute the chunks.
        chunk_size: The most cells in one piece of work. It does not change the result.
        threads: Local worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        `frequency(axes..., strategy)`, `phase` and `status`; for a deterministic population
        also `steps` and `residual`, and `period` when run to convergence.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> rx.sweep(population, {"r": [1, 1.5, 3]}).phase.values.tolist()
        ['D', 'D', 'C']
    """
    require(population, Population, "sweep")
    check_client(client)
    cells, dtype = Grid.of(population, grid, replicates), backend.driver_dtype(dtype)
    job = choose_job(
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
        chunk_size = job.chunk_cells(cells, backend.current_form(), len(local_devices()))
    chunk_size = min(checks.whole("chunk_size", chunk_size, 1), MAX_CHUNK_SIZE)
    plan, threads = Plan(cells, job, dtype, Chunks.of(cells, chunk_size)), thread_count(threads)
    with contextlib.ExitStack() as stack:
        sink = (
            Memory(plan)
            if store is None
            else stack.enter_context(Store.open(store, plan, progress))
        )
        statuses = collections.Counter(sink.earlier_statuses)

        def keep(chunk: int, outputs: dict[str, np.ndarray]) -> dict[str, int]:
            sink.write(chunk, outputs)
            return tally(outputs["code"])

        def compute(chunk: int, cancelled: threading.Event) -> dict[str, int]:
            return keep(chunk, sink.plan.compute(chunk, cancelled))

        if client is None:
            finished = run_on_threads(compute, sink.pending, threads)
        else:
            arrivals = run_on_cluster(sink.plan, sink.pending, client)
            stack.enter_context(contextlib.closing(arrivals))
            finished = ((chunk, keep(chunk, outputs)) for chunk, outputs in arrivals)
        stack.enter_context(contextlib.closing(finished))
        bar = stack.enter_context(progress_bar(cells.size, "cell", progress, statuses.total()))
        for _, counts in finished:
            statuses.update(counts)
            bar.update(sum(counts.values()))
    warn_of_failures(statuses, "cells")
    return sink.result()
