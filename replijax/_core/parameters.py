"""Frozen dataclasses as pytrees: real parameters are leaves, the rest is static."""

import dataclasses
import enum
import functools
import inspect
import math
import sys
import weakref
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.annotations import STATIC_KINDS, kind_of
from replijax._core.errors import InputError, unknown_name

GIVEN_SPECS = "_given_specs"  # the attribute of a class that takes its fields from another


def parameter(
    default: object = dataclasses.MISSING,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    choices: tuple[str, ...] = (),
    doc: str = "",
) -> Any:
    """Declare a parameter of a game, a population or a rule, with its range and its meaning.

    Args:
        default: Its value when none is given. Without one, the parameter is required.
        low: The lowest value allowed.
        high: The highest value allowed.
        choices: For a `str` field, the words allowed.
        doc: Its line in the command's `--help`.

    Returns:
        A dataclass field, to stand where the default value would.

    Example:
        >>> from dataclasses import dataclass
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Taxed(rx.games.PublicGoods):
        ...     tax: float = rx.parameter(0.1, low=0, high=1, doc="share of the pot that is lost")
        >>> Taxed(tax=2)
        Traceback (most recent call last):
        replijax._core.errors.InputError: tax must be between 0 and 1, got 2
    """
    return dataclasses.field(
        default=default, metadata={"low": low, "high": high, "choices": choices, "doc": doc}
    )


def for_each_role(field: Any) -> Any:
    """A `parameter` that may also be a dict, with one value for each role of the game."""
    return dataclasses.field(default=field.default, metadata={**field.metadata, "by_role": True})


@dataclasses.dataclass(frozen=True)
class Spec:
    """What a field's annotation and `parameter` call say about it."""

    name: str
    kind: str  # "float", "array", or one of the static kinds
    default: object
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[object, ...] = ()
    doc: str = ""
    optional: bool = False  # whether it may be None
    by_role: bool = False  # whether it may be a dict with one number a role

    @property
    def static(self) -> bool:
        """Whether a new value needs a new compilation."""
        return self.kind in STATIC_KINDS

    def check(self, value: Any) -> Any:
        """The value in canonical form. A traced value has no number yet, so it is not checked."""
        if (value is None and self.optional) or isinstance(value, Parametrized):
            return value
        if self.by_role and isinstance(value, Mapping):
            return {
                role: dataclasses.replace(self, name=f"{self.name}[{role}]", by_role=False).check(
                    it
                )
                for role, it in value.items()
            }
        if self.kind in ("graph", "space") or (self.kind == "function" and callable(value)):
            return value
        if self.kind == "int":
            if self.low == -math.inf and isinstance(value, float) and not value.is_integer():
                raise InputError(
                    f"{self.name} must be a whole number, got {value}; to allow any, "
                    f"declare it as `{self.name}: float`"
                )
            return checks.whole(self.name, value, self.low, self.high)
        if self.kind == "bool":
            return checks.flag(self.name, value)
        if self.kind in ("str", "choice", "function"):
            return self._chosen(value) if self.choices else value
        if self.kind == "tuple":
            return tuple(value)
        if checks.is_traced(value):
            return jnp.asarray(value)
        if self.kind == "float":
            return checks.real(self.name, value, self.low, self.high)
        array = checks.real_array(self.name, value, self.low, self.high)
        array.setflags(write=False)
        return array if array.ndim else float(array)

    def _chosen(self, value: object) -> object:
        """The choice that `value` is, or that it names: an enum's member goes by name or value."""
        for choice in self.choices:
            if isinstance(value, Hashable) and value in (choice, getattr(choice, "value", choice)):
                return choice
        by_label = {label_of(choice): choice for choice in self.choices}
        return by_label[checks.choice(self.name, value, by_label)]

    def from_label(self, label: np.generic) -> object:
        """The value that an entry of a static axis stands for."""
        value = label.item()
        if value == "None" and self.optional:
            return None
        if not isinstance(value, str) or self.kind in ("choice", "str"):
            return value
        # An axis with None among its values holds all of them as strings: see `check_axis`.
        if value == "None":
            return None
        if self.kind == "int":
            return int(value)
        return value == "True" if self.kind == "bool" else value

    @property
    def holds_objects(self) -> bool:
        """Whether a value may be an object, which its label on an axis cannot restore."""
        return self.kind in ("function", "graph")

    def check_axis(self, given: object) -> np.ndarray:
        """One or more values, as a flat array."""
        if self.kind in ("array", "tuple"):
            by_entry = f"sweep one entry, as in '{self.name}[1,0]'"
            remedy = by_entry if self.kind == "array" else "loop over it"
            raise InputError(
                f"{self.name} is not a single value, so it cannot be an axis; {remedy}"
            )
        if isinstance(given, range):
            checks.fits_in_memory(f"the axis {self.name}", 8 * len(given), "use fewer values")
        if self.static and isinstance(given, Iterable):
            checked = [self.check(value) for value in given]
            # Files hold numbers and strings only, so an enum or None goes in as its name.
            kinds = {type(value) for value in checked}
            plain = len(kinds) == 1 and kinds <= {bool, int, float, str}
            values = np.array(checked if plain else [label_of(value) for value in checked])
        else:
            values = checks.real_array(self.name, given, self.low, self.high)
        if values.ndim != 1 or not values.size:
            problem = "empty" if not values.size else f"of shape {values.shape}"
            raise InputError(
                f"the axis {self.name} is {problem}; give a flat list of one or more values"
            )
        return values


def label_of(value: object) -> str:
    """The string that stands for a static value on an axis."""
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(name := getattr(value, "_rule_name", None), str):
        return name
    return getattr(value, "__name__", type(value).__name__) if callable(value) else str(value)


@functools.cache
def specs_of(cls: type) -> dict[str, Spec]:
    """The fields of a game or population class, by name."""
    if GIVEN_SPECS in vars(cls):
        return vars(cls)[GIVEN_SPECS]
    specs = {}
    for field in dataclasses.fields(cls):
        kind = kind_of(cls, field)
        given = {
            key: field.metadata[key]
            for key in ("low", "high", "doc", "by_role")
            if key in field.metadata
        }
        choices = field.metadata.get("choices") or kind.choices
        specs[field.name] = Spec(
            field.name, kind.name, field.default, choices=choices, optional=kind.optional, **given
        )
    return specs


def check_dataclass(cls: type) -> None:
    """Refuse a class that declares parameters but lacks the decorator."""
    undecorated = "__dataclass_fields__" not in vars(cls) and inspect.get_annotations(cls)
    if undecorated or not dataclasses.is_dataclass(cls):
        raise InputError(f"{cls.__name__} is no dataclass; put @dataclass(frozen=True) on it")


def refuse_unannotated(cls: type, name: str) -> None:
    """Explain why a class attribute such as `b = 3.0` is not a parameter."""
    if isinstance(getattr(cls, str(name), None), int | float):
        raise InputError(
            f"{name} is a constant of {cls.__name__}; to make it a parameter, declare it as "
            f"`{name}: float = {getattr(cls, name)}`"
        )


# The games and populations that exist, other than the copies that JAX and the drivers make.
_instances: "weakref.WeakValueDictionary[int, Parametrized]" = weakref.WeakValueDictionary()


class Parametrized:
    """Base of games, populations and rules. Subclasses are `@dataclass(frozen=True)`.

    Whole numbers, flags, strings, tuples and enums are static. All other fields are leaves, so they
    can be traced, batched and differentiated, and a new value never recompiles.
    """

    # A hash of the user's code, set by `Population._identified`. It is static, so that code which
    # has come to compute something else misses every cache of compiled functions.
    _digest = ""
    # The array parameters that have one array for each lane of a block.
    _in_lanes = cast(tuple[str, ...], ())  # an annotation would make it a field
    # Attributes that are not dataclass fields, but that JAX must still trace as it does parameters.
    _hidden_leaves = cast(tuple[str, ...], ())
    # Static fields that may hold a model in place of a word. Its parameters are then leaves too.
    _may_hold_models = cast(tuple[str, ...], ())

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __new__(cls, *_: object, **named: object) -> Self:
        """Explain the two mistakes that the dataclass machinery would report obscurely."""
        check_dataclass(cls)
        known = inspect.signature(cls.__init__).parameters
        for name in named:
            if name not in known:
                refuse_unannotated(cls, name)
                raise unknown_name(f"{cls.__name__} parameter", name, list(known)[1:])
        model = super().__new__(cls)
        _instances[id(model)] = model
        return model

    def __post_init__(self) -> None:
        for name, spec in specs_of(cast(type, type(self))).items():
            object.__setattr__(self, name, spec.check(getattr(self, name)))

    def replace(self, **changes: object) -> Self:
        """A copy with some parameters changed, given by name. The new values are checked."""
        return dataclasses.replace(cast(Any, self), **changes)

    def _astype(self, dtype: DTypeLike) -> Self:
        """A copy whose leaves are JAX arrays of `dtype`."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def _unchecked(self, **changes: object) -> Self:
        """Like `replace`, for values that are already checked and may be whole batches."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def is_in_use(cls: type) -> bool:
    """Whether a class still goes by its name, or has an instance.

    A weak reference to the class could not tell, since JAX holds every class of pytree for ever.
    """
    found: object = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is cls or any(type(it()) is cls for it in _instances.valuerefs())


def without_digest(static: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """The static part of a flattened model, less the hash of its code."""
    *fields, _digest, in_lanes = static
    return (*fields, in_lanes)


@functools.cache
def _static_names(cls: type) -> list[str]:
    fields = [name for name, spec in specs_of(cls).items() if spec.static]
    return [*fields, "_digest", "_in_lanes"]


@functools.cache
def _leaf_names(cls: type) -> list[str]:
    fields = [name for name, spec in specs_of(cls).items() if not spec.static]
    return [*fields, *cast(type[Parametrized], cls)._hidden_leaves]


def _flatten(model: Parametrized) -> tuple[list[tuple[Hashable, object]], tuple[Hashable, ...]]:
    cls: type = type(model)
    children = {name: getattr(model, name) for name in _leaf_names(cls)}
    static = {name: getattr(model, name) for name in _static_names(cls)}
    for name in model._may_hold_models:
        if isinstance(static.get(name), Parametrized):
            children[name] = static[name]
            static[name] = Parametrized  # which tells `_unflatten` to look among the children
    keyed: list[tuple[Hashable, object]] = [
        (jax.tree_util.GetAttrKey(name), child) for name, child in children.items()
    ]
    return keyed, tuple(static.values())


def _unflatten(cls: type, static: tuple[Hashable, ...], leaves: Iterable[object]) -> Parametrized:
    # JAX rebuilds trees from tracers and placeholders, so this must bypass the checks.
    model: Parametrized = object.__new__(cls)
    values = vars(model)
    values.update(zip(_static_names(cls), static, strict=True))
    models = [name for name in model._may_hold_models if values.get(name) is Parametrized]
    values.update(zip([*_leaf_names(cls), *models], leaves, strict=True))
    return model
