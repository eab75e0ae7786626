"""Which cells of a grid are worth computing, and what the others are taken to be.

The points of level k are 2**k steps apart, and those of the top level are all computed. Any other
point is computed if the computed points within one of its level's spacings differ. New points count
too, which is how a boundary is followed into a region that looked uniform. They can only ever call
for more points, so the outcome does not depend on the order of the work.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax.results.phases import Phases
from replijax.run._grid.axes import REPLICATE
from replijax.run._grid.grid import Grid
from replijax.spaces.chart import Chart

MAX_LEVELS = 20
DEFAULT_TOLERANCE = 0.1
PHASE_SPACING = 2  # phases are numbered this far apart, which is more than any tolerance
_SETTLED = (Code.CONVERGED, Code.COMPLETED)


@dataclasses.dataclass(frozen=True)
class Refinement:
    """The settings of a refined sweep."""

    levels: int
    tolerance: float
    axes: tuple[int, ...]  # those that are halved; all indices along the others are visited
    has_replicates: bool

    @classmethod
    def of(cls, grid: Grid, levels: int | None, tolerance: float | None) -> "Refinement | None":
        """None if every cell is to be computed."""
        if levels is None or not checks.whole("refine", levels, 0, MAX_LEVELS):
            if tolerance is not None:
                raise InputError("refine_tolerance has no effect without refine; give refine too")
            return None
        axes = tuple(i for i, it in enumerate(grid.dimensions.values()) if it.is_ordered)
        if not axes:
            raise InputError(
                "refine needs an axis of real values that rise or fall all along it; sort them, "
                "or leave out refine"
            )
        tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        checked = checks.real("refine_tolerance", tolerance, 0, 1)
        return cls(int(levels), checked, axes, REPLICATE in grid.axes)

    def wanted(self, outputs: Mapping[str, np.ndarray], phases: Phases, chart: Chart) -> np.ndarray:
        """The cells, by their flat numbers, that are not computed yet but should be."""
        code = outputs["code"]
        shape = code.shape[: code.ndim - self.has_replicates]
        needed = np.zeros(shape, bool)
        needed[self._points_of(shape, self.levels)] = True
        by_criterion = [list(self._differing(*it)) for it in self._criteria(outputs, phases, chart)]
        for level, masks in enumerate(zip(*by_criterion, strict=True)):
            needed[self._points_of(shape, level)] |= np.any(masks, axis=0)
        needed = needed.reshape(shape + (1,) * self.has_replicates)
        return np.flatnonzero(needed & ~_is_computed(code))

    def fill(self, outputs: Mapping[str, np.ndarray], positions: list[np.ndarray]) -> None:
        """Interpolate the cells that are left, in place. `positions` has each axis's values."""
        code = outputs["code"]
        left = ~_is_computed(code)
        shape = code.shape[: code.ndim - self.has_replicates]
        for level in reversed(range(self.levels)):
            new = np.zeros(code.shape, bool)
            new[self._points_of(shape, level)] = True
            new[self._points_of(shape, level + 1)] = False
            cells = np.nonzero(left & new)
            corners = list(self._weighted_corners(cells, level + 1, positions))
            for values in (it for it in outputs.values() if it.dtype.kind == "f"):
                values[cells] = sum((values[at].T * weight).T for at, weight in corners)
        code[left] = Code.INFERRED
        if "residual" in outputs:  # no step was taken there
            outputs["residual"][left] = np.nan

    def _criteria(
        self, outputs: Mapping[str, np.ndarray], phases: Phases, chart: Chart
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The least and the greatest value of each criterion at each point, or NaN if not computed.

        The criteria are the mean frequencies and the phase. Taken one at a time, they stay in the
        processor's cache.
        """
        code = outputs["code"]
        frequency = outputs["frequency"]
        if not self.has_replicates:
            code = code[..., None]
            frequency = frequency[..., None, :]
        known = _is_computed(code).all(axis=-1)
        code = code[known]
        frequency = frequency[known]
        phase = PHASE_SPACING * phases.categories(frequency)[1]
        frequency = chart.flat.compressed(chart.entries(frequency), axis=-1)  # which has no unit
        # A cell that oscillates or failed gets a least phase below every real one. So it always
        # counts as different, and its neighbourhood is always refined.
        least_phase = np.where(np.isin(code, _SETTLED), phase, -PHASE_SPACING)
        computed = np.nonzero(known)

        def on_grid(values: np.ndarray) -> np.ndarray:
            grid = np.full(known.shape, np.nan, np.float32)
            grid[computed] = values
            return grid

        for mean in map(on_grid, frequency.mean(axis=1).T):
            yield mean, mean
        yield on_grid(least_phase.min(axis=1)), on_grid(phase.max(axis=1))

    def _differing(self, lows: np.ndarray, highs: np.ndarray) -> Iterator[np.ndarray]:
        """For each level from 0 up, the points around which a criterion varies too much."""
        for level in range(self.levels):
            # The least and the greatest in and on each box between the level's points.
            lows = self._on_each_axis(lows, _to_boxes, np.fmin, level)
            highs = self._on_each_axis(highs, _to_boxes, np.fmax, level)
            spread = self._on_each_axis(highs, _to_corners, np.fmax)
            spread -= self._on_each_axis(lows, _to_corners, np.fmin)
            yield spread > self.tolerance

    def _on_each_axis(
        self, array: np.ndarray, change: Callable[..., np.ndarray], *more: object
    ) -> np.ndarray:
        """Apply `change(array, *more)` for each halved axis, with that axis put first."""
        for axis in self.axes:
            array = change(array.swapaxes(0, axis), *more).swapaxes(0, axis)
        return array

    def _points_of(self, shape: tuple[int, ...], level: int) -> tuple[np.ndarray, ...]:
        """The index of a level's points. The last of an axis belongs to every level."""
        return np.ix_(
            *(
                np.append(np.arange(0, max(n - 1, 1), 2**level), n - 1)
                if axis in self.axes
                else np.arange(n)
                for axis, n in enumerate(shape)
            )
        )

    def _weighted_corners(
        self, cells: tuple[np.ndarray, ...], level: int, positions: list[np.ndarray]
    ) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray]]:
        """The corners around each cell, with their weights in a multilinear interpolation."""
        sides = []
        for axis in self.axes:
            index = cells[axis]
            at = positions[axis]
            # The multiples of 2**level on either side. The last index belongs to every level.
            low = index >> level << level
            high = np.minimum(-(-index >> level) << level, len(at) - 1)
            low = np.where(index == high, high, low)
            gap = at[high] - at[low]
            share = (at[index] - at[low]) / np.where(gap, gap, 1)
            sides.append([(axis, low, 1 - share), (axis, high, share)])
        for corner in itertools.product(*sides):
            moved = {axis: index for axis, index, _ in corner}
            point = tuple(moved.get(axis, index) for axis, index in enumerate(cells))
            yield point, np.asarray(math.prod(weight for *_, weight in corner))


def _is_computed(code: np.ndarray) -> np.ndarray:
    return (code != Code.PENDING) & (code != Code.INFERRED)


def _to_boxes(finer: np.ndarray, combine: np.ufunc, level: int) -> np.ndarray:
    """From points to the boxes between them at level 0; above it, from boxes to pairs of them."""
    if not level:
        return combine(finer[:-1], finer[1:]) if len(finer) > 1 else finer
    pooled = finer[::2].copy()
    pairs = pooled[: len(finer) // 2]
    combine(pairs, finer[1::2], out=pairs)
    return pooled


def _to_corners(boxes: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """From boxes to their corners, each of which combines the boxes that touch it."""
    corners = np.empty_like(boxes, shape=(len(boxes) + 1, *boxes.shape[1:]))
    corners[0], corners[-1] = boxes[0], boxes[-1]
    combine(boxes[:-1], boxes[1:], out=corners[1:-1])
    return corners
