"""A fit as a sum of squared residuals, in a vector of unknowns: the parameters, then any starts."""

import dataclasses
import functools

import jax
import numpy as np
from scipy.special import kl_div

from replijax._core import powers_of_two
from replijax._core.errors import InputError
from replijax.analysis.inference._fitting import predictions
from replijax.analysis.inference._fitting.predictions import Rows
from replijax.analysis.inference._fitting.records import Records
from replijax.populations import Population
from replijax.populations.finite._base import FinitePopulation

FLOOR = 1e-30  # keeps the loss finite where the model rules out what was seen
# In individuals squared. It keeps one mutant that was hardly expected from ruling the whole fit.
LEAST_VARIANCE = 0.01
PSEUDOCOUNT = 0.5  # of each strategy in a sample, for a first guess at the state behind it
NEARLY_EQUAL = 1e-4  # below this relative difference, a series has more digits than the deviance
DIFFERENCE_STEP = 1e-6
FEWEST_ROWS = 64  # the rows are padded to a power of two, so that other data seldom recompiles


@dataclasses.dataclass(frozen=True)
class Problem:
    """Without `whitening` the residuals are those of the deviance, and need no model of the noise.

    With it they are in standard deviations, which stay as they were when it was `reweighted`.
    """

    population: Population  # on the host
    names: tuple[str, ...]
    records: Records
    whitening: np.ndarray | None = None
    covariance: np.ndarray | None = None
    gains: np.ndarray | None = None

    @functools.cached_property
    def sampling(self) -> np.ndarray:
        """The variance of each sampled share, over `x (1 - x)`."""
        sizes = self.records.sample_sizes
        if not isinstance(self.population, FinitePopulation) or np.isinf(sizes).all():
            return 1 / sizes
        size = self.population.size
        if sizes.max() > size:
            raise InputError(
                f"a record counts {sizes.max():,.0f} of {size:,} individuals; raise size"
            )
        return (size - sizes) / (size - 1) / sizes  # they are drawn without replacement

    @property
    def has_noise_model(self) -> bool:
        """Whether the population or the sampling says how large the noise is."""
        return isinstance(self.population, FinitePopulation) or bool(self.sampling.any())

    @functools.cached_property
    def entries(self) -> np.ndarray:
        """The records, as the kernels hold a state."""
        return self.population._chart.entries(self.records.values)

    @functools.cached_property
    def _smoothed(self) -> np.ndarray:
        """The same, but no strategy is absent just because a sample has missed it."""
        if not self.sampling.any():
            return self.entries
        coordinates = self.population._coordinates
        blocks = coordinates.split(self.entries + PSEUDOCOUNT * self.sampling)
        return coordinates.joined({k: it / it.sum(axis=1)[:, None] for k, it in blocks.items()})

    @functools.cached_property
    def _unknown_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each. In each block the commonest strategy's weight stays fixed."""
        is_unknown = np.zeros(self.entries.shape, bool)
        firsts = np.flatnonzero(self.records.is_first)
        if self.sampling.any():
            is_unknown[firsts] = True
            for block in self.population._coordinates.columns.values():
                commonest = self.entries[firsts, block.start : block.stop].argmax(axis=1)
                is_unknown[firsts, block.start + commonest] = False
        return is_unknown.nonzero()  # type: ignore[return-value]

    @property
    def first_starts(self) -> np.ndarray:
        """A guess at the unknowns that follow the parameters once it is `reweighted`."""
        return self._smoothed[self._unknown_starts]

    @property
    def counted(self) -> np.ndarray:
        """Which records have a prediction."""
        return ~self.records.is_first | (self.gains is not None)

    def reweighted(self, unknowns: np.ndarray) -> "Problem":
        """The problem with the noise that the model has at these values."""
        is_sampled = bool(self.sampling.any())
        covariance, gains = predictions.noise_kernel(
            self.population,
            unknowns[: len(self.names)],
            self._rows(unknowns, self.entries),
            names=self.names,
            is_sampled=is_sampled,
        )
        covariance = covariance[: len(self.entries)]
        if not np.isfinite(covariance).all():
            raise FloatingPointError
        variances, axes = np.linalg.eigh(covariance)
        least = self.floor.min(axis=1, keepdims=True)
        whitening = axes.swapaxes(1, 2) / np.sqrt(np.maximum(variances, least))[:, :, None]
        return dataclasses.replace(
            self, whitening=whitening, covariance=covariance, gains=gains if is_sampled else None
        )

    @functools.cached_property
    def floor(self) -> np.ndarray:
        """The least variance of each entry."""
        size = self.population.size if isinstance(self.population, FinitePopulation) else np.inf
        counted = np.minimum(self.records.sample_sizes, size)
        return LEAST_VARIANCE / counted**2 if self.has_noise_model else 0 * self.entries

    def means(self, unknowns: np.ndarray) -> np.ndarray:
        """The prediction of each record."""
        key = unknowns.tobytes()
        if key not in self._last_means:
            means = predictions.means_kernel(*self._arguments(unknowns), names=self.names)
            self._last_means.clear()
            self._last_means[key] = means[: len(self.entries)]
        return self._last_means[key]

    @functools.cached_property
    def _last_means(self) -> dict[bytes, np.ndarray]:
        """A search asks for the residuals, the Jacobian and the loss at one point in turn."""
        return {}

    def residuals(self, unknowns: np.ndarray) -> np.ndarray:
        """One row for each record that is `counted`."""
        means = self.means(unknowns)
        if self.whitening is None:
            return _deviance(self.entries, means)[0][self.counted]
        return np.einsum("tij,tj->ti", self.whitening, self.entries - means)[self.counted]

    def jacobian(self, unknowns: np.ndarray) -> np.ndarray:
        """Their derivatives, with the unknowns along the last axis."""
        try:
            slopes = predictions.jacobian_kernel(*self._arguments(unknowns), names=self.names)
        except TypeError:  # a user's code may have derivatives in reverse mode only
            return self._differences(unknowns)
        slopes = slopes[: len(self.entries)]
        if self.gains is not None:
            rows, columns = self._unknown_starts
            is_own = self.records.series[:, None, None] == self.records.series[rows]
            of_starts = is_own * slopes[..., len(self.names) + columns]
            slopes = np.concatenate([slopes[..., : len(self.names)], of_starts], axis=-1)
        if self.whitening is None:
            scaled = _deviance(self.entries, self.means(unknowns))[1][..., None] * slopes
            return scaled[self.counted]
        return -(self.whitening @ slopes)[self.counted]

    def divergence(self, unknowns: np.ndarray) -> float:
        """The mean Kullback-Leibler divergence of the predictions from the records."""
        residuals = _deviance(self.entries, self.means(unknowns))[0][self.counted]
        return float((residuals**2).sum(axis=1).mean() / 2)

    def _differences(self, unknowns: np.ndarray) -> np.ndarray:
        steps = np.diag(DIFFERENCE_STEP * np.where(unknowns, np.abs(unknowns), 1))
        changes = [self.residuals(unknowns + it) - self.residuals(unknowns - it) for it in steps]
        return np.stack(changes, axis=-1) / (2 * steps.diagonal())

    def _arguments(self, unknowns: np.ndarray) -> tuple:
        entries = self._smoothed if self.whitening is None else self.entries
        values = unknowns[: len(self.names)]
        return self.population, values, self._rows(unknowns, entries), self.gains

    def _rows(self, unknowns: np.ndarray, entries: np.ndarray) -> Rows:
        starts = self._smoothed.copy()
        if len(unknowns) > len(self.names):
            starts[self._unknown_starts] = unknowns[len(self.names) :]
        rows = Rows(entries, self.records.gaps, starts, self.sampling, self.floor)
        # The padding repeats the first record, which takes no step.
        padded = np.arange(powers_of_two.round_up(max(len(entries), FEWEST_ROWS)))
        return jax.tree.map(lambda it: it[np.where(padded < len(entries), padded, 0)], rows)


def _deviance(observed: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signed roots of Poisson's deviance, and their derivatives in the means.

    Within a simplex, their squares sum to twice the Kullback-Leibler divergence.
    """
    observed = observed + FLOOR
    means = np.maximum(means, 0) + FLOOR
    with np.errstate(all="ignore"):
        excess = observed / means - 1
        pearson = (observed - means) / np.sqrt(means)
        exact = np.sqrt(2 * kl_div(observed, means)) / np.abs(pearson)
        factor = np.where(np.abs(excess) < NEARLY_EQUAL, 1 - excess / 6, exact)
        return pearson * factor, -1 / (factor * np.sqrt(means))
