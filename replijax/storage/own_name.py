"""Letting a loaded array answer to its own name, as in `loaded.fixation` and `loaded["fixation"]`.

The first release loaded an array as a Dataset of one variable, and the second as a DataArray.
Programs written for either must run. A subclass would not do, nor would a coordinate of that name:
xarray's comparisons tell both from the array that was saved. So `DataArray` itself gets a fallback,
once an array is loaded. It acts only where the look-up has failed, and only on a result of ours.
"""

import functools
from collections.abc import Callable

import xarray as xr

from replijax.results.provenance import FORMAT

UNNAMED = "value"  # the variable that holds an array without a name

LookUp = Callable[[xr.DataArray, object], object]


@functools.cache
def enable() -> None:
    """Add the fallback to both ways of looking a name up."""
    for method, failure in (("__getattr__", AttributeError), ("__getitem__", KeyError)):
        setattr(xr.DataArray, method, _or_itself(getattr(xr.DataArray, method), failure))


def _or_itself(look_up: LookUp, failure: type[Exception]) -> LookUp:
    @functools.wraps(look_up)
    def look_up_or_itself(array: xr.DataArray, key: object) -> object:
        try:
            return look_up(array, key)
        except failure:
            # Copying and unpickling ask for private names before the array has a name of its own.
            is_public = isinstance(key, str) and not key.startswith("_")
            if is_public and key == (array.name or UNNAMED) and FORMAT in array.attrs:
                return array
            raise

    return look_up_or_itself
