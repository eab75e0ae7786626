"""A grid of parameter values, and its rectangular chunks."""

import dataclasses
import enum
import math
import os
import threading
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Axis
from replijax._core.errors import InputError
from replijax._core.parameters import Spec, label_of
from replijax.populations import Population
from replijax.run.batches import Batch

MAX_CELLS = 10**11
MAX_STATIC_COMBINATIONS = 10_000
SCATTERED_CELLS = 8
REPLICATE = "replicate"
RESERVED = (
    "strategy",
    "frequency",
    "phase",
    "status",
    "steps",
    "residual",
    "period",
    "fixation",
    "resident",
    "invader",
    REPLICATE,
)

Region = tuple[slice, ...]


@dataclasses.dataclass(frozen=True)
class Grid:
    """The Cartesian product of some named axes, on top of a population's other parameters."""

    population: Population
    axes: dict[str, np.ndarray]
    objects: dict[str, dict[str, object]]  # for an axis of graphs or rules, each by its label
    _variants: dict[tuple, Population] = dataclasses.field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, population: Population, axes: Mapping[str, Axis], replicates: int | None = None
    ) -> "Grid":
        """Check every value of every axis. A single value sets its parameter and is no axis."""
        if not isinstance(axes, Mapping):
            raise InputError(
                f"the grid must map names to values, as in {{'r': [1, 2, 3]}}; got {axes!r}"
            )
        population.canonical_names(axes)
        single = {name: it for name, it in axes.items() if _is_single(it, population.spec(name))}
        many = {name: it for name, it in axes.items() if name not in single}
        specs = {name: population.spec(name) for name in many}
        objects = {
            name: _labelled(it, many[name]) for name, it in specs.items() if it.holds_objects
        }
        values = {
            name: np.array(list(objects[name])) if name in objects else _axis(population, name, it)
            for name, it in many.items()
        }
        # Some values make sense only with those of an axis, so all are set at once.
        firsts = {
            name: next(iter(objects[name].values()))
            if name in objects
            else spec.from_label(values[name][0])
            for name, spec in specs.items()
            if (single and spec.static) or population.value(name) is None
        }
        population = population.replace(**single, **firsts)
        if replicates is not None:
            values[REPLICATE] = np.arange(checks.whole("replicates", replicates, 1, 10**7))
        grid = cls(population, values, objects)
        if grid.size > MAX_CELLS:
            raise InputError(
                f"the grid has {grid.size:,} cells, past the limit of {MAX_CELLS:,}; "
                "use fewer values"
            )
        variants = grid.static_populations()
        for name in many:
            if all(reasons := [variant.ignores(name) for variant in variants]):
                raise InputError(f"{name} cannot be an axis: {reasons[0]}")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    def sweeps(self, full_name: str) -> bool:
        """Whether a parameter is an axis, under any spelling."""
        return full_name in (self.population.full_name(it) for it in self.axes if it != REPLICATE)

    def is_static(self, name: str) -> bool:
        """Whether each value of this axis needs its own compilation."""
        return name != REPLICATE and self.population.spec(name).static

    def static_populations(self) -> list[Population]:
        """One checked population for each combination of the static axes."""
        static = {name: values for name, values in self.axes.items() if self.is_static(name)}
        shape = [len(values) for values in static.values()]
        if math.prod(shape) > MAX_STATIC_COMBINATIONS:
            raise InputError(
                f"{', '.join(static)} take {math.prod(shape):,} combinations, each compiled anew, "
                f"past the limit of {MAX_STATIC_COMBINATIONS:,}; use fewer values"
            )
        return [
            self._variant({n: static[n][i] for n, i in zip(static, at, strict=True)})
            for at in np.ndindex(*shape)
        ]

    def _variant(self, static: dict[str, np.generic]) -> Population:
        """The population with these static values. It is checked and identified only once."""
        key = tuple(static.values())
        if key not in self._variants:
            values = {
                name: self.objects[name][str(it)]
                if name in self.objects
                else self.population.spec(name).from_label(it)
                for name, it in static.items()
            }
            self._variants[key] = self.population.replace(**values).identified()
        return self._variants[key]

    def sample(self) -> list[list[int]]:
        """The first, middle and last cell, and some off the diagonal, where `b - c` is not zero."""
        diagonal = [[int(share * (size - 1)) for size in self.shape] for share in (0, 0.5, 1)]
        scattered = spread(np.arange(1, SCATTERED_CELLS + 1), len(self.shape)) * self.shape
        return diagonal + scattered.astype(int).tolist()

    def population_at(self, cell: list[int]) -> Population:
        """The population in the cell with these indices."""
        batch = self.cells(tuple(slice(i, i + 1) for i in cell), np.dtype(float)).batch
        return batch.population.unchecked(**{name: it[0] for name, it in batch.columns.items()})

    def cells(
        self, region: Region, dtype: np.dtype, cancelled: threading.Event | None = None
    ) -> "Cells":
        """The cells of one chunk, in C order."""
        shape = tuple(part.stop - part.start for part in region)
        indices = dict(zip(self.axes, np.ogrid[region] if region else (), strict=True))
        replicate = indices.pop(REPLICATE, 0)

        def each_cell(values: np.ndarray | int) -> np.ndarray:
            return np.broadcast_to(values, shape).ravel()

        position, static, columns = np.zeros((), np.int64), {}, {}
        for name, index in indices.items():
            position = position * len(self.axes[name]) + index
            if self.is_static(name):
                static[name] = self.axes[name][index.flat[0]]
            else:
                columns[self.population.canonical_name(name)] = each_cell(self.axes[name][index])
        batch = Batch.of(self._variant(static), columns, math.prod(shape), dtype, cancelled)
        return Cells(batch, each_cell(position), each_cell(replicate))


@dataclasses.dataclass(frozen=True)
class Cells:
    """Some cells that share their static parameters."""

    batch: Batch[Population]
    position: np.ndarray  # in the flattened grid, replicates apart
    replicate: np.ndarray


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
            pieces = len(values) if grid.is_static(name) else -(-len(values) // cells)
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


def spread(numbers: np.ndarray, dimensions: int) -> np.ndarray:
    """A point of the unit cube for each number, by a formula that no library release changes."""
    return numbers[:, None] * 2 ** (np.arange(1, dimensions + 1) / (dimensions + 1)) % 1


def _labelled(spec: Spec, given: Any) -> dict[str, object]:
    """Rules or graphs by the words that a result has for them: a mapping's keys, or their names."""
    given = given if isinstance(given, Mapping) else list(given)
    if not given:
        raise InputError(f"the axis {spec.name} is empty; give a flat list of one or more values")
    if isinstance(given, Mapping):
        return {str(label): spec.check(it) for label, it in given.items()}
    values = [spec.check(it) for it in given]
    names = [
        label_of(it)
        if isinstance(it, str | os.PathLike) or callable(it)
        else getattr(it, "name", "")
        for it in values
    ]
    return {
        name if name and names.count(name) == 1 else f"{spec.name} {number}": value
        for number, (name, value) in enumerate(zip(names, values, strict=True))
    }


def _is_single(value: Any, spec: Spec) -> bool:
    if spec.holds_objects:
        if isinstance(value, np.ndarray):
            return value.ndim != 1 and value.ndim != 3
        if isinstance(value, list | tuple) and value:  # a list of rows is one graph
            return isinstance(value[0], list | tuple) and not checks.has_rows(value[0])
        # A SciPy matrix may be a mapping too.
        return not isinstance(value, list | tuple | Mapping | Iterator | ValuesView) or hasattr(
            value, "shape"
        )
    return (
        value is None
        or isinstance(value, enum.Enum)
        or np.isscalar(value)
        or getattr(value, "ndim", None) == 0
    )


def _axis(population: Population, name: str, given: object) -> np.ndarray:
    spec = population.spec(name)
    if name in RESERVED:
        raise InputError(
            f"results have a variable {name!r} already; "
            f"call the axis {population.full_name(name)!r}"
        )
    if spec.static and population.ignores(name):  # before its values can be refused
        raise InputError(f"{name} cannot be an axis: {population.ignores(name)}")
    return spec.check_axis(given)
