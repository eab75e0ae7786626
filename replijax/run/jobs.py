"""What a sweep does in each cell, for each kind of population."""

import dataclasses
import threading
from typing import Any, Protocol, cast

import numpy as np

from replijax._core import backend, checks, threefry
from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.convergence import checked_limits
from replijax.analysis.stochastic import fixation_probabilities as fixation
from replijax.populations.birth_death import BirthDeath
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.stochastic import StochasticPopulation
from replijax.run.batches import Batch
from replijax.run.fates import find_fates
from replijax.run.grid import REPLICATE, Cells, Grid
from replijax.run.runs import mean_frequencies, runs_a_call


class Solver(Protocol):
    """A frozen dataclass of settings that computes cells."""

    def extras(self, dtype: np.dtype) -> dict[str, Any]:
        """The dtypes of its numeric outputs beside `frequency` and `code`."""

    def chunk_cells(self, grid: Grid) -> int:
        """How many cells take about a second."""

    def solve(
        self, cells: Cells, dtype: np.dtype, cancelled: threading.Event
    ) -> dict[str, np.ndarray]:
        """`frequency`, `code` and the extras, one row a cell."""


@dataclasses.dataclass(frozen=True)
class MapSolver:
    """Iterates the map for `steps` steps, or to convergence if that is None."""

    start: np.ndarray
    steps: int | None
    average_last: int | None = None
    tolerance: float | None = None
    max_steps: int | None = None

    def extras(self, dtype: np.dtype) -> dict[str, Any]:
        """The steps taken, the size of the last one, and in the long run the period."""
        return {"steps": np.int32, "residual": dtype} | (
            {"period": np.int32} if self.steps is None else {}
        )

    def chunk_cells(self, grid: Grid) -> int:
        """Large enough to hide the cost of a call, and to share a small grid among threads."""
        terms = max(population.mates().size for population in grid.static_populations())
        cells = 5 * 10**9 // ((terms + 100) * max(self.steps or 0, 100))
        if not backend.current_form().on_cpu:
            return max(16 * cells, 1)
        # Slow cells lie together, so a large grid is cut finer, lest one thread finish alone.
        share = max(min(grid.size // 16, 16_384), grid.size // 64, 256)
        return int(np.clip(min(cells, share), 8, 65_536))

    def solve(
        self, cells: Cells, dtype: np.dtype, cancelled: threading.Event
    ) -> dict[str, np.ndarray]:
        """Run the tuned kernel."""
        assert isinstance(cells.population, DeterministicPopulation)
        starts = np.tile(self.start.astype(dtype), (len(cells), 1))
        batch = Batch(cells.population, cells.columns, starts, cancelled)
        end: Any
        if self.steps is None:
            end = find_fates(batch, *checked_limits(self.tolerance, self.max_steps, dtype))
        else:
            end = batch.iterate(self.steps, self.average_last or 1)
        extras = {name: getattr(end, name) for name in self.extras(dtype)}
        return {"frequency": end[0], "code": end.code, **extras}


@dataclasses.dataclass(frozen=True)
class RunSolver:
    """Runs a stochastic population. A cell's random numbers depend on its place alone."""

    start: np.ndarray | None
    steps: int
    average_last: int | None
    seed: int

    def extras(self, dtype: np.dtype) -> dict[str, Any]:
        """None."""
        return {}

    def chunk_cells(self, grid: Grid) -> int:
        """About a second's worth."""
        cost = max(population.step_cost for population in grid.static_populations())
        if not backend.current_form().on_cpu:
            return runs_a_call(cost, backend.current_form())
        return max(min(10**9 // (cost * (self.steps + 1)), grid.size // 16), 1)

    def solve(
        self, cells: Cells, dtype: np.dtype, cancelled: threading.Event
    ) -> dict[str, np.ndarray]:
        """Average the last states of each run."""
        population = cells.population
        assert isinstance(population, StochasticPopulation)
        keys = threefry.run_keys(self.seed, cells.position, cells.replicate)
        start, window = population.checked_start(self.start), self.average_last or 1
        frequency = mean_frequencies(
            population, cells.columns, keys, start, self.steps, window, dtype, cancelled
        )
        code = np.where(np.isnan(frequency[:, 0]), Code.INVALID, Code.COMPLETED)
        return {"frequency": frequency, "code": code}


@dataclasses.dataclass(frozen=True)
class LimitSolver:
    """The rare-mutation limit of a birth-death population, with its fixation probabilities."""

    def extras(self, dtype: np.dtype) -> dict[str, Any]:
        """The fixation probabilities."""
        return {"fixation": dtype}

    def chunk_cells(self, grid: Grid) -> int:
        """A fraction of a second's worth."""
        cost = max(fixation.entries(cast(BirthDeath, it)) for it in grid.static_populations())
        return max(min(10**7 // cost, max(grid.size // 8, 256)), 1)

    def solve(
        self, cells: Cells, dtype: np.dtype, cancelled: threading.Event
    ) -> dict[str, np.ndarray]:
        """Solve each cell's chain of pure states."""
        limit = fixation.limits(
            cast(BirthDeath, cells.population), cells.columns, len(cells), dtype
        )
        return {
            "frequency": limit.frequency,
            "code": limit.code,
            "fixation": np.exp(limit.log_fixation),
        }


def choose_solver(
    grid: Grid,
    dtype: np.dtype,
    *,
    start: Any,
    steps: int | None,
    average_last: int | None,
    tolerance: float | None,
    max_steps: int | None,
    seed: int | None,
) -> Solver:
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
    population, seed = grid.population, checks.seed(seed)
    if isinstance(population, BirthDeath) and steps is None:
        unused = {"start": start, "tolerance": tolerance, "max_steps": max_steps}
        unused |= {"replicates": grid.axes.get(REPLICATE), "an axis nu": grid.axes.get("nu")}
        for name in (name for name, value in unused.items() if value is not None):
            raise InputError(
                f"{name} has no effect in the rare-mutation limit; give steps to simulate"
            )
        return LimitSolver()
    if isinstance(population, StochasticPopulation):
        if steps is None:
            raise InputError(f"a {type(population).__name__} never converges; give steps")
        starts = [each.checked_start(start) for each in grid.static_populations()]
        # Frequencies round to other counts at each size, so those are kept as given.
        shared = all(np.array_equal(other, starts[0]) for other in starts)  # type: ignore[arg-type]
        start = starts[0] if shared else checks.frequencies(start, population.strategies)
        return RunSolver(start, steps, average_last, seed)
    if REPLICATE in grid.axes:
        raise InputError(f"a {type(population).__name__} is deterministic; leave out replicates")
    start = checks.frequencies(start, population.strategies)
    if steps is not None:
        return MapSolver(start, steps, average_last)
    return MapSolver(start, None, None, *checked_limits(tolerance, max_steps, dtype))
