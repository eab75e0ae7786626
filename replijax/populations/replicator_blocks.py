"""The tuned form of the map: many points at once, one in each lane of a block.

Fitness is a polynomial in the frequencies whose coefficients do not change with time, so a block
builds its table once and then only multiplies and adds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax import compositions
from replijax.backend import Form
from replijax.games.base import focal_payoff, tabulate
from replijax.populations.infinite import InfinitePopulation, Map, monomials, power_table
from replijax.populations.replicator import Replicator

MAX_UNROLLED_TERMS = 300  # past this, Horner's rule takes too long to compile


class Stride(NamedTuple):
    """The last two states of a run, each (strategy, lane). NaN marks a lane that failed."""

    before: Array
    after: Array


Advance = Callable[[Array, Any], Stride]


def lane_axes(population: InfinitePopulation) -> Any:
    """The vmap axes of a block, in which every scalar parameter has one value a lane."""
    scalars = dict.fromkeys(population.scalar_names(), 0)
    return jax.tree.map(lambda _: None, population).unchecked(**scalars)


def polynomial_advance(block: Replicator, dtype: Any, form: Form) -> Advance:
    """`advance(state, steps)` on a fixed table. A lane that could lose digits fails instead."""
    mates = block.mates()
    table = _fitness_table(block, dtype)
    mutation = jax.vmap(lambda p: p.mutation_matrix(dtype), (lane_axes(block),), -1)(block)
    fitness = _horner if len(mates) <= MAX_UNROLLED_TERMS else _term_by_term
    fitness = fitness if form.on_cpu else _all_terms_at_once
    smallest_safe_total = float(jnp.finfo(dtype).tiny) ** (1 / 2)

    def mutate(offspring: Array) -> Array:
        total = sum(offspring[1:], offspring[0])
        scale = jnp.where(total > smallest_safe_total, 1 / total, jnp.nan)
        mixed = [row * parents[None] for row, parents in zip(mutation, offspring, strict=True)]
        return sum(mixed[1:], mixed[0]) * scale[None]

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


def general_advance(block: InfinitePopulation, step_of: Callable[[Any], Map]) -> Advance:
    """The same from any population's own step: slower, and exact at any selection strength."""

    def one_lane(population: InfinitePopulation, state: Array, steps: Any) -> Stride:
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


def _horner(table: Array, mates: np.ndarray, state: Array) -> Array:
    """Horner's rule, nested over the strategies and unrolled."""
    column_of = {tuple(counts): column for column, counts in enumerate(mates.tolist())}
    *leading, second_last, last = state[:, None]
    # All the polynomials share the monomials of the last two strategies.
    shared = [[jnp.ones_like(last)]]
    for _ in range(mates[0].sum()):
        shared.append([*(term * last for term in shared[-1]), shared[-1][-1] * second_last])

    def nest(fixed: tuple[int, ...], left: int) -> Array:
        if len(fixed) == len(leading):
            terms = [
                lax.index_in_dim(table, column_of[(*fixed, k, left - k)], 1, False) * monomial
                for k, monomial in enumerate(shared[left])
            ]
            return sum(terms[1:], terms[0])
        total = nest((*fixed, left), 0)
        for k in reversed(range(left)):
            total = total * leading[len(fixed)] + nest((*fixed, k), left - k)
        return total

    return nest((), len(shared) - 1)


def _term_by_term(table: Array, mates: np.ndarray, state: Array) -> Array:
    """A loop over the compositions, whose program does not grow with the group."""
    powers = power_table(state, int(mates[0].sum()))
    entry = functools.partial(
        lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def add_term(k: Array, total: Array) -> Array:
        factors = [
            entry(row, entry(counts, k)) for row, counts in zip(powers, mates.T, strict=True)
        ]
        return total + entry(table, k, axis=1) * functools.reduce(jnp.multiply, factors)[None]

    return lax.fori_loop(0, len(mates), add_term, jnp.zeros_like(state), unroll=4)


def _all_terms_at_once(table: Array, mates: np.ndarray, state: Array) -> Array:
    """One wide product and sum, which suits an accelerator."""
    return (table * monomials(state, mates)[None]).sum(axis=1)
