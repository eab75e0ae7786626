"""The mean number of steps until a condition on the frequencies holds."""

import contextlib
import dataclasses
import threading
import warnings
from typing import Any, cast

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Axes, Start
from replijax._core.devices import backend
from replijax._core.devices.interrupts import interruptibly
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import progress_bar
from replijax.analysis.stochastic._waiting.conditions import Condition, Until, condition_of
from replijax.analysis.stochastic._waiting.estimate import estimate
from replijax.analysis.stochastic._waiting.exact import Passage, Wait
from replijax.analysis.stochastic._waiting.outcome import CAUSES, Outcome
from replijax.analysis.stochastic._waiting.walkers import Walkers
from replijax.populations.base import require
from replijax.populations.finite.birth_death import BirthDeath
from replijax.populations.stochastic import StochasticPopulation
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.run._compute.batches import rows_of
from replijax.run._compute.jobs import RunJob, choose_job
from replijax.run._grid.grid import Cells, Grid

KIND = KINDS["waiting_time"]
METHODS = ("auto", "exact", "direct", "splitting")
MAX_CELLS = 100_000
FEWEST_STEPS = 1000
PERCENT = 100  # the parts of one cell on the progress bar, since a cell may take a minute
VARIABLES = ("time", "standard_error", "status", "method", *Outcome._fields[4:])
# Two frequencies that differ by less than this share are equal. A user's may be float32.
ROUNDING = 1e-12
FLOAT32_ROUNDING = 2e-7


def waiting_time(
    population: StochasticPopulation,
    start: Start = None,
    until: Until | None = None,
    grid: Axes | None = None,
    seed: int | None = 0,
    *,
    method: str = "auto",
    precision: float = 0.05,
    max_steps: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset | Wait:
    """Compute the mean number of steps from a start until a condition first holds.

    It is exact for a `Moran` or `PairwiseComparison` with up to a million states outside the
    condition. Any other is simulated: by plain runs, or if the event is rare by the weighted
    ensemble of Huber and Kim (1996), which splits the runs that come nearer to it.

    Args:
        population: A stochastic population. Of a random graph, the seed picks one for all runs.
        start: As for `simulate`.
        until: Text such as "PC<0.5", "C+PC<=0.1" or "C==0 or D==0"; or the name of a strategy,
            which must take over; or a function of the frequencies that returns True or False.
        grid: Axes of parameters or starts, as for `sweep`. Each cell gets a time.
        seed: With a cell's place in the grid, fixes its random numbers.
        method: "exact", "direct" for plain runs, "splitting" wherever the runs settle before they
            arrive, or "auto" for the first of these that suits.
        precision: The standard error to aim for, as a share of the time.
        max_steps: About the most steps to simulate in a cell, in all its runs together. By default
            as many as take some tens of seconds.
        threads: Worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        The `time` in steps, its `standard_error`, the `method` used and a `status`: "exact" or
        "estimated", or with a warning "never", "not_certain", "too_long", "not_reached", "doubtful"
        or "invalid". Also the `probability` that the condition ever holds, the `conditional_time`
        of the runs in which it does, and a `lower_bound` of the time. Under `jit`, `vmap` or `grad`
        it must be exact, and is a named tuple of `time`, `probability` and `conditional_time`.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.Matrix([[3, 0], [0, 2]], strategies=("A", "B"))
        >>> population = rx.PairwiseComparison(game, size=20, beta=0.2, nu=0.02)
        >>> wait = rx.waiting_time(population, "A", until="A<0.5")
        >>> round(wait.time.item(), 1), wait.status.item()
        (3049.8, 'exact')
    """
    require(population, StochasticPopulation, "waiting_time")
    if until is None:
        raise InputError("waiting_time needs a condition; give one, as in until='C<0.5'")
    method = checks.choice("method", method, METHODS)
    is_rounded = population._has_own_code and not isinstance(population, BirthDeath)
    is_rounded |= backend.driver_dtype() == np.float32
    rounding = FLOAT32_ROUNDING if is_rounded else ROUNDING
    condition = condition_of(until, population._coordinates, rounding)
    if checks.is_traced(population) and grid is None and method in ("auto", "exact"):
        require(population, BirthDeath, "waiting_time under jit, vmap or grad")
        chain = cast(BirthDeath, population)
        return Passage.of(chain, chain._checked_start(start), condition).traced(chain)
    cells = Grid.of(population, {} if grid is None else grid)
    KIND.check_axes(population, cells.parameters)
    checks.whole("the number of waiting times", cells.size, high=MAX_CELLS)
    precision = checks.real("precision", precision, 1e-3, 1)
    if max_steps is not None:
        max_steps = checks.whole("max_steps", max_steps, FEWEST_STEPS, 10**15)
    unused: dict[str, Any] = dict.fromkeys(("average_last", "tolerance", "max_steps"))
    runs = choose_job(cells, np.dtype(float), start=start, steps=1, seed=seed, **unused)
    assert isinstance(runs, RunJob)
    threads = thread_count(threads)
    job = _Job(runs, condition, method, precision, max_steps, max(threads // cells.size, 1))

    bar = progress_bar(PERCENT * cells.size, "part", progress)

    def work(index: tuple[int, ...], cancelled: threading.Event) -> Outcome:
        cell = cells.cells(tuple(np.array([it]) for it in index), np.dtype(float))
        with bar.piece(PERCENT, 1):
            return interruptibly(lambda: job.outcome(cell), cancelled)

    outcomes = {}
    finished = run_on_threads(work, np.ndindex(cells.shape), threads)
    with bar, contextlib.closing(finished):
        for index, outcome in finished:
            outcomes[index] = outcome
            bar.update(PERCENT)
    rows = [outcomes[index] for index in np.ndindex(cells.shape)]
    _warn([it.status for it in rows])
    settings: dict[str, object] = {
        "until": until,
        "method": method,
        "precision": precision,
        "max_steps": max_steps,
    }
    settings["strategies"] = population.strategies  # which no axis of the result holds
    attributes = provenance.describe(
        cells.population, cells.coordinates(), start=runs.start, seed=runs.seed, **settings
    )
    if callable(until):
        sources = provenance.entries(attributes, "sources") | {"until": "a function"}
        attributes["sources"] = provenance.to_json(sources)
    variables = {
        name: (tuple(cells.axes), np.reshape([getattr(it, name) for it in rows], cells.shape))
        for name in VARIABLES
    }
    return xr.Dataset(variables, cells.coordinates(), attributes | KIND.tag)


@dataclasses.dataclass(frozen=True)
class _Job:
    """What is done in each cell."""

    runs: RunJob  # for its checked starts and its seed
    condition: Condition
    method: str
    precision: float
    max_steps: int | None
    threads: int

    def outcome(self, cell: Cells) -> Outcome:
        population = cell.batch.exact.for_run(self.runs.seed, 0)
        population = population._unchecked(**rows_of(cell.batch.columns, 0))
        start = population._dynamics.checked_start(self.runs.start_in(cell, 0))
        if self.method in ("auto", "exact"):
            chain = cast(BirthDeath, population)
            try:
                passage = Passage.of(chain, start, self.condition)
            except InputError:  # it has no chain, or too large a one
                if self.method == "exact":
                    raise
            else:
                return passage.outcome(chain)
        position = int(cell.position[0])
        walkers = Walkers(
            population, self.condition, self.runs.seed, position, self.threads, self.max_steps
        )
        return estimate(walkers, start, self.method, self.precision)


def _warn(statuses: list[str]) -> None:
    counts = {word: statuses.count(word) for word in CAUSES if word in statuses}
    if counts:
        causes = ", ".join(f"{n:,} {word} ({CAUSES[word]})" for word, n in counts.items())
        summary = f"{sum(counts.values()):,} of {len(statuses):,} waiting times were not found"
        warnings.warn(f"{summary}: {causes}", ConvergenceWarning, stacklevel=3)
