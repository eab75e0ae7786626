"""Naming the phase of a cell from its frequencies."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

# A lead of less than this is a tie. Each is ten times the default tolerance of convergence.
TIE_IN_FLOAT64 = 1e-9
TIE_IN_FLOAT32 = 1e-4


def leader(frequency: np.ndarray) -> np.ndarray:
    """The index of the most frequent strategy along the last axis.

    A lead that is within the error of convergence is a tie, which goes to the first strategy.
    """
    tie = TIE_IN_FLOAT64 if frequency.dtype == np.float64 else TIE_IN_FLOAT32
    # Column by column, since NumPy is slow to reduce a short last axis.
    columns = np.moveaxis(frequency, -1, 0)
    least = functools.reduce(np.maximum, columns) - tie
    # The leader's index is the number of strategies at the front that all fall short of `least`.
    behind = itertools.accumulate((column < least for column in columns[:-1]), np.logical_and)
    return np.asarray(sum(behind, np.zeros(least.shape, np.intp)))


def phase_codes(frequency: np.ndarray, survival: Mapping[int, float] | None = None) -> np.ndarray:
    """The index of each cell's phase: the first strategy above its threshold, or else the `leader`.

    A cell without a result gets the number of strategies, which is one past the last index.
    """
    codes = np.where(np.isnan(frequency[..., 0]), frequency.shape[-1], leader(frequency))
    for number, threshold in reversed(list((survival or {}).items())):
        codes = np.where(frequency[..., number] > threshold, number, codes)
    return codes


def leading(
    frequency: np.ndarray, strategies: np.ndarray, survival: Mapping[int, float] | None = None
) -> np.ndarray:
    """The name of each phase, or "" where there is no result."""
    return np.asarray(np.append(strategies, "")[phase_codes(frequency, survival)])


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
    """Name the phase of each cell of a sweep afresh, by who survives and not only by who leads.

    Args:
        result: A result of `sweep`.
        survival: Thresholds by strategy. With `{"C": 0.05}`, a cell is C wherever the frequency
            of C is above 0.05, even as a minority. Where several survive, the first one listed
            wins. Where none does, the phase is the most frequent strategy.

    Returns:
        A copy of `result` with the new `phase`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.05)
        >>> result = rx.sweep(population, {"r": [0, 1.8]})
        >>> rx.label_phases(result, survival={"C": 0.2}).phase.values.tolist()
        ['D', 'C']
    """
    strategies = np.array(result.strategy.values.tolist())
    thresholds = checked_survival(survival or {}, strategies.tolist())
    frequency = result.frequency.transpose(..., "strategy")
    by_number = {strategies.tolist().index(name): share for name, share in thresholds.items()}
    phase = leading(frequency.values, strategies, by_number)
    labelled = result.assign(phase=(frequency.dims[:-1], phase))
    return labelled.assign_attrs(survival=json.dumps(thresholds))
