"""Two-player games given by a payoff matrix."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games._matrix_text import read_matrix
from replijax.games.base import Payoffs
from replijax.games.tabulated import TWO_ROLES, TabulatedGame, names_on


@dataclass(frozen=True, init=False, eq=False)
class Matrix(TabulatedGame):
    """A two-player game: entry (i, j) is what a player of i earns against a player of j.

    In a larger group, as a lattice needs, each player meets everyone else and earns the mean. With
    n_j players of strategy j in a group of g:

        payoff(i) = (sum over j of matrix[i, j] * n_j - matrix[i, i]) / (g - 1)

    For a game between two populations, with a matrix for each, see `NormalForm`.

    Args:
        payoffs: The square matrix, or the path of a CSV file that holds it. The labels of a file or
            of a pandas table name the strategies.
        strategies: One name a row. By default the table's labels, or else s0, s1 and so on.
        group_size: The players in a group, who all meet in pairs.
        matrix: Another name for `payoffs`, and the name under which it is stored and replaced.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.Matrix([[3, 0], [5, 1]], strategies=["C", "D"])
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 1.0]))]
        [0.0, 5.0]
    """

    matrix: np.ndarray | Array = parameter(doc="one row and one column a strategy")
    strategies: tuple[str, ...]  # type: ignore[misc]
    group_size: int = parameter(2, low=2, doc="players in a group, who all meet in pairs")

    def __init__(
        self,
        payoffs: Numbers | str | os.PathLike[str] | None = None,
        strategies: Sequence[str] | None = None,
        group_size: int = 2,
        *,
        matrix: Numbers | None = None,
    ) -> None:
        payoffs = matrix if payoffs is None else payoffs
        if isinstance(payoffs, str | os.PathLike):
            import pandas as pd  # slow to import

            numbers, names = read_matrix(payoffs)
            payoffs = pd.DataFrame(numbers, names, names)
        if checks.is_instance(payoffs, "pandas", "DataFrame"):
            payoffs = _with_matching_labels(payoffs)
        self._store("matrix", payoffs, strategies, group_size)
        if self.matrix.shape[0] != self.matrix.shape[1]:
            raise InputError(
                f"a payoff matrix must be square, got shape {np.shape(self.matrix)}. {TWO_ROLES}"
            )

    def _pair_payoffs(self) -> Array | np.ndarray | None:
        """The matrix, unless groups are larger or a subclass has its own payoffs."""
        is_plain = self.group_size == 2 and type(self).payoffs is Matrix.payoffs
        return self.matrix if is_plain else None

    def payoffs(self, counts: Array) -> Payoffs:
        """Each strategy's mean payoff against the other players of a group with these counts."""
        matrix = jnp.asarray(self.matrix)
        if self.group_size == 2:  # exactly the entry, so that no tie is broken by rounding
            opponents = counts[None] - np.eye(len(matrix), dtype=counts.dtype)
            totals = (matrix * opponents).sum(axis=1)
        else:
            totals = (matrix * counts[None]).sum(axis=1) - jnp.diagonal(matrix)
        return totals / (counts.sum() - 1)


def _with_matching_labels(table: Any) -> Any:
    """A square DataFrame with its columns in the order of its rows, or rows named after them."""
    if table.shape[0] != table.shape[1]:
        return table
    if set(table.columns) == set(table.index) and table.index.is_unique:
        return table[table.index]
    return table if names_on(table.index) else table.set_axis(table.columns)
