"""A grid of parameter values, and its rectangular chunks."""

import dataclasses
import functools
import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Axes
from replijax._core.errors import InputError
from replijax.populations import Population
from replijax.run._compute.batches import Batch
from replijax.run._grid import axes as kinds
from replijax.run._grid.axes import POINT, REPLICATE, START, Dimension

MAX_CELLS = 10**11
MAX_STATIC_COMBINATIONS = 10_000
SCATTERED_CELLS = 8

Region = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The Cartesian product of some named axes, on top of a population's other parameters."""

    population: Population
    dimensions: dict[str, Dimension]
    replicates: int | None = None
    start: Any = None  # if the grid gives a single one
    _variants: dict[tuple, Population] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, population: Population, axes: Axes, replicates: int | None = None) -> "Grid":
        """Check every value of every axis. A single value sets its parameter and is no axis."""
        if not isinstance(axes, Mapping):
            raise InputError(
                f"the grid must map names to values, as in {{'r': [1, 2, 3]}}; got {axes!r}"
            )
        names = [name for key in axes for name in (key if isinstance(key, tuple) else [key])]
        parameters = [name for name in names if not kinds.means_start(population, name)]
        if len(population._canonical_names(parameters)) < len(names) - 1:
            raise InputError("the grid names the start twice; give it only once")
        single: dict[str, Any] = {}
        dimensions: dict[str, Dimension] = {}
        for key, given in axes.items():
            if isinstance(key, tuple):
                spare = (POINT, *(f"{POINT}_{it}" for it in range(2, len(names) + 3)))
                name = next(it for it in spare if it not in {*dimensions, *names})
                dimensions[name] = kinds.together(population, key, given)
            elif kinds.is_single(population, key, given):
                single[key] = given
            else:
                dimensions[key] = kinds.along(population, key, given)
        start = single.pop(START, None) if kinds.means_start(population, START) else None
        # Some values make sense only with those of an axis, so all are set at once.
        firsts = {
            name: values[0]
            for it in dimensions.values()
            for name, values in (it.static | it.reals).items()
            if (single and name in it.static) or population.value(name) is None
        }
        if replicates is not None:
            replicates = checks.whole("replicates", replicates, 1, 10**7)
        grid = cls(population.replace(**single, **firsts), dimensions, replicates, start)
        grid._check()
        return grid

    def _check(self) -> None:
        if self.size > MAX_CELLS:
            raise InputError(
                f"the grid has {self.size:,} cells, past the limit of {MAX_CELLS:,}; "
                "use fewer values"
            )
        variants = self.static_populations()
        for name in self.parameters:
            if all(reasons := [variant._ignores(name) for variant in variants]):
                raise InputError(f"{name} cannot be an axis: {reasons[0]}")
        # An array may have to hold as a whole, as the rows of a mutation matrix sum to 1.
        for cell in self.sample() if any("[" in name for name in self.parameters) else ():
            self.population_at(cell).replace()

    @functools.cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """The labels along each dimension. Where several move together, those are 0, 1, 2..."""
        axes = {
            name: it.labels[name] if name in it.labels else np.arange(len(it))
            for name, it in self.dimensions.items()
        }
        return axes | ({REPLICATE: np.arange(self.replicates)} if self.replicates else {})

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The dimension and the values of each axis, and of each of several that move together."""
        moving = {
            name: (dim, values)
            for dim, it in self.dimensions.items()
            for name, values in it.labels.items()
        }
        return {dim: (dim, labels) for dim, labels in self.axes.items()} | moving

    def positions(self) -> list[np.ndarray]:
        """For each dimension, numbers that say how far apart its places are."""
        numeric = self.axes.values()
        return [it if it.dtype.kind == "f" else np.arange(len(it)) for it in numeric]

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def parameters(self) -> list[str]:
        """Those that vary, as the user has spelt them."""
        return [name for it in self.dimensions.values() for name in it.parameters]

    @property
    def starts(self) -> list[Any] | None:
        """The starts along an axis, if there is one."""
        return next((it.starts for it in self.dimensions.values() if it.starts), None)

    def sweeps(self, full_name: str) -> bool:
        """Whether a parameter is an axis, under any spelling."""
        return full_name in map(self.population._full_name, self.parameters)

    def is_batched(self, dim: str) -> bool:
        """Whether one piece of work may cover several places along a dimension."""
        return dim == REPLICATE or self.dimensions[dim].is_batched

    def static_populations(self) -> list[Population]:
        """One checked population for each combination of the static axes."""
        static = {dim: len(it) for dim, it in self.dimensions.items() if it.static}
        if (count := math.prod(static.values())) > MAX_STATIC_COMBINATIONS:
            raise InputError(
                f"{', '.join(static)} take {count:,} combinations, each compiled anew, "
                f"past the limit of {MAX_STATIC_COMBINATIONS:,}; use fewer values"
            )
        return [self._variant(places) for places in np.ndindex(*static.values())]

    def _variant(self, places: tuple[int, ...]) -> Population:
        """The population at these places of the static axes. It is checked and identified once."""
        if places not in self._variants:
            static = (it.static for it in self.dimensions.values() if it.static)
            values = {
                name: choices[place]
                for along, place in zip(static, places, strict=True)
                for name, choices in along.items()
            }
            self._variants[places] = self.population.replace(**values)._identified()
        return self._variants[places]

    def sample(self) -> list[list[int]]:
        """The first, middle and last cell, and some off the diagonal, where `b - c` is not zero."""
        diagonal = [[int(share * (size - 1)) for size in self.shape] for share in (0, 0.5, 1)]
        scattered = spread(np.arange(1, SCATTERED_CELLS + 1), len(self.shape)) * self.shape
        return diagonal + scattered.astype(int).tolist()

    def population_at(self, cell: list[int]) -> Population:
        """The population in the cell with these indices."""
        batch = self.cells(tuple(np.array([i]) for i in cell), np.dtype(float)).batch
        return batch.population._unchecked(**{name: it[0] for name, it in batch.columns.items()})

    def cells(
        self,
        index: tuple[np.ndarray, ...],
        dtype: np.dtype,
        cancelled: threading.Event | None = None,
    ) -> "Cells":
        """The cells at an index of arrays, in C order. They must be of one piece of work."""
        shape = np.broadcast_shapes(*(it.shape for it in index))

        def each_cell(values: np.ndarray | int) -> np.ndarray:
            return np.broadcast_to(values, shape).ravel()

        position, static, columns, start = np.zeros((), np.int64), [], {}, 0
        for it, places in zip(self.dimensions.values(), index, strict=False):
            position = position * len(it) + places
            static += [int(places.flat[0])] * bool(it.static)
            start = int(places.flat[0]) if it.starts else start
            for name, values in it.reals.items():
                columns[self.population._canonical_name(name)] = each_cell(values[places])
        batch = Batch.of(self._variant(tuple(static)), columns, math.prod(shape), dtype, cancelled)
        return Cells(
            batch, each_cell(position), each_cell(index[-1] if self.replicates else 0), start
        )

    def pieces(self, cells: np.ndarray, size: int) -> list[np.ndarray]:
        """Scattered cells, by their flat numbers, as pieces of work of at most this size."""
        kind = np.zeros(len(cells), np.int64)
        for dim, places in zip(self.axes, np.unravel_index(cells, self.shape), strict=True):
            kind = kind if self.is_batched(dim) else kind * len(self.axes[dim]) + places
        order = np.argsort(kind, kind="stable")
        alike = np.split(cells[order], np.flatnonzero(np.diff(kind[order])) + 1)
        return [piece for it in alike for piece in np.array_split(it, -(-len(it) // size))]


@dataclasses.dataclass(frozen=True)
class Cells:
    """Some cells that share their static parameters."""

    batch: Batch[Population]
    position: np.ndarray  # in the flattened grid, replicates apart
    replicate: np.ndarray
    start: int = 0  # the place along the axis of starts, if there is one


@dataclasses.dataclass(frozen=True)
class Chunks:
    """A grid of shape `whole`, cut into numbered blocks of shape `shape`."""

    whole: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, grid: Grid, cells: int) -> "Chunks":
        """Chunks of at most `cells` cells, filled from the last axis, with one static value."""
        lengths = []
        for name, values in reversed(grid.axes.items()):
            pieces = -(-len(values) // cells) if grid.is_batched(name) else len(values)
            lengths.append(-(-len(values) // pieces))
            cells //= lengths[-1]
        return cls(grid.shape, tuple(reversed(lengths)))

    @property
    def counts(self) -> tuple[int, ...]:
        """How many chunks lie along each axis."""
        return tuple(-(-n // k) for n, k in zip(self.whole, self.shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def corner(self, chunk: int) -> tuple[int, ...]:
        """A chunk's index along each axis."""
        return tuple(map(int, np.unravel_index(chunk, self.counts))) if self.shape else ()

    def region(self, chunk: int) -> Region:
        """The part of the grid that a chunk covers."""
        sides = zip(self.corner(chunk), self.shape, self.whole, strict=True)
        return tuple(slice(i * k, min((i + 1) * k, n)) for i, k, n in sides)

    def index(self, chunk: int) -> tuple[np.ndarray, ...]:
        """The same as an index of arrays."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.region(chunk)))

    def holding(self, index: tuple[np.ndarray, ...]) -> list[int]:
        """The chunks in which some cells lie."""
        corners = [places // length for places, length in zip(index, self.shape, strict=True)]
        return np.unique(np.ravel_multi_index(corners, self.counts)).tolist()


def spread(numbers: np.ndarray, dimensions: int) -> np.ndarray:
    """A point of the unit cube for each number, by a formula that no library release changes."""
    return numbers[:, None] * 2 ** (np.arange(1, dimensions + 1) / (dimensions + 1)) % 1
