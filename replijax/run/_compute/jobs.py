"""What a sweep does in each cell, for each kind of population."""

import dataclasses
from typing import Any, Protocol, cast

import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks, threefry
from replijax._core.aliases import Start
from replijax._core.devices.interrupts import interruptibly
from replijax._core.devices.profile import DeviceProfile
from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.long_run.outcome import LongRun
from replijax._solvers.stepping.loop import Progress
from replijax.populations.finite.birth_death import BirthDeath
from replijax.populations.stochastic import StochasticPopulation
from replijax.run._compute import averages, blocks, fixed_steps, rare_mutation, units
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run
from replijax.run._compute.observables import Observers
from replijax.run._compute.probe import check_dynamics
from replijax.run._compute.runs import mean_readings, runs_a_call
from replijax.run._grid.axes import REPLICATE
from replijax.run._grid.grid import Cells, Grid
from replijax.spaces import logs as lg


class Job(Protocol):
    """A frozen dataclass whose fields are the settings of a sweep, and which computes cells."""

    def extras(self, dtype: np.dtype) -> dict[str, DTypeLike]:
        """The dtypes of its numeric outputs beside `frequency` and `code`."""

    def chunk_cells(self, grid: Grid, profile: DeviceProfile, devices: int) -> int:
        """How many cells take about a second, and leave none of these devices idle."""

    def compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        """`frequency`, `code`, the extras and the observables, one row a cell."""


@dataclasses.dataclass(frozen=True)
class IterationJob:
    """Iterates the map for `steps` steps, or to convergence if that is None."""

    start: np.ndarray | list[np.ndarray]  # a list goes along the grid's axis of starts
    steps: int | None
    average_last: int | None = None
    tolerance: float | None = None
    max_steps: int | None = None

    def extras(self, dtype: np.dtype) -> dict[str, DTypeLike]:
        """The steps taken, the size of the last one, and in the long run the period."""
        extras: dict[str, DTypeLike] = {"steps": np.int32, "residual": dtype}
        return extras if self.steps is not None else {**extras, "period": np.int32}

    def chunk_cells(self, grid: Grid, profile: DeviceProfile, devices: int) -> int:
        """Large enough to hide the cost of a call, and to share a small grid among threads."""
        terms = max(population._table_size for population in grid.static_populations())
        cells = 5 * 10**9 // ((terms + 100) * max(self.steps or 0, 100))
        if not profile.on_cpu:
            return max(min(16 * cells, _share(grid, 2 * devices)), 1)
        # Slow cells lie together, so a large grid is cut finer, lest one thread finish alone.
        # A small one is not, since each chunk ends with its slowest cells in half-empty blocks.
        fewest = int(np.clip(grid.size // 4, 256, 1024))
        share = max(min(grid.size // 16, 16_384), grid.size // 64, fewest)
        return min(int(np.clip(min(cells, share), 8, 65_536)), _share(grid, devices))

    def compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        """Iterate from each cell's start."""
        batch, chart = units.for_each_point(cast(blocks.Points, cells.batch))
        start = self.start[cells.start] if isinstance(self.start, list) else self.start
        starts = chart.entries(cells.starts_from(start))
        end: LongRun | Progress
        if self.steps is None:
            limits = checked_limits(self.tolerance, self.max_steps, batch.dtype)
            end = find_long_run(batch, _logs_of(starts), *limits)
            readings = averages.of_long_run(batch, end, observers) if observers else end.frequency
        else:
            end = fixed_steps.iterate(batch, starts, self.steps, self.average_last or 1, observers)
            readings = end.state
        extras = {name: getattr(end, name) for name in self.extras(batch.dtype)}
        outputs = observers.split(readings)
        outputs["frequency"] = chart.values(outputs["frequency"]).astype(batch.dtype, copy=False)
        return {**outputs, "code": end.code, **extras}


def _logs_of(starts: np.ndarray) -> np.ndarray:
    """The logarithms of each row. Usually all are views of one row, which is then enough."""
    distinct = starts if starts.strides[0] else starts[:1]
    return np.broadcast_to(lg.log_on_host(distinct, float), starts.shape)


@dataclasses.dataclass(frozen=True)
class RunJob:
    """Runs a stochastic population. A cell's random numbers depend on its place alone."""

    start: Any  # as `Dynamics.recorded_start` gives it; a list goes along the axis of starts
    steps: int
    average_last: int | None
    seed: int

    def extras(self, dtype: np.dtype) -> dict[str, DTypeLike]:
        """It has no other outputs."""
        return {}

    def chunk_cells(self, grid: Grid, profile: DeviceProfile, devices: int) -> int:
        """How many cells take about a second."""
        cost = max(population._dynamics.step_cost for population in grid.static_populations())
        if not profile.on_cpu:
            return min(runs_a_call(cost, profile), _share(grid, devices))
        return max(min(10**9 // (cost * (self.steps + 1)), grid.size // max(16, devices)), 1)

    def start_in(self, cells: Cells, row: int) -> Any:
        """The start of one of some cells."""
        given = self.start[cells.start] if isinstance(self.start, list) else self.start
        return cells.starts_from(given)[row] if cells.start_values else given

    def compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        """Average the last states of each run."""
        return interruptibly(lambda: self._compute(cells, observers), cells.batch.cancelled)

    def _compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        keys = threefry.run_keys(self.seed, cells.position, cells.replicate)
        batch = cells.batch
        given = self.start[cells.start] if isinstance(self.start, list) else self.start
        width = len(batch.population.strategies) + observers.size
        readings = np.empty((batch.size, width), batch.dtype)
        # The runs that share their graph and their start go together.
        graphs = cells.replicate * batch.population._is_drawn_afresh
        features = np.column_stack([graphs, *cells.start_values.values()])
        _, firsts, kinds = np.unique(features, axis=0, return_index=True, return_inverse=True)
        starts = cells.starts_from(cast(np.ndarray, given)) if cells.start_values else None
        for kind, first in enumerate(firsts):
            rows = np.flatnonzero(kinds.ravel() == kind)
            population = batch.population.for_run(self.seed, int(graphs[first]))
            part = dataclasses.replace(batch.select(rows), population=population)
            start = population._dynamics.checked_start(given if starts is None else starts[first])
            readings[rows] = mean_readings(
                part, keys[rows], start, self.steps, self.average_last or 1, observers
            )
        code = np.where(np.isnan(readings[:, 0]), Code.INVALID, Code.COMPLETED)
        return {**observers.split(readings), "code": code}


@dataclasses.dataclass(frozen=True)
class RareMutationJob:
    """The rare-mutation limit of a birth-death population, with its fixation probabilities."""

    def extras(self, dtype: np.dtype) -> dict[str, DTypeLike]:
        """The fixation probabilities."""
        return {"fixation": dtype}

    def chunk_cells(self, grid: Grid, profile: DeviceProfile, devices: int) -> int:
        """How many cells take a fraction of a second."""
        cost = max(rare_mutation.entries(cast(BirthDeath, it)) for it in grid.static_populations())
        return max(min(10**7 // cost, max(grid.size // 8, 256), _share(grid, devices)), 1)

    def compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        """Solve each cell's chain of pure states."""
        batch = cast(Batch[BirthDeath], cells.batch)
        limit = rare_mutation.limits(batch)
        pure = rare_mutation.pure_states(batch.population)
        seen = (
            observers.split(averages.of_rare_mutation(batch, pure, limit.frequency, observers))
            if observers
            else {}
        )
        return seen | {
            "frequency": limit.frequency @ pure.astype(batch.dtype),
            "code": limit.code,
            "fixation": np.exp(limit.log_fixation),
        }


def _share(grid: Grid, parts: int) -> int:
    """The most cells that a chunk may have, if there are to be this many chunks."""
    return max(grid.size // parts, 1)


def choose_job(
    grid: Grid,
    dtype: np.dtype,
    *,
    start: Start,
    steps: int | None,
    average_last: int | None,
    tolerance: float | None,
    max_steps: int | None,
    seed: int | None,
    is_stationary: bool = False,
) -> Job:
    """Check the settings of a sweep against each other and against its population."""
    if steps is None and average_last is not None:
        raise InputError("average_last needs a fixed number of steps; give steps too")
    if steps is not None:
        steps = checks.step_count("steps", steps)
        if tolerance is not None or max_steps is not None:
            raise InputError(
                f"steps={steps} runs exactly that many steps; leave it out to use tolerance "
                "or max_steps"
            )
    if average_last is not None:
        average_last = checks.step_count("average_last", average_last, low=1)
        if steps is not None and average_last > steps:
            raise InputError(f"average_last ({average_last}) is above steps ({steps}); lower it")
    population = grid.population
    seed = checks.seed(seed)
    if start is not None and (grid.starts or grid.start is not None):
        raise InputError("the grid has a start already; leave out the argument start")
    start = grid.start if start is None else start
    of_runs = {
        "steps": steps,
        "start": grid.starts or start,
        "tolerance": tolerance,
        "max_steps": max_steps,
        "a value of the start": grid.changes_start or None,
        "replicates": grid.axes.get(REPLICATE),
    }
    given = [name for name, value in of_runs.items() if value is not None]
    if is_stationary:
        from replijax.run._compute.stationary_job import StationaryJob  # SciPy is slow to import

        StationaryJob.check(grid)
        if given:
            raise InputError(f"{given[0]} has no effect on a stationary distribution; leave it out")
        return StationaryJob()
    if isinstance(population, BirthDeath) and steps is None:
        if given:
            raise InputError(
                f"{given[0]} has no effect in the rare-mutation limit; give steps to simulate"
            )
        if grid.sweeps("population.nu"):
            raise InputError(
                "an axis nu has no effect in the rare-mutation limit; give steps to simulate, or "
                "stationary=True to solve the whole chain"
            )
        rare_mutation.require_limit(population, "a sweep without steps")
        return RareMutationJob()
    if isinstance(population, StochasticPopulation):
        if steps is None:
            raise InputError(f"a {type(population).__name__} never converges; give steps")
        checked = _changed_start if grid.changes_start else _shared_start
        starts = [checked(grid, it) for it in grid.starts or [start]]
        return RunJob(starts if grid.starts else starts[0], steps, average_last, seed)
    if REPLICATE in grid.axes:
        raise InputError(f"a {type(population).__name__} is deterministic; leave out replicates")
    points = [_changed_start(grid, it) for it in grid.starts or [start]]
    sample = [grid.population_at(cell) for cell in grid.sample()]
    check_dynamics(sample, population._chart.entries(points[0]))
    first = points if grid.starts else points[0]
    if steps is not None:
        return IterationJob(first, steps, average_last)
    return IterationJob(first, None, None, *checked_limits(tolerance, max_steps, dtype))


def _changed_start(grid: Grid, start: Start) -> np.ndarray:
    """The values of a start, some of which the grid may change."""
    values = grid.population._chart.start_values(start)
    grid.check_start(values)
    return values


def _shared_start(grid: Grid, start: Start) -> Any:
    """A start for all the cells: as frequencies, if they round to other counts at each size."""
    each = [it._dynamics.recorded_start(start) for it in grid.static_populations()]
    shared = isinstance(each[0], dict) or all(np.array_equal(other, each[0]) for other in each)
    return each[0] if shared else grid.population._chart.start_values(start)
