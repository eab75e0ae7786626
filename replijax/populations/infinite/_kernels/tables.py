"""All that the replicator map and flow need to know of their game and their population."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax.games.base import payoff_table
from replijax.populations._dynamics.payoff_scales import without_offset
from replijax.populations._mutating import Mutating


class Tables(NamedTuple):
    """The model of one point, as arrays."""

    mates: np.ndarray  # every composition of a player's group mates, one a row
    payoffs: Array  # (strategy, composition)
    beta: Array
    mutation: Array  # entry (i, j): the chance that a child of i plays j

    @staticmethod
    def of(population: Mutating, dtype: DTypeLike) -> "Tables":
        """Those of a population, in `dtype`."""
        mutation = population.mutation_matrix(dtype)
        payoffs = payoff_table(population.game, dtype)
        return Tables(population._mates(), payoffs, jnp.asarray(population.beta, dtype), mutation)

    @property
    def players(self) -> int:
        """The size of a group."""
        return int(self.mates[0].sum()) + 1

    @property
    def scaled_payoffs(self) -> Array:
        """`beta` times the payoffs. Their size sets their rounding error."""
        return self.beta * self.payoffs

    @property
    def relative_payoffs(self) -> Array:
        """The same less a common offset, which cancels in the dynamics."""
        return self.beta * without_offset(self.payoffs)
