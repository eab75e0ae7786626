"""Fixation probabilities and the limit of rare mutation, in log space and differentiable."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Field
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel, matmul
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, WORDS, Code
from replijax.games.base import payoff_table
from replijax.populations.base import require
from replijax.populations.finite._base import group_chances
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute.batches import Batch, joined

MAX_ENTRIES = 50_000_000


class Limit(NamedTuple):
    """The rare-mutation limit of one population, or of one a row."""

    frequency: Field
    log_fixation: Field
    code: Field


def entries(population: BirthDeath) -> int:
    """The size of the arrays behind the fixation probabilities, which is limited."""
    count = population.size * (len(population.strategies) ** 2 + 2 * population.game.group_size)
    if count > MAX_ENTRIES:
        raise InputError(
            f"size {population.size:,} needs {count:,} entries for its fixation probabilities, "
            f"past the limit of {MAX_ENTRIES:,}; use a smaller size"
        )
    return count


def log_fixation(population: BirthDeath, dtype: DTypeLike) -> Array:
    """Entry (resident, invader): the log of the chance that one invader takes over."""
    n, size, seats = len(population.strategies), population.size, population.game.group_size - 1
    pairs, own = compositions.enumerate_all(seats, 2), np.eye(n, dtype=int)
    # Entry (i, j, m): the payoff of an i whose mates are m players of j, and i otherwise.
    mates = pairs[:, :1] * own[:, None, None] + pairs[:, 1:] * own[None, :, None]
    edges = payoff_table(population.game, dtype)[
        np.arange(n)[:, None, None], compositions.rank(mates)
    ]
    strangers = jnp.arange(1, size, dtype=dtype)
    chances = jax.vmap(group_chances, (1, None), 1)(
        jnp.stack([size - 1 - strangers, strangers]), pairs
    )
    # Entry (i, j, k): the log fitness of an i among k + 1 players of j.
    fitness = population.log_fitness(matmul(edges, chances))
    # Entry (i, j, k): the same for a j among k + 1 of its own kind, the others playing i.
    rival = fitness.swapaxes(0, 1)[..., ::-1]
    if population._may_be_unfit:
        logs = _log_fixation_with_zeros(fitness, rival)
    else:
        logs = _log_escape(jnp.cumsum(fitness - rival, axis=-1))
    return jnp.where(own, -np.log(size).astype(dtype), logs)


def _log_escape(log_odds: Array) -> Array:
    """The log of the chance of crossing a line of states, from the summed log odds against."""
    return -jax.nn.logsumexp(jnp.pad(log_odds, ((0, 0), (0, 0), (1, 0))), axis=-1)


def _log_fixation_with_zeros(fitness: Array, rival: Array) -> Array:
    """A fitness of zero bars the way. Where both are zero, neither has the advantage."""
    unfit, rival_unfit = jnp.isneginf(fitness), jnp.isneginf(rival)
    ratios = jnp.where(unfit, 0, fitness) - jnp.where(rival_unfit, 0, rival)
    past_return = jnp.cumsum(unfit & ~rival_unfit, axis=-1) > 0
    logs = _log_escape(jnp.where(past_return, -jnp.inf, jnp.cumsum(ratios, axis=-1)))
    logs = jnp.where((rival_unfit & ~unfit).any(axis=-1), -jnp.inf, logs)
    return jnp.where(jnp.isnan(ratios).any(axis=-1), jnp.nan, logs)


def rare_mutation_limit(population: BirthDeath, dtype: DTypeLike) -> Limit:
    """The share of time in each pure state, if each mutant's fate is settled before the next."""
    logs, n = log_fixation(population, dtype), len(population.strategies)
    # Only the mutations of first order in nu remain: two flips at once are rarer still.
    _, first_order = jax.jvp(
        lambda nu: population._unchecked(**{"population.nu": nu}).mutation_matrix(dtype),
        (jnp.zeros((), dtype),),
        (jnp.ones((), dtype),),
    )
    arrivals = first_order if population.mutation is None else population.mutation_matrix(dtype)
    # The barrier keeps XLA from working out all that follows while it compiles, which is slow.
    possible = (lax.optimization_barrier(arrivals) > 0) & ~np.eye(n, dtype=bool)
    succeeds = possible & ~jnp.isneginf(logs)
    rates = jnp.where(succeeds, logs, 0) + jnp.log(jnp.where(succeeds, arrivals, 1))
    # An impossible move gets a rate too low to matter, but finite, so that derivatives are.
    rates = jnp.where(succeeds, rates, lax.stop_gradient(n * jnp.minimum(rates.min(), 0)) - 1000)
    # With a fitness of zero some invaders never fix. There is a limit if some strategy can still be
    # reached from all, and if no two each keep the other out.
    trapped = possible & jnp.isneginf(logs) & jnp.isneginf(logs.T)
    connected = _reach(possible).all() & _reach(succeeds).all(axis=0).any() & ~trapped.any()
    code = jnp.where(connected, Code.COMPLETED.value, Code.REDUCIBLE.value)
    code = jnp.where(jnp.isnan(logs).any(), Code.INVALID.value, code).astype(jnp.int32)
    return Limit(jnp.where(code == Code.COMPLETED.value, _stationary(rates), jnp.nan), logs, code)


def _reach(moves: Array) -> Array:
    """Entry (i, j): whether some series of these moves leads from i to j."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = matmul(reach.astype(jnp.float32), reach.astype(jnp.float32)) > 0
    return reach


def _stationary(rates: Array) -> Array:
    """The Grassmann-Taksar-Heyman algorithm on log rates. It has no cancellation."""
    numbers = jnp.arange(len(rates), dtype=jnp.int32)

    def eliminate(rates: Array, last: Array) -> tuple[Array, Array]:
        visits = rates[:, last] - jax.nn.logsumexp(rates[last], where=numbers < last)
        detours = visits[:, None] + rates[last][None]
        kept = (numbers < last)[:, None] & (numbers < last)[None]
        return jnp.where(kept, jnp.logaddexp(rates, detours), rates), visits

    def restore(logs: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        last, visits = step
        total = jax.nn.logsumexp(logs + visits, where=numbers < last)
        return jnp.where(numbers == last, total, logs), None

    visits = lax.scan(eliminate, rates, numbers[1:], reverse=True)[1]
    logs = lax.scan(restore, jnp.zeros_like(rates[0]), (numbers[1:], visits))[0]
    return jax.nn.softmax(logs)


@Kernel
def limit_kernel(population: BirthDeath, columns: dict[str, Array]) -> Limit:
    """The limit for each row of `columns`."""
    dtype = jnp.result_type(float)
    return jax.vmap(lambda values: rare_mutation_limit(population._unchecked(**values), dtype))(
        columns
    )


def limits(batch: Batch[BirthDeath]) -> Limit:
    """The limit at each point."""
    population = batch.population
    profile = backend.current_profile()
    room = (
        2**17 if profile.on_cpu else profile.room // 64
    )  # in entries, of which several arrays live
    width = max(room // (entries(population) + population._mates().size), 1)
    if not profile.on_cpu:
        width = min(width, 1 << (batch.size - 1).bit_length())
    with backend.precision(batch.dtype):
        parts = [limit_kernel(population, call.columns) for call in batch.calls(width)]
    return Limit(*(field[: batch.size] for field in joined(parts)))


def one_limit(population: BirthDeath, failures: list[Code]) -> Limit:
    """The limit of one population, as a batch of one. The statuses in `failures` raise."""
    limit = limits(Batch.of(population, {}, 1, backend.driver_dtype()))
    if limit.code[0] in failures:
        raise InputError(MESSAGES[WORDS[limit.code[0]]])
    return limit


def require_limit(population: BirthDeath, caller: str) -> None:
    """Refuse a population whose limit this module cannot give."""
    require(population, BirthDeath, caller)
    population._refuse_other_rules(caller, "transitions", "_transition_function")
    entries(population)
