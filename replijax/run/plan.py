"""A sweep, fully decided: any thread or machine can compute any chunk from this alone."""

import dataclasses
import threading
from typing import NamedTuple

import numpy as np

from replijax._core import provenance
from replijax._core.status import WORDS
from replijax.run.grid import REPLICATE, Chunks, Grid
from replijax.run.jobs import Job

BY_STRATEGY = {"frequency": ("strategy",), "fixation": ("resident", "invader")}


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

    @property
    def strategies(self) -> np.ndarray:
        """The strategy names."""
        return np.array(self.grid.population.strategies)

    def variables(self) -> dict[str, Variable]:
        """The outputs, by name."""
        dims, shape = tuple(self.grid.axes), self.grid.shape
        kinds = {"frequency": self.dtype, "phase": self.strategies.dtype, "status": WORDS.dtype}
        layout = {}
        for name, kind in (kinds | self.job.extras(self.dtype)).items():
            inner = BY_STRATEGY.get(name, ())
            sizes = (len(self.strategies),) * len(inner)
            layout[name] = Variable(dims + inner, shape + sizes, np.dtype(kind))
        return layout

    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels of every dimension."""
        inner = [dim for name in self.variables() for dim in BY_STRATEGY.get(name, ())]
        return self.grid.axes | dict.fromkeys(inner, self.strategies)

    def attributes(self) -> dict[str, int | str]:
        """What is needed to run this sweep again."""
        described = provenance.describe(
            self.grid.population, **vars(self.job), dtype=self.dtype.name
        )
        # What the population held for a swept parameter had no effect, so it is left out.
        population = self.grid.population
        swept = [population.canonical_name(name) for name in self.grid.axes if name != REPLICATE]
        fixed = {name: value for name, value in population.parameters.items() if name not in swept}
        return described | {"parameters": provenance.to_json(fixed), "dtype": self.dtype.name}

    def compute(self, chunk: int, cancelled: threading.Event) -> dict[str, np.ndarray]:
        """The numeric outputs of one chunk, in the shape of its region."""
        region = self.chunks.region(chunk)
        shape = tuple(part.stop - part.start for part in region)
        rows = self.job.compute(self.grid.cells(region, self.dtype, cancelled))
        return {name: values.reshape(shape + values.shape[1:]) for name, values in rows.items()}
