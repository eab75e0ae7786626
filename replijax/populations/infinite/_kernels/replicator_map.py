"""The dynamics of the replicator map, which know more than its `step` alone would tell."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.backend import matmul
from replijax._core.devices.profile import DeviceProfile
from replijax._core.monomials import monomials
from replijax._core.status import MESSAGES
from replijax._solvers.linear.frames import Linearisation
from replijax._solvers.stepping.logs import LogModel
from replijax._solvers.stepping.loop import Tuned
from replijax.games.base import mate_chances, payoff_table
from replijax.populations._dynamics.deterministic import usual_gap, without_offset
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations.infinite._kernels import log_terms, replicator_logs, replicator_tangents
from replijax.populations.infinite._kernels.replicator_block import tuned_map

if TYPE_CHECKING:
    from replijax.populations.infinite.replicator import Replicator


@dataclasses.dataclass(frozen=True)
class ReplicatorMap(MapDynamics):
    """The dynamics of a `Replicator`."""

    population: "Replicator"

    has_tuned_kernel = True
    has_uniform_unit = True
    settles_tuned = True

    def stepper(self, dtype: DTypeLike) -> Map:
        """The plain step, which keeps to the simplex and so needs no guard."""
        return self.population.stepper(dtype)

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The map in log-frequencies."""
        return replicator_logs.log_model(self.population, dtype)

    def linearisation(self, dtype: DTypeLike) -> Linearisation:
        """What one step does to small changes, with all its digits at any selection."""
        return replicator_tangents.linearisation(self.population, dtype)

    @property
    def vanishing_depth(self) -> float:
        """Logarithms are exact here, down to where a rate added to one is rounded away."""
        return -1e12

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
            excess = matmul(excesses, mate_chances(state / state.sum(), population._mates()))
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

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> Tuned:
        """The map of a block, on plain frequencies."""
        return tuned_map(self.population, dtype, profile)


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
