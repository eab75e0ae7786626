"""Names for the kinds of value that users pass in and that the layers hand to each other."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    Labelled: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray
else:  # those libraries are slow to import, and a model has no need of them

    class Labelled:
        """A pandas Series or DataFrame, or an xarray DataArray."""


Real: TypeAlias = float | Array
"""A real parameter, which is a JAX tracer under `jit`, `vmap` or `grad`."""

Numbers: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | np.ndarray | Array | Labelled
"""A list or a table of numbers. The labels of a pandas or xarray object are read as names."""

StateLike: TypeAlias = Numbers | Mapping[str, Real | Numbers]
"""One frequency a strategy; or with a space, a dict with the values of each block."""

if TYPE_CHECKING:
    # Only the population tells which of the two it is, and a union would make every caller check.
    States: TypeAlias = Any
else:
    States = np.ndarray | Array | dict[str, np.ndarray | Array]
"""An array of frequencies; or with a space, a dict with an array or a number for each block."""

Start: TypeAlias = str | Mapping[str, Real | str | Numbers | Mapping[str, float]] | Numbers | None
"""One frequency a strategy, one strategy's name, shares by name, or None for equal shares.

With a space it is a dict by block, with one of those for a simplex and a number for an interval.
"""

Starts: TypeAlias = Numbers | Sequence[Start] | Mapping[str, Real | Numbers]
"""One start a row. With a space, also a list of dicts, or a dict with one row a start."""

ForEachRole: TypeAlias = float | Mapping[str, float]
"""A parameter's one value, or in a game between roles, its value for each role."""

Axis: TypeAlias = float | str | Sequence[float] | Sequence[str] | np.ndarray | Array | Labelled
"""The values of one parameter in a grid. A single value sets the parameter and is no axis."""

_Key: TypeAlias = str | tuple[str, ...]
Axes: TypeAlias = Mapping[str, Axis] | Mapping[tuple[str, ...], Axis] | Mapping[_Key, Axis]
"""A grid: the values of each parameter by its name, or rows of values by a tuple of names."""

Precision: TypeAlias = str | type[np.floating] | type[float] | np.dtype | None
"""The dtype to compute in: "float32", "float64", or None for the best that the device has."""

Columns: TypeAlias = dict[str, np.ndarray]
"""Values of real parameters by name, with one entry for each point of a batch."""

Field: TypeAlias = Any
"""A field of a kernel's outcome: a JAX array inside the kernel, and a NumPy array outside."""

Map: TypeAlias = Callable[[Array], Array]
"""A function from a state to the next one, or to its rate of change."""
