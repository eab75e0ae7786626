"""Fixation in a game between roles, where the pure states are the *profiles*: one strategy a role.

A mutant arises in one role while all the others are pure. Its payoff and the residents' then stay
the same however many mutants there are, so with `g` the logarithm of their ratio of fitnesses:

    probability = (1 - exp(-g)) / (1 - exp(-size * g))

In the limit of rare mutation this is the chain of alpha-rank: see Omidshafiei and others (2019),
"alpha-Rank: multi-agent evaluation by evolution".
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core.errors import InputError
from replijax.populations.finite.birth_death import BirthDeath

MAX_PROFILES = 512  # the work of the chain grows as the cube of their number
NEARLY_NEUTRAL = 1e-4  # below this `size * g`, a series has more digits than the formula


def shape(population: BirthDeath) -> tuple[int, ...]:
    """The number of strategies of each role."""
    lengths = tuple(map(len, population._coordinates.columns.values()))
    if math.prod(lengths) > MAX_PROFILES:
        raise InputError(
            f"these roles have {math.prod(lengths):,} pure states, past the limit of "
            f"{MAX_PROFILES} for fixation; simulate them instead, giving steps"
        )
    return lengths


def pure_states(population: BirthDeath) -> np.ndarray:
    """One row a profile, with 1 for each role's strategy. The last role runs fastest."""
    lengths = shape(population)
    played = np.indices(lengths).reshape(len(lengths), -1)
    return np.hstack([np.eye(n, dtype=np.int32)[it] for n, it in zip(lengths, played, strict=True)])


def log_fixation(population: BirthDeath, dtype: DTypeLike) -> Array:
    """Entry (resident, invader): the log of the chance that one mutant leads to that profile."""
    arrays = population.game._arrays(dtype)
    logs = jnp.where(np.eye(arrays[0].size, dtype=bool), -math.log(population.size), -jnp.inf)
    for (role, moves), payoffs in zip(_moves(population).items(), arrays, strict=True):
        fitness = population._of_role(role).log_fitness(payoffs.ravel())
        own = _log_fixation_of_pair(fitness[:, None], fitness[None], population.size)
        logs = jnp.where(moves, own, logs)
    return logs.astype(dtype)


def log_fitnesses(population: BirthDeath, dtype: DTypeLike) -> tuple[Array, Array]:
    """Entries (resident, invader): those of the two in the one role that differs, or else NaN."""
    resident = invader = jnp.full((), jnp.nan, dtype)
    arrays = population.game._arrays(dtype)
    for (role, moves), payoffs in zip(_moves(population).items(), arrays, strict=True):
        fitness = population._of_role(role).log_fitness(payoffs.ravel())
        resident = jnp.where(moves, fitness[:, None], resident)
        invader = jnp.where(moves, fitness[None], invader)
    return resident, invader


def mutation_rates(population: BirthDeath, dtype: DTypeLike) -> Array:
    """Entry (resident, invader): how often such a mutant arises. Only their ratios matter."""
    rates = jnp.zeros((), dtype)
    for (role, moves), strategies in zip(
        _moves(population).items(), shape(population), strict=True
    ):
        nu = population.nu[role] if isinstance(population.nu, dict) else 1
        rates += jnp.where(moves, jnp.asarray(nu, dtype) / (strategies - 1), 0)
    return rates


def _moves(population: BirthDeath) -> dict[str, np.ndarray]:
    """For each role, the pairs of profiles that differ in it alone."""
    lengths = shape(population)
    played = np.indices(lengths).reshape(len(lengths), -1)
    differs = played[:, :, None] != played[:, None]
    return dict(
        zip(population._coordinates.space, differs & (differs.sum(axis=0) == 1), strict=True)
    )


def _log_fixation_of_pair(resident: Array, invader: Array, size: int) -> Array:
    """The formula at the top of this file, from log fitnesses that may be minus infinity."""
    resident_unfit = jnp.isneginf(resident)
    invader_unfit = jnp.isneginf(invader)
    gain = jnp.where(invader_unfit, 0, invader) - jnp.where(resident_unfit, 0, resident)
    is_small = size * jnp.abs(gain) < NEARLY_NEUTRAL
    gap = jnp.where(is_small, 1, jnp.abs(gain))
    ratio = jnp.log(-jnp.expm1(-gap)) - jnp.log(-jnp.expm1(-size * gap))
    series = -math.log(size) + (size - 1) * gain / 2 - (size**2 - 1.0) * gain**2 / 24
    logs = jnp.where(is_small, series, ratio + (size - 1) * jnp.minimum(gain, 0))
    logs = jnp.where(resident_unfit & ~invader_unfit, 0, logs)
    logs = jnp.where(invader_unfit & ~resident_unfit, -jnp.inf, logs)
    return jnp.where(jnp.isnan(gain), jnp.nan, logs)
