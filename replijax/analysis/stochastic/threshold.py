"""The value of a parameter at which a strategy survives in half of the runs."""

import contextlib
import dataclasses
import threading
import warnings

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Axes, Start
from replijax._core.devices import backend
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import progress_bar
from replijax._solvers.roots.crossing import FIRST_TRIALS, FIRST_VALUES, Search
from replijax.analysis._spans import checked_span, real_parameter
from replijax.populations.base import require, require_one_population
from replijax.populations.stochastic import StochasticPopulation
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.run._compute.batches import Batch
from replijax.run._compute.jobs import Job, choose_job
from replijax.run._compute.observables import NONE
from replijax.run._grid.grid import Cells, Grid

KIND = KINDS["threshold"]
MAX_RUNS = 100_000
MAX_CELLS = 100_000
VARIABLES = ("estimate", "low", "high", "status", "survives", "runs")
CAUSES = {
    "no_crossing": "it survives in most runs all through the span, or in few all through it, as "
    "`survives` says; move the span, or with mutation raise `above`",
    "open_ended": "the interval reaches past an end of the span; widen the span, or raise runs",
    "several_crossings": "the share of runs passes one half more than once; narrow the span",
    "invalid": "a run failed, as it does if a payoff is not finite; check the model in the span",
}


def threshold(
    population: StochasticPopulation,
    parameter: str,
    span: tuple[float, float],
    *,
    survives: str,
    steps: int,
    start: Start = None,
    seed: int | None = 0,
    grid: Axes | None = None,
    above: float = 0,
    average_last: int | None = None,
    runs: int = 400,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the value at which a strategy is still present after `steps` in half of the runs.

    Runs go in batches, each where the earlier ones put the threshold. The share of runs with
    survivors may rise or fall with the parameter, but should pass one half only once. Such a
    threshold depends on the population's size, on `steps` and on `start`.

    Args:
        population: A stochastic population.
        parameter: Any real parameter of it or its game.
        span: The range to search, in either order.
        survives: The strategy's name.
        steps: The length of a run.
        start: As for `simulate`.
        seed: Fixes the random numbers.
        grid: Axes of other parameters, as for `sweep`. Each cell gets a threshold.
        above: The frequency above which it counts as present. With mutation it never quite
            vanishes, so give more than mutation alone keeps up.
        average_last: Judge by the mean of this many last states.
        runs: The runs for each threshold. Four times as many halve the interval.
        threads: Worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        The `estimate`, and the `low` and `high` ends of its 95% interval; where it `survives`
        ("above" or "below" the threshold, or else "everywhere" or "nowhere"); and the `runs` made.
        `status` is "found", or with a warning "no_crossing", "open_ended", "several_crossings" or
        "invalid". What was not found is NaN, and an open end is infinite.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.SocialDilemma(T=1), size=10, nu=0)
        >>> found = rx.threshold(moran, "S", (-2, 2), survives="C", steps=2000)
        >>> bool(found.low < 0.2 < found.high), found.survives.item()  # exactly 2 / size
        (True, 'above')
    """
    require(population, StochasticPopulation, "threshold")
    require_one_population(population, "threshold", "use sweep with replicates")
    cells = Grid.of(population, {} if grid is None else grid)
    name = real_parameter(cells.population, parameter)
    ends = sorted(checked_span(cells.population, parameter, span))
    if cells.sweeps(population._full_name(name)):
        raise InputError(f"{parameter} is the one that is searched; leave it out of the grid")
    KIND.check_axes(population, cells.parameters)
    checks.whole("the number of thresholds", cells.size, high=MAX_CELLS)
    survives = checks.choice("strategy", survives, population.strategies)
    dtype = backend.driver_dtype()
    budget = checks.whole("runs", runs, 2 * FIRST_VALUES * FIRST_TRIALS, MAX_RUNS)
    given = {"start": start, "average_last": average_last, "seed": seed}
    steps = checks.step_count("steps", steps, 1)
    job = choose_job(cells, dtype, **given, steps=steps, tolerance=None, max_steps=None)  # type: ignore[arg-type]
    level = checks.real("above", above, 0, 1)
    trial = _Trial(job, name, population.strategies.index(survives), thread_count(threads))
    rows = []
    with progress_bar(cells.size * budget, "run", progress) as bar:
        for index in np.ndindex(cells.shape):
            cell = cells.cells(tuple(np.array([it]) for it in index), dtype)
            search = Search()
            failed = False
            while len(search.values) < budget and not search.is_outside and not failed:
                values = search.next_values(budget - len(search.values))
                shares = trial.run(cell, np.interp(values, (0, 1), ends), len(search.values))
                failed = bool(np.isnan(shares).any())
                search.add(values, shares > level)
                bar.update(len(values))
            bar.update(budget - len(search.values))
            rows.append(_outcome(search, failed, *ends))
    columns = [np.reshape(it, cells.shape) for it in zip(*rows, strict=True)]
    _warn(columns[VARIABLES.index("status")], survives)
    settings = {"parameter": parameter, "span": ends, "survives": survives, "above": level}
    attributes = provenance.describe(
        cells.population, cells.coordinates(), **settings, **vars(job), runs=budget
    )
    return xr.Dataset(
        {it: (tuple(cells.axes), values) for it, values in zip(VARIABLES, columns, strict=True)},
        cells.coordinates(),
        attributes | KIND.tag,
    )


@dataclasses.dataclass(frozen=True)
class _Trial:
    """Runs in one cell of the grid, each with its own value of the parameter `name`."""

    job: Job
    name: str
    strategy: int
    threads: int

    def run(self, cell: Cells, values: np.ndarray, earlier: int) -> np.ndarray:
        """The strategy's last frequency in each. They are replicates, numbered after `earlier`."""
        pieces = np.array_split(np.arange(len(values)), min(4 * self.threads, len(values)))

        def work(rows: np.ndarray, cancelled: threading.Event) -> np.ndarray:
            columns = cell.batch.select(0 * rows).columns | {self.name: values[rows]}
            batch = Batch.of(cell.batch.exact, columns, len(rows), cell.batch.dtype, cancelled)
            start_values = {column: it[0 * rows] for column, it in cell.start_values.items()}
            part = Cells(batch, cell.position[0 * rows], earlier + rows, cell.start, start_values)
            return self.job.compute(part, NONE)["frequency"][:, self.strategy]

        frequency = np.empty(len(values))
        with contextlib.closing(run_on_threads(work, pieces, self.threads)) as finished:
            for rows, found in finished:
                frequency[rows] = found
        return frequency


def _outcome(search: Search, failed: bool, first: float, last: float) -> tuple:
    """One value for each of `VARIABLES`."""
    estimate = search.estimate
    runs = len(search.values)
    if failed or search.is_contradicted:
        return np.nan, np.nan, np.nan, "invalid" if failed else "several_crossings", "", runs
    if search.is_outside:
        where = "everywhere" if search.outcomes.mean() > 0.5 else "nowhere"
        return np.nan, np.nan, np.nan, "no_crossing", where, runs
    middle, low, high = np.interp(estimate[:3], (0, 1), (first, last), -np.inf, np.inf)
    status = "found" if np.isfinite([low, high]).all() else "open_ended"
    where = "above" if estimate.rises else "below"
    return middle if np.isfinite(middle) else np.nan, low, high, status, where, runs


def _warn(statuses: np.ndarray, strategy: str) -> None:
    counts = {word: int((statuses == word).sum()) for word in CAUSES}
    causes = ", ".join(f"{n:,} {word} ({CAUSES[word]})" for word, n in counts.items() if n)
    if causes:
        summary = f"{sum(counts.values()):,} of {statuses.size:,} thresholds of {strategy}"
        warnings.warn(f"{summary} were not found: {causes}", ConvergenceWarning, stacklevel=3)
