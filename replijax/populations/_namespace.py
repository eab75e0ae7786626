"""One namespace for the parameters of a population and of its game."""

import dataclasses
import functools
import re
from collections.abc import Iterable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.aliases import Columns
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import Parametrized, Spec, refuse_unannotated, specs_of
from replijax.games import Game

_ENTRY = re.compile(r"(?P<array>[^\[]+)\[(?P<place>.*)\]")


class _WithOwners(dict[str, Any]):
    """Parameters, of which some can also be looked up by a name that is not listed."""

    def __init__(self, values: Any = (), aliases: dict[str, str] | None = None) -> None:
        super().__init__(values)
        self._aliases: dict[Any, str] = aliases or {}

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__(self._aliases.get(name, name))

    def __contains__(self, name: object) -> bool:
        return super().__contains__(self._aliases.get(name, name))

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(self._aliases.get(name, name), default)


class SharedParameters(Parametrized):
    """Its own parameters and its game's go by their plain names.

    Where both have one of a name, they are `population.name` and `game.name`. One entry of an
    array is a real parameter too: `matrix[1,0]`, or by strategy, `matrix[D,C]`.
    """

    game: Game

    @classmethod
    def _later_fields(cls) -> frozenset[str]:
        """The fields that it gained after its first release. A game's field keeps such a name."""
        return frozenset()

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter of the game and the population."""
        values = {name: self.value(name) for name in self._directory()}
        listed = {name: value for name, value in values.items() if value is not None}
        kept = [name for name in self._later_fields() if f"population.{name}" in values]
        return _WithOwners(listed, {f"game.{name}": name for name in kept}) if kept else listed

    def _scalar_names(self) -> list[str]:
        """The parameters that are one real number: those that can be batched and continued."""
        directory = self._directory().items()
        return [
            name
            for name, (owner, spec) in directory
            if spec.kind == "float"
            and getattr(self.game if owner == "game" else self, spec.name) is not None
        ]

    def _canonical_name(self, name: str) -> str:
        """The name under which `parameters` lists a parameter: "r" for "game.r"."""
        if entry := self._entry(name):
            return f"{entry[0]}[{','.join(map(str, entry[1]))}]"
        found = self._find(name)
        return next(listed for listed, entry in self._directory().items() if entry == found)

    def _full_name(self, name: str) -> str:
        """A parameter's name with its owner's: "game.r" for "r"."""
        owner, spec = self._find(name)
        return f"{owner}.{spec.name}"

    def _canonical_names(self, names: Iterable[str]) -> list[str]:
        """The `canonical_name` of each, which must all differ. Whatever takes names starts here."""
        spellings: dict[str, str] = {}
        for name in names:
            canonical = self._canonical_name(name)
            if canonical in spellings:
                raise InputError(
                    f"{spellings[canonical]!r} and {name!r} are one parameter; give it only once"
                )
            spellings[canonical] = name
        return list(spellings)

    def _has_parameter(self, name: str) -> bool:
        """Whether the population or its game has a parameter of this plain name."""
        return any(spec.name == name for _, spec in self._directory().values())

    def _spec(self, name: str) -> Spec:
        """The kind and range of a parameter."""
        return self._find(name)[1]

    def value(self, name: str) -> Any:
        """The value of a parameter."""
        if entry := self._entry(name):
            return self.value(entry[0])[entry[1]]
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
        renamed = Parametrized._unchecked(self, game=game) if isinstance(game, Game) else self
        of_game, own = renamed._split(changes)
        return super().replace(game=game.replace(**of_game) if of_game else game, **own)

    def _unchecked(self, **changes: object) -> Self:
        """Like `replace`, for values that are already checked and may be whole batches."""
        of_game, own = self._split(changes)
        entries = (self._entry(name) for name, it in changes.items() if getattr(it, "ndim", 0))
        in_lanes = tuple(sorted({*self._in_lanes, *(entry[0] for entry in entries if entry)}))
        return super()._unchecked(game=self.game._unchecked(**of_game), **own, _in_lanes=in_lanes)

    def _scalar_values(self) -> dict[str, float]:
        """Every real parameter, by name."""
        return {name: self.value(name) for name in self._scalar_names()}

    def _lane_axes(self) -> Self:
        """The `vmap` axes of a block, in which every real parameter has one value a lane."""
        scalars = dict.fromkeys([*self._scalar_names(), *self._in_lanes], 0)
        return jax.tree.map(lambda _: None, self)._unchecked(**scalars)

    def _scalar_columns(self, columns: Columns, rows: np.ndarray, dtype: DTypeLike) -> Columns:
        """Every scalar parameter at `rows`: from `columns`, or else this population's own.

        Kernels get all of them, so that sweeping another parameter does not recompile.
        """
        return {
            name: columns[name][rows].astype(dtype)
            if name in columns
            else np.full(rows.shape, self.value(name), dtype)
            for name in dict.fromkeys([*self._scalar_names(), *columns])
        }

    def _split(self, changes: dict[str, object]) -> tuple[dict[str, object], dict[str, object]]:
        by_owner: dict[str, dict[str, object]] = {"game": {}, "population": {}}
        named = dict(zip(self._canonical_names(changes), changes.values(), strict=True))
        for name, entry in [(name, self._entry(name)) for name in named]:
            if entry:
                whole = named.get(entry[0], self.value(entry[0]))
                named[entry[0]] = _with_entry(name, whole, entry[1], named.pop(name))
        for name, value in named.items():
            owner, spec = self._find(name)
            by_owner[owner][spec.name] = value
        return by_owner["game"], by_owner["population"]

    def _directory(self) -> dict[str, tuple[str, Spec]]:
        return parameter_directory(cast(type, type(self)), cast(type, type(self.game)))

    def _entry(self, name: str) -> tuple[str, tuple[int, ...]] | None:
        """The array and the index that a name such as "matrix[1,0]" stands for."""
        if not (match := isinstance(name, str) and _ENTRY.fullmatch(name.strip())):
            return None
        array = self._canonical_name(match["array"].strip())
        shape = np.shape(self.value(array)) if self._spec(array).kind == "array" else ()
        words = [word.strip(" '\"") for word in re.split(r",|\]\s*\[", match["place"])]
        if len(words) != len(shape):
            has = f"has shape {shape}" if shape else "holds no array"
            raise InputError(f"{name} names no entry: {array} {has}; give one index for each axis")
        index, strategies = [], list(self.game.strategies)
        for word, length in zip(words, shape, strict=True):
            if re.fullmatch(r"-?\d+", word) or length != len(strategies):
                number = int(word) if re.fullmatch(r"-?\d+", word) else word
                index.append(
                    checks.whole(f"an index in {name}", number, -length, length - 1) % length
                )
            else:
                index.append(strategies.index(checks.choice("strategy", word, strategies)))
        return array, tuple(index)

    def _find(self, name: str) -> tuple[str, Spec]:
        if entry := self._entry(name):
            owner, spec = self._find(entry[0])
            place = ",".join(map(str, entry[1]))
            return owner, dataclasses.replace(spec, name=f"{spec.name}[{place}]", kind="float")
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


def _with_entry(name: str, array: Any, index: tuple[int, ...], value: Any) -> Any:
    """A copy of `array` with one entry changed; or one copy for each of many values."""
    library: Any = jnp if checks.is_traced((array, value)) else np
    value = value if library is jnp else checks.real_array(name, value)
    array = library.asarray(array)
    place = np.zeros(array.shape[array.ndim - len(index) :], bool)
    place[index] = True
    shape = np.shape(value) + place.shape
    spread = library.reshape(value, np.shape(value) + (1,) * place.ndim)
    return library.where(np.broadcast_to(place, shape), spread, library.broadcast_to(array, shape))


@functools.cache
def parameter_directory(population: type, game: type) -> dict[str, tuple[str, Spec]]:
    """Each parameter's owner ("game" or "population") and spec, by its unambiguous name."""
    owners = {"game": specs_of(game), "population": specs_of(population)}
    shared = owners["game"].keys() & owners["population"].keys()
    later = cast(type[SharedParameters], population)._later_fields()
    qualified = {"game": shared - later, "population": shared}
    return {
        f"{owner}.{name}" if name in qualified[owner] else name: (owner, spec)
        for owner, specs in owners.items()
        for name, spec in specs.items()
        if name not in ("game", "strategies")
    }
