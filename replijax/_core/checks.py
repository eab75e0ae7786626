"""Checks of user input. Each returns the value in its canonical form or raises InputError."""

import math
import numbers
import sys
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeGuard, TypeVar

import numpy as np

from replijax._core.devices import machine
from replijax._core.errors import InputError, unknown_name

Given = TypeVar("Given")

MAX_STEPS = 2**31 - 2**16  # counters are int32 on every device
SIMPLEX_SLACK = 1e-6  # admits frequencies that were rounded to float32
MEMORY_SHARE = 0.5  # the most that one request may take of the memory that this process may use


def is_traced(value: object) -> bool:
    """Whether any part of `value` is a JAX tracer, whose numbers cannot be looked at."""
    if "jax" not in sys.modules:  # slow to import, and without it nothing is traced
        return False
    import jax

    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_instance(value: object, library: str, *classes: str) -> TypeGuard[Any]:
    """`isinstance` for classes of a library that is slow to import, and may never have been."""
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name, ()) for name in classes))


def real_array(
    name: str, value: object, low: float = -math.inf, high: float = math.inf
) -> np.ndarray:
    """Finite numbers from `low` to `high`, as a new float64 array."""
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError):
        rows = ", with rows of equal length" if has_rows(value) else ""
        raise InputError(f"{name} must be numeric{rows}, got {_brief(value)}") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        at = f" at index {where}" if where else ""
        raise InputError(f"{name} must be finite, got {array[tuple(where)]}{at}")
    outside = array[(array < low) | (array > high)]
    if outside.size:
        raise InputError(f"{name} must be {_range_in_words(low, high)}, got {outside[0]:.12g}")
    return array


def real(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """One finite number from `low` to `high`."""
    array = real_array(name, value, low, high)
    if array.ndim:
        raise InputError(
            f"{name} must be one number, got shape {array.shape}; use sweep for many values"
        )
    return float(array)


def positive(name: str, value: object) -> float:
    """One finite number above zero."""
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, got {number:g}")
    return number


def whole(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> int:
    """One whole number from `low` to `high`; 1e4 counts, 2.5 and True do not."""
    if is_traced(value):
        raise InputError(f"{name} fixes array shapes, so it cannot be traced; loop over it")
    number = int(value) if isinstance(value, numbers.Integral) else real(name, value)
    if isinstance(value, bool) or number != int(number):
        raise InputError(f"{name} must be a whole number, got {value}")
    if not low <= int(number) <= high:
        raise InputError(f"{name} must be {_range_in_words(low, high)}, got {int(number)}")
    return int(number)


def step_count(name: str, value: object, low: int = 0) -> int:
    """A number of steps that fits the counters."""
    return whole(name, value, low, MAX_STEPS)


def seed(value: object) -> int:
    """A seed; None is 0."""
    return 0 if value is None else whole("seed", value, 0, 2**63 - 1)


def flag(name: str, value: object) -> bool:
    """True or False. A string is refused, since "false" would count as true."""
    if np.ndim(np.asarray(value, object)) or isinstance(value, str) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, got {_brief(value)}")
    return bool(value)


def choice(kind: str, value: object, options: Collection[str]) -> str:
    """One of `options`, given in any letter case and with `-`, `_` or neither."""

    def bare(name: str) -> str:
        name = unicodedata.normalize("NFC", name)
        return "".join(letter for letter in name.lower() if letter not in "-_ ")

    if isinstance(value, str) and value in options:
        return str(value)
    for option in options:
        if isinstance(value, str) and bare(option) == bare(value):
            return option
    raise unknown_name(kind, value, options)


def distinct_names(kind: str, names: Sequence[str]) -> None:
    """Refuse a name that is empty or comes twice."""
    # An accent has two spellings in Unicode, which look the same.
    spellings = [unicodedata.normalize("NFC", name) for name in names]
    for name in spellings:
        if not name.strip() or spellings.count(name) > 1:
            raise InputError(f"{kind} name {name!r} is repeated or empty; rename it")


def variable_name(what: str, name: object, example: str = "") -> str:
    """A name that a variable of a result can have."""
    if not isinstance(name, str) or not name.replace(" ", "_").replace("-", "_").isidentifier():
        raise InputError(
            f"{what} cannot be called {name!r}; name it in letters, digits and underscores{example}"
        )
    return name


def in_order(value: Given, strategies: Sequence[str]) -> Given | np.ndarray:
    """The numbers of a pandas or xarray object, with a last axis in the order of `strategies`.

    Anything that is not labelled with names is returned as it is.
    """
    table: Any = value
    if is_instance(table, "xarray", "DataArray") and "strategy" in table.indexes and table.ndim < 3:
        table = table.transpose(..., "strategy").to_pandas()
    labels = table.axes[-1].tolist() if is_instance(table, "pandas", "Series", "DataFrame") else []
    if not any(isinstance(label, str) for label in labels):
        return value
    names = [choice("strategy", label, strategies) for label in labels]
    if sorted(names) != sorted(strategies):
        raise InputError(f"the labels {labels} must name each of {', '.join(strategies)} once")
    return np.asarray(table)[..., [names.index(name) for name in strategies]]


def frequencies(start: object, strategies: Sequence[str], name: str = "start") -> np.ndarray:
    """A point of the simplex from a sequence, a strategy name, a mapping, or None (uniform)."""
    if start is None:
        return np.full(len(strategies), 1 / len(strategies))
    if isinstance(start, str):
        start = {start: 1.0}
    if isinstance(start, Mapping):
        shares = {choice("strategy", key, strategies): share for key, share in start.items()}
        start = [shares.get(strategy, 0.0) for strategy in strategies]
    state = real_array(name, in_order(start, strategies))
    one_per_strategy(name, state.shape, strategies)
    return on_simplex(name, state)


def has_rows(value: object) -> bool:
    """Whether `value` is a table rather than a flat list, even a ragged one."""
    nested = isinstance(value, list | tuple) and any(_is_row(row) for row in value)
    return nested or getattr(value, "ndim", 0) > 1


def frequency_rows(starts: object, strategies: Sequence[str]) -> np.ndarray:
    """Points of the simplex, one a row."""
    given = real_array("starts", in_order(starts, strategies))
    if given.ndim != 2 or not len(given):
        raise InputError(f"starts needs one start a row, got shape {given.shape}")
    one_per_strategy("each start", given.shape[1:], strategies)
    return on_simplex("each start", given)


def one_per_strategy(name: str, shape: tuple[int, ...], strategies: Sequence[str]) -> None:
    """Refuse a state that is not one number for each strategy."""
    if shape != (len(strategies),):
        raise InputError(
            f"{name} needs {len(strategies)} values, one for each of "
            f"{', '.join(strategies)}; got shape {shape}"
        )


def on_simplex(name: str, rows: np.ndarray, slack: float = SIMPLEX_SLACK) -> np.ndarray:
    """Rows of frequencies, with the rounding in their sums removed."""
    totals = rows.sum(-1, keepdims=True)
    off = (rows < 0).any(-1) | (np.abs(totals[..., 0] - 1) > slack)
    if off.any():
        row = rows[off][0]
        raise InputError(
            f"{name} must be non-negative and sum to 1, got {_brief(row.tolist())} "
            f"(sum {row.sum():.9g})"
        )
    return rows / totals


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    """Refuse `size` bytes if that is more than half of the memory that this process may use."""
    limit = MEMORY_SHARE * machine.memory_bytes()
    if size > limit:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, past the limit of {limit / 1e9:,.1f} GB "
            f"(half of the memory that this process may use); {remedy}"
        )


def _is_row(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _range_in_words(low: float, high: float) -> str:
    first, last = (f"{it:,.20g}" if float(it).is_integer() else f"{it:.15g}" for it in (low, high))
    if high == math.inf:
        return f"at least {first}"
    return f"at most {last}" if low == -math.inf else f"between {first} and {last}"


def _brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else text[:77] + "..."
