"""Two-player games given by a payoff matrix."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Payoffs
from replijax.games.tabulated import TabulatedGame, names_on


@dataclass(frozen=True, init=False, eq=False)
class Matrix(TabulatedGame):
    """A two-player game: entry (i, j) is what a player of i earns against a player of j.

    With a `group_size` above 2, as a lattice needs, each player meets everyone else in its group
    and earns the mean. A pandas table names the strategies by its labels.
    """

    matrix: Any = parameter(doc="one row and one column a strategy")
    strategies: tuple[str, ...]  # type: ignore[misc]
    group_size: int = parameter(2, low=2, doc="players in a group, who all meet in pairs")

    def __init__(
        self,
        payoffs: Any = None,
        strategies: Any = None,
        group_size: int = 2,
        *,
        matrix: Any = None,
    ) -> None:
        payoffs = matrix if payoffs is None else payoffs
        if isinstance(payoffs, pd.DataFrame) and payoffs.shape[0] == payoffs.shape[1]:
            if set(payoffs.columns) == set(payoffs.index) and payoffs.index.is_unique:
                payoffs = payoffs[payoffs.index]
            elif not names_on(payoffs.index):
                payoffs = payoffs.set_axis(payoffs.columns)
        self._store("matrix", payoffs, strategies, group_size)
        if self.matrix.shape[0] != self.matrix.shape[1]:
            raise InputError(f"a payoff matrix must be square, got shape {np.shape(self.matrix)}")

    def payoffs(self, counts: Array) -> Payoffs:
        """The mean over one's group mates."""
        matrix = jnp.asarray(self.matrix)
        return ((matrix * counts[None]).sum(axis=1) - jnp.diagonal(matrix)) / (counts.sum() - 1)
