"""The series that a user has observed, checked and laid end to end."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax.populations import Population
from replijax.populations._dynamics.processes import is_more_than_frequencies
from replijax.results.blocks import flattened
from replijax.spaces.coordinates import Coordinates

Series = xr.Dataset | Numbers

SUM_SLACK = 0.02  # published frequencies are rounded, so their sums may be this far from 1


@dataclasses.dataclass(frozen=True)
class Records:
    """One row a record."""

    values: np.ndarray
    times: np.ndarray
    gaps: np.ndarray  # the steps since the record before, or 0 for the first of a series
    sample_sizes: np.ndarray  # behind each value; infinite for plain frequencies

    @property
    def is_first(self) -> np.ndarray:
        """Which begin a series."""
        return self.gaps == 0

    @property
    def series(self) -> np.ndarray:
        """The number of each one's series."""
        return self.is_first.cumsum() - 1


def read_records(
    data: Series | Sequence[Series], population: Population, sample_size: int | None, max_gap: int
) -> Records:
    """Check the argument `data` of `fit`."""
    is_list = isinstance(data, list | tuple) and len(data) > 0
    several = is_list and (isinstance(data[0], xr.Dataset) or np.ndim(data[0]) == 2)
    parts = [_series(it, population, sample_size, max_gap) for it in (data if several else [data])]
    records = Records(*map(np.concatenate, zip(*parts, strict=True)))
    is_counted = np.isfinite(records.sample_sizes)
    if is_counted.any() and population._coordinates.intervals:
        raise InputError("an interval cannot be counted; give frequencies, without sample_size")
    if is_counted.any() and not is_counted.all():
        raise InputError("some series hold counts and some frequencies; give sample_size for those")
    return records


def _series(
    series: Series, population: Population, sample_size: int | None, max_gap: int
) -> tuple[np.ndarray, ...]:
    """The fields of `Records` for one series."""
    strategies = population.strategies
    time_a_step = population._dynamics.clock(np.ones(1))
    if isinstance(series, xr.Dataset):
        series = flattened(series).frequency
    if isinstance(series, xr.DataArray) and set(series.dims) == {"time", "strategy"}:
        series = series.transpose("time", "strategy").to_pandas()
    given_times = None
    if isinstance(series, pd.DataFrame):
        for name in strategies:
            if name not in series:
                raise InputError(f"the data has no column {name!r}; it has {list(series)}")
        given_times = _times(series, strategies)
        series = series[list(strategies)]
    rows, values = _without_blanks(series)
    if values.ndim != 2 or len(values) < 2:
        raise InputError(
            f"the data needs two or more rows of frequencies, got shape {values.shape}"
        )
    checks.one_per_strategy("each record", values.shape[1:], strategies)
    times = rows * time_a_step if given_times is None else np.asarray(given_times)[rows]
    times = checks.real_array("time", times)
    gaps = (np.diff(times) / time_a_step).round(6)
    steps = [checks.whole("the steps between two times", gap, 1, max_gap) for gap in gaps]
    values, sizes = _as_frequencies(values, population._coordinates, sample_size)
    return values, times, np.array([0, *steps]), sizes


def _without_blanks(series: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the rows that are not all NaN, and those rows."""
    try:
        values = np.asarray(series)
    except ValueError:
        values = np.zeros(0)  # it is ragged, which the check below says
    if values.ndim == 2 and values.dtype.kind == "f":
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        return rows, checks.real_array("the data", values[rows])
    values = checks.real_array("the data", series)
    return np.arange(len(np.atleast_1d(values))), values


def _as_frequencies(
    values: np.ndarray, coordinates: Coordinates, sample_size: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The checked values, and the number of individuals that were counted for each."""
    blocks = coordinates.split(values)
    sizes = np.full(values.shape, sample_size or np.inf, float)
    for name in coordinates.simplices:
        block = blocks[name]
        totals = block.sum(axis=1, keepdims=True)
        if not (block % 1).any() and is_more_than_frequencies(totals.max()):
            checks.real_array("each count", block, low=0)
            if not totals.all():
                raise InputError("a record counts nobody; leave it out, or fill it with NaN")
            sizes[:, coordinates.columns[name]] = totals
            block = block / totals
        blocks[name] = checks.on_simplex("each record", block, slack=SUM_SLACK)
    for name, interval in coordinates.intervals.items():
        checks.real_array(f"{name} in the data", blocks[name], interval.low, interval.high)
    return coordinates.joined(blocks), sizes


def _times(table: pd.DataFrame, strategies: tuple[str, ...]) -> pd.Series | pd.Index | None:
    """The column `time`, or else the index. A column that only looks like time is refused."""
    others = [name for name in table if name not in strategies]
    for name in others:
        if str(name).lower() == "time":
            return table[name]
    for name in others:
        gaps = np.diff(table[name]) if table[name].dtype.kind in "iuf" else np.zeros(1)
        if (gaps > 0).all() and (gaps != 1).any():
            raise InputError(f"the column {name!r} may be the time; call it 'time', or drop it")
    return table.index if table.index.dtype.kind in "iuf" else None
