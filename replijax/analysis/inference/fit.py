"""Estimating parameters from observed frequencies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._solvers.stepping.loop import march
from replijax.analysis.inference._descent import Free, minimize
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.blocks import flattened
from replijax.results.optimum import Optimum
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units

if TYPE_CHECKING:
    from optax import GradientTransformation

Series = xr.Dataset | Numbers

MAX_GAP = 10_000  # steps between two records
SUM_SLACK = 0.02  # published frequencies are rounded, so their sums may be this far from 1
FLOOR = 1e-30  # keeps the loss finite where the model rules out what was seen


def fit(
    population: DeterministicPopulation,
    data: Series | Sequence[Series],
    parameters: Free,
    *,
    iterations: int = 500,
    optimizer: "GradientTransformation | None" = None,
) -> Optimum:
    """Tune `parameters` so that each record predicts the next.

    The loss is the mean Kullback-Leibler divergence of the prediction from the record, which is
    the likelihood of multinomial offspring. Only transients identify most parameters: a series
    that sits at a fixed point says little.

    Args:
        population: The model, holding the first guesses and the parameters that stay fixed.
        data: A result of `simulate`; a DataFrame with a column a strategy and the time as
            a column `time` or as its index; an array `(time, strategy)`; or a list of these.
            With a space, the columns are those of `population.strategies`, such as "users.C".
        parameters: The names to fit, or a mapping from names to `(low, high)`.
        iterations: The most updates.
        optimizer: An Optax optimizer; by default L-BFGS.

    Returns:
        As for `optimize`, with the loss as the `value`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> data = rx.simulate(population.replace(r=1.5), 5)
        >>> round(rx.fit(population, data, "r").parameters["r"], 3)
        1.5
    """
    require_deterministic(population, "fit")
    several = (
        isinstance(data, list | tuple)
        and len(data)
        and (isinstance(data[0], xr.Dataset) or np.ndim(data[0]) == 2)
    )
    pairs = [_transitions(series, population) for series in (data if several else [data])]
    before, after, gaps = map(np.concatenate, zip(*pairs, strict=True))
    if population._chart.unscaled:
        population = with_units(population, before)
    before = population._chart.entries(before)
    after = population._chart.entries(after)
    is_share = population._space.is_share
    size = 8 * len(gaps) * (10 * population._table_size + int(gaps.max()) * before.shape[1])
    checks.fits_in_memory(f"a fit to {len(gaps):,} records", size, "fit a part of the data")

    def loss(tuned: DeterministicPopulation) -> Array:
        step = jax.checkpoint(jax.vmap(tuned._dynamics.step_function(np.float64)))

        def advance(done: Array, states: Array) -> Array:
            return jnp.where((done < gaps)[:, None], step(states), states)

        predicted = march(advance, jnp.asarray(before), 0, int(gaps.max()))
        divergence = after * jnp.log((after + FLOOR) / (predicted + FLOOR))
        # Within a simplex the last terms would cancel. Without one they make it Poisson's deviance.
        return (divergence + jnp.where(is_share[None], 0, predicted - after)).sum(axis=1).mean()

    return minimize(population, loss, parameters, iterations, optimizer)


def _transitions(
    series: Series, population: DeterministicPopulation
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The records before and after each interval, and its number of steps."""
    strategies = population.strategies
    time_a_step = population._dynamics.clock(np.ones(1))
    if isinstance(series, xr.Dataset):
        series = flattened(series).frequency
    if isinstance(series, xr.DataArray) and set(series.dims) == {"time", "strategy"}:
        series = series.transpose("time", "strategy").to_pandas()
    times = None
    if isinstance(series, pd.DataFrame):
        for name in strategies:
            if name not in series:
                raise InputError(f"the data has no column {name!r}; it has {list(series)}")
        times = _times(series, strategies)
        series = series[list(strategies)]
    records = checks.real_array("the data", series)
    if records.ndim != 2 or len(records) < 2:
        raise InputError(
            f"the data needs two or more rows of frequencies, got shape {records.shape}"
        )
    checks.one_per_strategy("each record", records.shape[1:], strategies)
    coordinates = population._coordinates
    blocks = coordinates.split(records)
    for name in coordinates.simplices:
        blocks[name] = checks.on_simplex("each record", blocks[name], slack=SUM_SLACK)
    for name, interval in coordinates.intervals.items():
        checks.real_array(f"{name} in the data", blocks[name], interval.low, interval.high)
    records = coordinates.joined(blocks)
    if times is None:
        gaps = np.ones(len(records) - 1)
    else:
        gaps = (np.diff(checks.real_array("time", times)) / time_a_step).round(6)
    steps = [checks.whole("the steps between two times", gap, 1, MAX_GAP) for gap in gaps]
    return records[:-1], records[1:], np.array(steps)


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
