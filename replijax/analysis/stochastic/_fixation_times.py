"""How long one invader takes to spread or die out in a well-mixed population, exactly.

Let `up(l)` be the chance that l invaders become l + 1 in a step, and `P(k)` the product over
m <= k of `w_resident(m) / w_invader(m)`. The mean number of steps that are spent with l invaders is

    sojourn(l) = sum over k >= l of P(k) / (sum over all k of P(k) * P(l) * up(l))

Their sum is the absorption time. In the runs that the invader wins, each is weighted by the sum
over k < l of P(k). See Antal and Scheuring (2006), "Fixation of strategies for an evolutionary game
in finite populations". All of it is summed in logarithms.
"""

import numpy as np
from jax import Array
from scipy.special import log_expit, logsumexp

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax.populations import Moran
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import rare_mutation, role_fixation

# It stands for the logarithm of a fitness of zero, whose infinity would turn the sums into NaN.
LOG_OF_ZERO = -1e4


@Kernel.brief
def _fitness_kernel(population: BirthDeath) -> tuple[Array, Array]:
    if population.game._roles:
        return role_fixation.log_fitnesses(population, np.float64)
    return rare_mutation.log_fitnesses(population, np.float64)


def fixation_times(population: BirthDeath, log_chances: np.ndarray) -> dict[str, np.ndarray]:
    """The mean steps of the runs that the invader wins, and of all, by (resident, invader).

    The first is NaN for an invader that never wins. With roles, both are NaN for pairs that differ
    in several, and both are left out if they would take too much memory.
    """
    with backend.exact_arithmetic():
        logs = _fitness_kernel(population._on_host(float))
    resident, invader = (np.where(np.isneginf(it), LOG_OF_ZERO, it) for it in logs)
    gains = invader - resident
    gains[np.diag_indices(len(gains))] = 0
    times = np.full((2, *log_chances.shape), np.nan)
    roles = len(population._coordinates.space)
    if not population.game._roles:
        for row, of_resident in enumerate(gains):
            times[:, row] = _times(population, of_resident)
    elif np.isfinite(gains).sum() * population.size <= rare_mutation.MAX_ENTRIES:
        for row, of_resident in enumerate(gains):
            can_arise = np.isfinite(of_resident)
            steady = np.repeat(of_resident[can_arise, None], population.size - 1, axis=1)
            times[:, row, can_arise] = roles * _times(population, steady)  # each step picks a role
    else:
        return {}
    return {
        "fixation_time": np.where(np.isneginf(log_chances), np.nan, times[0]),
        "absorption_time": times[1],
    }


def _times(population: BirthDeath, gains: np.ndarray) -> np.ndarray:
    """Both times for each row of `gains`, the log of `w_invader / w_resident` from l = 1 up."""
    size = population.size
    invaders = np.arange(1.0, size)
    residents = size - invaders
    if isinstance(population, Moran):
        up = np.log(residents / size) + log_expit(gains + np.log(invaders / residents))
    else:
        up = np.log(invaders * residents / (size * (size - 1))) + log_expit(gains)
    products = np.pad(-gains.cumsum(axis=1), ((0, 0), (1, 0)))
    below = np.logaddexp.accumulate(products, axis=1)
    from_here = np.logaddexp.accumulate(products[:, ::-1], axis=1)[:, ::-1]
    sojourns = from_here[:, 1:] - below[:, -1:] - products[:, 1:] - up
    with np.errstate(over="ignore"):
        return np.exp([logsumexp(sojourns + below[:, :-1], axis=1), logsumexp(sojourns, axis=1)])
