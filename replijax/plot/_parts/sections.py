"""A section through a space: some coordinates vary, and the others are held."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import InputError
from replijax.plot._parts.names import drawable
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces.chart import Chart

Limits: TypeAlias = tuple[float, float] | None
"""The two ends of an axis, or None to have them chosen."""

MARGIN = 0.25  # of what is to be seen, beyond it, where a coordinate has no bound
EMPTY_RANGE = 2  # in units, if there is nothing to be seen
IN_THE_SECTION = 0.02  # a state is drawn if it lies this near, in the compressed coordinates


@dataclasses.dataclass(frozen=True)
class Section:
    """The `columns` of a state that vary, and the values that are `held` in the others."""

    chart: Chart
    columns: tuple[int, ...]
    held: np.ndarray

    @classmethod
    def of(
        cls, population: DeterministicPopulation, names: Sequence[str | None], at: Start = None
    ) -> "Section":
        """That of the named coordinates. For each None it takes the first that is still free."""
        chart = population._chart
        coordinates = chart.coordinates
        if chart.flat.dimension < len(names):
            raise InputError(
                f"this plot shows {len(names)} free coordinates, but the state has "
                f"{chart.flat.dimension}; use phase_portrait for 2, and gradient_of_selection or "
                "trajectory for 1"
            )
        named = [None if it is None else coordinates.column(it) for it in names]
        columns = [it for it in named if it is not None]
        # One from each block comes first, so that two populations are drawn against each other.
        ranked = sorted(
            range(len(coordinates.labels)),
            key=lambda it: it - coordinates.columns[coordinates.block_of(it)].start,
        )
        for place in (place for place, it in enumerate(named) if it is None):
            named[place] = next(it for it in ranked if _are_free(chart, [*columns, it]))
            columns = [it for it in named if it is not None]
        if not _are_free(chart, columns):
            labels = " and ".join(coordinates.labels[it] for it in columns)
            raise InputError(f"{labels} cannot vary apart from each other; choose others")
        return cls(chart, tuple(columns), chart.start_values(at, "at"))

    @property
    def labels(self) -> list[str]:
        """One for each axis."""
        return [drawable(self.chart.coordinates.labels[it]) for it in self.columns]

    @property
    def is_whole(self) -> bool:
        """Whether nothing is held."""
        return self.chart.flat.dimension == len(self.columns)

    def in_words(self) -> str:
        """The blocks that are held, for a title."""
        coordinates = self.chart.coordinates
        varied = {coordinates.block_of(it) for it in self.columns}
        words = []
        for name, columns in coordinates.columns.items():
            shown = () if name in varied else columns[: max(len(columns) - 1, 1)]
            words += [f"{drawable(coordinates.labels[it])} = {self.held[it]:.3g}" for it in shown]
        return ", ".join(words)

    def limits(self, axis: int, given: Limits, seen: np.ndarray) -> tuple[float, float]:
        """An axis's ends: those given, or its bounds, or else a range around the rows `seen`."""
        column = self.columns[axis]
        label = self.chart.coordinates.labels[column]
        low, high = self.chart.coordinates.bounds(column)
        if given is not None:
            ends = checks.real_array(f"the limits of {label}", given, low, high)
            if ends.shape != (2,) or ends[0] >= ends[1]:
                raise InputError(f"the limits of {label} must be (low, high), got {ends.tolist()}")
            return float(ends[0]), float(ends[1])
        if math.isfinite(high - low):
            return low, high
        values = np.append(seen[:, column], [it for it in (low, high) if math.isfinite(it)])
        values = values if len(values) else np.zeros(1)
        margin = MARGIN * np.ptp(values) or EMPTY_RANGE * float(self.chart.unit(label))
        return max(values.min() - margin, low), min(values.max() + margin, high)

    def states(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values at each row of `places`, and which of those lie in the space."""
        coordinates = self.chart.coordinates
        places = places.copy()
        is_inside = np.ones(len(places), bool)
        for name in coordinates.simplices:
            is_own = np.isin(self.columns, coordinates.columns[name])
            total = places[:, is_own].sum(axis=1)
            is_inside &= total <= 1 + checks.SIMPLEX_SLACK
            places[:, is_own] /= np.maximum(total, 1)[:, None]
        rows = np.tile(self.held, (len(places), 1))
        changes = dict(zip(self.columns, places.T, strict=True))
        return coordinates.with_columns(rows, changes), is_inside

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Which rows of `values` lie in the section, or very near it."""
        projected, _ = self.states(values[:, self.columns])
        here, there = (
            self.chart.flat.compressed(self.chart.entries(it), axis=1) for it in (values, projected)
        )
        return np.abs(here - there).max(axis=1) < IN_THE_SECTION


def _are_free(chart: Chart, columns: list[int]) -> bool:
    """Whether they all differ, and leave a strategy of each simplex to make up its sum."""
    coordinates = chart.coordinates
    simplices = (coordinates.columns[name] for name in coordinates.simplices)
    return len(set(columns)) == len(columns) and not any(
        set(it) <= set(columns) for it in simplices
    )
