"""Whether a saved result is still what its attributes describe.

A selection, a mask or a concatenation keeps the attributes of the run that it was made from. Some
parts of a grid are a run of their own, with fewer values. The rest can be repeated by no command.
"""

import math
import re
import warnings

import numpy as np
import xarray as xr

from replijax._core.errors import InputError
from replijax._core.status import STATUS_NAMES
from replijax.results.provenance import AXES, AxisFingerprint, entries
from replijax.run._grid.axes import POINT, REPLICATE, START
from replijax.storage import notes
from replijax.storage._store.layout import OWN_MARK

# The variable of each command's result that has just the dimensions of the grid.
CELLS = {
    "sweep": "status",
    "basins": "attractors",
    "threshold": "estimate",
    "waiting-time": "status",
}


def altered(how: str) -> InputError:
    """The error for a result that no config repeats, since it was changed after its run."""
    return InputError(
        f"this result was changed after its run ({how}), so no config repeats it; "
        "ask for the config of the whole result"
    )


def check_unaltered(result: xr.Dataset, command: str, settings: dict) -> None:
    """Refuse a result that differs from its run in anything but the values on its grid's axes."""
    if notes.stacked_dimensions(result):
        raise altered("it is stacked")
    if any(size == 0 for dim, size in result.sizes.items() if dim not in ("attractor", "edge")):
        raise altered("it is empty")
    if "strategy" in result.coords and (
        "strategy" not in result.dims or not _is_as_recorded(result, "strategy")
    ):
        raise altered("strategies were selected or renamed")
    if _is_masked(result, command):
        raise altered("cells were masked")
    if command == "sweep":
        needed = {*result.status.dims, "strategy"}
        if "frequency" not in result or set(result.frequency.dims) != needed:
            raise altered("its frequencies were reduced or left out")
    if command == "basins" and "attractor" not in result.dims:
        raise altered("one attractor was selected")
    if command == "simulate":
        records = math.ceil(settings["steps"] / settings["record_every"]) + 1
        starts = len(settings["start"]) if np.ndim(settings["start"]) == 2 else None
        if result.sizes.get("time") != records or (np.diff(result.time) <= 0).any():
            raise altered("times were selected")
        if "y" not in result.dims and result.sizes.get(START) != starts:
            raise altered("starts were selected")
    if command == "bifurcate":
        length = result.sizes.get(POINT)
        if length is None or not np.array_equal(result[POINT], np.arange(length)):
            raise altered("points were selected")


def grid_of(result: xr.Dataset, command: str, settings: dict) -> list[dict[str, np.ndarray]]:
    """For each axis of the grid that gives these very cells, the values of what moves along it.

    An axis of which one value was selected has that one.
    """
    if command not in CELLS:
        return []
    dims = [str(it) for it in result[CELLS[command]].dims]
    recorded = _recorded_axes(result)
    names = [it for it in (recorded or _guessed_axes(result, dims)) if it != "strategy"]
    names = [it for it in names if not _numbers_points(result, it)]
    # A cell's random numbers depend on its place, and an inferred cell on its neighbours.
    is_tied_to_place = command != "basins" and ("seed" in settings or "refine" in settings)
    for name in names:
        if name not in result.coords or result[name].ndim > 1:
            raise altered(f"the axis {name} was dropped, renamed or reduced")
        _check_values(result[name], recorded.get(name), settings, is_tied_to_place)
    groups: dict[str, dict[str, np.ndarray]] = {}
    for name in names:
        dim = str(result[name].dims[0]) if result[name].dims else name
        groups.setdefault(dim, {})[name] = np.array(np.ravel(result[name].values).tolist())
    for dim in set(dims) - set(groups):
        raise altered(f"the dimension {dim} was added")
    if is_tied_to_place and recorded:
        # The dimensions may have been transposed, but the record keeps the order of the run.
        dims = [
            str(result[it].dims[0]) for it in recorded if it in result.coords and result[it].dims
        ]
    elif is_tied_to_place and OWN_MARK not in result.attrs:
        warnings.warn(
            "this result is of an earlier release, which did not record its grid; if it is only a "
            "part of a run, this config gives its cells other numbers",
            stacklevel=2,
        )
    return [groups[dim] for dim in dict.fromkeys([*dims, *groups]) if dim in groups]


def _recorded_axes(result: xr.Dataset) -> dict[str, AxisFingerprint]:
    """What the run recorded of its axes. The earlier releases recorded nothing."""
    return {name: AxisFingerprint(*it) for name, it in entries(result.attrs, AXES).items()}


def _is_as_recorded(result: xr.Dataset, name: str) -> bool:
    recorded = _recorded_axes(result).get(name)
    return recorded is None or recorded == AxisFingerprint.of(result[name].values)


def _guessed_axes(result: xr.Dataset, dims: list[str]) -> list[str]:
    """Without fingerprints: the grid's coordinates, and those of which one value was selected."""
    inner = ("attractor", "resident", "invader")
    return [
        str(name)
        for name, it in result.coords.items()
        if name in dims
        or (not it.dims and name not in inner)
        or (it.ndim == 1 and it.dims[0] in dims and _holds_several(result, str(it.dims[0])))
    ]


def _holds_several(result: xr.Dataset, dim: str) -> bool:
    """Whether a dimension is no parameter itself, but one along which several move."""
    return dim not in result.coords or _numbers_points(result, dim)


def _numbers_points(result: xr.Dataset, name: str) -> bool:
    """Whether it is the coordinate that merely counts along parameters which go together."""
    is_counter = name not in result.coords or result[name].dtype.kind == "i"
    return is_counter and re.fullmatch(rf"{POINT}(_\d+)?", name) is not None


def _check_values(
    axis: xr.DataArray, recorded: AxisFingerprint | None, settings: dict, is_tied_to_place: bool
) -> None:
    """Refuse values on an axis that a run with just these would not give the same cells for."""
    now = AxisFingerprint.of(axis.values)
    if axis.name == REPLICATE:  # a replicate's random numbers depend on its number alone
        if not np.array_equal(np.ravel(axis), np.arange(axis.size)):
            raise altered("replicates were selected")
        return
    if axis.name == START and isinstance(settings.get("start"), list):
        if now.length != len(settings["start"]) or (recorded and now != recorded):
            raise altered("starts were selected")
        return
    is_whole = now == recorded if recorded else bool(axis.dims)
    if is_whole:
        return
    if is_tied_to_place:
        raise altered(f"values of {axis.name} were selected, and each cell depends on its place")
    if recorded is None or now.sorted_checksum == recorded.sorted_checksum:
        return
    is_comparable = isinstance(now.lowest, str) == isinstance(recorded.lowest, str)
    ends = [recorded.lowest, now.lowest, now.highest, recorded.highest]
    if now.length >= recorded.length or not is_comparable or ends != sorted(ends):
        raise altered(f"the axis {axis.name} has values that were not run")


def _is_masked(result: xr.Dataset, command: str) -> bool:
    if OWN_MARK in result.attrs:  # a sweep's own store, which may be too large to read
        return False
    if command == "sweep":
        return not set(STATUS_NAMES).issuperset(result.status.values.flat)
    if command == "waiting-time":
        return not all(isinstance(it, str) for it in result.status.values.flat)
    if command == "simulate":
        return "frequency" not in result or bool(result.frequency.isnull().any())
    never_blank = {"basins": "attractors", "threshold": "runs", "bifurcate": "state"}[command]
    return never_blank not in result or bool(result[never_blank].isnull().any())
