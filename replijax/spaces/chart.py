"""Between the values of a state, in a user's units, and the entries that the solvers work on.

| Block            | Entries                                                 |
| ---------------- | ------------------------------------------------------- |
| simplex          | its shares                                              |
| bounded interval | the distances from its two bounds, as shares of its width |
| half-line        | the distance from its bound, in its unit                |
| whole line       | `exp(arcsinh(value / unit))`                            |

So an entry is never negative, and it vanishes at a bound. Its logarithm can then tell 1e-500 from
0, at either end of an interval.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from replijax.spaces import logs as lg
from replijax.spaces import starts
from replijax.spaces.blocks import Interval, Simplex
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.factors import Factor, HalfLine, Line, Shares
from replijax.spaces.flat import FlatSpace
from replijax.spaces.partition import Values, namespace_of


@functools.cache
def flat_space(coordinates: Coordinates) -> FlatSpace:
    """The space of the entries."""
    if not coordinates.by_block:
        return FlatSpace.of_strategies(coordinates.labels)
    factors: dict[str, Factor] = {}
    for name, block in coordinates.space.items():
        if isinstance(block, Simplex):
            factors[name] = Shares(*(f"{name}.{it}" for it in block.strategies))
        elif is_bounded(block):
            factors[name] = Shares(name, f"room above {name}")
        else:
            factors[name] = Line(name) if is_line(block) else HalfLine(name)
    return FlatSpace(**factors)


def is_bounded(interval: Interval) -> bool:
    """Whether both of its bounds are finite."""
    return math.isfinite(interval.low) and math.isfinite(interval.high)


def is_line(interval: Interval) -> bool:
    """Whether neither of its bounds is."""
    return math.isinf(interval.low) and math.isinf(interval.high)


def finite_bounds(interval: Interval) -> list[tuple[float, int]]:
    """For each entry of an interval: the bound at which it vanishes, and the sign of "inwards"."""
    return [it for it in ((interval.low, 1), (interval.high, -1)) if math.isfinite(it[0])]


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """The conversions for one choice of units. They take NumPy or JAX arrays, a state a row."""

    coordinates: Coordinates
    # Those that were measured, of unbounded intervals. Each is one number, or one for each row.
    units: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def flat(self) -> FlatSpace:
        """The space of the entries."""
        return flat_space(self.coordinates)

    @property
    def unscaled(self) -> list[str]:
        """The intervals whose units must be measured."""
        intervals = self.coordinates.intervals.items()
        return [name for name, it in intervals if not is_bounded(it) and it.scale is None]

    def unit(self, name: str) -> Any:
        """The length that counts as 1 in an interval's entries."""
        interval = self.coordinates.intervals[name]
        if is_bounded(interval):
            return interval.high - interval.low
        return interval.scale or self.units.get(name, 1.0)

    # Converting.

    def entries(self, values: Values) -> Values:
        """The entries for these values."""
        if not self.coordinates.intervals:
            return values
        xp = namespace_of(values)
        pieces = []
        for name, value in self.coordinates.split(values).items():
            is_interval = name in self.coordinates.intervals
            pieces.append(xp.stack(self.entries_of(name, value), axis=-1) if is_interval else value)
        return xp.concatenate(pieces, axis=-1)

    def entries_of(self, name: str, value: Any) -> list[Any]:
        """The one or two entries of an interval."""
        interval = self.coordinates.intervals[name]
        unit = self.unit(name)
        if is_line(interval):
            return [namespace_of(value).exp(_arcsinh(value / unit))]
        return [sign * (value - bound) / unit for bound, sign in finite_bounds(interval)]

    def values(self, entries: Values) -> Values:
        """The inverse of `entries`."""
        if not self.coordinates.intervals:
            return entries
        return self.coordinates.joined(self.state(entries), namespace_of(entries))

    def state(self, entries: Any) -> Any:
        """The same as a user is shown it: by block, or as one population's plain array."""
        if not self.coordinates.by_block:
            return entries
        return {
            name: self.value_of(name, piece) if name in self.coordinates.intervals else piece
            for name, piece in self.flat.by_name(entries).items()
        }

    def value_of(self, name: str, entries: Values) -> Values:
        """The value of an interval, from its own entries."""
        interval = self.coordinates.intervals[name]
        unit = self.unit(name)
        first = entries[..., 0]
        if is_line(interval):
            return unit * (first - 1 / first) / 2
        bound, sign = finite_bounds(interval)[0]
        value = bound + sign * unit * first
        if not is_bounded(interval):
            return value
        # The distance from the nearer bound has the more digits.
        from_above = interval.high - unit * entries[..., 1]
        return namespace_of(entries).where(first <= 0.5, value, from_above)[()]

    def slopes(self, entries: Values) -> Values:
        """For each entry, how fast it changes with the value that it stands for."""
        xp = namespace_of(entries)
        pieces = []
        for name, piece in self.flat.by_name(entries).items():
            interval = self.coordinates.intervals.get(name)
            if interval is None:
                pieces.append(xp.ones_like(piece))
            elif is_line(interval):
                first = piece[..., 0]
                pieces.append((2 * first / (first + 1 / first) / self.unit(name))[..., None])
            else:
                ones = xp.ones_like(piece[..., 0])
                signs = [sign * ones / self.unit(name) for _, sign in finite_bounds(interval)]
                pieces.append(xp.stack(signs, axis=-1))
        return xp.concatenate(pieces, axis=-1)

    @functools.cached_property
    def column_of_entry(self) -> np.ndarray:
        """For each entry, the position of the value that it stands for."""
        columns = []
        for name, own in self.flat.by_name(np.arange(self.flat.size)).items():
            columns += list(np.resize(self.coordinates.columns[name], len(own)))
        return np.array(columns)

    def change_of_values(self, entries: np.ndarray, change: np.ndarray) -> np.ndarray:
        """What a small change of the entries does to the values."""
        _, firsts = np.unique(self.column_of_entry, return_index=True)
        return (change / self.slopes(entries))[..., firsts]

    def change_of_entries(self, entries: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The inverse of `change_of_values`."""
        return change[..., self.column_of_entry] * self.slopes(entries)

    def logs_in(self, other: "Chart", logs: np.ndarray) -> np.ndarray:
        """Rows of this chart's logarithms, as those of a chart with other units."""
        logs = np.array(logs)
        columns = self.flat.by_name(np.arange(self.flat.size))
        for name in self.unscaled:
            ratio = self.unit(name) / other.unit(name)
            old = logs[..., columns[name][0]]
            with np.errstate(all="ignore"):  # a run that has failed may hold anything
                if is_line(self.coordinates.intervals[name]):
                    new = np.where(ratio == 1, old, np.arcsinh(ratio * np.sinh(old)))
                else:
                    new = np.where(old > lg.lost(logs.dtype), old + np.log(ratio), old)
            logs[..., columns[name][0]] = new
        return logs

    def entries_in(self, other: "Chart", entries: np.ndarray) -> np.ndarray:
        """The same for entries. Those of the other blocks stay as they are, to the bit."""
        converted = np.exp(self.logs_in(other, lg.log_on_host(entries, float)))
        return np.where(self.flat.is_share, entries, converted).astype(entries.dtype)

    # Reading a user's starts, on the host.

    def start_values(self, start: object, name: str = "start") -> np.ndarray:
        """The values of one start. What it leaves out is at the centre, or 1 unit from a bound."""
        return starts.one_start(self.coordinates, start, self._default, name)

    def checked(self, start: object, name: str = "start") -> np.ndarray:
        """The entries of one start."""
        return self.entries(self.start_values(start, name))

    def checked_rows(self, given: object) -> np.ndarray:
        """The entries of several, one a row."""
        return self.entries(starts.several_starts(self.coordinates, given, self._default))

    @property
    def origin(self) -> np.ndarray:
        """The values that need no unit: as at the centre, but with each half-line at its bound."""
        centre = self.flat.centre() * (self.flat.is_share | self.flat.is_line)
        return Chart(self.coordinates).values(centre)

    @property
    def _default(self) -> np.ndarray:
        return self.values(self.flat.centre())


def _arcsinh(value: Values) -> Values:
    """Written with functions that XLA can compile into the loop around it."""
    xp = namespace_of(value)
    if xp is np:
        return xp.arcsinh(value)
    sign = xp.where(value < 0, -1, 1)
    size = sign * value
    top = xp.maximum(size, 1 / 2)  # dividing by it keeps the squares finite
    return sign * xp.log(size + top * xp.sqrt((size / top) ** 2 + (1 / top) ** 2))
