"""The compositions of a group: the ways to split its size into one count for each strategy."""

import functools
import math

import numpy as np

from replijax._core.errors import InputError

MAX_TABLE_ENTRIES = 4_000_000
MAX_STRATEGIES = 400  # the only limit on a two-player game


def count(size: int, strategies: int) -> int:
    """How many compositions a group of `size` has."""
    return math.comb(size + strategies - 1, size)


def check_table_size(group_size: int, strategies: int) -> None:
    """Refuse a game whose table of one payoff a strategy and composition is too large."""
    entries = count(group_size, strategies) * strategies
    if strategies > MAX_STRATEGIES:
        raise InputError(
            f"the game has {strategies:,} strategies, past the limit of {MAX_STRATEGIES}; "
            "use fewer strategies"
        )
    if group_size > 2 and entries > MAX_TABLE_ENTRIES:
        raise InputError(
            f"group_size {group_size} with {strategies} strategies needs a composition table of "
            f"{entries:,} entries, past the limit of {MAX_TABLE_ENTRIES:,}; "
            "use a smaller group or fewer strategies"
        )


@functools.lru_cache(maxsize=64)
def enumerate_all(size: int, strategies: int) -> np.ndarray:
    """Every composition, one a row, in descending lexicographic order: (2,0), (1,1), (0,2)."""
    rows = np.array([[size]])
    for _ in range(strategies - 1):
        # Add a strategy: split each row's last count in every possible way, into the players who
        # stay and those who are passed on to the new strategy.
        ways = rows[:, -1] + 1
        rows = np.repeat(rows, ways, axis=0)
        first_copy = np.repeat(np.cumsum(ways) - ways, ways)
        passed = np.arange(len(rows)) - first_copy
        rows = np.column_stack([rows[:, :-1], rows[:, -1] - passed, passed])
    rows.setflags(write=False)
    return rows


def rank(counts: np.ndarray) -> np.ndarray:
    """The row of `enumerate_all` that holds each composition on the last axis of `counts`.

    This is the combinatorial number system, in which a rank is a sum of binomial coefficients.
    """
    later = np.cumsum(counts[..., :0:-1], axis=-1)  # entry j: players of the last j + 1 strategies
    offsets = rank_offsets(int(later.max(initial=0)), counts.shape[-1])
    return offsets[np.arange(later.shape[-1]), later].sum(-1)


def rank_offsets(size: int, strategies: int) -> np.ndarray:
    """Entry (j, m): the rows to skip when the last j + 1 strategies hold m players in all."""
    table = [[math.comb(m + j, j + 1) for m in range(size + 1)] for j in range(strategies - 1)]
    return np.array(table, dtype=np.int64).reshape(strategies - 1, size + 1)


def log_multinomial(counts: np.ndarray) -> np.ndarray:
    """The logarithm of each composition's multinomial coefficient."""
    sizes = counts.sum(-1)
    log_factorial = np.array([math.lgamma(k + 1) for k in range(sizes.max() + 1)])
    return log_factorial[sizes] - log_factorial[counts].sum(-1)
