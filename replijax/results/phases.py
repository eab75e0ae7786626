"""Naming the phase of a cell from its frequencies."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.results import blocks
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.starts import BETWEEN_ROLES

if TYPE_CHECKING:  # slow to import, and not needed until there is a result
    import xarray as xr

# A lead of less than this is a tie. Each is ten times the default tolerance of convergence.
TIE_IN_FLOAT64 = 1e-9
TIE_IN_FLOAT32 = 1e-4

COEXISTENCE = "replijax_coexistence"  # the attribute that holds that share
MAX_PHASES = 2**16
NOTHING_LEFT = "none"  # the phase in which nobody survives
TOGETHER = "+"  # between the names of survivors


def leader(frequency: np.ndarray) -> np.ndarray:
    """The index of the most frequent strategy along the last axis.

    A lead that is within the error of convergence is a tie, which goes to the first strategy.
    """
    # Column by column, since NumPy is slow to reduce a short last axis.
    columns = np.moveaxis(frequency, -1, 0)
    least = functools.reduce(np.maximum, columns) - _tie(frequency)
    # The leader's index is the number of strategies at the front that all fall short of `least`.
    behind = itertools.accumulate((column < least for column in columns[:-1]), np.logical_and)
    return np.asarray(sum(behind, np.zeros(least.shape, np.intp)))


def _tie(values: np.ndarray) -> float:
    return TIE_IN_FLOAT64 if values.dtype == np.float64 else TIE_IN_FLOAT32


def phase_codes(frequency: np.ndarray, survival: Mapping[int, float] | None = None) -> np.ndarray:
    """The index of each cell's phase: the first strategy above its threshold, or else the `leader`.

    A cell without a result gets the number of strategies, which is one past the last index.
    """
    codes = np.where(np.isnan(frequency[..., 0]), frequency.shape[-1], leader(frequency))
    for number, threshold in reversed(list((survival or {}).items())):
        codes = np.where(frequency[..., number] > threshold, number, codes)
    return codes


@dataclasses.dataclass(frozen=True)
class Phases:
    """The phases that the states of some space can be in.

    A phase names the leader of each population, as in "comply/check". Where there are only
    intervals, it names those that are above their lower bound, as in "prey+predators". With a
    share for `coexistence`, it names all in each population that are above that, as in "C+D".
    """

    coordinates: Coordinates
    survival: Mapping[str, float] = dataclasses.field(default_factory=dict)  # by label
    coexistence: float | None = None

    @classmethod
    def checked(
        cls, coordinates: Coordinates, survival: Mapping[str, float] | None, coexistence: object
    ) -> Phases:
        """Those that a user has asked for."""
        thresholds = _checked_survival(survival or {}, coordinates)
        if coexistence is None:
            return cls(coordinates, thresholds)
        if thresholds:
            raise InputError("survival and coexistence each name the phases; give only one")
        if isinstance(coexistence, bool) or checks.real("coexistence", coexistence, 0, 1) == 1:
            raise InputError(f"coexistence is a share below 1, such as 0.01; got {coexistence}")
        return cls(coordinates, {}, checks.real("coexistence", coexistence))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `label_phases` that give these, where they are not the defaults."""
        if self.coexistence is not None:
            return {"coexistence": self.coexistence}
        return {"survival": dict(self.survival)} if self.survival else {}

    @property
    def dtype(self) -> np.dtype:
        """That of an array which can hold any of their names."""
        if self.coexistence is None:
            return self.names.dtype
        everyone = self._of_survivors(np.ones(len(self.coordinates.labels), bool))
        nobody = self._of_survivors(np.zeros(len(self.coordinates.labels), bool))
        return np.dtype(f"U{len(everyone) + len(nobody)}")

    @functools.cached_property
    def names(self) -> np.ndarray:
        """That of each phase without `coexistence`. The last block runs fastest."""
        coordinates = self.coordinates
        choices = [it.strategies for it in coordinates.simplices.values()]
        between = BETWEEN_ROLES
        if not choices:
            intervals = coordinates.intervals.items()
            choices = [(name, "") if it.low > -math.inf else (name,) for name, it in intervals]
            between = TOGETHER
        count = math.prod(map(len, choices))
        if count > MAX_PHASES:
            raise InputError(
                f"these blocks make {count:,} phases, past the limit of {MAX_PHASES:,}; use fewer"
            )
        words = (filter(None, it) for it in itertools.product(*choices))
        return np.array([between.join(it) or NOTHING_LEFT for it in words])

    def codes(self, values: np.ndarray) -> np.ndarray:
        """The index of each state's phase, or one past the last if there is no result."""
        coordinates = self.coordinates
        codes = np.zeros(values.shape[:-1], np.intp)
        for name, block in coordinates.split(values).items():
            if name in coordinates.simplices:
                own = phase_codes(block, self._thresholds_in(name))
                if not coordinates.by_block:
                    return own
                codes = codes * block.shape[-1] + own
            elif not coordinates.simplices and (low := coordinates.intervals[name].low) > -math.inf:
                width = coordinates.intervals[name].high - low
                codes = codes * 2 + (
                    block - low <= (_tie(block) * width if width < math.inf else 0)
                )
        return np.where(np.isnan(values).any(axis=-1), len(self.names), codes)

    def categories(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Names of phases, and each state's index among them. The last name is "", for no result.

        The sets of survivors are too many to list, so only those that occur are named.
        """
        if self.coexistence is None:
            return np.append(self.names, ""), self.codes(values)
        survives = values.reshape(-1, values.shape[-1]) > self._least_to_survive(self.coexistence)
        packed = np.ascontiguousarray(np.packbits(survives, axis=1))
        rows = packed.view(f"V{packed.shape[1]}" if packed.shape[1] > 1 else np.uint8).ravel()
        _, examples, codes = np.unique(rows, return_index=True, return_inverse=True)
        names = np.array([*map(self._of_survivors, survives[examples]), ""], self.dtype)
        has_no_result = np.isnan(values).any(axis=-1)
        return names, np.where(has_no_result, len(examples), codes.reshape(values.shape[:-1]))

    def of(self, values: np.ndarray) -> np.ndarray:
        """The name of each state's phase, or "" where there is no result."""
        names, codes = self.categories(values)
        return np.asarray(names[codes])

    def _least_to_survive(self, share: float) -> np.ndarray:
        """For each value of a state. An interval's share is of its width, if that is finite."""
        least = np.full(len(self.coordinates.labels), share)
        for name, it in self.coordinates.intervals.items():
            width = it.high - it.low
            least[self.coordinates.column(name)] = it.low + share * (
                width if width < math.inf else 1
            )
        return least

    def _of_survivors(self, survives: np.ndarray) -> str:
        """The name of the phase in which these values of a state are above the share."""
        coordinates = self.coordinates
        groups = [
            zip(simplex.strategies, survives[coordinates.columns[name]], strict=True)
            for name, simplex in coordinates.simplices.items()
        ] or [zip(coordinates.labels, survives, strict=True)]
        words = (TOGETHER.join(name for name, is_there in it if is_there) for it in groups)
        return BETWEEN_ROLES.join(it or NOTHING_LEFT for it in words)

    def _thresholds_in(self, simplex: str) -> dict[int, float]:
        columns = self.coordinates.columns[simplex]
        by_column = {
            self.coordinates.labels.index(it): share for it, share in self.survival.items()
        }
        return {it - columns.start: share for it, share in by_column.items() if it in columns}


def _checked_survival(survival: Mapping[str, float], coordinates: Coordinates) -> dict[str, float]:
    """Survival thresholds by the label of their strategy."""
    if not isinstance(survival, Mapping):
        raise InputError(
            f"survival maps strategies to thresholds, as in {{'C': 0.05}}; got {survival!r}"
        )
    thresholds = {}
    for name, share in survival.items():
        label = coordinates.labels[coordinates.column(name)]
        if label in coordinates.intervals:
            raise InputError(f"survival takes strategies, but {label} is an interval; leave it out")
        thresholds[label] = checks.real(f"the threshold of {name}", share, 0, 1)
    return thresholds


def label_phases(
    result: xr.Dataset,
    survival: Mapping[str, float] | None = None,
    *,
    coexistence: float | None = None,
) -> xr.Dataset:
    """Name the phase of each cell of a sweep afresh, by who survives and not only by who leads.

    Args:
        result: A result of `sweep`.
        survival: Thresholds by strategy. With `{"C": 0.05}`, a cell is C wherever the frequency
            of C is above 0.05, even as a minority. Where several survive, the first one listed
            wins. Where none does, the phase is the most frequent strategy.
        coexistence: In place of that, a share such as 0.01. A phase is then all the strategies
            above it, in the game's order, as in "C+D"; or "none".

    Returns:
        A copy of `result` with the new `phase`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0.05)
        >>> result = rx.sweep(population, {"r": [0, 1.8]})
        >>> rx.label_phases(result, survival={"C": 0.2}).phase.values.tolist()
        ['D', 'C']
        >>> rx.label_phases(result, coexistence=0.2).phase.values.tolist()
        ['D', 'C+D']
    """
    phases = Phases.checked(blocks.coordinates_of(result), survival, coexistence)
    frequency = blocks.flattened(result).frequency.transpose(..., "strategy")
    labelled = result.assign(phase=(frequency.dims[:-1], phases.of(frequency.values)))
    labelled.attrs = {name: it for name, it in result.attrs.items() if name != COEXISTENCE}
    own = {} if coexistence is None else {COEXISTENCE: json.dumps(phases.coexistence)}
    return labelled.assign_attrs(survival=json.dumps(phases.survival), **own)


def coexistence_of(attributes: Mapping) -> float | None:
    """The share by which a result's phases are sets of survivors, if they are."""
    return float(attributes[COEXISTENCE]) if COEXISTENCE in attributes else None


def commonest(phases: np.ndarray) -> np.ndarray:
    """The commonest name along the last axis, other than "". A tie goes by the alphabet."""
    names = np.unique(phases[phases != ""])
    if not len(names):
        return phases[..., 0]
    votes = np.stack([(phases == name).sum(axis=-1) for name in names])
    return np.where(votes.any(axis=0), names[votes.argmax(axis=0)], "")
