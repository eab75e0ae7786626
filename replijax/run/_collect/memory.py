"""The arrays that a sweep fills when it has no store."""

import collections
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np

from replijax._core import checks
from replijax._core.status import STATUS_NAMES
from replijax.run._plan import Outputs, Plan

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr


class Memory:
    """Collects the chunks in arrays. `Store` does the same on disk."""

    is_shared = False  # each process of a team has its own

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.pending = range(len(plan.chunks))
        self.earlier_statuses = collections.Counter[str]()
        remedy = "use fewer values, or stream it to a .zarr store"
        checks.fits_in_memory(f"a grid of {plan.grid.size:,} cells", plan.nbytes, remedy)
        self._variables = {
            name: (it.dims, np.empty(it.shape, it.dtype)) for name, it in plan.variables().items()
        }

    def write(self, chunk: int, outputs: Outputs) -> None:
        """Keep what `Plan.compute` gave for a chunk. Several threads may do so at once."""
        # With the Ellipsis, even a single cell is indexed as an array.
        region: tuple[slice | EllipsisType, ...] = (*self.plan.chunks.region(chunk), ...)
        categorical = {
            "phase": self.plan.phases_of(outputs),
            "status": (STATUS_NAMES, outputs["code"]),
        }
        numbers = self.plan.by_block(outputs)
        for name, (_, array) in self._variables.items():
            if name in categorical:
                # Strings are most of the bytes. In this mode NumPy writes them with no copy.
                np.take(*categorical[name], out=array[region], mode="clip")
            else:
                array[region] = numbers[name]

    def result(self) -> "xr.Dataset":
        """The arrays as a Dataset."""
        import xarray as xr

        return xr.Dataset(self._variables, self.plan.coordinates(), self.plan.attributes())
