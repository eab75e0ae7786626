"""The stationary distribution of a birth-death population, at its own rate of mutation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from replijax._core.status import MESSAGES, Code
from replijax._solvers.linear import dissection
from replijax.populations.base import require, require_one_population
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import chain

REMEDY = "use a smaller size, or rare_mutation_distribution"
UNDERFLOW = "a move of this chain is less likely than float64 can hold; lower beta"
OVERFLOW = (
    "this chain lingers for more than 1e308 steps, which float64 cannot hold; raise nu, lower "
    "beta, or use rare_mutation_distribution"
)


class Solution(NamedTuple):
    """The chance of each state, or NaN and the reason."""

    probability: np.ndarray
    code: Code
    failure: str = ""


def checked_states(population: BirthDeath, caller: str) -> chain.States:
    """All the states of a population whose distribution can be solved for."""
    require(population, BirthDeath, caller)
    require_one_population(population, caller, "use rare_mutation_distribution, or simulate")
    population._refuse_other_rules(caller)
    states = chain.States.of(population)
    chain.check_count(population, states.count, REMEDY)
    chain.check_cut(states.counts, REMEDY)
    return states


def solve(population: BirthDeath, states: chain.States) -> Solution:
    """The distribution of one population."""
    moves = chain.transitions(population, states.counts)
    probability = distribution(moves, states)
    if np.isfinite(probability).all():
        return Solution(probability, Code.COMPLETED)
    missing = np.full(states.count, np.nan)
    if not np.isfinite(moves).all():
        return Solution(missing, Code.INVALID, MESSAGES["invalid"])
    if not _is_reducible(states.rates(moves)):
        return Solution(missing, Code.INVALID, OVERFLOW)
    if _is_reducible(states.rates(chain.transitions(chain.neutral(population), states.counts))):
        return Solution(missing, Code.REDUCIBLE, MESSAGES["reducible"])
    return Solution(missing, Code.INVALID, UNDERFLOW)


def distribution(moves: np.ndarray, states: chain.States) -> np.ndarray:
    """The chance of each state, or NaN. The moves may be complex, to carry a derivative."""
    if not np.isfinite(moves).all():
        return np.full(states.count, np.nan, moves.dtype)
    rates = states.rates(moves)
    if _is_reducible(rates):
        return np.full(states.count, np.nan, moves.dtype)
    if states.strategies == 2:
        return _along_a_line(moves)
    return dissection.stationary(rates, states.counts)


def _is_reducible(rates: sparse.csr_array) -> bool:
    return connected_components(rates.real > 0, connection="strong")[0] > 1


def _along_a_line(moves: np.ndarray) -> np.ndarray:
    """The distribution for two strategies, whose chain is in detailed balance.

    Each probability is then a product of ratios of rates. It is summed in logarithms, so that no
    strength of selection makes it overflow.
    """
    logs = np.append(0, np.cumsum(np.log(moves[:-1, 0, 1]) - np.log(moves[1:, 1, 0])))
    weights = np.exp(logs - logs.real.max())
    return weights / weights.sum()
