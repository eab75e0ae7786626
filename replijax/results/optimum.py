"""What tuning parameters returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from replijax.populations import Population

if TYPE_CHECKING:  # slow to import
    import xarray as xr


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The best point that `optimize` met.

    Attributes:
        parameters: The value of each tuned parameter, by name.
        value: The objective there.
        status: "converged"; or with a warning "stalled", "max_steps" or "invalid".
        population: The population with the tuned values.
        history: The objective at each iteration.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> best = rx.optimize(population, lambda state: (state[0] - 0.5) ** 2, "r", steps=1)
        >>> best.status, round(best.population.value("r"), 3)
        ('converged', 2.0)
    """

    parameters: dict[str, float]
    value: float
    status: str
    population: Population = dataclasses.field(repr=False)
    history: np.ndarray = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Fit(Optimum):
    """The estimates of `fit`, and how sure they are. It is an `Optimum` with more fields.

    Attributes:
        parameters: The estimate of each fitted parameter, by name.
        value: The mean Kullback-Leibler divergence of the predictions from the records.
        status: "converged"; or with a warning "unidentified", "stalled", "max_steps" or "invalid".
        population: The population with the estimates.
        history: The divergence at each iteration.
        intervals: The 95% interval `(low, high)` of each, cut to the parameter's range.
        standard_errors: The standard error of each, which is infinite if the data do not fix it.
        unidentified: The names of those that the data cannot tell apart.
        dispersion: The variance of the records over that of the model's noise, which should be
            near 1. It is NaN for a deterministic population with frequencies.
        records: A Dataset of the `observed` and `predicted` values by `(record, strategy)`, with
            each record's `time` and `series`. 95% should lie between `low` and `high`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> found = rx.fit(population, rx.simulate(population.replace(r=1.5), 5), "r")
        >>> found.status, [round(end, 3) for end in found.intervals["r"]]
        ('converged', [1.5, 1.5])
    """

    intervals: dict[str, tuple[float, float]]
    standard_errors: dict[str, float]
    unidentified: tuple[str, ...]
    dispersion: float
    records: "xr.Dataset" = dataclasses.field(repr=False)
