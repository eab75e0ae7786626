"""The base of every game, and the payoff tables that populations build from it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from replijax._core import checks, compositions, former_names, user_code
from replijax._core.aliases import Numbers, Real
from replijax._core.devices.backend import FEW_TERMS, as_frequencies, matmul
from replijax._core.errors import InputError
from replijax._core.monomials import monomials
from replijax._core.parameters import Parametrized
from replijax.spaces.space import Space

Payoffs = Array | Sequence[Array | float]

FORMER_NAMES = frozenset({"astype", "pair_payoffs", "unchecked"})


class Game(Parametrized):
    """The base of every game: what each strategy earns in a group.

    A game is a frozen dataclass with `payoffs` and the two attributes below. Its other fields are
    its parameters, which any analysis can sweep by name.

    Attributes:
        strategies: The names of two or more strategies.
        group_size: The number of players in a well-mixed group.

    Example:
        >>> from dataclasses import dataclass
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Volunteer(rx.Game):
        ...     cost: float = 0.25
        ...     group_size: int = 3
        ...     strategies = ("volunteer", "shirk")
        ...
        ...     def payoffs(self, counts):
        ...         return [1 - self.cost, jnp.where(counts[0] > 0, 1.0, 0.0)]
        >>> Volunteer().expected_payoffs([0.5, 0.5]).tolist()
        [0.75, 0.75]
    """

    strategies: tuple[str, ...]
    group_size: int

    if not TYPE_CHECKING:  # a type checker that saw it would accept any misspelt name
        __getattr__ = former_names.answering_to(FORMER_NAMES)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("strategies", "group_size"):
            if not hasattr(self, name):
                raise InputError(f"{type(self).__name__} has no {name}; give the class one")
        checks.whole("group_size", self.group_size, low=2)
        names = self.strategies
        is_listed = isinstance(names, Sequence) and not isinstance(names, str)
        if not is_listed or len(names) < 2 or not all(isinstance(n, str) for n in names):
            raise InputError(f"strategies must be a tuple of two or more names, got {names!r}")
        checks.distinct_names("strategy", names)

    def payoffs(self, counts: Array) -> Payoffs:
        """What each strategy earns in one group. Every game writes this, in JAX.

        Args:
            counts: The number of players of each strategy, the player itself included. Read the
                group's size from `counts.sum()`: on a lattice it is not `group_size`.

        Returns:
            One number a strategy. That of an absent strategy is never used, and may be anything.
        """
        raise InputError(f"{type(self).__name__} has no payoffs(self, counts) method; write one")

    def expected_payoffs(self, frequencies: Numbers) -> Array:
        """The mean payoff of each strategy in an infinite, well-mixed population. Pure JAX.

        With `m` the counts of a player's `group_size - 1` mates, and `e_i` the player itself:

            f_i(x) = sum over m of multinomial(m; x) * payoffs(m + e_i)[i]

        Args:
            frequencies: The share `x` of each strategy.

        Returns:
            One number a strategy, absent ones included, in the dtype of `frequencies`.

        Example:
            >>> import replijax as rx
            >>> rx.games.Matrix([[3, 0], [5, 1]]).expected_payoffs([0.5, 0.5]).tolist()
            [1.5, 3.0]
        """
        state = as_frequencies(frequencies, self.strategies)
        compositions.check_table_size(self.group_size, len(state))
        mates = compositions.enumerate_all(self.group_size - 1, len(state))
        return matmul(payoff_table(self, state.dtype), mate_chances(state, mates))

    def mutation_matrix(self, nu: Real) -> Array:
        """How children differ from their parents. A game may write its own.

        Args:
            nu: The mutation probability. By default it is spread evenly over the other strategies.

        Returns:
            A matrix whose entry (i, j) is the chance that a child of i plays j.
        """
        return even_mutation(nu, len(self.strategies))

    def _pair_payoffs(self) -> Array | np.ndarray | None:
        """The matrix of a two-player game that is given by one, as a short cut; or else None."""
        return None

    @property
    def _roles(self) -> Space | None:
        """If it is played between several populations, their space."""
        return None

    def _arrays(self, dtype: DTypeLike) -> list[Array]:
        """If it has roles, what each of them earns, with one axis a role."""
        raise NotImplementedError

    def _axis_names(self, shape: tuple[int, ...]) -> list[Sequence[str]]:
        """For each axis of an array parameter, the names of its indices, if they have any."""
        return [self.strategies if length == len(self.strategies) else () for length in shape]

    def check_group_size(self, size: int) -> None:
        """Raise InputError if the game is not defined for such groups. By default it is for all.

        Args:
            size: The number of players in the groups that a population forms.
        """


def even_mutation(nu: Real, strategies: int) -> Array:
    """The mutation matrix in which a mutant is equally likely to play each other strategy."""
    return jnp.where(np.eye(strategies, dtype=bool), 1 - nu, nu / (strategies - 1))


def mate_chances(state: Array, mates: np.ndarray) -> Array:
    """The chance of each composition of `mates` in an infinite population with these shares."""
    log_coefficients = compositions.log_multinomial(mates)
    if log_coefficients.max() < np.log(jnp.finfo(state.dtype).max) / 2:
        coefficients = np.rint(np.exp(log_coefficients))
        return jnp.asarray(coefficients, state.dtype) * monomials(state, mates)
    # In a huge group the multinomial coefficients overflow and the powers underflow. So each share
    # is split into a constant scale, whose powers meet the coefficients as logarithms, and a factor
    # that is 1 (or 0 for an absent strategy) and carries the derivative.
    scales = lax.stop_gradient(jnp.where(state > 0, state, 1))
    logs = log_coefficients.astype(state.dtype) + matmul(mates.astype(state.dtype), jnp.log(scales))
    # A probability is at most 1, so the cap only touches terms with an absent strategy. It keeps
    # them finite, so that their factor of 0 makes them 0.
    capped = jnp.minimum(logs, float(np.log(jnp.finfo(state.dtype).max)) / 2)
    return jnp.exp(capped) * monomials(state / scales, mates)


def checked_payoffs(game: Game, counts: Array) -> list[Array]:
    """`game.payoffs` as one scalar a strategy, in the dtype of `counts`."""
    with user_code.explained(game, "payoffs"):
        payoffs = game.payoffs(counts)
        if not user_code.is_built_in(type(game)):
            _check_indices(game)
    try:
        scalars = [jnp.asarray(payoff, counts.dtype) for payoff in payoffs]
    except (TypeError, ValueError):
        scalars = []
    if len(scalars) != len(game.strategies) or any(payoff.ndim for payoff in scalars):
        raise InputError(
            f"{type(game).__name__}.payoffs must return one number for each of "
            f"{', '.join(game.strategies)}; it returned {_in_words(payoffs)}"
        )
    return scalars


def _check_indices(game: Game) -> None:
    """Raise IndexError if the payoffs read past the end of `counts`.

    JAX would silently read the last entry instead, so the game is tried on a NumPy array.
    """
    counts: Array = np.ones(len(game.strategies), np.float32)  # type: ignore[assignment]
    try:
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: game.payoffs(counts))
    except IndexError:
        raise
    except Exception:
        return  # the game needs a real JAX array, as for `counts.at`, which is no mistake


def _in_words(payoffs: object) -> str:
    if payoffs is None:
        return "nothing"
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(payoffs)]
    return f"shapes {shapes}" if any(shapes) else f"{len(shapes)}"


def focal_payoff(game: Game, focal: Array, mates: Array) -> Array:
    """What a player of strategy `focal` earns beside group mates with these counts."""
    matrix = game._pair_payoffs() if len(mates) > FEW_TERMS else None
    if matrix is not None:
        return (jnp.asarray(matrix, mates.dtype)[focal] * mates).sum()
    is_focal = jnp.arange(len(mates), dtype=focal.dtype) == focal
    counts = mates + is_focal.astype(mates.dtype)
    return lax.select_n(focal, *checked_payoffs(game, counts))


def tabulate(payoff: Callable[..., Array], game: Game, dtype: DTypeLike) -> Array:
    """`payoff(game, focal, mates)` for every strategy, then every composition of its mates."""
    n = len(game.strategies)
    mates = compositions.enumerate_all(game.group_size - 1, n).T.astype(dtype)
    over_mates = jax.vmap(payoff, (None, None, 1))
    return jax.vmap(over_mates, (None, 0, None))(game, np.arange(n, dtype=np.int32), mates)


def payoff_table(game: Game, dtype: DTypeLike) -> Array:
    """Entry (i, k): what a player of i earns beside the k-th composition of its group mates."""
    table = _with_forward_derivatives(lambda game: tabulate(focal_payoff, game, dtype))
    return table(game._astype(dtype))


def all_payoffs(game: Game, dtype: DTypeLike) -> Array:
    """Every payoff of a game, with or without roles."""
    return jnp.stack(game._arrays(dtype)) if game._roles else payoff_table(game, dtype)


def _with_forward_derivatives(function: Callable[[Game], Array]) -> Callable[[Game], Array]:
    """Differentiate `function` forwards in each scalar parameter, even under `jax.grad`.

    A payoff such as `cost / cooperators` is infinite in entries that nobody uses. Forward mode
    drops those with their derivatives; reverse mode would multiply them by zero and give NaN.
    """
    guarded = jax.custom_jvp(function)

    def derivative(primals: tuple[Game], tangents: tuple[Game]) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals[0])
        value = guarded(primals[0])
        change = jnp.zeros_like(value)
        for i, (leaf, tangent) in enumerate(zip(leaves, jax.tree.leaves(tangents), strict=True)):
            if isinstance(tangent, SymbolicZero):
                continue

            def along(leaf: Array, i: int = i) -> Array:
                return function(
                    jax.tree.unflatten(structure, [*leaves[:i], leaf, *leaves[i + 1 :]])
                )

            if leaf.ndim:  # an array would need one pass an entry, so it is differentiated as usual
                change += jax.jvp(along, (leaf,), (tangent,))[1]
            else:
                change += jax.jvp(along, (leaf,), (jnp.ones_like(leaf),))[1] * tangent
        return value, change

    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded
