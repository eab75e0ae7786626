"""Fixation probabilities and the limit of rare mutation, in log space and differentiable.

If mutation is rare, each mutant takes over or dies out before the next one appears. The population
is then a Markov chain on the pure states, whose rates are mutation rates times fixation
probabilities: see Fudenberg and Imhof (2006), "Imitation processes with small mutations".

Between two strategies the dynamics is a birth-death chain, in which one invader takes over with

    probability = 1 / (1 + sum over k of product over m <= k of w_resident(m) / w_invader(m))

where w(m) is a fitness among m invaders: see Nowak (2006), "Evolutionary Dynamics", chapter 6.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions, powers_of_two
from replijax._core.aliases import Field
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel, matmul
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, STATUS_NAMES, Code
from replijax.games.base import payoff_table
from replijax.populations.base import require
from replijax.populations.finite._base import group_chances
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import role_fixation
from replijax.run._compute.batches import Batch, joined

MAX_ENTRIES = 50_000_000  # for one population, which is 400 MB in float64
CPU_ENTRIES_A_CALL = 2**17
BYTES_AN_ENTRY = 64  # of an accelerator's memory, since several arrays of that size exist at once
NEGLIGIBLE_LOG_RATE = 1000  # a rate this far below another, in its logarithm, underflows beside it


class Limit(NamedTuple):
    """The rare-mutation limit of one population, or of one a row."""

    frequency: Field  # the share of time in each of the `pure_states`
    log_fixation: Field
    code: Field


def entries(population: BirthDeath) -> int:
    """The size of the arrays behind the fixation probabilities, which is limited."""
    if population.game._roles:
        return len(population.game._roles) * math.prod(role_fixation.shape(population)) ** 2
    count = population.size * (len(population.strategies) ** 2 + 2 * population.game.group_size)
    if count > MAX_ENTRIES:
        raise InputError(
            f"size {population.size:,} needs {count:,} entries for its fixation probabilities, "
            f"past the limit of {MAX_ENTRIES:,}; use a smaller size"
        )
    return count


def pure_states(population: BirthDeath) -> np.ndarray:
    """The frequencies in each state of the chain, one a row."""
    if population.game._roles:
        return role_fixation.pure_states(population)
    return np.eye(len(population.strategies), dtype=np.int32)


def log_fixation(population: BirthDeath, dtype: DTypeLike) -> Array:
    """Entry (resident, invader): the log of the chance that one invader takes over."""
    if population.game._roles:
        return role_fixation.log_fixation(population, dtype)
    resident, invader = log_fitnesses(population, dtype)
    if population._may_be_unfit:
        logs = _log_fixation_with_zeros(resident, invader)
    else:
        logs = _log_fixation_from_products(jnp.cumsum(resident - invader, axis=-1))
    neutral = -np.log(population.size).astype(dtype)
    return jnp.where(np.eye(len(logs), dtype=int), neutral, logs)


def log_fitnesses(population: BirthDeath, dtype: DTypeLike) -> tuple[Array, Array]:
    """Entries (i, j, k): those of a resident i and an invader j, when there are k + 1 invaders."""
    n = len(population.strategies)
    size = population.size
    # Row m: the mates of a player, as so many of its own strategy and m of one other.
    two_kinds = compositions.enumerate_all(population.game.group_size - 1, 2)
    identity = np.eye(n, dtype=int)
    mates = two_kinds[:, :1] * identity[:, None, None] + two_kinds[:, 1:] * identity[None, :, None]
    # Entry (i, j, m): the payoff of an i whose mates are m players of j, and i otherwise.
    table = payoff_table(population.game, dtype)
    payoffs = table[np.arange(n)[:, None, None], compositions.rank(mates)]
    invaders = jnp.arange(1, size, dtype=dtype)
    others = jnp.stack([size - 1 - invaders, invaders])
    chances = jax.vmap(group_chances, (1, None), 1)(others, two_kinds)
    resident = population.log_fitness(matmul(payoffs, chances))
    # One of those invaders is a resident j among size - k - 1 players of i.
    return resident, resident.swapaxes(0, 1)[..., ::-1]


def _log_fixation_from_products(log_products: Array) -> Array:
    """The formula at the top of this file, from the logarithms of its products."""
    return -jax.nn.logsumexp(jnp.pad(log_products, ((0, 0), (0, 0), (1, 0))), axis=-1)


def _log_fixation_with_zeros(resident: Array, invader: Array) -> Array:
    """The same from log fitnesses that may be minus infinity.

    Where only the invaders' fitness is zero, they cannot increase, and so never take over. Where
    only the residents' is, the invaders cannot decrease, so all later products are zero. Where both
    are zero, neither has the advantage.
    """
    resident_unfit = jnp.isneginf(resident)
    invader_unfit = jnp.isneginf(invader)
    log_ratios = jnp.where(resident_unfit, 0, resident) - jnp.where(invader_unfit, 0, invader)
    cannot_fall_back = jnp.cumsum(resident_unfit & ~invader_unfit, axis=-1) > 0
    log_products = jnp.where(cannot_fall_back, -jnp.inf, jnp.cumsum(log_ratios, axis=-1))
    logs = _log_fixation_from_products(log_products)
    is_barred = (invader_unfit & ~resident_unfit).any(axis=-1)
    logs = jnp.where(is_barred, -jnp.inf, logs)
    return jnp.where(jnp.isnan(log_ratios).any(axis=-1), jnp.nan, logs)


def rare_mutation_limit(population: BirthDeath, dtype: DTypeLike) -> Limit:
    """The share of time in each pure state, if each mutant fixes or dies out before the next."""
    logs = log_fixation(population, dtype)
    n = len(logs)
    mutation = _mutation_rates(population, dtype)
    # The barrier keeps XLA from working out all that follows while it compiles, which is slow.
    appears = (lax.optimization_barrier(mutation) > 0) & ~np.eye(n, dtype=bool)
    can_fix = appears & ~jnp.isneginf(logs)
    log_rates = jnp.where(can_fix, logs, 0) + jnp.log(jnp.where(can_fix, mutation, 1))
    # An impossible move gets a rate far below that of any path of possible ones. With a rate of
    # zero, its logarithm would make the derivatives NaN.
    slowest_path = lax.stop_gradient(n * jnp.minimum(log_rates.min(), 0))
    log_rates = jnp.where(can_fix, log_rates, slowest_path - NEGLIGIBLE_LOG_RATE)
    # With a fitness of zero some invaders never fix. There is a limit if mutation connects all the
    # strategies, if one of them can be reached from all, and if no two each keep the other out.
    deadlocked = appears & jnp.isneginf(logs) & jnp.isneginf(logs.T)
    mutation_connects = _reachable(appears).all()
    has_limit = mutation_connects & _reachable(can_fix).all(axis=0).any() & ~deadlocked.any()
    code = jnp.where(has_limit, Code.COMPLETED.value, Code.REDUCIBLE.value)
    code = jnp.where(jnp.isnan(logs).any(), Code.INVALID.value, code).astype(jnp.int32)
    frequency = jnp.where(code == Code.COMPLETED.value, _stationary(log_rates), jnp.nan)
    return Limit(frequency, logs, code)


def _mutation_rates(population: BirthDeath, dtype: DTypeLike) -> Array:
    """Entry (resident, invader): how often such a mutant arises, but for a common factor."""
    if population.game._roles:
        return role_fixation.mutation_rates(population, dtype)
    if population.mutation is not None:
        return population.mutation_matrix(dtype)
    # The derivative of the mutation matrix at nu = 0. A mutation of higher order in nu, such as two
    # traits that flip at once, vanishes in the limit.
    _, first_order = jax.jvp(
        lambda nu: population._unchecked(**{"population.nu": nu}).mutation_matrix(dtype),
        (jnp.zeros((), dtype),),
        (jnp.ones((), dtype),),
    )
    return first_order


def _reachable(moves: Array) -> Array:
    """Entry (i, j): whether some series of these moves leads from i to j, by repeated squaring."""
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = matmul(reach.astype(jnp.float32), reach.astype(jnp.float32)) > 0
    return reach


def _stationary(log_rates: Array) -> Array:
    """The stationary distribution of a chain, by an elimination that never subtracts.

    This is the algorithm of Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady
    state distributions for Markov chains". Every rate, time and weight in it is a logarithm.
    """
    states = jnp.arange(len(log_rates), dtype=jnp.int32)

    def eliminate(rates: Array, last: Array) -> tuple[Array, Array]:
        """Remove the last state, and add the detours through it to the rates among the others."""
        visits = rates[:, last] - jax.nn.logsumexp(rates[last], where=states < last)
        detours = visits[:, None] + rates[last][None]
        kept = (states < last)[:, None] & (states < last)[None]
        return jnp.where(kept, jnp.logaddexp(rates, detours), rates), visits

    def restore(weights: Array, eliminated: tuple[Array, Array]) -> tuple[Array, None]:
        """Find a state's weight from those of the states before it."""
        last, visits = eliminated
        weight = jax.nn.logsumexp(weights + visits, where=states < last)
        return jnp.where(states == last, weight, weights), None

    _, visits = lax.scan(eliminate, log_rates, states[1:], reverse=True)
    weights, _ = lax.scan(restore, jnp.zeros_like(log_rates[0]), (states[1:], visits))
    return jax.nn.softmax(weights)


@Kernel
def limit_kernel(population: BirthDeath, columns: dict[str, Array]) -> Limit:
    """The limit for each row of `columns`."""
    dtype = jnp.result_type(float)

    def limit_at(values: dict[str, Array]) -> Limit:
        return rare_mutation_limit(population._unchecked(**values), dtype)

    return jax.vmap(limit_at)(columns)


def limits(batch: Batch[BirthDeath]) -> Limit:
    """The limit at each point."""
    population = batch.population
    profile = backend.current_profile()
    entries_a_call = CPU_ENTRIES_A_CALL if profile.on_cpu else profile.room // BYTES_AN_ENTRY
    width = max(entries_a_call // (entries(population) + population._table_size), 1)
    if not profile.on_cpu:
        width = min(width, powers_of_two.round_up(batch.size))
    with backend.precision(batch.dtype):
        parts = [limit_kernel(population, call.columns) for call in batch.calls(width)]
    return Limit(*(field[: batch.size] for field in joined(parts)))


def one_limit(population: BirthDeath, failures: list[Code]) -> Limit:
    """The limit of one population, as a batch of one. The statuses in `failures` raise."""
    limit = limits(Batch.of(population, {}, 1, backend.driver_dtype()))
    if limit.code[0] in failures:
        raise InputError(MESSAGES[STATUS_NAMES[limit.code[0]]])
    return limit


def require_limit(population: BirthDeath, caller: str) -> None:
    """Refuse a population whose limit this module cannot give."""
    require(population, BirthDeath, caller)
    population._refuse_other_rules(caller, "transitions", "_transition_function")
    entries(population)
