"""Newton's method for fixed points from many guesses at once, and telling its roots apart."""

import jax
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from replijax._core.devices.backend import Kernel
from replijax._solvers.roots import fixed_points as roots
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg

# Rounding leaves a multiple root far fewer digits than a simple one, so the searches that lead to
# it may end this far apart.
MULTIPLE_ROOT_RADIUS = 1e-4


def search_from(
    population: DeterministicPopulation, guesses: np.ndarray, in_logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms where Newton's method ends from each guess, and which of those are roots.

    `in_logs` says for each guess whether to step in the logarithms, and not in the frequencies.
    """
    logs = linear.run_on_rows(_search_kernel, population, (lg.log_on_host(guesses, float), in_logs))
    imbalance = linear.examine(population, np.nan_to_num(logs)).imbalance
    return logs, np.isfinite(logs).all(axis=1) & (imbalance <= roots.RESOLVED)


def distinct(points: np.ndarray, radius: float) -> np.ndarray:
    """The rows of `points` that are left if each removes all later ones within `radius` of it."""
    kept = []
    left = np.arange(len(points))
    while len(left):
        kept.append(left[0])
        left = left[np.abs(points[left] - points[left[0]]).max(axis=1) > radius]
    return np.array(kept, int)


def is_near_any(points: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Which `points` lie within `radius` of one of the `others`, in every entry."""
    return (cdist(points, others, "chebyshev") < radius).any(axis=1)


@Kernel
def _search_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], guesses: tuple[Array, Array]
) -> Array:
    model = population._dynamics.log_model(np.float64)
    return jax.vmap(lambda logs, in_logs: roots.search(model, logs, in_logs))(*guesses)
