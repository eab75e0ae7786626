"""The whole Markov chain of a birth-death population: its states and its moves.

*Moves* are an array whose entry (s, i, j) is the chance that an i turns into a j in the state s.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jax import Array
from scipy import sparse

from replijax._core import checks, compositions
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.linear import dissection
from replijax.populations.finite.birth_death import BirthDeath

MAX_STATES = 1_000_000
# The most states in the first separator of the nested dissection. The solver's dense blocks are a
# few times as wide, and take most of its memory.
MAX_CUT = 6000
BYTES_A_MOVE = 50
# One call of the kernel takes at most this many states, and fewer if their groups are many.
STATES_A_CALL = 1024
NUMBERS_A_CALL = 10**6


@dataclasses.dataclass(frozen=True)
class States:
    """The ways to share `size` individuals among the strategies, in each of some roles."""

    size: int
    strategies: int
    roles: tuple[tuple[int, ...], ...]  # for each, the numbers of the strategies that it may play

    @staticmethod
    def of(population: BirthDeath) -> "States":
        """All those of a population."""
        roles = tuple(map(tuple, population._coordinates.columns.values()))
        return States(population.size, len(population.strategies), roles)

    @property
    def shape(self) -> tuple[int, ...]:
        """How many states each role has."""
        return tuple(compositions.count(self.size, len(role)) for role in self.roles)

    @property
    def count(self) -> int:
        """How many there are."""
        return math.prod(self.shape)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The players of each strategy, one state a row."""
        counts = np.zeros((self.count, self.strategies), int)
        ranks = np.unravel_index(np.arange(self.count), self.shape)
        for role, rank in zip(self.roles, ranks, strict=True):
            # The cache is meant for groups, and would keep hundreds of megabytes of these.
            counts[:, role] = compositions.enumerate_all.__wrapped__(self.size, len(role))[rank]
        return counts

    def rank(self, counts: np.ndarray) -> np.ndarray:
        """The row of each of some states."""
        ranks = [compositions.rank(counts[:, role]) for role in self.roles]
        return np.ravel_multi_index(ranks, self.shape)

    def rates(self, moves: np.ndarray, rows: np.ndarray | None = None) -> sparse.csr_array:
        """The chance of each change of state, from the moves in all the states or in some rows."""
        state, old, new = np.nonzero(moves)
        sources = state if rows is None else rows[state]
        change = np.eye(self.strategies, dtype=int)
        targets = self.rank(self.counts[sources] - change[old] + change[new])
        shape = (self.count, self.count)
        return sparse.csr_array((moves[state, old, new], (sources, targets)), shape=shape)


def check_count(population: BirthDeath, count: int, remedy: str, most: int = MAX_STATES) -> None:
    """Refuse a chain whose states are too many to list with their moves."""
    n = len(population.strategies)
    if count > most:
        raise InputError(
            f"{n} strategies among {population.size:,} individuals have {count:,} states, past the "
            f"limit of {most:,}; {remedy}"
        )
    checks.fits_in_memory(f"{count:,} states", BYTES_A_MOVE * min(count, MAX_STATES) * n**2, remedy)


def check_cut(counts: np.ndarray, remedy: str) -> None:
    """Refuse states that are too many to solve for."""
    cut = np.count_nonzero(dissection.best_cut(counts) == 0) if len(counts) else 0
    if cut > MAX_CUT:
        raise InputError(
            f"these {len(counts):,} states need dense blocks of {cut:,}, past the limit of "
            f"{MAX_CUT:,}; {remedy}"
        )


def states_a_call(population: BirthDeath) -> int:
    """How many states' moves to compute side by side."""
    return int(np.clip(NUMBERS_A_CALL // population._table_size, 1, STATES_A_CALL))


@Kernel
def transitions_kernel(population: BirthDeath, counts: Array, *, mutating: bool) -> Array:
    """The chance of each move from each state."""
    return jax.vmap(population._transition_function(counts.dtype, mutating))(counts)


def transitions(population: BirthDeath, counts: np.ndarray, mutating: bool = True) -> np.ndarray:
    """The moves in each row of `counts`. They are not finite where the model is invalid."""
    hosted = population._on_host(float)
    with backend.exact_arithmetic():
        parts = [
            transitions_kernel(hosted, counts[rows].astype(float), mutating=mutating)
            for rows in backend.padded_rows(len(counts), states_a_call(population))
        ]
    none = np.zeros((0, counts.shape[1], counts.shape[1]))
    return np.concatenate([none, *parts])[: len(counts)]


def neutral(population: BirthDeath) -> BirthDeath:
    """The population without selection, in which no move is so unlikely that it underflows."""
    return population._unchecked(
        **{"population.beta": jax.tree.map(np.zeros_like, population.beta)}
    )
