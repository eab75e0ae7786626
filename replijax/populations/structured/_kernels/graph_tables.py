"""What a compiled loop on a graph is built from: a game as tables, which JAX evaluates for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import powers_of_two
from replijax._core.aliases import Numbers
from replijax._core.devices import backend, interrupts
from replijax._core.devices.backend import Kernel
from replijax.games.base import Game, checked_payoffs
from replijax.populations.structured._payoffs import Scoring, against_one_kind, scales
from replijax.populations.structured.graphs.graph import Graph

ROWS_A_CALL = 1024  # the game gets this many groups at a time, so that one shape is compiled


@Kernel
def _payoffs_kernel(game: Game, counts: Array, *, digest: str) -> Array:
    return jax.vmap(lambda row: jnp.stack(checked_payoffs(game, row)))(counts)


@Kernel.brief
def _constants_kernel(game: Game, nu: Array, sizes: Array, *, digest: str) -> tuple[Array, ...]:
    pairs = against_one_kind(game, sizes[:1], float)[0]
    return pairs, *scales(game, sizes, float), jnp.asarray(game.mutation_matrix(nu), float)


class GameOnHost:
    """A game in float64, for groups of these `sizes`. Its kernels do not depend on the graph.

    `digest` is the hash of the user's code, and `mutation` a matrix in place of `nu`, or None.

    Attributes:
        pairs: If the groups are pairs, the payoff matrix.
        payoff_range: That of one game, as `scales` gives it.
        rounding: Likewise.
        mutation: Entry (i, j): the chance that a child of i mutates to j or lower.
    """

    def __init__(
        self, game: Game, digest: str, sizes: list[int], nu: float, mutation: Numbers | None
    ) -> None:
        self._game = jax.tree.map(lambda leaf: np.asarray(leaf, float), game)
        self._digest = digest
        self.sizes = sizes
        # Repeats change no range, and let random graphs share a few compiled shapes.
        padded_sizes = np.resize(sizes, powers_of_two.round_up(len(sizes)))
        with backend.exact_arithmetic():
            self.pairs, self.payoff_range, self.rounding, games_own = _constants_kernel(
                self._game, np.float64(nu), padded_sizes, digest=digest
            )
        matrix = games_own if mutation is None else np.asarray(mutation)
        changes = np.where(np.eye(len(matrix)), 0, matrix)
        self.mutation = np.cumsum(changes, axis=1, dtype=float)

    def payoffs(self, counts: np.ndarray) -> np.ndarray:
        """What each strategy earns in each group, one a row."""
        parts = []
        with backend.exact_arithmetic():
            for rows in backend.padded_rows(len(counts), ROWS_A_CALL):
                interrupts.stop_if_interrupted()
                groups = counts[rows].astype(float)
                parts.append(_payoffs_kernel(self._game, groups, digest=self._digest))
        return np.concatenate(parts)[: len(counts)]


class GameOnGraph(NamedTuple):
    """All that the loops are told of a population, besides its rule's `LoopForm`."""

    game: GameOnHost
    graph: Graph
    scoring: Scoring
    beta: float
    is_sequential: bool
    only_imitates: bool  # whether the rule never brings in a strategy that nobody plays

    @property
    def absorbing(self) -> np.ndarray:
        """For each strategy, whether nothing can change once it holds every node."""
        return (self.game.mutation[:, -1] == 0) & self.only_imitates


class Loop(NamedTuple):
    """A compiled loop, bound to the arrays of one model.

    Attributes:
        state: The arrays that it changes, among which are `sites` and the strategies' `totals`.
        advance: `advance(is_new, seeds, records, sums)` takes a step for each seed. If the state
            `is_new`, all else in it is first worked out from its sites. After step t the
            frequencies are added to `sums[records[t]]`, unless that index is -1. It gives the steps
            until the run was final, with a fraction for the last; or -1 if a payoff was not finite.
    """

    state: Any
    advance: Callable[[bool, np.ndarray, np.ndarray, np.ndarray], float]
