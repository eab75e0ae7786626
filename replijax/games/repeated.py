"""A two-player game that is played again and again, by strategies that recall the last round.

The outcomes CC, CD, DC and DD of a round form a Markov chain: see Nowak and Sigmund (1993), "A
strategy of win-stay, lose-shift that outperforms tit-for-tat in the Prisoner's Dilemma game".
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks, compositions
from replijax._core.aliases import Numbers, Real
from replijax._core.errors import InputError
from replijax._core.parameters import Spec
from replijax.games._derived import DerivedGame
from replijax.games.base import Game, Payoffs, checked_payoffs
from replijax.games.matrix import Matrix

OUTCOMES = ("CC", "CD", "DC", "DD")  # of a round, with the player's own move first
AS_THE_OTHER_SEES_IT = np.array([0, 2, 1, 3])

PURE = {
    "".join(moves): tuple(float(move == "C") for move in moves)
    for moves in itertools.product("CD", repeat=4)
}
NAMED = {
    "ALLC": (1, 1, 1, 1),
    "ALLD": (0, 0, 0, 0),
    "TFT": (1, 0, 1, 0),
    "STFT": (1, 0, 1, 0, 0),
    "GTFT": (1, 1 / 3, 1, 1 / 3),
    "WSLS": (1, 0, 0, 1),
    "GRIM": (1, 0, 0, 0),
    "RANDOM": (0.5, 0.5, 0.5, 0.5),
    **PURE,
}
USUAL = ("ALLC", "ALLD", "TFT", "WSLS")

Strategies = str | Sequence[str] | Mapping[str, str | Numbers]


class Repeated(DerivedGame):
    """A repeated two-player game between memory-one strategies. A payoff is the mean of a round.

    A strategy is its chances to cooperate after the outcomes CC, CD, DC and DD, with its own move
    first. A fifth number is its chance in the first round, which is by default that after CC.

    These come by name: ALLC, ALLD, TFT (tit for tat), STFT (which opens with D), GTFT (which
    forgives one time in three), WSLS (win-stay, lose-shift), GRIM and RANDOM. So do the 16 pure
    ones, by their four moves: "CDCD" is tit for tat.

    The parameters are those of the stage game under their plain names, `error`, `discount`, and
    each chance, as in `chances[GTFT,CD]`. On a lattice or a network, it is played in pairs.

    Args:
        stage: A game of two players and two strategies, the first of which is to cooperate; or its
            matrix of payoffs.
        strategies: A list of names; or a dict from names to chances; or "pure" for all 16.
        error: The chance that a move comes out as its opposite.
        discount: The chance that another round follows. With 1, the default, the game never ends.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.Repeated([[3, 0], [5, 1]], ["TFT", "ALLD"], error=0.01)
        >>> [round(float(it), 3) for it in game.expected_payoffs([1, 0])]
        [2.25, 1.069]
    """

    _chosen: ClassVar[tuple[str, ...]]
    _own_specs = (
        Spec("error", "float", 0.0, 0, 1, doc="chance that a move comes out as its opposite"),
        Spec("discount", "float", 1.0, 0, 1, doc="chance that another round follows"),
        Spec("chances", "array", dataclasses.MISSING, 0, 1, doc="to cooperate, a row a strategy"),
    )

    error: Real
    discount: Real
    chances: np.ndarray | Array
    group_size = 2

    def __new__(
        cls,
        stage: Game | Numbers,
        strategies: Strategies = USUAL,
        error: Real = 0.0,
        discount: Real | None = 1.0,
    ) -> Self:
        """Each stage game and list of names has a class of its own."""
        chances = _checked_strategies(strategies)
        game = Repeated._around(_checked_stage(stage), tuple(chances), ("strategies", "group_size"))
        vars(game).update(
            error=error, discount=1.0 if discount is None else discount, chances=[*chances.values()]
        )
        return game

    def __init__(
        self,
        stage: Game | Numbers,
        strategies: Strategies = USUAL,
        error: Real = 0.0,
        discount: Real | None = 1.0,
    ) -> None:
        self.__post_init__()

    def __post_init__(self) -> None:
        for spec in self._own_specs:
            vars(self)[spec.name] = spec.check(getattr(self, spec.name))
        if np.shape(self.chances) != (len(self._chosen), 5):
            raise InputError(
                f"chances must have shape {(len(self._chosen), 5)}, a row a strategy; got "
                f"{np.shape(self.chances)}"
            )

    @property
    def strategies(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the memory-one strategies."""
        return self._chosen

    def payoffs(self, counts: Array) -> Payoffs:
        """Each strategy's payoff against the other player of a pair with these counts."""
        matrix = self._astype(counts.dtype)._pair_payoffs()
        opponents = counts[None] - np.eye(len(matrix), dtype=counts.dtype)
        return (matrix * opponents).sum(axis=1) / (counts.sum() - 1)

    def check_group_size(self, size: int) -> None:
        """Refuse all but pairs."""
        if size != 2:
            raise InputError(
                f"a repeated game is for two players, not {size}; use interaction='pairs'"
            )

    def _pair_payoffs(self) -> Array:
        chances = jnp.asarray(self.chances)
        both, mixed, neither = (
            checked_payoffs(self._original, jnp.array(counts, chances.dtype))
            for counts in ((2, 0), (1, 1), (0, 2))
        )
        of_outcome = jnp.stack([both[0], mixed[0], mixed[1], neither[1]])
        shares = _shares_of_outcomes(chances, self.error, self.discount)
        return (shares * of_outcome[None, None]).sum(axis=-1)

    def _axis_names(self, shape: tuple[int, ...]) -> list[Sequence[str]]:
        if shape == np.shape(self.chances)[-2:]:
            return [self._chosen, (*OUTCOMES, "first")]
        return self._original._axis_names(shape)


def _shares_of_outcomes(chances: Array, error: Real, discount: Real) -> Array:
    """Entry (i, j, k): the share of the rounds between i and j that have the k-th outcome.

    A game that ends is taken to begin again, which makes these the stationary distribution of a
    chain. By the Markov chain tree theorem, each is a sum of products of that chain's chances. So
    nothing is subtracted, and a tiny error rate keeps its digits.
    """
    cooperates = chances * (1 - error) + (1 - chances) * error
    defects = chances * error + (1 - chances) * (1 - error)
    moves = jnp.stack([cooperates, defects], axis=-1)
    own = moves[:, None, :, :, None]
    other = moves[None, :, np.append(AS_THE_OTHER_SEES_IT, 4), None, :]
    following = (own * other).reshape(len(chances), len(chances), 5, 4)
    # Without errors, the first moves decide even an endless game. So that too begins again, at a
    # rate far below rounding, but whose cube is still a float.
    restarts = jnp.maximum(1 - discount, float(jnp.finfo(chances.dtype).tiny) ** 0.25)
    rates = discount * following[:, :, :4] + restarts * following[:, :, 4:]
    sources, targets = _spanning_trees()
    edges = [rates[:, :, sources[..., k], targets[..., k]] for k in range(3)]
    weights = (edges[0] * edges[1] * edges[2]).sum(axis=-1)
    weights /= lax.stop_gradient(weights.sum(axis=-1, keepdims=True))  # lest a derivative overflow
    return weights / weights.sum(axis=-1, keepdims=True)


@functools.cache
def _spanning_trees() -> tuple[np.ndarray, np.ndarray]:
    """Entry (root, tree, edge): the two ends of each edge, in the 16 trees that lead to a root."""
    sources = [[it for it in range(4) if it != root] for root in range(4)]
    targets: list[list[np.ndarray]] = [[] for _ in range(4)]
    for parents in map(np.array, itertools.product(range(4), repeat=4)):
        ends = parents[parents[parents]]
        root = ends[0]
        if (ends == root).all() and parents[root] == root:
            targets[root].append(parents[sources[root]])
    return np.array(sources)[:, None], np.array(targets)


def _checked_stage(stage: Any) -> Game:
    game = stage if isinstance(stage, Game) else Matrix(stage)
    if game._roles or len(game.strategies) != 2 or game.group_size != 2:
        raise InputError(
            "the stage game must have two players, one role and two strategies, as "
            f"rx.games.SocialDilemma has; got {game!r:.80}. A Subgame keeps two strategies"
        )
    return game if isinstance(stage, Game) else Matrix(stage, ("C", "D"))


def _checked_strategies(given: Any) -> dict[str, Any]:
    """Each strategy's five chances, by its name."""
    if isinstance(given, str) and given.lower() == "pure":
        given = list(PURE)
    if not isinstance(given, Mapping | list | tuple) or len(given) < 2:
        raise InputError(
            "strategies must be two or more names, as in ['TFT', 'ALLD'], or a dict of chances, as "
            f"in {{'TFT': (1, 0, 1, 0), 'mine': (1, 0.2, 1, 0.1)}}, or 'pure'; got {given!r}"
        )
    if not isinstance(given, Mapping):
        names = [checks.choice("strategy", it, NAMED) for it in given]
        checks.distinct_names("strategy", names)
        given = dict(zip(names, names, strict=True))
    checks.distinct_names("strategy", [str(it) for it in given])
    compositions.check_table_size(2, len(given))
    return {str(name): _five_chances(str(name), it) for name, it in given.items()}


def _five_chances(name: str, given: Any) -> list[Any]:
    chances = NAMED[checks.choice("strategy", given, NAMED)] if isinstance(given, str) else given
    if not checks.is_traced(chances):
        chances = checks.real_array(f"the chances of {name}", chances, 0, 1)
    if jnp.shape(jnp.asarray(chances)) not in ((4,), (5,)):
        raise InputError(
            f"{name} needs its chances to cooperate after CC, CD, DC and DD, and perhaps in the "
            f"first round; got {given!r}"
        )
    return [*chances, chances[0]][:5]
