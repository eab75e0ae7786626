"""Reading the state that a user gives as a start, in any of its spellings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.spaces.blocks import Interval, Simplex
from replijax.spaces.coordinates import Coordinates

BETWEEN_ROLES = "/"  # in the name of a pure state, as in "comply/check"


def is_several(coordinates: Coordinates, start: Any) -> bool:
    """Whether `start` holds one start a row."""
    if not coordinates.by_block:
        return checks.has_rows(start)
    if isinstance(start, Mapping):
        return any(_has_rows(coordinates, name, it) for name, it in start.items())
    is_list = isinstance(start, list | tuple)
    return checks.has_rows(start) or (
        is_list and any(isinstance(it, Mapping | str) for it in start)
    )


def one_start(
    coordinates: Coordinates, start: Any, default: np.ndarray, name: str = "start"
) -> np.ndarray:
    """The values of one start. A block that it leaves out has those of `default`."""
    if not coordinates.by_block:
        return checks.frequencies(start, coordinates.labels, name)
    if is_several(coordinates, start):
        raise InputError(f"{name} must be one state here, but it holds several; give one of them")
    blocks = coordinates.split(default)
    for block, given in _by_block(coordinates, start, name).items():
        blocks[block] = _checked(coordinates.space[block], given, f"{block} in {name}")
    return coordinates.joined(blocks)


def several_starts(coordinates: Coordinates, starts: Any, default: np.ndarray) -> np.ndarray:
    """The values of some starts, one a row."""
    if not coordinates.by_block:
        return checks.frequency_rows(starts, coordinates.labels)
    if not is_several(coordinates, starts) or not len(starts):
        raise InputError(f"starts needs a list of states, or one row a start; got {starts!r:.80}")
    if not isinstance(starts, Mapping):
        if isinstance(starts, list | tuple) and not checks.has_rows(starts):
            return np.array([one_start(coordinates, it, default, "each start") for it in starts])
        rows = checks.real_array("starts", starts)
        checks.one_per_strategy("each start", rows.shape[1:], coordinates.labels)
        starts = coordinates.split(rows)
    many = {name: it for name, it in starts.items() if _has_rows(coordinates, name, it)}
    counts = {name: len(it) for name, it in many.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"each block needs as many starts as the others, but they have {counts}")
    shared = {name: it for name, it in starts.items() if name not in many}
    values = one_start(coordinates, shared, default, "each start")
    blocks = coordinates.split(np.tile(values, (max(counts.values()), 1)))
    for name, given in many.items():
        block = coordinates.space[name]
        where = f"{name} in each start"
        if isinstance(block, Simplex):
            rows = checks.real_array(where, given)
            checks.one_per_strategy(where, rows.shape[1:], block.strategies)
            blocks[name] = checks.on_simplex(where, rows)
        else:
            blocks[name] = checks.real_array(where, given, block.low, block.high)
    return coordinates.joined(blocks)


def _has_rows(coordinates: Coordinates, name: str, given: Any) -> bool:
    if name in coordinates.intervals:
        return isinstance(given, list | tuple) or np.ndim(given) > 0
    return name in coordinates.simplices and checks.has_rows(given)


def _by_block(coordinates: Coordinates, start: Any, name: str) -> dict[str, Any]:
    """What a start says of each block that it mentions."""
    if start is None:
        return {}
    if isinstance(start, Mapping):
        return {checks.choice("block", key, coordinates.space): it for key, it in start.items()}
    if isinstance(start, str):
        strategies = start.split(BETWEEN_ROLES)
        if len(strategies) != len(coordinates.simplices):
            raise InputError(
                f"{name} {start!r} does not name one strategy for each population; give a dict "
                f"with any of the keys {', '.join(coordinates.space)}"
            )
        return dict(zip(coordinates.simplices, strategies, strict=True))
    values = checks.real_array(name, start)
    checks.one_per_strategy(f"{name}, if it is no dict by block,", values.shape, coordinates.labels)
    return coordinates.split(values)


def _checked(block: Simplex | Interval, given: Any, name: str) -> np.ndarray | float:
    if isinstance(block, Interval):
        return checks.real(name, given, block.low, block.high)
    is_one_number = not isinstance(given, str | Mapping | None) and np.ndim(given) == 0
    if is_one_number and len(block.strategies) == 2:
        first = checks.real(name, given, 0, 1)
        return np.array([first, 1 - first])
    return checks.frequencies(given, block.strategies, name)
