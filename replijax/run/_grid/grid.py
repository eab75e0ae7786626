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
from replijax._core.parameters import label_of
from replijax.populations import Population
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.batches import Batch
from replijax.run._compute.units import with_units
from replijax.run._grid.axes import (
    POINT,
    REPLICATE,
    START,
    Dimension,
    along,
    is_single,
    means_start,
    start_column,
    together,
    with_first_rule,
)

MAX_CELLS = 10**11
MAX_STATIC_COMBINATIONS = 10_000
SCATTERED_CELLS = 8  # in a sample, beside the three on the diagonal

Region = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The Cartesian product of some named axes, on top of a population's other parameters."""

    population: Population
    dimensions: dict[str, Dimension]
    replicates: int | None = None
    start: Any = None  # if the grid gives a single one
    start_values: dict[int, float] = dataclasses.field(default_factory=dict)  # or single columns
    single: dict[str, Any] = dataclasses.field(default_factory=dict)  # a rule's, for all on an axis
    _variants: dict[tuple, Population] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, population: Population, axes: Axes, replicates: int | None = None) -> "Grid":
        """Check every value of every axis. A single value sets its parameter and is no axis."""
        if not isinstance(axes, Mapping):
            raise InputError(
                f"the grid must map names to values, as in {{'r': [1, 2, 3]}}; got {axes!r}"
            )
        population = with_first_rule(population, axes)
        names = [name for key in axes for name in (key if isinstance(key, tuple) else [key])]
        columns = [it for name in names if (it := start_column(population, name)) is not None]
        if len(set(columns)) < len(columns):
            raise InputError("the grid names one value of the start twice; give it only once")
        names = [name for name in names if start_column(population, name) is None]
        parameters = [name for name in names if not means_start(population, name)]
        if len(population._canonical_names(parameters)) < len(names) - 1:
            raise InputError("the grid names the start twice; give it only once")
        single: dict[str, Any] = {}
        dimensions: dict[str, Dimension] = {}
        for key, given in axes.items():
            if isinstance(key, tuple):
                spare = (POINT, *(f"{POINT}_{it}" for it in range(2, len(axes) + 3)))
                name = next(it for it in spare if it not in {*dimensions, *names})
                dimensions[name] = together(population, key, given)
            elif is_single(population, key, given):
                single[key] = given
            else:
                dimensions[key] = along(population, key, given)
        start = single.pop(START, None) if means_start(population, START) else None
        start_values = {
            column: checks.real(name, single.pop(name), *population._coordinates.bounds(column))
            for name in list(single)
            if (column := start_column(population, name)) is not None
        }
        # Some values make sense only with those of an axis, so all are set at once.
        firsts = {
            name: values[0]
            for it in dimensions.values()
            for name, values in (it.static | it.reals).items()
            if (single and name in it.static) or population.value(name) is None
        }
        if replicates is not None:
            replicates = checks.whole("replicates", replicates, 1, 10**7)
        population = population.replace(**single, **firsts)
        of_rule = {name: it for name, it in single.items() if population._find(name)[0] == "rule"}
        grid = cls(population, dimensions, replicates, start, start_values, of_rule)
        grid._check()
        return grid

    def _check(self) -> None:
        if self.size > MAX_CELLS:
            raise InputError(
                f"the grid has {self.size:,} cells, past the limit of {MAX_CELLS:,}; "
                "use fewer values"
            )
        variants = self.static_populations()
        if len({it._coordinates for it in variants if it._coordinates.by_block}) > 1:
            raise InputError("the space differs from cell to cell; sweep each space by itself")
        for name in self.parameters:
            for variant in variants if self.population._find(name)[0] == "rule" else ():
                _require_of_rule(variant, name)
            reasons = [variant._ignores(name) for variant in variants]
            if all(reasons):
                raise InputError(f"{name} cannot be an axis: {reasons[0]}")
        # An entry may be valid while its array is not: the rows of a mutation matrix must sum to 1.
        if any("[" in name for name in self.parameters):
            for cell in self.sample():
                self.population_at(cell).replace()  # which checks the values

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
        """For each dimension, numbers that say how far apart its values are."""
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

    @property
    def changes_start(self) -> bool:
        """Whether it sets single values of the start."""
        return bool(self.start_values) or any(it.start_columns for it in self.dimensions.values())

    def check_start(self, start: np.ndarray) -> None:
        """Refuse values of the start that some cell could not have together."""
        coordinates = self.population._coordinates
        for simplex in coordinates.simplices:
            own = coordinates.columns[simplex]
            # The cell with the highest sum has the highest that each dimension gives.
            highest = {it: value for it, value in self.start_values.items() if it in own}
            for dimension in self.dimensions.values():
                columns = dimension.start_columns.items()
                shares = {it: dimension.labels[name] for name, it in columns if it in own}
                index = np.argmax(sum(shares.values()))
                highest |= {it: values[index] for it, values in shares.items()}
            coordinates.with_columns(start[None], {it: np.array([highest[it]]) for it in highest})

    def with_units(self, start: object) -> "Grid":
        """The same grid, for a population that has the units which suit a sample of its cells."""
        population = self.population
        if not isinstance(population, DeterministicPopulation) or not population._chart.unscaled:
            return self
        sample = np.array(self.sample(), int).T
        columns = {
            population._canonical_name(name): values[indices]
            for dimension, indices in zip(self.dimensions.values(), sample, strict=False)
            for name, values in dimension.reals.items()
        }
        population = with_units(population, start, columns)
        return dataclasses.replace(self, population=population, _variants={})

    def sweeps(self, full_name: str) -> bool:
        """Whether a parameter is an axis, under any spelling."""
        return full_name in map(self.population._full_name, self.parameters)

    def is_batched(self, dim: str) -> bool:
        """Whether one piece of work may cover several indices along a dimension."""
        return dim == REPLICATE or self.dimensions[dim].is_batched

    def static_populations(self) -> list[Population]:
        """One checked population for each combination of the static axes."""
        static = {dim: len(it) for dim, it in self.dimensions.items() if it.static}
        count = math.prod(static.values())
        if count > MAX_STATIC_COMBINATIONS:
            raise InputError(
                f"{', '.join(static)} take {count:,} combinations, each compiled anew, "
                f"past the limit of {MAX_STATIC_COMBINATIONS:,}; use fewer values"
            )
        return [self._variant(indices) for indices in np.ndindex(*static.values())]

    def _variant(self, indices: tuple[int, ...]) -> Population:
        """The population at these indices of the static axes. It is checked and identified once."""
        if indices not in self._variants:
            static = (it.static for it in self.dimensions.values() if it.static)
            values = {
                name: choices[index]
                for dimension, index in zip(static, indices, strict=True)
                for name, choices in dimension.items()
            }
            self._variants[indices] = self.population.replace(**values, **self.single)._identified()
        return self._variants[indices]

    def sample(self) -> list[list[int]]:
        """Some cells in which to check a model: the first, the middle, the last, and a few more.

        Those few lie off the diagonal, along which a term such as `b - c` may always be zero.
        """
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

        position = np.zeros((), np.int64)
        static = []
        columns = {}
        start = 0
        start_values = {it: each_cell(np.array(value)) for it, value in self.start_values.items()}
        for it, indices in zip(self.dimensions.values(), index, strict=False):
            position = position * len(it) + indices
            if it.static:
                static.append(int(indices.flat[0]))
            if it.starts:
                start = int(indices.flat[0])
            for name, column in it.start_columns.items():
                start_values[column] = each_cell(it.labels[name][indices])
            for name, values in it.reals.items():
                columns[self.population._canonical_name(name)] = each_cell(values[indices])
        batch = Batch.of(self._variant(tuple(static)), columns, math.prod(shape), dtype, cancelled)
        return Cells(
            batch,
            each_cell(position),
            each_cell(index[-1] if self.replicates else 0),
            start,
            start_values,
        )

    def pieces(self, cells: np.ndarray, size: int) -> list[np.ndarray]:
        """Scattered cells, by their flat numbers, as pieces of work of at most this size."""
        # Cells with the same static parameters and the same start get the same group number.
        group = np.zeros(len(cells), np.int64)
        for dim, indices in zip(self.axes, np.unravel_index(cells, self.shape), strict=True):
            if not self.is_batched(dim):
                group = group * len(self.axes[dim]) + indices
        order = np.argsort(group, kind="stable")
        alike = np.split(cells[order], np.flatnonzero(np.diff(group[order])) + 1)
        return [piece for it in alike for piece in np.array_split(it, -(-len(it) // size))]


def _require_of_rule(population: Population, name: str) -> None:
    try:
        population._find(name)
    except InputError:
        rule = label_of(population.value("population.rule"))
        raise InputError(f"the rule {rule} has no parameter {name}; sweep it by itself") from None


@dataclasses.dataclass(frozen=True)
class Cells:
    """Some cells that share their static parameters."""

    batch: Batch[Population]
    position: np.ndarray  # in the flattened grid, replicates apart
    replicate: np.ndarray
    start: int = 0  # the index along the axis of starts, if there is one
    # Each cell's own value in some columns of the start.
    start_values: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def starts_from(self, shared: np.ndarray) -> np.ndarray:
        """The values of each cell's start, from those that it has apart from the grid."""
        rows = np.broadcast_to(shared, (self.batch.size, len(shared)))
        if not self.start_values:
            return rows
        return self.batch.population._coordinates.with_columns(rows, self.start_values)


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

    def coords(self, chunk: int) -> tuple[int, ...]:
        """A chunk's index along each axis."""
        return tuple(map(int, np.unravel_index(chunk, self.counts))) if self.shape else ()

    def region(self, chunk: int) -> Region:
        """The part of the grid that a chunk covers."""
        sides = zip(self.coords(chunk), self.shape, self.whole, strict=True)
        return tuple(slice(i * k, min((i + 1) * k, n)) for i, k, n in sides)

    def index(self, chunk: int) -> tuple[np.ndarray, ...]:
        """The same as an index of arrays."""
        return np.ix_(*(np.arange(part.start, part.stop) for part in self.region(chunk)))

    def holding(self, index: tuple[np.ndarray, ...]) -> list[int]:
        """The chunks in which some cells lie."""
        coords = [indices // length for indices, length in zip(index, self.shape, strict=True)]
        return np.unique(np.ravel_multi_index(coords, self.counts)).tolist()


def spread(numbers: np.ndarray, dimensions: int) -> np.ndarray:
    """A point of the unit cube for each number, from a Kronecker sequence.

    Stores hold checksums of what is computed at these points. So they come from a formula, which
    no release of a library changes, and not from a random number generator.
    """
    return numbers[:, None] * 2 ** (np.arange(1, dimensions + 1) / (dimensions + 1)) % 1
