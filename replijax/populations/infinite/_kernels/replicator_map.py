"""The dynamics of the replicator map, which know more than its `step` alone would tell."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Map
from replijax._core.devices.backend import matmul
from replijax._core.devices.profile import DeviceProfile
from replijax._core.status import MESSAGES
from replijax._solvers.linear.frames import Linearisation
from replijax._solvers.stepping.log_model import LogModel
from replijax._solvers.stepping.loop import TunedKernel
from replijax.games.base import mate_chances
from replijax.populations._dynamics.maps import MapDynamics
from replijax.populations._dynamics.payoff_scales import usual_spread, without_offset
from replijax.populations._mutating import Mutating
from replijax.populations.infinite._kernels import (
    log_terms,
    polynomials,
    replicator_logs,
    replicator_tangents,
)
from replijax.populations.infinite._kernels.replicator_block import tuned_log_map, tuned_map
from replijax.populations.infinite._kernels.tables import Tables


@dataclasses.dataclass(frozen=True)
class ReplicatorMap(MapDynamics):
    """The dynamics of a `Replicator`."""

    population: Mutating

    is_built_in = True
    has_tuned_kernel = True
    has_uniform_unit = True
    settles_tuned = True

    def step_function(self, dtype: DTypeLike) -> Map:
        """The plain step, which keeps to the simplex and so needs no guard."""
        tables = Tables.of(self.population, dtype)
        return plain_step(log_fitness_table(tables), tables.mates, tables.mutation)

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The map in log-frequencies."""
        return replicator_logs.log_model(self.space, Tables.of(self.population, dtype))

    def linearisation(self, dtype: DTypeLike) -> Linearisation:
        """What one step does to small changes, with all its digits at any selection."""
        return replicator_tangents.linearisation(Tables.of(self.population, dtype))

    @property
    def vanishing_log(self) -> float:
        """No stand-ins are needed here, so a strategy is seen to fall for as long as it can."""
        return log_terms.VANISHING_LOG

    def rate_of_change(self, dtype: DTypeLike) -> Map:
        """The change in one step, with all its digits even if selection is very weak."""
        tables = Tables.of(self.population, dtype)
        exponents = tables.relative_payoffs
        excesses = replicator_logs.excess_of(exponents)
        may_overflow = ~(exponents.max() < replicator_logs.largest_exponent(exponents.dtype))
        mutations = jnp.where(np.eye(len(exponents), dtype=bool), 0, tables.mutation)

        def change(state: Array) -> Array:
            # The step less the state would cancel. The excess of each fitness over 1 does not, and
            # serves unless the mean fitness is far below 1.
            excess = matmul(excesses, mate_chances(state / state.sum(), tables.mates))
            mean = (state * excess).sum() / state.sum()
            excess_serves = (mean > -0.5) & ~may_overflow

            def by_excess() -> Array:
                selection = state * (excess - mean) / jnp.where(excess_serves, 1 + mean, 1)
                parents = state + selection
                return selection + matmul(parents, mutations) - parents * mutations.sum(axis=1)

            def by_step() -> Array:
                return self.step_function(dtype)(state) * state.sum() - state

            return lax.cond(excess_serves, by_excess, by_step)

        return change

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The usual spread of the payoffs, and mutation; but no more than 1."""
        tables = Tables.of(self.population, dtype)
        selection = tables.beta * usual_spread(tables.payoffs)
        leaving, _ = log_terms.split_mutation(tables.mutation)
        usual = lax.stop_gradient(selection + 2 * leaving.max()).astype(dtype)
        return jnp.where(usual > 0, jnp.minimum(usual, 1), 1)

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return MESSAGES["invalid"]

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> TunedKernel:
        """The map of a block, on plain frequencies."""
        return tuned_map(self.population, dtype, profile)

    def tuned_log_step(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """The map of a block without mutation, in logarithms."""
        return tuned_log_map(self.population, dtype, profile)


def log_fitness_table(tables: Tables) -> Array:
    """Entry (i, k): the log coefficient of `prod(x ** mates[k])` in the fitness of i."""
    relative = without_offset(tables.payoffs)
    arrangements = jnp.asarray(compositions.log_multinomial(tables.mates), tables.payoffs.dtype)
    return arrangements[None] + tables.beta * relative


def plain_step(log_table: Array, mates: np.ndarray, mutation: Array) -> Map:
    """The definition of the map: selection, and then mutation."""

    def step(state: Array) -> Array:
        births = polynomials.offspring(log_table, mates, state)
        return matmul(births / births.sum(), mutation)

    return step
