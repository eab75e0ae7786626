"""The tuned form of the map: many points at once, one in each lane of a block.

Fitness is a polynomial in the frequencies whose coefficients do not change with time, so a block
builds its table once and then only multiplies and adds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core import compositions
from replijax._core.backend import Form, unrolled_sum
from replijax.games.base import focal_payoff, tabulate
from replijax.populations._kernels import polynomials
from replijax.populations.deterministic import DeterministicPopulation, Map
from replijax.populations.replicator import Replicator


class Stride(NamedTuple):
    """The last two states of a run, each (strategy, lane). NaN marks a lane that failed."""

    before: Array
    after: Array


Advance = Callable[[Array, Any], Stride]


def lane_axes(population: DeterministicPopulation) -> Any:
    """The vmap axes of a block, in which every scalar parameter has one value a lane."""
    scalars = dict.fromkeys(population.scalar_names(), 0)
    return jax.tree.map(lambda _: None, population).unchecked(**scalars)


def polynomial_advance(block: Replicator, dtype: Any, form: Form) -> Advance:
    """`advance(state, steps)` on a fixed table. A lane that could lose digits fails instead."""
    mates = block.mates()
    table = _fitness_table(block, dtype)
    mutation = jax.vmap(lambda p: p.mutation_matrix(dtype), (lane_axes(block),), -1)(block)
    fitness = polynomials.fastest(mates, form)
    smallest_safe_total = float(jnp.finfo(dtype).tiny) ** (1 / 2)

    def mutate(offspring: Array) -> Array:
        total = unrolled_sum(offspring)
        scale = jnp.where(total > smallest_safe_total, 1 / total, jnp.nan)
        mixed = [row * parents[None] for row, parents in zip(mutation, offspring, strict=True)]
        return unrolled_sum(mixed) * scale[None]

    def advance(state: Array, steps: Any) -> Stride:
        # The offspring ride in the carry, or XLA would recompute them for each reader.
        def generation(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            state = jnp.where(done == 0, carry[0], mutate(carry[1]))
            return state, state * fitness(table, mates, state)

        before, offspring = lax.fori_loop(0, steps, generation, (state, state))
        return Stride(before, jnp.where(steps > 0, mutate(offspring), state))

    return jax.jit(advance)  # traced once, however often a task calls it


def _fitness_table(block: Replicator, dtype: Any) -> Array:
    """The polynomials' coefficients, (strategy, composition, lane), or NaN where too large."""
    # The lanes are mapped innermost, which makes them the contiguous axis.
    beta = jnp.asarray(block.beta)
    in_lanes = jax.vmap(focal_payoff, (lane_axes(block).game, None, None), axis_size=len(beta))
    payoffs = tabulate(in_lanes, block.game, dtype)
    offset = in_lanes(block.game, jnp.int32(0), jnp.asarray(block.mates()[0], dtype))
    seatings = compositions.log_multinomial(block.mates())
    log_ways = jnp.asarray(seatings - seatings.max(), dtype)[None, :, None]
    table = jnp.exp(log_ways + beta[None, None] * (payoffs - offset[None, None]))
    return jnp.where(table < float(jnp.finfo(dtype).max) ** (1 / 4), table, jnp.nan)


def general_advance(block: DeterministicPopulation, step_of: Callable[[Any], Map]) -> Advance:
    """The same from any population's own step: slower, and exact at any selection strength."""

    def one_lane(population: DeterministicPopulation, state: Array, steps: Any) -> Stride:
        return repeated(step_of(population))(state, steps)

    lanes = jax.vmap(one_lane, (lane_axes(block), 1, None), out_axes=1)
    return lambda state, steps: lanes(block, state, steps)


def repeated(step: Map) -> Advance:
    """`advance(state, steps)` from a single step."""

    def advance(state: Array, steps: Any) -> Stride:
        return lax.fori_loop(
            0, steps, lambda _, last: Stride(last.after, step(last.after)), Stride(state, state)
        )

    return advance
