"""One namespace for the parameters of a population and of its game."""

import functools
from collections.abc import Iterable
from typing import Any, Self, cast

import jax
import numpy as np
from jax.typing import DTypeLike

from replijax._core.aliases import Columns
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import Parametrized, Spec, refuse_unannotated, specs_of
from replijax.games import Game


class SharedParameters(Parametrized):
    """Its own parameters and its game's go by their plain names.

    Where both have one of a name, they are `population.name` and `game.name`.
    """

    game: Game

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter of the game and the population."""
        values = {name: self.value(name) for name in self._directory()}
        return {name: value for name, value in values.items() if value is not None}

    def scalar_names(self) -> list[str]:
        """The parameters that are one real number: those that can be batched and continued."""
        directory = self._directory().items()
        return [
            name
            for name, (owner, spec) in directory
            if spec.kind == "float"
            and getattr(self.game if owner == "game" else self, spec.name) is not None
        ]

    def canonical_name(self, name: str) -> str:
        """The name under which `parameters` lists a parameter: "r" for "game.r"."""
        found = self._find(name)
        return next(listed for listed, entry in self._directory().items() if entry == found)

    def full_name(self, name: str) -> str:
        """A parameter's name with its owner's: "game.r" for "r"."""
        owner, spec = self._find(name)
        return f"{owner}.{spec.name}"

    def canonical_names(self, names: Iterable[str]) -> list[str]:
        """The `canonical_name` of each, which must all differ. Whatever takes names starts here."""
        spellings: dict[str, str] = {}
        for name in names:
            canonical = self.canonical_name(name)
            if canonical in spellings:
                raise InputError(
                    f"{spellings[canonical]!r} and {name!r} are one parameter; give it only once"
                )
            spellings[canonical] = name
        return list(spellings)

    def spec(self, name: str) -> Spec:
        """The kind and range of a parameter."""
        return self._find(name)[1]

    def value(self, name: str) -> Any:
        """The value of a parameter."""
        owner, spec = self._find(name)
        return getattr(self.game if owner == "game" else self, spec.name)

    def replace(self, **changes: object) -> Self:
        """Make a copy with some parameters of the game or the population changed.

        Args:
            **changes: The new values, by name. `game=` swaps the whole game.

        Returns:
            A population of the same class. The new values are checked.
        """
        game = cast(Game, changes.pop("game", self.game))
        # The names are those of the new game, if there is one.
        renamed = Parametrized.unchecked(self, game=game) if isinstance(game, Game) else self
        of_game, own = renamed._split(changes)
        return super().replace(game=game.replace(**of_game) if of_game else game, **own)

    def unchecked(self, **changes: object) -> Self:
        """Like `replace`, for values that are already checked and may be whole batches."""
        of_game, own = self._split(changes)
        return super().unchecked(game=self.game.unchecked(**of_game), **own)

    def scalar_values(self) -> dict[str, float]:
        """Every real parameter, by name."""
        return {name: self.value(name) for name in self.scalar_names()}

    def lane_axes(self) -> Self:
        """The `vmap` axes of a block, in which every real parameter has one value a lane."""
        scalars = dict.fromkeys(self.scalar_names(), 0)
        return jax.tree.map(lambda _: None, self).unchecked(**scalars)

    def scalar_columns(self, columns: Columns, rows: np.ndarray, dtype: DTypeLike) -> Columns:
        """Every scalar parameter at `rows`: from `columns`, or else this population's own.

        Kernels get all of them, so that sweeping another parameter does not recompile.
        """
        return {
            name: columns[name][rows].astype(dtype)
            if name in columns
            else np.full(rows.shape, self.value(name), dtype)
            for name in self.scalar_names()
        }

    def _split(self, changes: dict[str, object]) -> tuple[dict[str, object], dict[str, object]]:
        by_owner: dict[str, dict[str, object]] = {"game": {}, "population": {}}
        for name, value in zip(self.canonical_names(changes), changes.values(), strict=True):
            owner, spec = self._find(name)
            by_owner[owner][spec.name] = value
        return by_owner["game"], by_owner["population"]

    def _directory(self) -> dict[str, tuple[str, Spec]]:
        return parameter_directory(cast(type, type(self)), cast(type, type(self.game)))

    def _find(self, name: str) -> tuple[str, Spec]:
        directory = self._directory()
        if isinstance(name, str) and name in directory:
            return directory[name]
        for listed, (owner, spec) in directory.items():
            if name in (listed, f"{owner}.{spec.name}"):
                return owner, spec
        if f"game.{name}" in directory:
            raise InputError(
                f"both the game and the population have a parameter {name!r}; "
                f"write 'game.{name}' or 'population.{name}'"
            )
        refuse_unannotated(type(self.game), name)
        raise unknown_name("parameter", name, directory)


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
