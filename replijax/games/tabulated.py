"""The base of the games whose payoffs are given as numbers."""

import math
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
import numpy as np

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax.games.base import Game

TWO_ROLES = "For two roles with matrices A and B, use rx.games.NormalForm({'row': A, 'column': B})"


class TabulatedGame(Game):
    """A game with one row of numbers a strategy, defined at its own group size only."""

    def check_group_size(self, size: int) -> None:
        """Refuse any size but `group_size`."""
        if size != self.group_size:
            raise InputError(
                f"this {type(self).__name__} is defined for groups of {self.group_size} only, but "
                f"here groups have {size} players; give one with group_size={size}"
            )

    def _store(
        self,
        field: str,
        payoffs: Numbers | None,
        strategies: Sequence[str] | None,
        group_size: int | None,
    ) -> None:
        """Check the constructor's arguments and set the fields, with `payoffs` under `field`."""
        numbers = (
            jnp.asarray(payoffs)
            if checks.is_traced(payoffs)
            else checks.real_array("payoffs", payoffs)
        )
        if numbers.ndim != 2:
            raise InputError(f"payoffs needs one row a strategy, got shape {numbers.shape}")
        if group_size is None:
            raise InputError("give group_size too, the number of players in a group")
        group_size = checks.whole("group_size", group_size, low=2)
        labels = names_on(getattr(payoffs, "index", None))
        if strategies is None:
            names = labels or [f"s{i}" for i in range(len(numbers))]
        else:
            names = _checked_names(strategies, numbers.shape)
        # Renaming the rows is fine, but giving one row the label of another is a mistake.
        replaced = [label for label, name in zip(labels, names, strict=False) if label != name]
        if any(label in names for label in replaced):
            raise InputError(
                f"the table's rows are {labels}, which strategies={names} would mislabel; "
                "reorder the table, or leave out strategies"
            )
        # The dataclass is frozen, so plain assignment would raise.
        vars(self).update({field: numbers, "strategies": tuple(names)}, group_size=group_size)
        self.__post_init__()


def _checked_names(strategies: object, shape: tuple[int, ...]) -> list[str]:
    """One name for each row of payoffs. A number, or a tuple of moves, is named as it prints."""
    if _is_second_table(strategies, shape):
        raise InputError(
            "strategies got a second table of payoffs in place of names. The game is symmetric: "
            "give the row player's payoffs alone, and names such as strategies=['C', 'D']. "
            f"{TWO_ROLES}"
        )
    if isinstance(strategies, set | frozenset):
        raise InputError(f"the set {strategies} has no order; list the strategies row by row")
    given = None
    is_single = isinstance(strategies, str | bytes) or getattr(strategies, "ndim", None) == 0
    if isinstance(strategies, Iterable) and not is_single:
        given = list(strategies)
    if given is None or len(given) != shape[0]:
        raise InputError(
            f"payoffs has {shape[0]} rows, so strategies must list as many names; "
            f"got {strategies!r:.200}"
        )
    for name in given:
        if name is None or (isinstance(name, float) and math.isnan(name)):
            raise InputError(f"strategies has {name} in place of a name; name every row")
    return [
        name.decode("utf-8", "replace") if isinstance(name, bytes) else str(name) for name in given
    ]


def _is_second_table(strategies: object, shape: tuple[int, ...]) -> bool:
    """Whether `strategies` is the other player's payoffs, as Nashpy's games take them."""
    if getattr(strategies, "shape", None) == shape:
        return True
    try:
        table = np.asarray(strategies)
    except (TypeError, ValueError):
        return False
    return table.shape == shape and table.dtype.kind in "biufO"


def names_on(axis: object) -> list[str]:
    """The labels of a pandas index if they are all strings, or else an empty list."""
    labels = list(axis) if checks.is_instance(axis, "pandas", "Index") else []
    return labels if all(isinstance(label, str) for label in labels) else []
