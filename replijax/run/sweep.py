"""`sweep`: the outcome in every cell of a grid of parameters.

The work goes through these steps:

1. `_grid/` checks the axes, and `_compute/jobs.py` decides what is done in a cell.
2. `_plan.py` cuts the grid into chunks. With `refine`, `_refined_sweep.py` picks scattered cells.
3. A thread computes each chunk, by way of `_compute/`. `_distribute/` shares the chunks among Dask
   workers or the processes of `jax.distributed`.
4. `_collect/` gathers them in memory or in a store.
"""

import collections
import contextlib
import functools
import math
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Axes, Precision, Start
from replijax._core.devices import backend
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import InputError
from replijax._core.progress import Bar, progress_bar
from replijax._core.status import tally, warn_of_failures
from replijax.populations import Population
from replijax.populations.base import require
from replijax.results.blocks import check_names
from replijax.results.phases import Phases
from replijax.run import _refined_sweep
from replijax.run._collect.memory import Memory
from replijax.run._compute.jobs import choose_job
from replijax.run._compute.observables import Observe, Observers, warn_of_gaps
from replijax.run._distribute.agreement import check_same_call
from replijax.run._distribute.cluster import check_client, run_on_cluster, worker_hardware
from replijax.run._distribute.hardware import common_chunk_size, common_dtype, own_hardware
from replijax.run._distribute.team import Team
from replijax.run._grid.grid import Chunks, Grid
from replijax.run._grid.refinement import Refinement
from replijax.run._plan import KIND, Outputs, Plan
from replijax.storage._backends.targets import Target, locate_writable

if TYPE_CHECKING:  # slow to import, and not needed to start computing
    import xarray as xr
    from distributed import Client

    from replijax.run._collect.store import Store

MAX_CHUNK_SIZE = 4_000_000
REFINED_CHUNK = 65_536


class _Kept(NamedTuple):
    """What a process tells the others of a chunk that it has finished."""

    process: int
    statuses: dict[str, int]
    gaps: dict[str, int]
    outputs: Outputs | None


def sweep(
    population: Population,
    grid: Axes,
    *,
    start: Start = None,
    steps: int | None = None,
    average_last: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    stationary: bool = False,
    observe: Observe = None,
    survival: Mapping[str, float] | None = None,
    coexistence: float | None = None,
    refine: int | None = None,
    refine_tolerance: float | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
    dtype: Precision = None,
    store: "Target | None" = None,
    client: "Client | None" = None,
    distributed: bool = True,
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run `population` in every cell of `grid`, on all local cores and devices.

    Args:
        population: Holds the parameters that are not swept.
        grid: The values of each axis, by the name of a parameter of the game or population.
            "matrix[1,0]" is one entry of an array, and "start" takes a list of starts. "start.C" or
            "start.resource" is one value of the start; the other strategies keep their
            proportions. A tuple of names takes rows of values, which go together along one
            dimension, `point`.
        start: As for `simulate`; the same in every cell.
        steps: Run exactly this many steps. By default, run to convergence; for `Moran` and
            `PairwiseComparison`, take the rare-mutation limit and add `fixation`.
        average_last: With `steps`, report the mean of this many last states.
        replicates: Independent runs a cell of a stochastic population, as one more dimension.
        seed: With a cell's place in the grid, fixes its random numbers. By default 0.
        stationary: For `Moran` and `PairwiseComparison`, give the exact means of the
            `stationary_distribution`, at the population's own `nu`, which may be an axis.
        observe: More to record, as for `simulate`. It is averaged as the frequencies are.
        survival: Name the phases by these thresholds, as `label_phases` does.
        coexistence: Name each phase by all the strategies above this share, as in "C+D".
        refine: Start from every `2**refine`-th value of each real axis, and halve the spacing only
            where neighbours differ. The other cells are interpolated, with the status "inferred".
            An island that touches no computed cell is missed.
        refine_tolerance: The difference in a frequency that counts, beside any in phase. By
            default 0.1.
        tolerance: The distance from a fixed point that counts as converged. By default 1e-10,
            or 1e-5 in float32.
        max_steps: When to give up on convergence. By default a million.
        dtype: "float64" (the default where every device at work has it) or "float32".
        store: Where chunks go as they finish: a `.zarr` path, a URL such as "s3://bucket/run.zarr",
            or a Zarr store object. The same call again resumes.
        client: A `dask.distributed.Client`, whose workers then compute the chunks.
        distributed: Under `jax.distributed` and with no `client`, share the chunks among all the
            processes, each of which must make this same call. With False, this one works alone.
        chunk_size: The most cells in one piece of work. It does not change the result.
        threads: Local worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        `frequency(axes..., strategy)`, `phase` and `status`; for a deterministic population
        also `steps` and `residual`, and `period` when run to convergence. Each observable has a
        variable of its name. With a space, each block has one in place of `frequency`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> rx.sweep(population, {"r": [1, 1.5, 3]}).phase.values.tolist()
        ['D', 'D', 'C']
    """
    # The other processes must learn of any refusal, so the team forms before anything is checked.
    with Team(alone=not distributed or client is not None) as team, contextlib.ExitStack() as stack:
        require(population, Population, "sweep")
        check_client(client)
        checks.flag("distributed", distributed)
        if chunk_size is not None:
            chunk_size = checks.whole("chunk_size", chunk_size, 1)
        cells = Grid.of(population, grid, replicates)
        KIND.check_axes(population, cells.parameters)
        cells = cells.with_units(cells.starts or (cells.start if start is None else start))
        threads = thread_count(threads)
        refinement = Refinement.of(cells, refine, refine_tolerance)
        phases = Phases.checked(population._coordinates, survival, coexistence)
        taken = {*KIND.reserved, "code", *cells.coordinates()}  # "code" is a key of `Outputs`
        check_names(population._coordinates, taken)
        observers = Observers.of(observe, cells.static_populations(), taken)
        job_in = functools.partial(
            choose_job,
            cells,
            start=start,
            steps=steps,
            average_last=average_last,
            tolerance=tolerance,
            max_steps=max_steps,
            seed=seed,
            is_stationary=checks.flag("stationary", stationary),
        )
        if client is None:
            hardware = team.gather(own_hardware())
        else:
            # Workers may take hours to start, so whatever can be checked without them is checked.
            job_in(backend.driver_dtype(dtype, "cpu"))
            if store is not None:
                locate_writable(store)
            hardware = worker_hardware(client)
        dtype = common_dtype(dtype, hardware)
        job = job_in(dtype)
        chunk_size = min(chunk_size or common_chunk_size(job, cells, hardware), MAX_CHUNK_SIZE)
        # A refined sweep computes scattered cells and not whole chunks, so its chunks can have a
        # size that suits files.
        chunks = Chunks.of(cells, REFINED_CHUNK if refinement else chunk_size)
        plan = Plan(
            cells, job, dtype, chunks, observers, phases.survival, refinement, phases.coexistence
        )
        if refinement:
            _refined_sweep.check_fits(plan)
        check_same_call(team, plan, store)
        progress = progress if team.index == 0 else False
        stack.enter_context(_saying_how_to_resume(store))
        sink, pending = _open_sink(team, stack, plan, store, progress)
        if refinement:
            bar = stack.enter_context(progress_bar(0, "cell", progress))
            workers = functools.partial(_computed, team, sink.plan, client=client, threads=threads)
            statuses, outputs = _refined_sweep.refine(team, sink, workers, chunk_size, bar)
            gaps = collections.Counter(observers.count_gaps(outputs))
        else:
            statuses = collections.Counter(sink.earlier_statuses)
            gaps = collections.Counter()
            # Slow cells lie together, so the processes take the chunks in turn.
            share = pending[team.index :: team.size]
            bar = stack.enter_context(progress_bar(cells.size, "cell", progress, statuses.total()))
            finished = stack.enter_context(
                contextlib.closing(_finish(team, sink, share, client, threads, bar))
            )
            for kept in finished:
                statuses.update(kept.statuses)
                gaps.update(kept.gaps)
                bar.update(sum(kept.statuses.values()))
    warn_of_failures(statuses, "cells")
    warn_of_gaps(gaps, "cells")
    return sink.result()


@contextlib.contextmanager
def _saying_how_to_resume(store: "Target | None") -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(
            "Nothing was kept. With store='run.zarr', the same call would resume."
            if store is None
            else f"The finished cells are in {store}, and the same call resumes."
        )
        raise


def _computed(
    team: Team, plan: Plan, pieces: Iterable[np.ndarray], client: "Client | None", threads: int
) -> Generator[tuple[np.ndarray, Outputs], None, None]:
    if client is not None:
        return run_on_cluster(plan, pieces, client)
    return run_on_threads(plan.compute, pieces, threads, team.cancelled)


def _open_sink(
    team: Team,
    stack: contextlib.ExitStack,
    plan: Plan,
    store: "Target | None",
    progress: bool | None,
) -> tuple["Memory | Store", Sequence[int]]:
    """Where the chunks go, and which are still to do. Process 0 holds a store for all."""
    if store is None:
        memory = Memory(plan)
        return memory, memory.pending
    from replijax.run._collect.store import Store

    if team.index == 0:
        held = stack.enter_context(Store.open(store, plan, progress))
        return held, team.gather(held.pending)[0]
    pending = team.gather(list[int]())[0]
    try:
        return stack.enter_context(Store.open(store, plan, progress, guest=True)), pending
    except (InputError, OSError) as error:
        raise InputError(
            f"the store that process 0 has opened is not to be had here ({error}); put it where "
            "all the processes reach it"
        ) from error


def _finish(
    team: Team,
    sink: "Memory | Store",
    share: Sequence[int],
    client: "Client | None",
    threads: int,
    bar: Bar,
) -> Generator[_Kept, None, None]:
    """Compute and keep this process's chunks. Yields a report on every process's chunks."""
    # Without a store, each process keeps a copy of the whole result.
    is_copied = team.size > 1 and not sink.is_shared

    def keep(chunk: int, outputs: Outputs) -> _Kept:
        sink.write(chunk, outputs)
        gaps = sink.plan.observers.count_gaps(outputs)
        return _Kept(team.index, tally(outputs["code"]), gaps, outputs if is_copied else None)

    def compute(chunk: int, cancelled: threading.Event) -> _Kept:
        with bar.piece(math.prod(it.stop - it.start for it in sink.plan.chunks.region(chunk))):
            return keep(chunk, sink.plan.compute(chunk, cancelled))

    if client is not None:
        with contextlib.closing(run_on_cluster(sink.plan, share, client)) as arrivals:
            yield from (keep(chunk, outputs) for chunk, outputs in arrivals)
        return
    with contextlib.closing(run_on_threads(compute, share, threads, team.cancelled)) as own:
        for chunk, kept in team.pool(own):
            if kept.outputs and kept.process != team.index:
                sink.write(chunk, kept.outputs)
            yield kept
