"""Mutation and selection strength, as all the built-in populations have them."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games import Game
from replijax.populations.base import Population


def mutation_rate(default: float = 1e-3) -> Any:
    """The field `nu`."""
    return parameter(default, low=0, high=1, doc="mutation probability")


def selection_strength() -> Any:
    """The field `beta`."""
    return parameter(1.0, low=0, doc="selection strength")


def own_mutation() -> Any:
    """The field `mutation`."""
    return parameter(None, low=0, high=1, doc="mutation matrix, a row a parent, in place of nu")


class Mutating(Population):
    """A population whose children mutate at the rate `nu`, or by the matrix `mutation`."""

    nu: float
    beta: float
    mutation: Numbers | None

    def __post_init__(self) -> None:
        if checks.is_instance(self.mutation, "pandas", "DataFrame") and isinstance(self.game, Game):
            import pandas as pd  # slow to import, unless the caller has

            # `in_order` sorts the last axis, so the table is transposed to sort its rows as well.
            columns_sorted = checks.in_order(self.mutation, self.strategies)
            transposed = pd.DataFrame(columns_sorted, self.mutation.index).T
            both_sorted = checks.in_order(transposed, self.strategies)
            object.__setattr__(self, "mutation", both_sorted.T)
        super().__post_init__()
        if self.mutation is not None:
            _check_mutation("mutation", self.mutation, self.strategies)
        elif not user_code.is_built_in(type(self.game)):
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
        cast = self._astype(dtype)
        matrix = cast.game.mutation_matrix(cast.nu) if self.mutation is None else cast.mutation
        return jnp.asarray(matrix, dtype)


def _check_mutation(name: str, given: Numbers, strategies: tuple[str, ...]) -> None:
    n = len(strategies)
    if not checks.is_traced(given):
        matrix = checks.real_array(name, given)
        if matrix.shape != (n, n):
            raise InputError(f"{name} must have shape {(n, n)}, got {matrix.shape}")
        # A game's own matrix is built in float32 here, which `on_simplex` allows for.
        checks.on_simplex(f"each row of {name}", matrix)
