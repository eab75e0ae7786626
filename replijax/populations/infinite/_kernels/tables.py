"""All that the replicator map and flow need to know of their game and their population."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import compositions
from replijax._core.aliases import Field
from replijax.games.base import payoff_table
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._dynamics.payoff_scales import without_offset
from replijax.populations._mutating import Mutating
from replijax.spaces.flat import FlatSpace


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tabulated:
    """What a kernel is given in place of a replicator map or flow: its numbers, and no code.

    Such a kernel is compiled once for a number of strategies and of players, whatever the game.
    This class has those members of a population that the kernels use. In a block, each array has
    the lanes as one more axis, its last.
    """

    payoffs: Field  # (strategy, composition)
    mutation: Field
    beta: Field
    dt: Field
    rtol: Field

    kind: type[Deterministic] = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})  # the number of strategies
    players: int = dataclasses.field(metadata={"static": True})

    _has_loops = False

    @property
    def _table_size(self) -> int:
        return self._mates().size

    @property
    def strategies(self) -> tuple[str, ...]:
        """Numbers, since the names would set one game's kernels apart from another's."""
        return tuple(map(str, range(self.size)))

    @property
    def _space(self) -> FlatSpace:
        return FlatSpace.of_strategies(self.strategies)

    @property
    def _dynamics(self) -> Deterministic:
        population: Any = self
        return self.kind(population, "", self._space, population.dt)

    _dynamics_for_roots = _dynamics

    def _mates(self) -> np.ndarray:
        return compositions.enumerate_all(self.players - 1, self.size)

    def _unchecked(self, **changes: Any) -> "Tabulated":
        return dataclasses.replace(self, **changes)

    def _lane_axes(self) -> "Tabulated":
        return jax.tree.map(lambda _: -1, self)


class Tables(NamedTuple):
    """The model of one point, as arrays."""

    mates: np.ndarray  # every composition of a player's group mates, one a row
    payoffs: Array  # (strategy, composition)
    beta: Array
    mutation: Array  # entry (i, j): the chance that a child of i plays j

    @staticmethod
    def of(population: Mutating | Tabulated, dtype: DTypeLike) -> "Tables":
        """Those of a population, in `dtype`."""
        if isinstance(population, Tabulated):
            mutation = jnp.asarray(population.mutation, dtype)
            payoffs = jnp.asarray(population.payoffs, dtype)
        else:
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
