"""The long-run chance of each state of a finite population."""

import contextlib
import functools
import threading
from typing import NamedTuple

import numpy as np
import xarray as xr
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Axes
from replijax._core.devices import interrupts
from replijax._core.devices.backend import matmul
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import STATUS_NAMES, tally, warn_of_failures
from replijax.analysis.stochastic._by_state import by_state
from replijax.analysis.stochastic._chain_gradients import traced_solution
from replijax.populations.base import require
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.kinds import KINDS
from replijax.run._compute import stationary
from replijax.run._grid.grid import Grid

KIND = KINDS["stationary_distribution"]


class Distribution(NamedTuple):
    """What `stationary_distribution` gives under `jit`, `vmap` or `grad`."""

    probability: Array
    frequency: Array
    counts: np.ndarray


def stationary_distribution(
    population: BirthDeath,
    grid: Axes | None = None,
    *,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset | Distribution:
    """Solve for the long-run chance of every state, at the population's own mutation rate.

    For a phase diagram of its mean frequencies, use `sweep` with `stationary=True`.

    Args:
        population: A `Moran` or `PairwiseComparison`.
        grid: Axes of parameters, as for `sweep`. They may include `nu`, but not `size`.
        threads: Worker threads for a grid; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        A Dataset of `probability(state)`, each state's `counts(state, strategy)`, and the mean
        `frequency(strategy)`. With a grid, each cell also has a `status`. Under `jit`, `vmap` or
        `grad` it is a named tuple of plain arrays, which are NaN where this would raise.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(group_size=2), size=2, beta=0, nu=0.5)
        >>> rx.stationary_distribution(moran).probability.values.round(6).tolist()
        [0.25, 0.5, 0.25]
    """
    if grid is not None:
        require(population, BirthDeath, KIND.name)
        return _on_grid(Grid.of(population, grid), thread_count(threads), progress)
    states = stationary.checked_states(population, KIND.name)
    shares = states.counts / population.size
    if checks.is_traced(population):
        solve = functools.partial(stationary.distribution, states=states)
        probability = traced_solution(population, states.counts, solve, states.count)
        return Distribution(probability, matmul(probability, shares), states.counts)
    solution = interrupts.interruptibly(lambda: stationary.solve(population, states))
    if solution.failure:
        raise InputError(solution.failure)
    return by_state(population, states.counts, KIND).assign(
        probability=("state", solution.probability),
        frequency=("strategy", solution.probability @ states.counts / population.size),
    )


def _on_grid(cells: Grid, threads: int, progress: bool | None) -> xr.Dataset:
    population = cells.population
    assert isinstance(population, BirthDeath)
    KIND.check_axes(population, cells.parameters)
    if cells.sweeps("population.size"):
        raise InputError(
            "size cannot be an axis, since each size has other states; for the mean frequencies, "
            "use sweep(..., stationary=True)"
        )
    if cells.starts or cells.start is not None or cells.changes_start:
        raise InputError("a stationary distribution does not depend on the start; leave it out")
    states = stationary.checked_states(population, KIND.name)
    what = f"{cells.size:,} distributions over {states.count:,} states"
    checks.fits_in_memory(what, 8 * cells.size * states.count, "use sweep(..., stationary=True)")

    def solve(cell: tuple[int, ...], _: threading.Event) -> stationary.Solution:
        return stationary.solve(cells.population_at(list(cell)), states)  # type: ignore[arg-type]

    probability = np.empty((*cells.shape, states.count))
    codes = np.empty(cells.shape, int)
    solved = run_on_threads(solve, np.ndindex(cells.shape), threads)
    with progress_bar(cells.size, "cell", progress) as bar, contextlib.closing(solved):
        for cell, solution in solved:
            probability[cell] = solution.probability
            codes[cell] = solution.code
            bar.update()
    warn_of_failures(tally(codes), "cells")
    dims = tuple(cells.axes)
    return by_state(population, states.counts, KIND, cells.coordinates()).assign(
        probability=((*dims, "state"), probability),
        frequency=((*dims, "strategy"), probability @ states.counts / population.size),
        status=(dims, STATUS_NAMES[codes]),
    )
