"""The counterpart of `runs.runs_kernel` for a plain `Moran` or `PairwiseComparison` on a CPU."""

import itertools
from typing import TypeGuard

import jax
import numpy as np
from jax import Array

from replijax._core import user_code
from replijax._core.aliases import Columns
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import NANOSECONDS_A_CALL, DeviceProfile
from replijax.games.base import payoff_table
from replijax.populations import Moran, PairwiseComparison, Population
from replijax.populations.finite._kernels import birth_death_loop as loop
from replijax.populations.finite.birth_death import BirthDeath
from replijax.populations.finite.moran import ZERO_FITNESS_ROUNDINGS
from replijax.run._compute.observables import Observers


def applies(
    population: Population, profile: DeviceProfile, observers: Observers
) -> TypeGuard[BirthDeath]:
    """Whether the loop gives just what the JAX kernel would, as it does not in float32."""
    if not isinstance(population, Moran | PairwiseComparison) or not population._has_plain_game:
        return False
    is_plain = user_code.is_built_in(type(population)) and population.players <= loop.LARGEST_GROUP
    is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return is_plain and is_double and profile.on_cpu and not observers


def step_cost(population: BirthDeath) -> int:
    """Roughly the nanoseconds of a step that finds its chances in the cache half of the time."""
    return 10 + population._table_size // 2


def steps_a_call(population: BirthDeath) -> int:
    """As many steps, of all runs together, as keep Ctrl-C waiting for a fraction of a second."""
    return max(NANOSECONDS_A_CALL // (8 * step_cost(population)), 1)


@Kernel
def _tables_kernel(population: BirthDeath, columns: dict[str, Array]) -> tuple[Array, ...]:
    def tables(values: dict[str, Array]) -> tuple[Array, ...]:
        own = population._unchecked(**values)
        return own.beta, payoff_table(own.game, np.float64), own.mutation_matrix(np.float64)

    return jax.vmap(tables)(columns)


def advance(
    population: BirthDeath,
    columns: Columns,
    keys: np.ndarray,
    states: np.ndarray,
    used: int,
    segments: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the first `used` runs through all the segments: their states, sums, and which are over.

    `segments` holds the fields of a `runs.Segments`.
    """
    n = len(population.strategies)
    rule = loop.PAIRWISE
    if isinstance(population, Moran):
        rule = loop.LINEAR if population.fitness == "linear" else loop.EXPONENTIAL
    # Replicates share their tables and their cache.
    values = np.column_stack(list(columns.values()))[:used]
    is_new = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    is_varied = is_new[1:].any()
    distinct = {name: it if is_varied else it[:1] for name, it in columns.items()}
    betas, tables, mutations = _tables_kernel(population, distinct)

    times = tuple(np.ascontiguousarray(it, np.int64) for it in segments)
    steps = int(times[1][-1] - times[0][0]) * (1 if is_varied else used)
    work = loop.Workspace.of(n, population.players, steps)
    mates = population._mates().astype(np.uint32)
    states = states.astype(np.int32)
    keys = np.array(keys, order="C")
    sums = np.zeros((len(keys), len(times[0]), n))
    over = np.ones(len(keys), bool)
    for first, last in itertools.pairwise([*np.flatnonzero(is_new), used]):
        beta = float(betas[first])
        zero = float(ZERO_FITNESS_ROUNDINGS * np.finfo(float).eps * (1 + beta))
        own = (np.array(tables[first], order="C"), np.array(mutations[first], order="C"))
        model = loop.Model(rule, population.size, beta, zero, *own, mates)
        work.states.fill(loop.FAILED)
        rows = slice(first, last)
        loop.run_each(model, work, keys[rows], states[rows], times, sums[rows], over[rows])
    return states, sums, over
