"""The mean and the covariance of a population's next frequencies, as smooth functions.

They take any real frequencies, since a filter's estimates are no whole numbers of individuals. Over
several steps they make the linear noise approximation of van Kampen (1992), "Stochastic Processes
in Physics and Chemistry", chapter 10.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import compositions
from replijax.games.base import payoff_table
from replijax.populations import Population, WrightFisher
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.finite.birth_death import BirthDeath

Moments = Callable[[Array, Array], tuple[Array, Array]]
"""From frequencies and a number of steps up to `steps_a_leap`, the mean and covariance after."""

LEAPS_A_GENERATION = 8


def steps_a_leap(population: Population) -> int:
    """How many steps one call of its `Moments` may take."""
    if isinstance(population, BirthDeath):
        return max(population.size // LEAPS_A_GENERATION, 1)
    return 1


def moments_of(population: Population) -> Moments:
    """Those of a deterministic or a finite, well-mixed population."""
    if isinstance(population, WrightFisher):
        return _of_wright_fisher(population)
    if isinstance(population, BirthDeath):
        return _of_birth_death(population)
    assert isinstance(population, DeterministicPopulation)
    dynamics = population._dynamics
    options = {"both_modes": True} if dynamics.is_flow else {}
    step = dynamics.step_function(np.float64, **options)
    return lambda entries, _: (step(entries), jnp.zeros((len(entries), len(entries))))


def _chances(counts: Array, groups: np.ndarray, drawn: float = 1) -> Array:
    """That of each of the `groups`: hypergeometric, or multinomial if a member is not `drawn` out.

    They are products, since a logarithm would have no derivative at a count of zero.
    """
    earlier = drawn * np.arange(groups[0].sum())
    factors = jnp.maximum(counts[:, None] - earlier[None], 0) / counts.sum()
    falling = jnp.pad(jnp.cumprod(factors, axis=1), ((0, 0), (1, 0)), constant_values=1)
    products = falling[np.arange(len(counts))[None], groups].prod(axis=1)
    weights = np.exp(compositions.log_multinomial(groups)) * products
    return weights / weights.sum()


def _of_wright_fisher(population: WrightFisher) -> Moments:
    """Two draws make the noise: of the groups, which decide the fitnesses, and of the children."""
    n = len(population.strategies)
    size = population.size
    players = population.players
    mates = population._mates()
    groups = compositions.enumerate_all(players, n)
    identity = np.eye(n, dtype=int)
    with_member = compositions.rank(mates[None] + identity[:, None])  # by strategy and its mates
    # Entry (group, i): beta times the payoff of an i in that group.
    table = population.beta * payoff_table(population.game, np.float64)
    exponents = jnp.zeros((len(groups), n)).at[with_member, np.arange(n)[:, None]].set(table)
    mutation = population.mutation_matrix(np.float64)

    def moments(shares: Array, _: Array) -> tuple[Array, Array]:
        independent = _chances(shares, groups, drawn=0)
        occurs = (independent > 0)[:, None] & (groups > 0)
        best = lax.stop_gradient(jnp.max(exponents, where=occurs, initial=-jnp.inf))
        fitness = jnp.where(occurs, groups * jnp.exp(exponents - best), 0)  # summed in each group
        mean = _chances(size * shares, groups) @ fitness
        fitness /= mean.sum()
        mean /= mean.sum()
        # The counts are fixed, so of the variance among independent groups only that part is left
        # which their members, taken one by one, do not explain.
        deviations = fitness - (independent @ fitness)[None]
        by_member = jnp.einsum("m,jmi->ji", _chances(shares, mates, 0), deviations[with_member])
        total = deviations.T @ (independent[:, None] * deviations)
        explained = players * by_member.T @ (shares[:, None] * by_member)
        of_sums = (total - explained) / (size // players)
        # A parent's chance is a ratio of those sums, whose mean is not the ratio of their means.
        bias = mean * of_sums.sum() - of_sums.sum(axis=1)
        parents = jnp.maximum(mean + bias, mean / 2)
        children = parents / parents.sum() @ mutation
        response = mutation.T @ (identity - mean[:, None])
        of_children = (jnp.diag(children) - jnp.outer(children, children)) / size
        return children, of_children + response @ of_sums @ response.T

    return moments


def _of_birth_death(population: BirthDeath) -> Moments:
    """Many steps are taken at once, with the chances at their midpoint."""
    size = population.size
    if population.game._roles:
        transitions = population._transition_function(np.float64)
    else:
        table = payoff_table(population.game, np.float64)
        mutation = population.mutation_matrix(np.float64)
        identity = np.eye(len(table))

        def transitions(counts: Array) -> Array:
            others = jnp.maximum(counts[None] - identity, 0)
            chances = jax.vmap(lambda row: _chances(row, population._mates()))(others)
            payoffs = jnp.where(chances > 0, chances * table, 0).sum(axis=1)
            moves = population.transitions(counts, jnp.where(counts > 0, payoffs, 0), mutation)
            return jnp.where(identity, 0, moves)

    def of_one_step(shares: Array) -> tuple[Array, Array]:
        moves = transitions(size * shares)
        drift = moves.sum(axis=0) - moves.sum(axis=1)
        either_way = moves + moves.T
        covariance = jnp.diag(either_way.sum(axis=1)) - either_way - jnp.outer(drift, drift)
        return drift / size, covariance / size**2

    def moments(shares: Array, steps: Array) -> tuple[Array, Array]:
        drift, covariance = of_one_step(shares + (steps - 1) / 2 * of_one_step(shares)[0])
        return shares + steps * drift, steps * covariance

    return moments
