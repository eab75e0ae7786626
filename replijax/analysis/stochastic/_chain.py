"""The whole Markov chain of a birth-death population: its stationary law and its mean motion."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from replijax._core import backend, checks, compositions, provenance
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax._solvers import dissection
from replijax.populations.base import require
from replijax.populations.birth_death import BirthDeath

MAX_STATES = 1_000_000
MAX_CUT = 6000  # the dense blocks, a few times this wide, set the memory


@Kernel
def transitions_kernel(population: BirthDeath, counts: Array, *, mutating: bool) -> Array:
    """The chance of each move from each state."""
    return jax.vmap(population.transition_function(counts.dtype, mutating))(counts)


def stationary_distribution(population: BirthDeath) -> xr.Dataset:
    """The long-run chance of every state, at the population's own mutation rate.

    Returns `probability(state)`, `counts(state, strategy)` and the mean `frequency(strategy)`.
    """
    require(population, BirthDeath, "stationary_distribution")
    counts = _all_states(population)
    cut = np.count_nonzero(dissection.best_cut(counts) == 0)
    if cut > MAX_CUT:
        raise InputError(
            f"these {len(counts):,} states need dense blocks of {cut:,}, past the limit of "
            f"{MAX_CUT:,}; use a smaller size, or rare_mutation_distribution"
        )
    moves = _transitions(population, counts, mutating=True)
    rates = _rate_matrix(moves, counts)
    if _is_reducible(rates):
        neutral = population.replace(**{"population.beta": 0})
        if _is_reducible(_rate_matrix(_transitions(neutral, counts, mutating=True), counts)):
            raise InputError(MESSAGES["reducible"])
        raise InputError("a move of this chain is less likely than float64 can hold; lower beta")
    probability = (
        _along_a_line(moves) if counts.shape[1] == 2 else dissection.stationary(rates, counts)
    )
    if not np.isfinite(probability).all():
        raise InputError(
            "this chain lingers for more than 1e308 steps, which float64 cannot hold; raise nu, "
            "lower beta, or use rare_mutation_distribution"
        )
    return _by_state(population, counts).assign(
        probability=("state", probability),
        frequency=("strategy", probability @ counts / population.size),
    )


def selection_gradient(population: BirthDeath, counts: Any = None) -> xr.Dataset:
    """The expected change in each strategy's count in one step, without mutation.

    Returns `gradient(state, strategy)` and `counts`, for every state or for the rows of `counts`.
    """
    require(population, BirthDeath, "selection_gradient")
    if counts is None:
        counts = _all_states(population)
    else:
        rows = np.atleast_2d(
            checks.real_array("counts", checks.in_order(counts, population.strategies))
        )
        counts = np.array([population.checked_state(row) for row in rows])
    moves = _transitions(population, counts, mutating=False)
    gradient = moves.sum(axis=1) - moves.sum(axis=2)
    return _by_state(population, counts).assign(gradient=(("state", "strategy"), gradient))


def _all_states(population: BirthDeath) -> np.ndarray:
    n = len(population.strategies)
    count = compositions.count(population.size, n)
    if count > MAX_STATES:
        raise InputError(
            f"{n} strategies among {population.size:,} individuals have {count:,} states, past the "
            f"limit of {MAX_STATES:,}; use a smaller size, or rare_mutation_distribution"
        )
    checks.fits_in_memory(f"{count:,} states", 50 * count * n**2, "use a smaller size")
    return compositions.enumerate_all(population.size, n)


def _transitions(population: BirthDeath, counts: np.ndarray, mutating: bool) -> np.ndarray:
    width = int(np.clip(10**6 // population.mates().size, 1, 1024))
    hosted = population.on_host(float)
    with backend.exact_arithmetic():
        parts = [
            transitions_kernel(hosted, counts[rows].astype(float), mutating=mutating)
            for rows in backend.padded_rows(len(counts), width)
        ]
    moves = np.concatenate(parts)[: len(counts)]
    if not np.isfinite(moves).all():
        raise InputError(MESSAGES["invalid"])
    return moves


def _rate_matrix(moves: np.ndarray, counts: np.ndarray) -> sparse.csr_array:
    state, old, new = np.nonzero(moves)
    change = np.eye(counts.shape[1], dtype=int)
    targets = compositions.rank(counts[state] - change[old] + change[new])
    return sparse.csr_array((moves[state, old, new], (state, targets)), shape=(len(counts),) * 2)


def _is_reducible(rates: sparse.csr_array) -> bool:
    return connected_components(rates, connection="strong")[0] > 1


def _along_a_line(moves: np.ndarray) -> np.ndarray:
    """Two strategies are in detailed balance, which log space solves at any strength."""
    logs = np.append(0, np.cumsum(np.log(moves[:-1, 0, 1]) - np.log(moves[1:, 1, 0])))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def _by_state(population: BirthDeath, counts: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"counts": (("state", "strategy"), counts.copy())},
        {"strategy": list(population.strategies)},
        provenance.describe(population),
    )
