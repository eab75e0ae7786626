"""The whole Markov chain of a birth-death population: its states and its moves."""

import jax
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import checks, compositions
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results import provenance
from replijax.results.kinds import Kind

MAX_STATES = 1_000_000
# One call of the kernel takes at most this many states, and fewer if their groups are many.
STATES_A_CALL = 1024
NUMBERS_A_CALL = 10**6


@Kernel
def transitions_kernel(population: BirthDeath, counts: Array, *, mutating: bool) -> Array:
    """The chance of each move from each state."""
    return jax.vmap(population._transition_function(counts.dtype, mutating))(counts)


def all_states(population: BirthDeath) -> np.ndarray:
    """The counts in every state, one state a row."""
    n = len(population.strategies)
    count = compositions.count(population.size, n)
    if count > MAX_STATES:
        raise InputError(
            f"{n} strategies among {population.size:,} individuals have {count:,} states, past the "
            f"limit of {MAX_STATES:,}; use a smaller size, or rare_mutation_distribution"
        )
    checks.fits_in_memory(f"{count:,} states", 50 * count * n**2, "use a smaller size")
    return compositions.enumerate_all(population.size, n)


def transitions(population: BirthDeath, counts: np.ndarray, mutating: bool) -> np.ndarray:
    """Entry (s, i, j): the chance that an i turns into a j in the state in row s of `counts`."""
    width = int(np.clip(NUMBERS_A_CALL // population._mates().size, 1, STATES_A_CALL))
    hosted = population._on_host(float)
    with backend.exact_arithmetic():
        parts = [
            transitions_kernel(hosted, counts[rows].astype(float), mutating=mutating)
            for rows in backend.padded_rows(len(counts), width)
        ]
    moves = np.concatenate(parts)[: len(counts)]
    if not np.isfinite(moves).all():
        raise InputError(MESSAGES["invalid"])
    return moves


def by_state(population: BirthDeath, counts: np.ndarray, kind: Kind) -> xr.Dataset:
    """A result of this kind that so far holds only the states."""
    return xr.Dataset(
        {"counts": (("state", "strategy"), counts.copy())},
        {"strategy": list(population.strategies)},
        provenance.describe(population) | kind.tag,
    )
