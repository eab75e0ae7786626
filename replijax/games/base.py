"""The base of every game, and the payoff tables that populations build from it."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from replijax._core import checks, compositions
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized

Payoffs = Array | Sequence[Array | float]


class Game(Parametrized):
    """What each strategy earns in a group.

    A game is a frozen dataclass with `strategies`, `group_size` and `payoffs`:

    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Volunteer(Game):
    ...     cost: float = 0.2
    ...     group_size: int = 5
    ...     strategies = ("volunteer", "shirk")
    ...
    ...     def payoffs(self, counts):
    ...         return [1 - self.cost, jnp.where(counts[0] > 0, 1.0, 0.0)]
    """

    strategies: tuple[str, ...]
    group_size: int

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("strategies", "group_size"):
            if not hasattr(self, name):
                raise InputError(f"{type(self).__name__} has no {name}; give the class one")
        checks.whole("group_size", self.group_size, low=2)
        names = self.strategies
        if isinstance(names, str) or len(names) < 2 or not all(isinstance(n, str) for n in names):
            raise InputError(f"strategies must be a tuple of two or more names, got {names!r}")
        for name in names:
            if not name or names.count(name) > 1:
                raise InputError(f"strategy name {name!r} is repeated or empty; rename it")

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoff of each strategy in a group with `counts` players of each, itself included.

        Read the group's size from `counts.sum()`: on a lattice it is not `group_size`. The entry
        of a strategy that is absent is never used, and may be anything.
        """
        raise InputError(f"{type(self).__name__} has no payoffs(self, counts) method; write one")

    def mutation_matrix(self, nu: Any) -> Array:
        """Entry (i, j): the chance that a child of i plays j. By default `nu` is spread evenly."""
        n = len(self.strategies)
        return jnp.where(np.eye(n, dtype=bool), 1 - nu, nu / (n - 1))

    def check_group_size(self, size: int) -> None:
        """Raise InputError if the game is not defined for groups of `size`."""


def checked_payoffs(game: Game, counts: Array) -> list[Array]:
    """`game.payoffs` as one scalar a strategy, in the dtype of `counts`."""
    try:
        with _index_checks():
            payoffs = game.payoffs(counts)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{type(game).__name__}.payoffs needs the value of a traced number; write jnp.where "
            "for if, min and max, and jax.numpy for math and numpy"
        ) from error
    except (AttributeError, LookupError, NameError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        problem = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f" at line {it.lineno}" for it in frames if it.name == "payoffs"]
        raise InputError(
            f"{type(game).__name__}.payoffs failed{''.join(lines[:1])} with {problem}"
        ) from error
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


def _index_checks() -> Any:
    """Make `counts[n]` an error. By default JAX reads the last entry instead."""
    # The option is public, but only this private object sets it for one thread.
    option = getattr(sys.modules.get("jax._src.config"), "check_static_indices", None)
    return contextlib.nullcontext() if option is None else option(True)


def _in_words(payoffs: Any) -> str:
    if payoffs is None:
        return "nothing"
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(payoffs)]
    return f"shapes {shapes}" if any(shapes) else f"{len(shapes)}"


def focal_payoff(game: Game, focal: Array, mates: Array) -> Array:
    """What a player of strategy `focal` earns beside group mates with these counts."""
    counts = mates + (jnp.arange(len(mates), dtype=focal.dtype) == focal).astype(mates.dtype)
    return lax.select_n(focal, *checked_payoffs(game, counts))


def tabulate(payoff: Callable[..., Array], game: Game, dtype: Any) -> Array:
    """`payoff(game, focal, mates)` for every strategy, then every composition of its mates."""
    n = len(game.strategies)
    mates = compositions.enumerate_all(game.group_size - 1, n).T.astype(dtype)
    over_mates = jax.vmap(payoff, (None, None, 1))
    return jax.vmap(over_mates, (None, 0, None))(game, np.arange(n, dtype=np.int32), mates)


def payoff_table(game: Game, dtype: Any) -> Array:
    """Entry (i, k): what a player of i earns beside the k-th composition of its group mates."""
    table = _with_forward_derivatives(lambda game: tabulate(focal_payoff, game, dtype))
    return table(game.astype(dtype))


def _with_forward_derivatives(function: Any) -> Any:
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

            if leaf.ndim:
                change += jax.jvp(along, (leaf,), (tangent,))[1]
            else:
                change += jax.jvp(along, (leaf,), (jnp.ones_like(leaf),))[1] * tangent
        return value, change

    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded
