"""The base of the games whose payoffs are given as numbers."""

from collections.abc import Sequence

import jax.numpy as jnp

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError
from replijax.games.base import Game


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
            strategies = labels or [f"s{i}" for i in range(len(numbers))]
        elif any(
            label in strategies
            for label, it in zip(labels, strategies, strict=False)
            if label != it
        ):
            raise InputError(
                f"the table's rows are {labels}, which strategies={list(strategies)} would "
                "mislabel; reorder the table, or leave out strategies"
            )
        if isinstance(strategies, str) or len(strategies) != len(numbers):
            raise InputError(
                f"payoffs has {len(numbers)} rows, so strategies must list as many names; "
                f"got {strategies!r}"
            )
        # The dataclass is frozen, so plain assignment would raise.
        vars(self).update(
            {field: numbers, "strategies": tuple(map(str, strategies))}, group_size=group_size
        )
        self.__post_init__()


def names_on(axis: object) -> list[str]:
    """The labels of a pandas index if they are all strings, or else an empty list."""
    labels = list(axis) if checks.is_instance(axis, "pandas", "Index") else []
    return labels if all(isinstance(label, str) for label in labels) else []
