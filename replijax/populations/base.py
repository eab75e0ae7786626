"""The base of every population."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from replijax._core import checks, compositions
from replijax._core.backend import Form
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games import Game
from replijax.populations.namespace import SharedParameters

Stepper = Callable[[Array, Array], Array]


def mutation_rate(default: float = 1e-3) -> Any:
    """The field `nu`."""
    return parameter(default, low=0, high=1, doc="mutation probability")


def selection_strength() -> Any:
    """The field `beta`."""
    return parameter(1.0, low=0, doc="selection strength")


def own_mutation() -> Any:
    """The field `mutation`."""
    return parameter(None, low=0, high=1, doc="mutation matrix, a row a parent, in place of nu")


class Population(SharedParameters):
    """Turns any game into dynamics."""

    nu: float
    beta: float
    mutation: Any

    def __post_init__(self) -> None:
        if not isinstance(self.game, Game):
            raise InputError(
                f"game must be a Game, such as rx.games.PublicGoods(r=3); got {self.game!r}"
            )
        if isinstance(self.mutation, pd.DataFrame):
            by_child = checks.in_order(self.mutation, self.strategies)
            by_parent = checks.in_order(
                pd.DataFrame(by_child, self.mutation.index).T, self.strategies
            )
            object.__setattr__(self, "mutation", by_parent.T)
        super().__post_init__()
        self.game.check_group_size(self.players)
        if self.mutation is not None:
            _check_mutation("mutation", self.mutation, self.strategies)
        elif not type(self.game).mutation_matrix.__module__.startswith("replijax."):
            _check_mutation(
                "the game's mutation_matrix", self.game.mutation_matrix(self.nu), self.strategies
            )

    @property
    def strategies(self) -> tuple[str, ...]:
        """The game's strategy names."""
        return tuple(self.game.strategies)

    @property
    def players(self) -> int:
        """The size of the groups that this population forms."""
        return self.game.group_size

    def ignores(self, name: str) -> str | None:
        """Why a parameter has no effect in this population, if it has none."""
        if name in ("nu", "population.nu") and self.mutation is not None:
            return "the mutation matrix takes its place"
        return None

    def mutation_matrix(self, dtype: Any) -> Array:
        """Entry (i, j): the chance that a child of i plays j."""
        cast = self.astype(dtype)
        matrix = cast.game.mutation_matrix(cast.nu) if self.mutation is None else cast.mutation
        return jnp.asarray(matrix, dtype)

    def mates(self) -> np.ndarray:
        """Every composition of one player's group mates."""
        return compositions.enumerate_all(self.players - 1, len(self.strategies))

    # What `simulate` asks of a population with dynamics.

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        raise NotImplementedError

    def checked_start(self, start: Any) -> np.ndarray | None:
        """A user's start, in the form that `first_state` takes."""
        return checks.frequencies(start, self.strategies)

    def checked_state(self, state: Any) -> np.ndarray:
        """A state from an earlier run, unchanged to the bit."""
        checks.frequency_rows(np.atleast_2d(state), self.strategies)
        return np.asarray(state, float)

    def first_state(self, key: Array, start: Any) -> Array:
        """The state at time 0 of the run with this key."""
        return jnp.asarray(start, float)

    def timed_stepper(self, key: Array, dtype: Any, form: Form) -> Stepper:
        """`step(time, state)` of the run with this key."""
        raise NotImplementedError

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """The time after these numbers of steps."""
        return steps

    def frequencies(self, state: Array) -> Array:
        """The share of each strategy in a state."""
        return state


def _check_mutation(name: str, matrix: Any, strategies: tuple[str, ...]) -> None:
    n = len(strategies)
    if not checks.is_traced(matrix):
        matrix = checks.real_array(name, matrix)
        if matrix.shape != (n, n):
            raise InputError(f"{name} must have shape {(n, n)}, got {matrix.shape}")
        checks.on_simplex(f"each row of {name}", matrix)


def require(population: Any, kinds: type | tuple[type, ...], caller: str) -> None:
    """Refuse a population that `caller` makes no sense for."""
    if not isinstance(population, kinds):
        classes = _concrete(kinds if isinstance(kinds, tuple) else (kinds,))
        names = sorted(it.__name__ for it in classes if it.__module__.startswith("replijax."))
        hint = "; wrap it, as in rx.Replicator(game)" if isinstance(population, Game) else ""
        raise InputError(
            f"{caller} takes a {' or '.join(names)}, not a {type(population).__name__}{hint}"
        )


def _concrete(kinds: Iterable[type]) -> Iterator[type]:
    for kind in kinds:
        yield from [kind] if dataclasses.is_dataclass(kind) else _concrete(kind.__subclasses__())
