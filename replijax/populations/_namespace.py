"""One namespace for the parameters of a population, of its game and of its update rule."""

import dataclasses
import functools
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.aliases import Columns
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import Parametrized, Spec, refuse_unannotated, specs_of
from replijax.games import Game

OWNERS = ("game", "population", "rule")  # of parameters
_ENTRY = re.compile(r"(?P<array>[^\[]+)\[(?P<index>.*)\]")
_BETWEEN_INDICES = re.compile(r",|\]\s*\[")  # as in matrix[1,0] and matrix[1][0]
_INTEGER = re.compile(r"-?\d+")


@dataclasses.dataclass(frozen=True)
class NoGame(Parametrized):
    """Stands in for the game of a population that has a space and none. It has no parameter."""

    _roles = None


NO_GAME = NoGame()


class _Entry(NamedTuple):
    """One entry of an array parameter, or one role's value of a parameter."""

    array: str  # the parameter's name
    indices: tuple[int, ...] = ()
    role: str = ""

    @property
    def subscript(self) -> str:
        """Such as "[1,0]" or "[firm]"."""
        return f"[{self.role or ','.join(map(str, self.indices))}]"


class _WithOwners(dict[str, Any]):
    """Parameters by name. Some also answer to an alias, such as "game.rule", that is not listed."""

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
    """A model whose own parameters, its game's and its rule's all go by their plain names.

    Where several have one of a name, it is `population.name`, `game.name` or `rule.name`. One entry
    of an array is a real parameter too: `matrix[1,0]`, or by strategy, `matrix[D,C]`. So is one
    role's value of a parameter: `beta[firm]`.
    """

    game: Game

    @property
    def _game(self) -> Game:
        """The game, or `NO_GAME`."""
        game = getattr(self, "game", None)
        return cast(Game, NO_GAME) if game is None else game

    @property
    def _rule_object(self) -> Parametrized | None:
        """Its update rule, if it holds that as an object, which may have parameters."""
        return None

    @property
    def _rule_parameters(self) -> list[str]:
        """The names of that rule's parameters."""
        return [name for name, (owner, _) in self._directory().items() if owner == "rule"]

    def _owner_named(self, owner: str) -> Any:
        """The "game", the "rule" or the "population" itself."""
        if owner == "rule":
            return self._rule_object
        return self._game if owner == "game" else self

    def _with_new_parts(self, changes: dict[str, object]) -> Self:
        """An unchecked copy with the game and the rule of `changes`, whose names then apply."""
        game = changes.get("game")
        return Parametrized._unchecked(self, game=game) if isinstance(game, Game) else self

    @classmethod
    def _later_fields(cls) -> frozenset[str]:
        """The fields that this class did not have in its first release.

        If a game has a field of such a name, the plain name stays the game's, so that programs
        written against that release keep their meaning.
        """
        return frozenset()

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of every parameter of the game, the population and its rule."""
        values = {name: self.value(name) for name in self._directory()}
        listed = {name: value for name, value in values.items() if value is not None}
        shared = [name for name in self._later_fields() if f"population.{name}" in values]
        aliases = {f"game.{name}": name for name in shared}
        return _WithOwners(listed, aliases) if aliases else listed

    def _scalar_names(self) -> list[str]:
        """The parameters that are one real number: those that can be batched and continued."""
        names = []
        for name, (owner, spec) in self._directory().items():
            value = getattr(self._owner_named(owner), spec.name)
            if spec.kind == "float" and value is not None:
                names += (
                    [f"{name}[{role}]" for role in value] if isinstance(value, dict) else [name]
                )
        return names

    def _of_role(self, role: str) -> Self:
        """A copy in which each parameter that differs by role has the value of this one."""
        specs = specs_of(cast(type, type(self)))
        values = {name: getattr(self, name) for name, spec in specs.items() if spec.by_role}
        own = {name: it[role] for name, it in values.items() if isinstance(it, dict)}
        return Parametrized._unchecked(self, **own)

    def _complete_roles(self) -> None:
        """Check each dict by role. A role that it leaves out gets the parameter's default."""
        roles = self._game._roles
        for name, spec in specs_of(cast(type, type(self))).items():
            given = getattr(self, name)
            if not spec.by_role or not isinstance(given, dict):
                continue
            if roles is None:
                raise InputError(f"{name} must be one number, since this game has no roles")
            named = {checks.choice("role", role, roles): it for role, it in given.items()}
            object.__setattr__(self, name, {role: named.get(role, spec.default) for role in roles})

    def _canonical_name(self, name: str) -> str:
        """The name under which `parameters` lists a parameter: "r" for "game.r"."""
        if entry := self._entry(name):
            return entry.array + entry.subscript
        found = self._find(name)
        return next(listed for listed, entry in self._directory().items() if entry == found)

    def _full_name(self, name: str) -> str:
        """A parameter's name with its owner's: "game.r" for "r"."""
        owner, spec = self._find(name)
        return f"{owner}.{spec.name}"

    def _canonical_names(self, names: Iterable[str]) -> list[str]:
        """The `_canonical_name` of each. Two spellings of one parameter are refused."""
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
        """Whether the population, its game or its rule has a parameter of this plain name."""
        return any(spec.name == name for _, spec in self._directory().values())

    def _spec(self, name: str) -> Spec:
        """The kind and range of a parameter."""
        return self._find(name)[1]

    def value(self, name: str) -> Any:
        """The value of a parameter."""
        if entry := self._entry(name):
            whole = self.value(entry.array)
            if entry.role:
                return whole[entry.role] if isinstance(whole, dict) else whole
            return whole[entry.indices]
        owner, spec = self._find(name)
        return getattr(self._owner_named(owner), spec.name)

    def replace(self, **changes: object) -> Self:
        """Make a copy with some parameters of the game, the population or its rule changed.

        Args:
            **changes: The new values, by name. `game=` swaps the whole game.

        Returns:
            A population of the same class. The new values are checked.
        """
        new = self._with_new_parts(changes)
        game = cast(Game, changes.pop("game", self._game))
        of_game, of_rule, own = new._split(changes)
        if game is not NO_GAME:
            own["game"] = game.replace(**of_game) if of_game else game
        if of_rule:
            own["rule"] = new._owner_named("rule").replace(**of_rule)
        return super().replace(**own)

    def _unchecked(self, **changes: object) -> Self:
        """Like `replace`, for values that are already checked and may be whole batches."""
        of_game, of_rule, own = self._split(changes)
        # An array with a batch of values for one entry becomes a batch of arrays, one a lane.
        batched = [name for name, value in changes.items() if getattr(value, "ndim", 0)]
        arrays = [entry.array for entry in map(self._entry, batched) if entry and not entry.role]
        in_lanes = tuple(sorted({*self._in_lanes, *arrays}))
        if self._game is not NO_GAME:
            own["game"] = self.game._unchecked(**of_game)
        if of_rule:
            own["rule"] = self._owner_named("rule")._unchecked(**of_rule)
        return super()._unchecked(**own, _in_lanes=in_lanes)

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

    def _split(self, changes: dict[str, object]) -> tuple[dict[str, object], ...]:
        """The changes to the game's fields, to the rule's, and to the population's own."""
        by_owner: dict[str, dict[str, object]] = {"game": {}, "rule": {}, "population": {}}
        named = dict(zip(self._canonical_names(changes), changes.values(), strict=True))
        # A change of one entry becomes a change of its whole array.
        for name in list(named):
            if entry := self._entry(name):
                whole = named.get(entry.array, self.value(entry.array))
                if entry.role:
                    roles = self._game._roles or ()
                    each = whole if isinstance(whole, dict) else dict.fromkeys(roles, whole)
                    named[entry.array] = each | {entry.role: named.pop(name)}
                else:
                    named[entry.array] = _with_entry(name, whole, entry.indices, named.pop(name))
        for name, value in named.items():
            owner, spec = self._find(name)
            by_owner[owner][spec.name] = value
        return tuple(by_owner.values())

    def _directory(self) -> dict[str, tuple[str, Spec]]:
        rule = self._rule_object
        classes: tuple[Any, ...] = (type(self), type(self._game), rule and type(rule))
        return parameter_directory(*classes)

    def _entry(self, name: str) -> _Entry | None:
        """The entry that a name such as "matrix[1,0]" stands for, or None for any other name."""
        match = _ENTRY.fullmatch(name.strip()) if isinstance(name, str) else None
        if match is None:
            return None
        array = self._canonical_name(match["array"].strip())
        if self._spec(array).by_role and self._game._roles:
            role = checks.choice("role", match["index"].strip(" '\""), self._game._roles)
            return _Entry(array, role=role)
        shape = np.shape(self.value(array)) if self._spec(array).kind == "array" else ()
        words = [word.strip(" '\"") for word in _BETWEEN_INDICES.split(match["index"])]
        if len(words) != len(shape):
            has = f"has shape {shape}" if shape else "holds no array"
            raise InputError(f"{name} names no entry: {array} {has}; give one index for each axis")
        is_of_game = self._find(array)[0] == "game"
        is_named = self._game is not NO_GAME and (is_of_game or not self._game._roles)
        labels = self._game._axis_names(shape) if is_named else [()] * len(shape)
        indices = []
        for word, length, names in zip(words, shape, labels, strict=True):
            is_integer = _INTEGER.fullmatch(word)
            if not is_integer and names:
                indices.append(list(names).index(checks.choice("strategy", word, names)))
            else:
                given = int(word) if is_integer else word  # `whole` refuses a word
                index = checks.whole(f"an index in {name}", given, -length, length - 1)
                indices.append(index % length)
        return _Entry(array, tuple(indices))

    def _find(self, name: str) -> tuple[str, Spec]:
        """A parameter's owner, which is one of `OWNERS`, and its spec, however it is spelt."""
        if entry := self._entry(name):
            owner, spec = self._find(entry.array)
            return owner, dataclasses.replace(spec, name=spec.name + entry.subscript, kind="float")
        directory = self._directory()
        if isinstance(name, str) and name in directory:
            return directory[name]
        for listed, (owner, spec) in directory.items():
            if name in (listed, f"{owner}.{spec.name}"):
                return owner, spec
        if sharing := [owner for owner in OWNERS if f"{owner}.{name}" in directory]:
            first, second = sharing[:2]
            raise InputError(
                f"both the {first} and the {second} have a parameter {name!r}; "
                f"write '{first}.{name}' or '{second}.{name}'"
            )
        for owner in OWNERS:
            refuse_unannotated(type(self._owner_named(owner)), name)
        raise unknown_name("parameter", name, directory)


def _with_entry(name: str, array: Any, index: tuple[int, ...], value: Any) -> Any:
    """A copy of `array` with one entry changed; or one copy for each of many values."""
    library: Any = jnp if checks.is_traced((array, value)) else np
    value = value if library is jnp else checks.real_array(name, value)
    array = library.asarray(array)
    mask = np.zeros(array.shape[array.ndim - len(index) :], bool)  # `array` may be a batch already
    mask[index] = True
    shape = np.shape(value) + mask.shape
    values = library.reshape(value, np.shape(value) + (1,) * mask.ndim)
    return library.where(np.broadcast_to(mask, shape), values, library.broadcast_to(array, shape))


@functools.cache
def parameter_directory(
    population: type, game: type, rule: type | None = None
) -> dict[str, tuple[str, Spec]]:
    """Each parameter's owner, which is one of `OWNERS`, and its spec, by its unambiguous name."""
    of_game = specs_of(game)
    own = specs_of(population)
    of_rule = specs_of(rule) if rule else {}
    later = cast(type[SharedParameters], population)._later_fields()
    # For each owner: its fields, and the names that it must share with another.
    owners = {
        "game": (of_game, {*(own.keys() - later), *of_rule}),
        "population": (own, {*of_game, *of_rule}),
        "rule": (of_rule, {*of_game, *own}),
    }
    return {
        f"{owner}.{name}" if name in shared else name: (owner, spec)
        for owner, (specs, shared) in owners.items()
        for name, spec in specs.items()
        if name not in ("game", "strategies") and spec.kind != "space"
    }
