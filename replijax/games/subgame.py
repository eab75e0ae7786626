"""Some of the strategies of another game."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Real
from replijax._core.errors import InputError
from replijax.games._derived import DerivedGame
from replijax.games.base import Game, Payoffs, checked_payoffs, even_mutation
from replijax.games.normal_form import NormalForm

Kept = Sequence[str] | Mapping[str, Sequence[str]]


class Subgame(DerivedGame):
    """A game in which only some of its strategies are played: one face of its simplex.

    Its parameters are those of the whole game, under their plain names. If that game has its own
    `mutation_matrix`, a child that would mutate to a missing strategy keeps its parent's. Otherwise
    `nu` is spread evenly over the strategies that are kept.

    Args:
        game: Any game.
        strategies: The two or more names to keep, in the order that results will have. For a
            `NormalForm`, a dict of such names by role; a role that is left out keeps them all.

    Example:
        >>> import replijax as rx
        >>> face = rx.games.Subgame(rx.games.PunishingInstitutions(), ["C", "D"])
        >>> rx.sweep(rx.Replicator(face), {"r": [3, 10]}).phase.values.tolist()
        ['D', 'C']
    """

    _chosen: ClassVar[Any]  # the names that are kept

    def __new__(cls, game: Game, strategies: Kept) -> Self:
        """Each choice of strategies has a class of its own."""
        if not isinstance(game, Game):
            raise InputError(f"game must be a Game, such as rx.games.PublicGoods(); got {game!r}")
        if isinstance(game, NormalForm):
            kept = _by_role(strategies, game.strategies)
            return _SubgameOfRoles._around(game, kept, fixed=("roles",))
        return Subgame._around(game, _names(strategies, game.strategies), fixed=("strategies",))

    def __init__(self, game: Game, strategies: Kept) -> None:
        self.__post_init__()

    def __post_init__(self) -> None:
        """The whole game has checked its own parameters."""

    def __getattr__(self, name: str) -> Any:
        # It is a field in some games, and a constant in others.
        if name == "group_size":
            return self._original.group_size
        return super().__getattr__(name)  # type: ignore[misc]

    @property
    def strategies(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names that are kept."""
        return self._chosen

    @property
    def _rows(self) -> np.ndarray:
        """The place of each strategy in the whole game."""
        return np.array([self._original.strategies.index(it) for it in self._chosen])

    def payoffs(self, counts: Array) -> Payoffs:
        """What the strategies earn in the whole game, in a group that has no others."""
        whole = self._original
        by_name = dict(zip(self._chosen, counts, strict=True))
        everyone = jnp.stack([by_name.get(it, 0 * counts[0]) for it in whole.strategies])
        earned = checked_payoffs(whole, everyone)
        return [earned[row] for row in self._rows]

    def mutation_matrix(self, nu: Real) -> Array:
        """Entry (i, j): the chance that a child of i plays j."""
        if self._original_class.mutation_matrix is Game.mutation_matrix:  # type: ignore[attr-defined]
            return even_mutation(nu, len(self._chosen))
        from_kept = jnp.asarray(self._original.mutation_matrix(nu))[self._rows]
        lost = jnp.delete(from_kept, self._rows, axis=1).sum(axis=1)
        return from_kept[:, self._rows] + jnp.diag(lost)

    def check_group_size(self, size: int) -> None:
        """Refuse the groups that the whole game refuses."""
        self._original.check_group_size(size)

    def _pair_payoffs(self) -> Array | np.ndarray | None:
        matrix = self._original._pair_payoffs()
        return None if matrix is None else matrix[np.ix_(self._rows, self._rows)]

    def _axis_names(self, shape: tuple[int, ...]) -> list[Sequence[str]]:
        return self._original._axis_names(shape)


class _SubgameOfRoles(Subgame, NormalForm):
    """The same for a game between roles. `_chosen` holds pairs of a role and its names."""

    @property
    def strategies(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        """The names that each role keeps."""
        return dict(self._chosen)

    def payoffs(self) -> dict[str, Array]:  # type: ignore[override]
        """What each role earns, in the meetings of those."""
        whole = self._original
        rows = [
            [list(whole.strategies[role]).index(it) for it in own] for role, own in self._chosen
        ]
        arrays = whole._arrays(jnp.result_type(float))
        return {role: it[np.ix_(*rows)] for role, it in zip(self.strategies, arrays, strict=True)}

    def _pair_payoffs(self) -> None:
        return None


def _names(given: object, known: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) < 2:
        raise InputError(f"a subgame keeps a list of two or more of {list(known)}; got {given!r}")
    names = tuple(checks.choice("strategy", it, known) for it in given)
    checks.distinct_names("strategy", names)
    return names


def _by_role(given: object, known: Mapping[str, Sequence[str]]) -> tuple[tuple[str, Any], ...]:
    if not isinstance(given, Mapping):
        raise InputError(f"give the strategies to keep by role, as in {dict(known)}; got {given!r}")
    named = {checks.choice("role", role, known): names for role, names in given.items()}
    return tuple((role, _names(named.get(role, own), own)) for role, own in known.items())
