"""Estimating parameters from observed frequencies, with their intervals."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy import stats

from replijax._core import checks, user_code
from replijax._core.devices import backend
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._solvers.stepping.loop import march
from replijax.analysis.inference._descent import (
    Free,
    checked_ranges,
    minimize,
    warn_unless_converged,
    with_values,
)
from replijax.analysis.inference._fitting.intervals import LEVEL, Uncertainty, uncertainty
from replijax.analysis.inference._fitting.moments import steps_a_leap
from replijax.analysis.inference._fitting.problem import FLOOR, Problem
from replijax.analysis.inference._fitting.records import Series, read_records
from replijax.analysis.inference._fitting.search import Search
from replijax.populations import Population, WrightFisher
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.optimum import Fit
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_LEAPS = 10_000  # between two records


def fit(
    population: DeterministicPopulation | WrightFisher | BirthDeath,
    data: Series | Sequence[Series],
    parameters: Free,
    *,
    sample_size: int | None = None,
    iterations: int = 500,
    optimizer: "GradientTransformation | None" = None,
) -> Fit:
    """Tune `parameters` so that the records predict each next one, and say how sure that is.

    A finite population weighs each record by its own noise, and counts by that of their sampling
    too. A deterministic one with frequencies minimises the Kullback-Leibler divergence, and takes
    the size of the noise from the residuals. Only transients identify most parameters: a series
    that sits at a fixed point says little.

    Args:
        population: A deterministic one, or a `WrightFisher`, `Moran` or `PairwiseComparison`. It
            holds the first guesses and the parameters that stay fixed.
        data: A result of `simulate`; a DataFrame with a column a strategy and the time as
            a column `time` or as its index; an array `(time, strategy)`; or a list of these.
            With a space, the columns are those of `population.strategies`, such as "users.C".
            Times may be uneven, and a row of NaN is a gap. Rows of whole numbers are the counts
            in samples from the population.
        parameters: The names to fit, or a mapping from names to `(low, high)`.
        sample_size: If the frequencies are those of samples, the individuals in each.
        iterations: The most updates.
        optimizer: An Optax optimizer, for a deterministic population with frequencies. By default
            a trust-region method for least squares.

    Returns:
        A `Fit`, with the `parameters` and their 95% `intervals`. It warns of any that the data
        cannot tell apart, and of data that are much noisier than the model.

    Example:
        >>> import replijax as rx
        >>> population = rx.WrightFisher(rx.games.PublicGoods(group_size=2), size=1000, beta=0.2)
        >>> data = rx.simulate(population.replace(r=1.5), 50)
        >>> low, high = rx.fit(population, data, "r").intervals["r"]
        >>> 1 < low < 1.5 < high < 2
        True
    """
    _require_moments(population)
    ranges = checked_ranges(population, parameters)
    iterations = checks.whole("iterations", iterations, 1)
    sample_size = None if sample_size is None else checks.whole("sample_size", sample_size, 1)
    records = read_records(data, population, sample_size, MAX_LEAPS * steps_a_leap(population))
    if isinstance(population, DeterministicPopulation) and population._chart.unscaled:
        population = with_units(population, records.values[np.append(~records.is_first[1:], False)])
    problem = Problem(population._on_host(float), tuple(ranges), records)
    _check_memory(problem)
    guesses = np.array(
        [
            checks.real(f"the first value of {it}", population.value(it), *ranges[it])
            for it in ranges
        ]
    )
    search = Search(problem, guesses, np.array(list(ranges.values())).T)
    with backend.exact_arithmetic():
        if optimizer is None:
            search.descend(iterations)
            if problem.has_noise_model:
                search.weigh_by_noise(iterations)
            warn_unless_converged(search.status, stacklevel=3)
        else:
            best = minimize(population, _loss(problem), parameters, iterations, optimizer)
            search.unknowns = np.array(list(best.parameters.values()))
            search.status = best.status
            search.history = best.history.tolist()
        values = search.unknowns[: len(ranges)]
        sizes = np.maximum(np.abs(values), np.abs(guesses))
        found = uncertainty(search.problem, search.unknowns, sizes)
        table = _predicted(search.problem, search.unknowns)
        loss = search.problem.divergence(search.unknowns)
    ends = np.clip(values + np.outer([-1, 1], found.half_widths), *search.bounds[:, : len(ranges)])
    estimates = dict(zip(ranges, values.tolist(), strict=True))
    unidentified = tuple(np.array(list(ranges))[found.is_unidentified].tolist())
    _warn(unidentified, found)
    return Fit(
        estimates,
        loss,
        "unidentified" if unidentified and search.status == "converged" else search.status,
        with_values(population, estimates),
        np.array(search.history),
        intervals=dict(zip(ranges, map(tuple, ends.T.tolist()), strict=True)),
        standard_errors=dict(zip(ranges, found.standard_errors.tolist(), strict=True)),
        unidentified=unidentified,
        dispersion=found.dispersion,
        records=table,
    )


def _require_moments(population: Population) -> None:
    """Refuse a population whose next mean and covariance are not known."""
    require(population, (DeterministicPopulation, WrightFisher, BirthDeath), "fit")
    if isinstance(population, DeterministicPopulation):
        require_deterministic(population, "fit")
        return
    built_in = user_code.built_in_base(type(population))
    for name in sorted(user_code.overridden(population, built_in) & {"step", "stepper"}):
        raise InputError(
            f"fit knows the noise of a {built_in.__name__}, but {type(population).__name__} has "
            f"its own {name}; fit its mean dynamics, as a MapPopulation"
        )


def _check_memory(problem: Problem) -> None:
    rows, width = problem.entries.shape
    unknowns = len(problem.names) + len(problem.first_starts)
    size = 8 * rows * width * 10 * (unknowns + width * problem.has_noise_model)
    checks.fits_in_memory(f"a fit to {rows:,} records", size, "fit a part of the data")


def _loss(problem: Problem) -> Callable[[DeterministicPopulation], Array]:
    """The problem's divergence in a form that has a gradient in reverse mode, for Optax."""
    if problem.has_noise_model:
        raise InputError("a finite population or a sample has its own method; leave out optimizer")
    later = np.flatnonzero(problem.counted)
    before = problem.entries[later - 1]
    after = problem.entries[later]
    gaps = problem.records.gaps[later]
    size = 8 * len(gaps) * (10 * problem.population._table_size + int(gaps.max()) * before.shape[1])
    checks.fits_in_memory(f"a fit to {len(gaps):,} records", size, "fit a part of the data")

    def loss(tuned: DeterministicPopulation) -> Array:
        step = jax.checkpoint(jax.vmap(tuned._dynamics.step_function(np.float64)))

        def advance(done: Array, states: Array) -> Array:
            return jnp.where((done < gaps)[:, None], step(states), states)

        predicted = march(advance, jnp.asarray(before), 0, int(gaps.max()))
        divergence = after * jnp.log((after + FLOOR) / (predicted + FLOOR))
        return (divergence + predicted - after).sum(axis=1).mean()

    return loss


def _predicted(problem: Problem, unknowns: np.ndarray) -> xr.Dataset:
    """The records, with their predictions and the band in which 95% of them should lie."""
    coordinates = problem.population._coordinates
    records = problem.records
    means = problem.population._chart.values(problem.means(unknowns))
    if problem.covariance is not None:
        variance = problem.covariance.diagonal(axis1=1, axis2=2) - problem.floor
    else:  # a share's noise is taken to be binomial, with the size that its residuals show
        is_share = [coordinates.block_of(it) in coordinates.simplices for it in range(len(means.T))]
        shape = np.where(is_share, means * (1 - means), 1) * records.gaps[:, None]
        squares = ((records.values - means) ** 2).sum(axis=0)
        variance = shape * squares / np.maximum(shape.sum(axis=0), FLOOR)
    reach = stats.norm.ppf((1 + LEVEL) / 2) * np.sqrt(np.maximum(variance, 0))
    bounds = np.array([coordinates.bounds(it) for it in range(len(means.T))]).T
    columns = {
        "observed": records.values,
        "predicted": means,
        "low": np.clip(means - reach, *bounds),
        "high": np.clip(means + reach, *bounds),
    }
    return xr.Dataset(
        {name: (("record", "strategy"), it) for name, it in columns.items()},
        {
            "strategy": list(coordinates.labels),
            "time": ("record", records.times),
            "series": ("record", records.series),
        },
    )


def _warn(unidentified: tuple[str, ...], found: Uncertainty) -> None:
    if len(unidentified) > 1:
        names = f"{', '.join(unidentified[:-1])} and {unidentified[-1]}"
        message = (
            f"the data cannot tell {names} apart, so their values mean nothing; hold some of them "
            "fixed, or add series from other starts"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif unidentified:
        message = (
            f"the data cannot fix {unidentified[0]}, so its value means nothing; leave it out, or "
            "add series from other starts"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    if found.misfits:
        message = (
            f"the data vary {found.dispersion:.3g} times as much as this model's noise, so the "
            "intervals were widened and may mislead; check size, sample_size and the game"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
