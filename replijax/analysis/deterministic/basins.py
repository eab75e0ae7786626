"""The attractors of a population, and the share of starts that each one draws."""

import collections
import contextlib
import threading
import warnings
from typing import cast

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Axes, Numbers
from replijax._core.devices import backend
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import progress_bar
from replijax._core.status import WORDS, tally, warn_of_failures
from replijax._solvers.long_run import attractors
from replijax._solvers.long_run.convergence import checked_limits
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.run._compute.blocks import Points
from replijax.run._compute.long_run import find_long_run, find_long_run_on_threads
from replijax.run._compute.probe import check_dynamics
from replijax.run._grid.grid import Chunks, Grid
from replijax.spaces import Space
from replijax.spaces import logs as lg

STARTS_A_CHUNK = 32_768
MAX_STARTS = 10**7
KIND = KINDS["basins"]


def basins(
    population: DeterministicPopulation,
    grid: Axes | None = None,
    *,
    starts: int | Numbers = 1024,
    seed: int = 0,
    tolerance: float | None = None,
    max_steps: int | None = None,
    link_distance: float = 0.3,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run many starts to their attractors, at one set of parameters or in each cell of `grid`.

    Args:
        population: A deterministic population.
        grid: Axes of parameters, as for `sweep`. Every cell gets the same starts.
        starts: How many to draw uniformly on the simplex, or an array with one start a row.
        seed: Fixes the drawn starts.
        tolerance: As for `sweep`.
        max_steps: As for `sweep`.
        link_distance: The most that a frequency of one attractor changes between adjacent cells.
        threads: Worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        By attractor: `fraction`, its `standard_error`, `state` (the time average, if it moves),
        `kind` ("fixed_point", "cycle", "quasiperiodic" or "chaotic"), `period`, and `family`,
        which is true where one entry stands for a whole family of neutral orbits. By cell: the
        number of `attractors` and the `unresolved` share of starts. Without a grid, also each
        `start` and its `destination`.

    Example:
        >>> import replijax as rx
        >>> coordination = rx.Replicator(rx.games.Matrix([[1, 0], [0, 1]], ["left", "right"]))
        >>> result = rx.basins(coordination, starts=[[0.2, 0.8], [0.4, 0.6], [0.9, 0.1]])
        >>> result.destination.values.tolist()
        ['right', 'right', 'left']
    """
    require(population, DeterministicPopulation, "basins")
    cells, dtype = Grid.of(population, {} if grid is None else grid), backend.driver_dtype()
    if cells.starts or cells.start is not None:
        raise InputError("the grid of basins takes no start; give them as starts=")
    KIND.check_axes(population, cells.parameters)
    points = _starts(starts, population._space, checks.seed(seed))
    check_dynamics([cells.population_at(cell) for cell in cells.sample()], points)
    limits = checked_limits(tolerance, max_steps, dtype)
    reach = checks.positive("link_distance", link_distance)
    checks.real("tolerance, which must tell attractors apart,", limits[0], high=1e-3)
    checks.fits_in_memory(f"basins of {cells.size:,} cells", 3000 * cells.size, "use fewer values")
    threads = thread_count(threads)
    radius = max(1e-4 if dtype == np.float64 else 1e-2, 4 * limits[0])
    chunks = Chunks.of(cells, max(min(STARTS_A_CHUNK // len(points), cells.size // 8), 1))

    def work(
        chunk: int, cancelled: threading.Event
    ) -> tuple[attractors.Found, np.ndarray, dict[str, int], int]:
        part = cells.cells(chunks.index(chunk), dtype, cancelled)
        count = part.batch.size
        # One start in neighbouring cells takes about as long, so those share a block.
        batch = cast(Points, part.batch.select(np.tile(np.arange(count), len(points))))
        firsts = np.repeat(lg.log_on_host(points, float), count, axis=0)
        fates = (
            find_long_run_on_threads(batch, firsts, *limits, threads)
            if cells.size == 1
            else find_long_run(batch, firsts, *limits)
        )
        found, destination = attractors.group(fates, count, radius)
        return (
            found._replace(cell=part.position[found.cell]),
            destination,
            tally(fates.code),
            int(fates.steps.sum()),
        )

    parts, total_steps, statuses = [], 0, collections.Counter[str]()
    finished = run_on_threads(work, range(len(chunks)), threads)
    with contextlib.closing(finished), progress_bar(cells.size, "cell", progress) as bar:
        for _, (found, destination, counts, steps) in finished:
            total_steps += steps
            parts.append(found)
            statuses.update(counts)
            bar.update(len(destination))
    found = attractors.concatenate(parts)
    warn_of_failures(statuses, "starts")
    most = np.bincount(found.cell).max(initial=0)
    if most >= attractors.MAX_ATTRACTORS or (
        most > 2 ** len(points[0]) + 8 and most > len(points) / 2
    ):
        message = (
            f"a cell has {most} attractors or more, most likely a continuum; any past "
            f"{attractors.MAX_ATTRACTORS} count as unresolved. Add mutation, or use equilibria"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    labels, names = attractors.match(found, list(cells.axes.values()), population.strategies, reach)
    result = _dataset(cells, found, labels, names, len(points))
    if not cells.axes:
        result["start"] = (("sample", "strategy"), points)
        result["destination"] = (
            "sample",
            np.array([*names, ""])[np.append(labels, -1)[destination[0]]],
        )
    settings = {"starts": starts, "seed": seed, "tolerance": limits[0], "max_steps": limits[1]}
    return result.assign_attrs(
        provenance.describe(cells.population, cells.coordinates(), **settings, link_distance=reach),
        steps=total_steps,
        **KIND.tag,
    )


def _starts(starts: int | Numbers, space: Space, seed: int) -> np.ndarray:
    if np.isscalar(starts):
        count = checks.whole("starts", starts, 1, MAX_STARTS)
        return space.sample(np.random.default_rng(seed), count)
    return space.checked_rows(starts)


def _dataset(
    grid: Grid, found: attractors.Found, labels: np.ndarray, names: list[str], starts: int
) -> xr.Dataset:
    size = grid.size * len(names) * (100 + found.state[:1].nbytes)
    checks.fits_in_memory(f"{len(names):,} attractors", size, "raise link_distance")
    dims = (*grid.axes, "attractor")

    def spread_out(values: np.ndarray, absent: float | str) -> np.ndarray:
        table = np.full((grid.size, len(names), *values.shape[1:]), absent, values.dtype)
        table[found.cell, labels] = values
        return table.reshape(*grid.shape, *table.shape[1:])

    members = spread_out(found.members, 0)
    fraction, kinds = members / starts, np.where(WORDS == "converged", "fixed_point", WORDS)
    return xr.Dataset(
        {
            "fraction": (dims, fraction),
            "standard_error": (dims, np.sqrt(fraction * (1 - fraction) / starts)),
            "state": ((*dims, "strategy"), spread_out(found.state, np.nan)),
            "kind": (dims, spread_out(kinds[found.code], "")),
            "period": (dims, spread_out(found.period, 0)),
            "family": (dims, spread_out(found.family, False)),
            "attractors": (dims[:-1], (members > 0).sum(axis=-1)),
            "unresolved": (dims[:-1], 1 - members.sum(axis=-1) / starts),
        },
        {
            **grid.coordinates(),
            "attractor": np.array(names, str),
            "strategy": list(grid.population.strategies),
        },
    )
