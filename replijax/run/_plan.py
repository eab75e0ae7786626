"""A sweep, fully decided: any thread or machine can compute any chunk from this alone."""

import dataclasses
import functools
import math
import threading
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from jax.typing import DTypeLike

from replijax._core.status import STATUS_NAMES
from replijax.results import provenance
from replijax.results.blocks import strategy_axes
from replijax.results.kinds import KINDS
from replijax.results.phases import COEXISTENCE, Phases
from replijax.run._compute.jobs import Job
from replijax.run._compute.observables import NONE, Observers
from replijax.run._grid.grid import Chunks, Grid
from replijax.run._grid.refinement import Refinement
from replijax.spaces.coordinates import Coordinates

KIND = KINDS["sweep"]

Outputs: TypeAlias = dict[str, np.ndarray]
"""The numbers of some cells: `code` for their status, and each other variable but the phase."""


class Variable(NamedTuple):
    """The layout of one output."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


@dataclasses.dataclass(frozen=True)
class Plan:
    """The grid, what to do in a cell, and how the cells are cut into numbered chunks."""

    grid: Grid
    job: Job
    dtype: np.dtype
    chunks: Chunks
    observers: Observers = NONE
    survival: Mapping[str, float] = dataclasses.field(default_factory=dict)
    refinement: Refinement | None = None
    coexistence: float | None = None

    @functools.cached_property
    def phases(self) -> Phases:
        """Those that a cell can be in."""
        return Phases(self._coordinates, self.survival, self.coexistence)

    @property
    def _coordinates(self) -> Coordinates:
        return self.grid.population._coordinates

    def phases_of(self, outputs: Outputs) -> tuple[np.ndarray, np.ndarray]:
        """Names of phases, and each cell's index among them."""
        return self.phases.categories(outputs["frequency"])

    def by_block(self, outputs: Outputs) -> Outputs:
        """The outputs under the names of their variables. A space has one for each block."""
        rest = {name: it for name, it in outputs.items() if name != "frequency"}
        return self._coordinates.split(outputs["frequency"]) | rest

    def from_blocks(self, variables: Outputs) -> Outputs:
        """The inverse of `by_block`."""
        rest = {name: it for name, it in variables.items() if name not in self._coordinates.space}
        return {"frequency": self._coordinates.joined(variables)} | rest

    def _inner_axes(self) -> dict[str, dict[str, np.ndarray]]:
        """For each variable with more than one number a cell, its dimensions and their labels."""
        strategies = {name: np.array(it) for name, it in strategy_axes(self._coordinates).items()}
        axes = {
            block: {dim: labels}
            for block, (dim, labels) in zip(
                self._coordinates.simplices, strategies.items(), strict=True
            )
        }
        if "fixation" in self.job.extras(self.dtype):
            axes["fixation"] = dict.fromkeys(("resident", "invader"), self.phases.names)
        for name, own in self.observers.dims(self._coordinates).items():
            axes[name] = {dim: strategies.get(dim, np.arange(size)) for dim, size in own.items()}
        return axes

    def variables(self) -> dict[str, Variable]:
        """The outputs, by name."""
        dtypes: dict[str, DTypeLike] = {
            **dict.fromkeys(self._coordinates.space, self.dtype),
            "phase": self.phases.dtype,
            "status": STATUS_NAMES.dtype,
        }
        dtypes |= self.job.extras(self.dtype) | dict.fromkeys(self.observers.names, self.dtype)
        inner = self._inner_axes()
        layout = {}
        for name, dtype in dtypes.items():
            own = inner.get(name, {})
            shape = (*self.grid.shape, *map(len, own.values()))
            layout[name] = Variable((*self.grid.axes, *own), shape, np.dtype(dtype))
        return layout

    @property
    def nbytes(self) -> int:
        """The size of the whole result."""
        return sum(math.prod(it.shape) * it.dtype.itemsize for it in self.variables().values())

    def blank_outputs(self) -> Outputs:
        """The whole grid, with every cell pending."""
        variables = {
            name: np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            for name, (_, shape, dtype) in self.variables().items()
            if dtype.kind != "U"
        }
        return {"code": np.zeros(self.grid.shape, np.int8)} | self.from_blocks(variables)

    def coordinates(self) -> dict[str, tuple[str, np.ndarray]]:
        """The dimension and the values of every coordinate."""
        inner = self._inner_axes().values()
        return self.grid.coordinates() | {
            dim: (dim, it) for own in inner for dim, it in own.items()
        }

    def attributes(self) -> dict[str, int | str]:
        """What is needed to run this sweep again."""
        population = self.grid.population
        settings = vars(self.job) | {"dtype": self.dtype.name}
        extras: dict[str, object] = {"observe": self.observers.names}
        if self.refinement:
            extras |= {
                "refine": self.refinement.levels,
                "refine_tolerance": self.refinement.tolerance,
            }
        settings |= {name: value for name, value in extras.items() if value}
        settings |= self.phases.settings
        # What the population held for a swept parameter had no effect, so it is left out.
        swept = population._canonical_names(self.grid.parameters)
        if self.grid.sweeps("population.rule"):  # each rule's label on the axis has its own
            given = population._canonical_names(self.grid.single)
            swept += [name for name in population._rule_parameters if name not in given]
        fixed = {name: value for name, value in population.parameters.items() if name not in swept}
        return (
            provenance.describe(population, self.grid.coordinates(), **settings)
            | {"parameters": provenance.to_json(fixed), "dtype": self.dtype.name}
            | KIND.tag
            | self.observers.attributes()
            | ({"survival": provenance.to_json(self.survival)} if self.survival else {})
            | (
                {}
                if self.coexistence is None
                else {COEXISTENCE: provenance.to_json(self.coexistence)}
            )
        )

    def compute(self, work: int | np.ndarray, cancelled: threading.Event) -> Outputs:
        """A chunk, in the shape of its region; or scattered cells by their numbers, one a row."""
        if isinstance(work, np.ndarray):
            index = np.unravel_index(work, self.grid.shape)
        else:
            index = self.chunks.index(work)
        shape = np.broadcast_shapes(*(it.shape for it in index))
        rows = self.job.compute(self.grid.cells(index, self.dtype, cancelled), self.observers)
        return {name: values.reshape(shape + values.shape[1:]) for name, values in rows.items()}
