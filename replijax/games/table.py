"""Group games given by a table, in the layout of EGTtools."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks, compositions
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Payoffs
from replijax.games.matrix import Matrix
from replijax.games.tabulated import TabulatedGame


class EGTtoolsGame(Protocol):
    """What `Table.from_egttools` reads from a game of EGTtools, which need not be installed."""

    def payoffs(self) -> Numbers:
        """One row a strategy, and one column a group composition or an opponent."""

    def group_size(self) -> int:
        """The players in a group. Some games hold it as a plain attribute."""


@dataclass(frozen=True, init=False, eq=False)
class Table(TabulatedGame):
    """A group game given as a table: one row a strategy and one column a group composition.

    A composition counts the players of each strategy, the player itself included. The columns are
    in descending lexicographic order, as in EGTtools: (3,0,0), (2,1,0), (2,0,1), (1,2,0) ...

        payoff(i) = table[i, column of the group's composition]

    Args:
        payoffs: The table. The entry of a strategy that is absent from its group is never used.
        group_size: The players in a group. It must be given.
        strategies: One name a row. By default a pandas table's labels, or else s0, s1 and so on.
        table: Another name for `payoffs`, and the name under which it is stored and replaced.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.Table([[3, 0, 0], [0, 5, 1]], group_size=2)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 1.0]))]
        [0.0, 5.0]
    """

    table: np.ndarray | Array = parameter(doc="one row a strategy, one column a composition")
    strategies: tuple[str, ...]  # type: ignore[misc]
    group_size: int = parameter(low=2, doc="players in a group")

    def __init__(
        self,
        payoffs: Numbers | None = None,
        group_size: int | None = None,
        strategies: Sequence[str] | None = None,
        *,
        table: Numbers | None = None,
    ) -> None:
        if hasattr(payoffs, "payoffs"):
            raise InputError("for an EGTtools game object, use Table.from_egttools(game)")
        self._store("table", table if payoffs is None else payoffs, strategies, group_size)
        n, columns = self.table.shape
        if columns != compositions.count(self.group_size, n):
            raise InputError(
                f"{n} strategies in groups of {self.group_size} have "
                f"{compositions.count(self.group_size, n):,} compositions, so payoffs needs that "
                f"many columns; got shape {(n, columns)}"
            )

    @classmethod
    def from_egttools(cls, game: EGTtoolsGame, strategies: Sequence[str] | None = None) -> "Table":
        """Copy the payoffs out of an EGTtools game object, which is not needed afterwards.

        Args:
            game: An EGTtools game, or any object with `payoffs()` and, unless those are a square
                matrix, a `group_size`.
            strategies: One name a strategy. By default s0, s1 and so on.

        Returns:
            The same game as a `Table`.

        Example:
            >>> import numpy as np
            >>> import replijax as rx
            >>> from egttools.games import Matrix2PlayerGameHolder
            >>> theirs = Matrix2PlayerGameHolder(2, np.array([[3.0, 0.0], [5.0, 1.0]]))
            >>> rx.games.Table.from_egttools(theirs, ["C", "D"]).table.tolist()
            [[3.0, 0.0, 0.0], [0.0, 5.0, 1.0]]
        """
        if not callable(getattr(game, "payoffs", None)) or isinstance(game, Matrix | Table):
            raise InputError(f"from_egttools takes an EGTtools game, not a {type(game).__name__}")
        payoffs = checks.real_array("payoffs", game.payoffs())
        n = len(payoffs)
        if payoffs.shape == (n, n):  # its two-player games hold a matrix instead
            pairs = compositions.enumerate_all(2, n)
            # A player earns its row against the whole pair, less its entry against itself.
            against_the_other = payoffs @ pairs.T - payoffs.diagonal()[:, None]
            is_in_pair = pairs.T > 0
            return cls(np.where(is_in_pair, against_the_other, 0), 2, strategies)
        size = game.group_size
        return cls(payoffs, size() if callable(size) else size, strategies)

    def payoffs(self, counts: Array) -> Payoffs:
        """Each strategy's payoff, read from the column of the group with these counts."""
        n = len(self.strategies)
        offsets = jnp.asarray(compositions.rank_offsets(self.group_size, n), jnp.int32)
        # The composition's column, as `compositions.rank` finds it, but from traced counts.
        later = jnp.cumsum(counts[:0:-1]).astype(jnp.int32)
        table = jnp.asarray(self.table)
        column = offsets[np.arange(n - 1), later].sum()
        return table[:, column]
