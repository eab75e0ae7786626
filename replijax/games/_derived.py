"""The base of the games that are made from another game, whose parameters keep their names.

Parameters are looked up by class. So each original class gets a derived class of its own, which
has the same fields, and in which the choice of strategies is a constant.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self, cast

from replijax._core import user_code
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import GIVEN_SPECS, Spec, specs_of
from replijax.games.base import Game

Constants = tuple[tuple[str, Hashable], ...]


class DerivedGame(Game):
    """A game that holds the fields of an original one, and perhaps some of its own."""

    _own_specs: ClassVar[tuple[Spec, ...]] = ()
    _recipe: ClassVar[tuple[Any, ...]]  # the arguments of `derived_class`
    _original_class: ClassVar[type]
    _original_constants: ClassVar[dict[str, Hashable]]  # its fields that are no parameters here

    @classmethod
    def _around(cls, original: Game, strategies: Hashable, fixed: Sequence[str]) -> Any:
        """An instance that still lacks its own fields. The `fixed` fields become constants."""
        original_class: type = type(original)
        specs = specs_of(original_class)
        for spec in cls._own_specs:
            if spec.name in specs:
                raise InputError(
                    f"{cls.__name__} has a parameter {spec.name}, and so has "
                    f"{type(original).__name__}; rename that one"
                )
        constants = tuple((name, getattr(original, name)) for name in fixed if name in specs)
        derived = derived_class(cast(type, cls), original_class, constants, strategies)
        game = Game.__new__(derived)
        vars(game).update({name: getattr(original, name) for name in specs if name not in fixed})
        return game

    @property
    def _original(self) -> Any:
        """The original game, with the present values of its parameters, which may be traced."""
        game: Any = object.__new__(self._original_class)
        for name in specs_of(self._original_class):
            is_constant = name in self._original_constants
            vars(game)[name] = self._original_constants[name] if is_constant else vars(self)[name]
        return game

    def replace(self, **changes: object) -> Self:
        """Make a copy with some parameters changed, its own or those of the original game.

        Args:
            **changes: The new values, by name.

        Returns:
            A game of the same class. The new values are checked.
        """
        specs = specs_of(cast(type, type(self)))
        for name in changes.keys() - specs.keys():
            raise unknown_name("parameter", name, specs)
        own = {it.name: changes.pop(it.name, getattr(self, it.name)) for it in self._own_specs}
        original = self._original.replace(**changes)
        game = Game.__new__(type(self))
        vars(game).update(
            {name: own[name] if name in own else getattr(original, name) for name in specs}
        )
        game.__post_init__()
        return game

    def __reduce__(self) -> tuple[Any, ...]:
        # The class has no name by which another process could import it.
        return _blank, self._recipe, vars(self)


def _blank(*recipe: Any) -> DerivedGame:
    return object.__new__(derived_class(*recipe))


@functools.cache
def derived_class(base: Any, original: type, constants: Constants, strategies: Hashable) -> Any:
    """The subclass of `base` for games of the class `original`, with these strategies."""
    specs = {name: it for name, it in specs_of(original).items() if name not in dict(constants)}
    specs |= {it.name: it for it in base._own_specs}
    name = f"{base.__name__.lstrip('_')}<{original.__name__}>"
    members = {
        "__annotations__": dict.fromkeys(specs, object),
        "__doc__": base.__doc__,
        # Whose module it is decides whether its code is watched for edits.
        "__module__": (base if user_code.is_built_in(original) else original).__module__,
        "_recipe": (base, original, constants, strategies),
        "_original_class": original,
        "_original_constants": dict(constants),
        "_chosen": strategies,
        GIVEN_SPECS: specs,
    }
    return dataclasses.dataclass(frozen=True, init=False, eq=False)(type(name, (base,), members))
