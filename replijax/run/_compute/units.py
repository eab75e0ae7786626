"""Giving a population, and then each point of a batch, the units of its unbounded intervals.

`spaces/units.py` measures them. An analysis has one set, in which it keeps its states. A run has
those of its own parameters, since a carrying capacity may vary over many powers of ten in a sweep.
"""

import dataclasses
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from replijax._core.aliases import Columns
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax.populations.deterministic import UNIT_OF, DeterministicPopulation
from replijax.run._compute.batches import Batch, joined
from replijax.spaces import starts, units
from replijax.spaces.chart import Chart

Kind = TypeVar("Kind", bound=DeterministicPopulation)

POINTS_A_CALL = 32
VALUES_ALONG_A_SPAN = 5


def with_units(population: Kind, start: object = None, columns: Columns | None = None) -> Kind:
    """A copy with its units: the median ones, if some parameters take the values in `columns`.

    The size of the start, or of several, is the first guess.
    """
    chart = Chart(population._coordinates)
    if not chart.unscaled:
        return population
    if starts.is_several(chart.coordinates, start):
        values = starts.several_starts(chart.coordinates, start, chart.origin)
    else:
        values = starts.one_start(chart.coordinates, start, chart.origin)
    guessed = population._in_units(units.first_guesses(chart, values))
    size = len(next(iter(columns.values()))) if columns else 1
    measured = _measured(Batch.of(guessed, columns or {}, size, float))
    return population._in_units(
        {name: float(np.sort(it)[size // 2]) for name, it in measured.items()}
    )


def along(name: str, span: tuple[float, float] | np.ndarray) -> Columns:
    """A few values of a parameter in its range, for `with_units`."""
    low = np.min(span)
    high = np.max(span)
    spaced = np.geomspace if low > 0 else np.linspace
    return {name: spaced(low, high, VALUES_ALONG_A_SPAN)}


def for_each_point(batch: Batch[Kind]) -> tuple[Batch[Kind], Chart]:
    """The batch with a column for each unit, and the chart that has those units for its rows."""
    chart = batch.exact._chart
    if not chart.units or not batch.columns:
        return batch, chart
    if not any(name.startswith(UNIT_OF) for name in batch.columns):
        # Many points may differ only in their start.
        table = np.column_stack(list(batch.columns.values()))
        _, firsts, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        measured = _measured(batch.select(firsts).in_float64())
        own = {UNIT_OF + name: it[kinds.ravel()] for name, it in measured.items()}
        batch = dataclasses.replace(batch, columns=batch.columns | own)
    return batch, Chart(chart.coordinates, {it: batch.columns[UNIT_OF + it] for it in chart.units})


def _measured(batch: Batch[Kind]) -> Columns:
    with backend.exact_arithmetic():
        parts = [_units_kernel(batch.population, it.columns) for it in batch.calls(POINTS_A_CALL)]
    return {name: it[: batch.size] for name, it in joined(parts).items()}


@Kernel
def _units_kernel(population: DeterministicPopulation, columns: dict[str, Array]) -> Columns:
    def measure(values: dict[str, Array]) -> dict[str, Array]:
        own = population._unchecked(**values)
        return own._dynamics.measured_units(dict(own._chart.units))

    return jax.vmap(measure)(columns)  # type: ignore[return-value]
