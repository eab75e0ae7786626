"""Naming the phase of a cell from its frequencies."""

import functools
import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.status import RESULTS


def leader(frequency: np.ndarray) -> np.ndarray:
    """The index of the most frequent strategy along the last axis.

    A lead that is within the error of convergence is a tie, which goes to the first strategy.
    """
    tie = 1e-9 if frequency.dtype == np.float64 else 1e-4
    # Column by column, since NumPy is slow to reduce a short last axis.
    least = functools.reduce(np.maximum, np.moveaxis(frequency, -1, 0)) - tie
    return (frequency >= least[..., None]).argmax(axis=-1)


def leading(frequency: np.ndarray, strategies: np.ndarray) -> np.ndarray:
    """The name of the `leader`, or "" where there is no result."""
    return np.where(np.isnan(frequency[..., 0]), "", strategies[leader(frequency)])


def checked_survival(survival: Mapping[str, float], strategies: Sequence[str]) -> dict[str, float]:
    """Survival thresholds by strategy name."""
    if not isinstance(survival, Mapping):
        raise InputError(
            f"survival maps strategies to thresholds, as in {{'C': 0.05}}; got {survival!r}"
        )
    return {
        checks.choice("strategy", name, strategies): checks.real(
            f"the threshold of {name}", share, 0, 1
        )
        for name, share in survival.items()
    }


def label_phases(result: xr.Dataset, survival: Mapping[str, float] | None = None) -> xr.Dataset:
    """A copy of a sweep whose `phase` is the most frequent strategy, unless a survivor is named.

    With `survival={"C": 0.05}`, a cell is C wherever C's frequency is above 0.05, even as a
    minority. Where several survive, the first one listed wins.
    """
    strategies = np.array(result.strategy.values.tolist())
    thresholds = checked_survival(survival or {}, strategies.tolist())
    frequency = result.frequency.transpose(..., "strategy")
    phase = leading(frequency.values, strategies)
    for name, threshold in reversed(thresholds.items()):
        phase[frequency.sel(strategy=name).values > threshold] = name
    labelled = result.assign(phase=(frequency.dims[:-1], phase))
    return labelled.assign_attrs(survival=json.dumps(thresholds))


def pool_replicates(result: xr.Dataset) -> xr.Dataset:
    """The mean over replicates, labelled as the replicates were. One failure fails the cell."""
    if "replicate" not in result.dims:
        return result
    failed = (~result.status.isin(RESULTS)).argmax("replicate")
    pooled = xr.Dataset(
        {
            "frequency": result.frequency.mean("replicate", skipna=False),
            "status": result.status.compute().isel(replicate=failed, drop=True),
        },
        attrs=result.attrs,
    )
    return label_phases(pooled, json.loads(result.attrs.get("survival", "{}")))
