"""What the finite, well-mixed populations have in common."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks, compositions, threefry
from replijax._core.aliases import Numbers, Start
from replijax._core.devices import backend
from replijax._core.devices.backend import FEW_TERMS
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import payoff_table
from replijax.populations._dynamics.processes import is_more_than_frequencies
from replijax.populations._individuals import Individuals
from replijax.populations.finite._kernels import multinomial

MAX_SIZE = 10**9  # counts are int32
SMALLEST_SHARE = 1e-9  # in individuals: a start's share below this is taken for a rounded zero


def population_size(default: int) -> Any:
    """The field `size`."""
    return parameter(default, low=2, high=MAX_SIZE, doc="number of individuals")


class FinitePopulation(Individuals):
    """A population whose state is the number of players of each strategy."""

    size: int

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._has_plain_game:
            return
        if self.size < self.game.group_size:
            raise InputError(
                f"size {self.size} is below the group size {self.game.group_size}; "
                "raise size or lower group_size"
            )
        compositions.check_table_size(self.game.group_size, len(self.strategies))

    @property
    def individuals(self) -> int:
        """How many individuals there are: `size`."""
        return self.size

    @property
    def _state_shape(self) -> tuple[int, ...]:
        """The shape of a state: one count a strategy."""
        return (len(self.strategies),)

    def _checked_state(self, state: Numbers) -> np.ndarray:
        """Whole, non-negative counts that sum to `size`."""
        counts = checks.real_array("the state", checks.in_order(state, self.strategies), low=0)
        checks.one_per_strategy("the state", counts.shape, self.strategies)
        totals = [it.sum() for it in self._coordinates.split(counts).values()]
        if (counts % 1).any() or any(total != self.size for total in totals):
            raise InputError(
                f"counts must be whole numbers that sum to size ({self.size}), got "
                f"{counts.tolist()}"
            )
        return counts.astype(np.int32)

    def _checked_start(self, start: Start) -> np.ndarray | None:
        """Counts as they are, and frequencies rounded to counts by the largest remainders."""
        if start is None:
            return None
        if self._is_counts(start):
            return self._checked_state(self._joined(start))
        exact = self._chart.checked(start) * self.size
        counts = np.floor(exact).astype(np.int32)
        for columns in map(np.array, self._coordinates.columns.values()):
            by_remainder = np.argsort((counts - exact)[columns], kind="stable")
            unassigned = self.size - counts[columns].sum()
            counts[columns[by_remainder[:unassigned]]] += 1
        for lost in np.flatnonzero((exact > SMALLEST_SHARE) & (counts == 0)):
            warnings.warn(
                f"the start's share of {self.strategies[lost]} rounds to none of {self.size:,} "
                "individuals; give counts, or raise size",
                stacklevel=3,
            )
        return counts

    def _is_counts(self, start: Start) -> bool:
        """Whether a start is meant as counts, and not as frequencies."""
        by_role = self._coordinates.by_block
        parts = list(start.values()) if by_role and isinstance(start, Mapping) else [start]
        if not parts or any(isinstance(it, str | Mapping | None) for it in parts):
            return False
        total = sum(checks.real_array("start", it).sum() for it in parts)
        return is_more_than_frequencies(np.asarray(total / len(self._coordinates.space)))

    def _draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each individual a strategy at random, which makes the counts multinomial."""
        uniforms = threefry.uniform(key, len(frequencies) - 1, frequencies.dtype)
        if not self._coordinates.by_block:
            return multinomial.draw(uniforms, self.size, frequencies, backend.pure_profile())
        counts = []
        for role in self._coordinates.columns.values():
            shares = frequencies[role.start : role.stop]
            own = uniforms[role.start : role.stop - 1]
            counts.append(
                multinomial.draw(own, self.size, shares / shares.sum(), backend.pure_profile())
            )
        return jnp.concatenate(counts)

    def counts(self, state: Array) -> Array:
        """The number of players of each strategy, which is the state itself."""
        return state

    def _payoff_a_head(self, state: Array) -> Array:
        """The exact mean payoff of all individuals, in groups drawn without replacement."""
        counts = state.astype(float)
        others = jnp.maximum(counts[None] - np.eye(len(counts), dtype=counts.dtype), 0)
        chances = jax.vmap(group_chances, (0, None))(others, self._mates())
        # The payoff in a group that cannot form may be anything.
        counted = (chances > 0) & (counts > 0)[:, None]
        terms = counts[:, None] * chances * payoff_table(self.game, counts.dtype)
        return jnp.where(counted, terms, 0).sum() / self.size


def group_chances(others: Array, mates: np.ndarray) -> Array:
    """The chance of each composition of `mates`, drawn without replacement from `others`.

    This is the multivariate hypergeometric distribution: a multinomial coefficient, times a falling
    factorial for each strategy, over that of the total. Each factor of a falling factorial is
    divided by the total, which cancels, and keeps the logarithms small.
    """
    drawn_before = jnp.arange(mates[0].sum(), dtype=others.dtype)
    total = others.sum()
    log_factors = jnp.log(jnp.maximum(others[:, None] - drawn_before[None], 0) / total)
    # Entry (i, m): the logarithm of the falling factorial for m mates of the strategy i.
    log_falling = jnp.pad(lax.cumsum(log_factors, axis=1), ((0, 0), (1, 0)))
    if len(others) > FEW_TERMS:
        log_numerators = log_falling[np.arange(len(others))[None], mates].sum(axis=1)
    else:
        log_numerators = backend.unrolled_sum(
            row[count] for row, count in zip(log_falling, mates.T, strict=True)
        )
    log_coefficients = jnp.asarray(compositions.log_multinomial(mates), others.dtype)
    return jnp.exp(log_coefficients + log_numerators - jnp.log1p(-drawn_before / total).sum())
