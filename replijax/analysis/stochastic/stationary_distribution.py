"""The long-run chance of each state of a finite population."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from replijax._core import compositions
from replijax._core.devices import interrupts
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax._solvers.linear import dissection
from replijax.analysis.stochastic._chain import all_states, by_state, transitions
from replijax.populations.base import require, require_one_population
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.kinds import KINDS

# The most states in the first separator of the nested dissection. The solver's dense blocks are a
# few times as wide, and take most of its memory.
MAX_CUT = 6000


def stationary_distribution(population: BirthDeath) -> xr.Dataset:
    """Solve for the long-run chance of every state, at the population's own mutation rate.

    Args:
        population: A `Moran` or `PairwiseComparison`.

    Returns:
        A Dataset of `probability(state)`, each state's `counts(state, strategy)`, and the mean
        `frequency(strategy)`.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(group_size=2), size=2, beta=0, nu=0.5)
        >>> rx.stationary_distribution(moran).probability.values.round(6).tolist()
        [0.25, 0.5, 0.25]
    """
    require(population, BirthDeath, "stationary_distribution")
    require_one_population(
        population, "stationary_distribution", "use rare_mutation_distribution, or simulate"
    )
    population._refuse_other_rules("stationary_distribution")
    counts = all_states(population)
    cut = np.count_nonzero(dissection.best_cut(counts) == 0)
    if cut > MAX_CUT:
        raise InputError(
            f"these {len(counts):,} states need dense blocks of {cut:,}, past the limit of "
            f"{MAX_CUT:,}; use a smaller size, or rare_mutation_distribution"
        )
    moves = transitions(population, counts, mutating=True)
    rates = _rate_matrix(moves, counts)
    if _is_reducible(rates):
        neutral = population.replace(**{"population.beta": 0})
        if _is_reducible(_rate_matrix(transitions(neutral, counts, mutating=True), counts)):
            raise InputError(MESSAGES["reducible"])
        raise InputError("a move of this chain is less likely than float64 can hold; lower beta")
    if counts.shape[1] == 2:
        probability = _along_a_line(moves)
    else:
        probability = interrupts.interruptibly(lambda: dissection.stationary(rates, counts))
    if not np.isfinite(probability).all():
        raise InputError(
            "this chain lingers for more than 1e308 steps, which float64 cannot hold; raise nu, "
            "lower beta, or use rare_mutation_distribution"
        )
    return by_state(population, counts, KINDS["stationary_distribution"]).assign(
        probability=("state", probability),
        frequency=("strategy", probability @ counts / population.size),
    )


def _rate_matrix(moves: np.ndarray, counts: np.ndarray) -> sparse.csr_array:
    state, old, new = np.nonzero(moves)
    change = np.eye(counts.shape[1], dtype=int)
    targets = compositions.rank(counts[state] - change[old] + change[new])
    return sparse.csr_array((moves[state, old, new], (state, targets)), shape=(len(counts),) * 2)


def _is_reducible(rates: sparse.csr_array) -> bool:
    return connected_components(rates, connection="strong")[0] > 1


def _along_a_line(moves: np.ndarray) -> np.ndarray:
    """The distribution for two strategies, whose chain is in detailed balance.

    Each probability is then a product of ratios of rates. It is summed in logarithms, so that no
    strength of selection makes it overflow.
    """
    logs = np.append(0, np.cumsum(np.log(moves[:-1, 0, 1]) - np.log(moves[1:, 1, 0])))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
