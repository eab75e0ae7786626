"""The tuned form of the replicator map: many points at once, one in each lane of a block.

Fitness is a polynomial in the frequencies whose coefficients do not change with time, so a block
builds its table once and then only multiplies and adds.
"""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Map
from replijax._core.backend import Form, matmul, unrolled_sum
from replijax._core.monomials import monomials
from replijax._core.status import MESSAGES
from replijax._solvers.logs import LogModel
from replijax._solvers.rest import tuned_floor
from replijax._solvers.stepping import Stride, Tuned, march
from replijax.games.base import focal_payoff, mate_chances, payoff_table, tabulate
from replijax.populations._dynamics.deterministic import usual_gap, without_offset
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations._kernels import log_terms, polynomials, replicator_logs

if TYPE_CHECKING:
    from replijax.populations.replicator import Replicator


@dataclasses.dataclass(frozen=True)
class ReplicatorMap(MapDynamics):
    """The dynamics of a `Replicator`."""

    population: "Replicator"

    has_tuned_kernel = True
    settles_tuned = True

    def stepper(self, dtype: DTypeLike) -> Map:
        """The plain step, which keeps to the simplex and so needs no guard."""
        return self.population.stepper(dtype)

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The map in log-frequencies."""
        return replicator_logs.log_model(self.population, dtype)

    def drifter(self, dtype: DTypeLike) -> Map:
        """The change in one step, with all its digits even if selection is very weak."""
        population = self.population
        exponents = jnp.asarray(population.beta, dtype) * without_offset(
            payoff_table(population.game, dtype)
        )
        cap = math.log(jnp.finfo(dtype).max) / 4
        excesses = jnp.expm1(jnp.minimum(exponents, cap))
        changes = jnp.where(
            np.eye(len(exponents), dtype=bool), 0, population.mutation_matrix(dtype)
        )

        def drift(state: Array) -> Array:
            # Fitness less 1 has no 1 in it to cancel, as the step less the state has.
            excess = matmul(excesses, mate_chances(state / state.sum(), population.mates()))
            mean = (state * excess).sum() / state.sum()
            # That serves unless the mean fitness is far below 1, or some fitness overflows.
            serves = (mean > -0.5) & (exponents.max() < cap)

            def by_excess() -> Array:
                selection = state * (excess - mean) / jnp.where(serves, 1 + mean, 1)
                parents = state + selection
                return selection + matmul(parents, changes) - parents * changes.sum(axis=1)

            return lax.cond(
                serves, by_excess, lambda: self.stepper(dtype)(state) * state.sum() - state
            )

        return drift

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The usual gaps between payoffs, and mutation; but no more than 1."""
        population = self.population
        selection = population.beta * usual_gap(payoff_table(population.game, dtype))
        leaving = log_terms.split_mutation(population.mutation_matrix(dtype))[0]
        usual = lax.stop_gradient(selection + 2 * leaving.max()).astype(dtype)
        return jnp.where(usual > 0, jnp.minimum(usual, 1), 1)

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return MESSAGES["invalid"]

    def tuned_kernel(self, dtype: DTypeLike, form: Form) -> Tuned:
        """The map of a block, on plain frequencies. A lane that could lose digits gets NaN.

        If every mutation is common enough, no frequency can be tiny. Otherwise one is held at a
        floor, above its true value and too low to affect the others. That is exact unless the
        strategy would grow again, and then the lane gets NaN.
        """
        block = self.population
        mates, table = block.mates(), _fitness_table(block, dtype)
        mutation = jax.vmap(lambda it: it.mutation_matrix(dtype), (block.lane_axes(),), -1)(block)
        fitness = polynomials.fastest(mates, form)
        tiny, floor = float(jnp.finfo(dtype).tiny), tuned_floor(dtype)
        least, most = table.min(axis=(0, 1)), table.max(axis=(0, 1))
        safe = (mutation.min(axis=(0, 1)) > tiny ** (1 / 5)) | (least > tiny ** (1 / 6))
        smallest_safe_total = jnp.where(safe, tiny ** (1 / 2), jnp.inf).astype(dtype)

        def mutate(state: Array, births: Array) -> Array:
            total = unrolled_sum(births)
            scale = jnp.where(total > smallest_safe_total, 1 / total, jnp.nan)
            mixed = [row * parents[None] for row, parents in zip(mutation, births, strict=True)]
            after = unrolled_sum(mixed) * scale[None]
            held = jnp.where(after < floor, floor, after)
            after = jnp.where(state > 0, held, after)
            return jnp.where((state == floor) & (after > floor), jnp.nan, after)

        def advance(state: Array, steps: Array | int) -> Stride:
            # The births ride in the carry, or XLA would recompute them for each reader.
            def generation(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                state = jnp.where(done == 0, carry[0], mutate(*carry))
                return state, state * fitness(table, mates, state)

            before, births = march(generation, (state, state), 0, steps)
            return Stride(before, jnp.where(steps > 0, mutate(before, births), state))

        # With jit it is traced once, however often a task calls it.
        return Tuned(jax.jit(advance), 1e-8 * least / most)


def _fitness_table(block: "Replicator", dtype: DTypeLike) -> Array:
    """The polynomials' coefficients, (strategy, composition, lane), or NaN where too large."""
    # The lanes are mapped innermost, which makes them the contiguous axis.
    beta = jnp.asarray(block.beta)
    in_lanes = jax.vmap(focal_payoff, (block.lane_axes().game, None, None), axis_size=len(beta))
    payoffs = tabulate(in_lanes, block.game, dtype)
    offset = in_lanes(block.game, jnp.int32(0), jnp.asarray(block.mates()[0], dtype))
    seatings = compositions.log_multinomial(block.mates())
    log_ways = jnp.asarray(seatings - seatings.max(), dtype)[None, :, None]
    table = jnp.exp(log_ways + beta[None, None] * (payoffs - offset[None, None]))
    return jnp.where(table < float(jnp.finfo(dtype).max) ** (1 / 4), table, jnp.nan)


def offspring(log_table: Array, mates: np.ndarray, state: Array) -> Array:
    """`state * fitness` up to a factor, exact at any selection strength.

    Each frequency is split into a constant scale, which joins the table in log space, and a
    unit part of 1 or 0, which carries the derivative. So the largest term is always 1, and the
    boundary of the simplex, where logarithms fail, keeps its true derivatives.
    """
    limits = jnp.finfo(state.dtype)
    present = jnp.abs(state) >= limits.tiny
    scale = lax.stop_gradient(jnp.where(present, jnp.abs(state), 1))
    unit, log_scale = state / scale, jnp.log(scale)
    log_terms = log_table + matmul(mates.astype(state.dtype), log_scale)[None] + log_scale[:, None]
    possible = ((mates == 0) | present[None]).all(axis=1)[None] & present[:, None]
    log_terms -= lax.stop_gradient(jnp.max(log_terms, where=possible, initial=-jnp.inf))
    # Only impossible terms can reach the cap, and they are multiplied by zero.
    terms = jnp.exp(jnp.minimum(log_terms, float(np.log(limits.max)) / 2))
    return unit * (terms * monomials(unit, mates)[None]).sum(axis=1)
