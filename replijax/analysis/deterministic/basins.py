"""The attractors of a population, and the share of starts that each one draws."""

import collections
import contextlib
import dataclasses
import functools
import threading
import warnings
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Axes, Starts
from replijax._core.devices import backend
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import Bar, progress_bar
from replijax._core.status import STATUS_NAMES, tally, warn_of_failures
from replijax._solvers.long_run import attractors
from replijax._solvers.long_run.convergence import checked_limits
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.blocks import by_block, check_names
from replijax.results.kinds import KINDS
from replijax.results.phases import Phases
from replijax.run._compute.blocks import Points
from replijax.run._compute.long_run import find_long_run, find_long_run_on_threads
from replijax.run._compute.oscillations import note_families
from replijax.run._compute.probe import check_dynamics
from replijax.run._grid.grid import Chunks, Grid
from replijax.spaces import logs as lg
from replijax.spaces.chart import Chart

KIND = KINDS["basins"]
MAX_STARTS = 10**7
# A chunk of cells has about this many starts in all. A small grid is still cut into several chunks,
# so that the threads can share it.
STARTS_A_CHUNK = 32_768
FEWEST_CHUNKS = 8
# For the check of memory: the bytes that a cell needs, and those of each attractor in each cell of
# the result, besides its state.
BYTES_A_CELL = 3000
BYTES_AN_ATTRACTOR = 100

# Two runs have reached the same attractor if they end within this radius of each other. It is
# widened to several times the tolerance, since each may be off by that much.
FLOAT64_RADIUS = 1e-4
FLOAT32_RADIUS = 1e-2
TOLERANCES_A_RADIUS = 4
LOOSEST_TOLERANCE = 1e-3  # a looser one would widen the radius until it merged distinct attractors
# A game seldom has more isolated attractors than faces. This many more suggest a continuum.
SPARE_ATTRACTORS = 8
TIE_DIGITS = 6  # two frequencies that agree to these tie for the lead


class _Outcome(NamedTuple):
    """What became of the starts in some cells."""

    found: attractors.Found
    # The row in `found` of each start's attractor, or -1 for none. It is kept for only one of the
    # cells, since the result shows it only if there is no grid.
    destination: np.ndarray
    statuses: collections.Counter[str]
    steps: int


def basins(
    population: DeterministicPopulation,
    grid: Axes | None = None,
    *,
    starts: int | Starts = 1024,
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
        starts: How many to draw, uniformly on a simplex or between two bounds, and log-normally
            where there is no bound. Or the starts themselves, one a row.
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
        `start` and its `destination`. With a space, each block has a variable in place of `state`.

    Example:
        >>> import replijax as rx
        >>> coordination = rx.Replicator(rx.games.Matrix([[1, 0], [0, 1]], ["left", "right"]))
        >>> result = rx.basins(coordination, starts=[[0.2, 0.8], [0.4, 0.6], [0.9, 0.1]])
        >>> result.destination.values.tolist()
        ['right', 'right', 'left']
    """
    require(population, DeterministicPopulation, "basins")
    cells = Grid.of(population, {} if grid is None else grid)
    if cells.starts or cells.start is not None or cells.changes_start:
        raise InputError("the grid of basins takes no start; give them as starts=")
    KIND.check_axes(population, cells.parameters)
    check_names(population._coordinates, {*KIND.reserved, *cells.coordinates()})
    cells = cells.with_units(None if np.isscalar(starts) else starts)
    chart = cells.population._chart
    points = _starts(starts, chart, checks.seed(seed))
    check_dynamics([cells.population_at(cell) for cell in cells.sample()], points)
    dtype = backend.driver_dtype()
    tolerance, max_steps = checked_limits(tolerance, max_steps, dtype)
    link_distance = checks.positive("link_distance", link_distance)
    checks.real("tolerance, which must tell attractors apart,", tolerance, high=LOOSEST_TOLERANCE)
    size = BYTES_A_CELL * cells.size
    checks.fits_in_memory(f"basins of {cells.size:,} cells", size, "use fewer values")

    search = _Search(cells, points, tolerance, max_steps, dtype, thread_count(threads))
    found, destination, statuses, steps = search.run(progress)
    warn_of_failures(statuses, "starts")
    _warn_of_continuum(found, points)

    axes = list(cells.axes.values())
    values = chart.values(chart.flat.expanded(found.state, axis=1))
    labels, names = _tracks(found, values, axes, Phases(chart.coordinates), link_distance)
    result = _dataset(cells, found._replace(state=values), labels, names, len(points))
    if not cells.axes:
        # The empty name comes last, where the row -1 of a start with no attractor finds it.
        name_of_row = np.array([*names, ""])[np.append(labels, -1)]
        result["start"] = (("sample", "strategy"), chart.values(points))
        result["destination"] = ("sample", name_of_row[destination])
    description = provenance.describe(
        cells.population,
        cells.coordinates(),
        starts=chart.values(points)
        if chart.coordinates.by_block and not np.isscalar(starts)
        else starts,
        seed=seed,
        tolerance=tolerance,
        max_steps=max_steps,
        link_distance=link_distance,
    )
    return by_block(result.assign_attrs(description, steps=steps, **KIND.tag), chart.coordinates)


@dataclasses.dataclass(frozen=True)
class _Search:
    """The search for attractors from the same `starts` in every cell of a grid."""

    grid: Grid
    starts: np.ndarray
    tolerance: float
    max_steps: int
    dtype: np.dtype
    threads: int

    def run(self, progress: bool | None) -> _Outcome:
        """Search the whole grid, a chunk of cells at a time on each thread."""
        cells_a_chunk = min(STARTS_A_CHUNK // len(self.starts), self.grid.size // FEWEST_CHUNKS)
        chunks = Chunks.of(self.grid, max(cells_a_chunk, 1))
        bar = progress_bar(self.grid.size, "cell", progress)
        work = functools.partial(self._in_chunk, chunks, bar)
        finished = run_on_threads(work, range(len(chunks)), self.threads)
        parts: list[attractors.Found] = []
        statuses = collections.Counter[str]()
        steps = 0
        with contextlib.closing(finished), bar:
            for _, (outcome, cell_count) in finished:
                if not parts:
                    destination = outcome.destination
                parts.append(outcome.found)
                statuses.update(outcome.statuses)
                steps += outcome.steps
                bar.update(cell_count)
        return _Outcome(attractors.concatenate(parts), destination, statuses, steps)

    def _in_chunk(
        self, chunks: Chunks, bar: Bar, number: int, cancelled: threading.Event
    ) -> tuple[_Outcome, int]:
        """The outcome in one chunk, and the number of its cells."""
        cells = self.grid.cells(chunks.index(number), self.dtype, cancelled)
        count = cells.batch.size
        # The runs are ordered by start and then by cell. One start takes about as long in
        # neighbouring cells, so the runs that are stepped together also finish together.
        batch = cast(Points, cells.batch.select(np.tile(np.arange(count), len(self.starts))))
        logs = np.repeat(lg.log_on_host(self.starts, float), count, axis=0)
        limits = (self.tolerance, self.max_steps)
        if self.grid.size == 1:  # there is no other chunk for the threads to work on
            long_run = find_long_run_on_threads(batch, logs, *limits, self.threads)
        else:
            with bar.piece(count, batch.size):
                long_run = find_long_run(batch, logs, *limits)
        note_families(batch, long_run)
        found, destinations = attractors.group(
            batch.population._space, long_run, count, self._radius
        )
        found = found._replace(cell=cells.position[found.cell])
        statuses = collections.Counter(tally(long_run.code))
        return _Outcome(found, destinations[0], statuses, int(long_run.steps.sum())), count

    @property
    def _radius(self) -> float:
        least = FLOAT64_RADIUS if self.dtype == np.float64 else FLOAT32_RADIUS
        return max(least, TOLERANCES_A_RADIUS * self.tolerance)


def _tracks(
    found: attractors.Found,
    values: np.ndarray,
    axes: list[np.ndarray],
    phases: Phases,
    link_distance: float,
) -> tuple[np.ndarray, list[str]]:
    """A label for each attractor, and the labels' names: the phases that each passes through."""
    if phases.coordinates.simplices:
        values = values.round(TIE_DIGITS).astype(float)
    labels, passed = attractors.match(found, axes, phases.codes(values), link_distance)
    between = " or " if phases.coordinates.by_block else "/"
    names = []
    seen = collections.Counter[str]()
    for codes in passed:
        name = between.join(phases.names[codes])
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} {seen[name]}")
    return labels, names


def _warn_of_continuum(found: attractors.Found, starts: np.ndarray) -> None:
    """Warn if a cell has the most attractors allowed, or very many and one for most starts."""
    most = np.bincount(found.cell).max(initial=0)
    count, entries = starts.shape
    is_implausible = most > 2**entries + SPARE_ATTRACTORS and most > count / 2
    if most >= attractors.MAX_ATTRACTORS or is_implausible:
        message = (
            f"a cell has {most} attractors or more, most likely a continuum; any past "
            f"{attractors.MAX_ATTRACTORS} count as unresolved. Add mutation, or use equilibria"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _starts(starts: int | Starts, chart: Chart, seed: int) -> np.ndarray:
    """The states that the user gave, or as many random ones as were asked for."""
    if np.isscalar(starts):
        count = checks.whole("starts", starts, 1, MAX_STARTS)
        return chart.flat.sample(np.random.default_rng(seed), count)
    return chart.checked_rows(starts)


def _dataset(
    grid: Grid, found: attractors.Found, labels: np.ndarray, names: list[str], starts: int
) -> xr.Dataset:
    """The result, in which row i of `found` is the attractor `names[labels[i]]` of its cell."""
    size = grid.size * len(names) * (BYTES_AN_ATTRACTOR + found.state[:1].nbytes)
    checks.fits_in_memory(f"{len(names):,} attractors", size, "raise link_distance")
    dims = (*grid.axes, "attractor")

    def tabulate(values: np.ndarray, absent: float | str) -> np.ndarray:
        """One value for each row of `found`, as a table by cell and attractor."""
        table = np.full((grid.size, len(names), *values.shape[1:]), absent, values.dtype)
        table[found.cell, labels] = values
        return table.reshape(*grid.shape, *table.shape[1:])

    members = tabulate(found.members, 0)
    fraction = members / starts
    kinds = np.where(STATUS_NAMES == "converged", "fixed_point", STATUS_NAMES)
    return xr.Dataset(
        {
            "fraction": (dims, fraction),
            "standard_error": (dims, np.sqrt(fraction * (1 - fraction) / starts)),
            "state": ((*dims, "strategy"), tabulate(found.state, np.nan)),
            "kind": (dims, tabulate(kinds[found.code], "")),
            "period": (dims, tabulate(found.period, 0)),
            "family": (dims, tabulate(found.family, False)),
            "attractors": (dims[:-1], (members > 0).sum(axis=-1)),
            "unresolved": (dims[:-1], 1 - members.sum(axis=-1) / starts),
        },
        {
            **grid.coordinates(),
            "attractor": np.array(names, str),
            "strategy": list(grid.population.strategies),
        },
    )
