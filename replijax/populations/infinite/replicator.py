"""The replicator-mutation map of an infinite, well-mixed population."""

from dataclasses import dataclass

from jax import Array
from jax.typing import DTypeLike

from replijax._core import user_code
from replijax._core.aliases import ForEachRole, Map, Numbers, StateLike, States
from replijax.games.base import Game
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._mutating import (
    Mutating,
    mutation_rate,
    own_mutation,
    selection_strength,
)
from replijax.populations.deterministic import MapPopulation
from replijax.populations.infinite._kernels import replicator_map, replicator_roles
from replijax.populations.infinite._kernels.tables import Tables


@dataclass(frozen=True)
class Replicator(Mutating, MapPopulation):
    """An infinite, well-mixed population in discrete generations: selection, then mutation.

    With `M` the mutation matrix, and the mean taken over multinomial group mates:

        w_i = E[exp(beta * payoff_i)]
        x_j' = sum_i x_i w_i M_ij / sum_i x_i w_i

    Args:
        game: The game that it plays. In a `NormalForm`, each role is a population of its own, and
            `nu` and `beta` may be dicts by role.
        nu: The mutation probability, from which the game makes `M`.
        beta: The strength of selection.
        mutation: `M` itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2), nu=0)
        >>> round(population.step([0.5, 0.5])[0].item(), 3)
        0.622
    """

    game: Game
    nu: ForEachRole = mutation_rate()
    beta: ForEachRole = selection_strength()
    mutation: Numbers | None = own_mutation()

    def step(self, frequencies: StateLike) -> States:
        """Advance by one generation. Pure JAX, and exact at any strength of selection.

        Args:
            frequencies: The share of each strategy; for a `NormalForm`, a dict of those by role.

        Returns:
            The shares in the next generation, in the same dtype.
        """
        state = self._as_state(frequencies)
        if self.game._roles:
            return replicator_roles.next_shares(self, state)
        return self.stepper(state.dtype)(state)

    def stepper(self, dtype: DTypeLike) -> Map:
        """`step` for states of `dtype`, with its table built once, for use in a loop."""
        log_table = self.log_fitness_table(dtype)
        return replicator_map.plain_step(log_table, self._mates(), self.mutation_matrix(dtype))

    def log_fitness_table(self, dtype: DTypeLike) -> Array:
        """Entry (i, k): the log coefficient of `prod(x ** mates[k])` in the fitness of i."""
        return replicator_map.log_fitness_table(Tables.of(self, dtype))

    @property
    def _dynamics(self) -> Deterministic:
        """The tuned map, unless a subclass has changed what a step does."""
        if user_code.overridden(self, Replicator) & {"step", "stepper", "log_fitness_table"}:
            return super()._dynamics
        if self.game._roles:
            return self._as_dynamics(replicator_roles.RolesMap, "step")
        return self._as_dynamics(replicator_map.ReplicatorMap, "step")
