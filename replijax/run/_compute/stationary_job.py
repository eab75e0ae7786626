"""What a sweep with `stationary=True` does in each cell."""

import dataclasses
from typing import cast

import numpy as np
from jax.typing import DTypeLike

from replijax._core.devices.profile import DeviceProfile
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import averages, chain, stationary
from replijax.run._compute.batches import Batch, rows_of
from replijax.run._compute.observables import Observers
from replijax.run._grid.grid import Cells, Grid


@dataclasses.dataclass(frozen=True)
class StationaryJob:
    """The exact stationary distribution of a birth-death population, as its means."""

    stationary: bool = True  # the one setting, by which a result tells how it was made

    @staticmethod
    def check(grid: Grid) -> None:
        """Refuse a grid with a chain that cannot be solved."""
        for population in grid.static_populations():
            stationary.checked_states(cast(BirthDeath, population), "a stationary sweep")

    def extras(self, dtype: np.dtype) -> dict[str, DTypeLike]:
        """It has no other outputs."""
        return {}

    def chunk_cells(self, grid: Grid, profile: DeviceProfile, devices: int) -> int:
        """How many cells take about a second, at some 30 microseconds a state."""
        cost = max(chain.States.of(cast(BirthDeath, it)).count for it in grid.static_populations())
        return max(min(30_000 // (cost + 100), grid.size // (8 * devices)), 1)

    def compute(self, cells: Cells, observers: Observers) -> dict[str, np.ndarray]:
        """Solve each cell's whole chain."""
        batch = cast(Batch[BirthDeath], cells.batch)
        states = chain.States.of(batch.population)
        readings = np.empty((batch.size, states.strategies + observers.size), batch.dtype)
        codes = np.empty(batch.size, np.int32)
        for row in range(batch.size):
            batch.stop_if_cancelled()
            population = batch.exact._unchecked(**rows_of(batch.columns, row))
            probability, codes[row], _ = stationary.solve(population, states)
            each = averages.of_counts(batch, row, states.counts, observers)
            readings[row] = probability @ each
        return {**observers.split(readings), "code": codes}
