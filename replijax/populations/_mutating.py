"""Mutation and selection strength, as all the built-in populations have them."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import for_each_role, parameter
from replijax.games.base import Game, even_mutation
from replijax.populations.base import Population


def mutation_rate(default: float = 1e-3) -> Any:
    """The field `nu`."""
    return for_each_role(parameter(default, low=0, high=1, doc="mutation probability"))


def selection_strength() -> Any:
    """The field `beta`."""
    return for_each_role(parameter(1.0, low=0, doc="selection strength"))


def own_mutation() -> Any:
    """The field `mutation`."""
    return parameter(None, low=0, high=1, doc="mutation matrix, a row a parent, in place of nu")


class Mutating(Population):
    """A population whose children mutate at the rate `nu`, or by the matrix `mutation`."""

    nu: Any  # one number, or a dict by role
    beta: Any
    mutation: Numbers | None

    def __post_init__(self) -> None:
        has_roles = isinstance(self.game, Game) and self.game._roles is not None
        if has_roles and self.mutation is not None:
            raise InputError("a game between roles takes no mutation matrix; give nu for each role")
        if checks.is_instance(self.mutation, "pandas", "DataFrame") and isinstance(self.game, Game):
            import pandas as pd  # slow to import, unless the caller has

            # `in_order` sorts the last axis, so the table is transposed to sort its rows as well.
            columns_sorted = checks.in_order(self.mutation, self.strategies)
            transposed = pd.DataFrame(columns_sorted, self.mutation.index).T
            both_sorted = checks.in_order(transposed, self.strategies)
            object.__setattr__(self, "mutation", both_sorted.T)
        super().__post_init__()
        if not self._plays_its_game:
            raise InputError(
                f"{type(self).__name__} has the space of its game and no other; for a space of "
                "your own, subclass rx.FlowPopulation or rx.MapPopulation"
            )
        if self.mutation is not None:
            _check_mutation("mutation", self.mutation, self.strategies)
        elif not user_code.is_built_in(type(self.game)) and not has_roles:
            _check_mutation(
                "the game's mutation_matrix", self.game.mutation_matrix(self.nu), self.strategies
            )

    def _ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect: `nu` has none beside a `mutation` matrix."""
        if self._full_name(name) == "population.nu" and self.mutation is not None:
            return "the mutation matrix takes its place"
        return super()._ignores(name)

    def mutation_matrix(self, dtype: DTypeLike) -> Array:
        """Entry (i, j): the chance that a child of i plays j, in `dtype`."""
        if self.game._roles:
            return block_diag(*(self._mutation_of(role, dtype) for role in self.game._roles))
        cast = self._astype(dtype)
        matrix = cast.game.mutation_matrix(cast.nu) if self.mutation is None else cast.mutation
        return jnp.asarray(matrix, dtype)

    def _mutation_of(self, role: str, dtype: DTypeLike) -> Array:
        """The same for one role, whose `nu` is spread evenly over its other strategies."""
        nu = jnp.asarray(self._of_role(role).nu, dtype)
        return even_mutation(nu, len(self._coordinates.columns[role]))


def _check_mutation(name: str, given: Numbers, strategies: tuple[str, ...]) -> None:
    n = len(strategies)
    if not checks.is_traced(given):
        matrix = checks.real_array(name, given)
        if matrix.shape != (n, n):
            raise InputError(f"{name} must have shape {(n, n)}, got {matrix.shape}")
        # A game's own matrix is built in float32 here, which `on_simplex` allows for.
        checks.on_simplex(f"each row of {name}", matrix)
