"""The base of every population: a game, and one namespace for the parameters of both."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax import checks, compositions
from replijax.backend import Form
from replijax.errors import InputError, unknown_name
from replijax.games import Game
from replijax.parameters import Parametrized, Spec, parameter, specs_of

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


class Population(Parametrized):
    """Turns any game into dynamics.

    Its parameters and its game's go by their plain names. Where both have one of a name, they
    are `population.name` and `game.name`.
    """

    game: Game
    nu: float
    beta: float
    mutation: Any

    def __post_init__(self) -> None:
        if not isinstance(self.game, Game):
            raise InputError(
                f"game must be a Game, such as rx.games.PublicGoods(r=3); got {self.game!r}"
            )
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

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter of the game and the population."""
        values = {name: self.value(name) for name in self._directory()}
        return {name: value for name, value in values.items() if value is not None}

    def scalar_names(self) -> list[str]:
        """The parameters that are one real number: those that can be batched and continued."""
        directory = self._directory().items()
        return [name for name, (_, spec) in directory if spec.kind == "float"]

    def canonical_name(self, name: str) -> str:
        """The name under which `parameters` lists a parameter: "r" for "game.r"."""
        found = self._find(name)
        return next(listed for listed, entry in self._directory().items() if entry == found)

    def spec(self, name: str) -> Spec:
        """The kind and range of a parameter."""
        return self._find(name)[1]

    def value(self, name: str) -> Any:
        """The value of a parameter."""
        owner, spec = self._find(name)
        return getattr(self.game if owner == "game" else self, spec.name)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters of the game or the population changed."""
        game = changes.pop("game", self.game)
        of_game, own = self._split(changes)
        return super().replace(game=game.replace(**of_game) if of_game else game, **own)

    def unchecked(self, **changes: Any) -> Self:
        """Like `replace`, for values that are already checked and may be whole batches."""
        of_game, own = self._split(changes)
        return super().unchecked(game=self.game.unchecked(**of_game), **own)

    def scalar_columns(
        self, columns: dict[str, np.ndarray], rows: np.ndarray, dtype: Any
    ) -> dict[str, np.ndarray]:
        """Every scalar parameter at `rows`: from `columns`, or else this population's own.

        Kernels get all of them, so that sweeping another parameter does not recompile.
        """
        return {
            name: columns[name][rows].astype(dtype)
            if name in columns
            else np.full(rows.shape, self.value(name), dtype)
            for name in self.scalar_names()
        }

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

    def _split(self, changes: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        by_owner: dict[str, dict[str, Any]] = {"game": {}, "population": {}}
        for name, value in changes.items():
            owner, spec = self._find(name)
            by_owner[owner][spec.name] = value
        return by_owner["game"], by_owner["population"]

    def _directory(self) -> dict[str, tuple[str, Spec]]:
        return parameter_directory(cast(type, type(self)), cast(type, type(self.game)))

    def _find(self, name: str) -> tuple[str, Spec]:
        directory = self._directory()
        for listed, (owner, spec) in directory.items():
            if name in (listed, f"{owner}.{spec.name}"):
                return owner, spec
        if f"game.{name}" in directory:
            raise InputError(
                f"both the game and the population have a parameter {name!r}; "
                f"write 'game.{name}' or 'population.{name}'"
            )
        raise unknown_name("parameter", name, directory)


def _check_mutation(name: str, matrix: Any, strategies: tuple[str, ...]) -> None:
    n = len(strategies)
    if not checks.is_traced(matrix):
        matrix = checks.real_array(name, matrix)
        if matrix.shape != (n, n):
            raise InputError(f"{name} must have shape {(n, n)}, got {matrix.shape}")
        checks.on_simplex(f"each row of {name}", matrix)


@functools.cache
def parameter_directory(population: type, game: type) -> dict[str, tuple[str, Spec]]:
    """Each parameter's owner ("game" or "population") and spec, by its unambiguous name."""
    owners = {"game": specs_of(game), "population": specs_of(population)}
    shared = owners["game"].keys() & owners["population"].keys()
    return {
        f"{owner}.{name}" if name in shared else name: (owner, spec)
        for owner, specs in owners.items()
        for name, spec in specs.items()
        if name not in ("game", "strategies")
    }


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
