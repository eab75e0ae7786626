"""What a result records about the run that made it, as attributes that any file format holds."""

import dataclasses
import enum
import functools
import importlib.metadata
import json
import sys
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from replijax.results.blocks import declared, strategy_axes
from replijax.results.kinds import SPACE
from replijax.spaces.coordinates import Coordinates

FORMAT = "replijax_format"
FORMAT_VERSION = 1
AXES = "replijax_axes"
OF_RULE = "replijax_rule"  # which of the parameters are those of an update rule


class Described(Protocol):
    """What a result records of its population."""

    @property
    def _game(self) -> object:
        """The game, which is recorded by the name of its class."""

    @property
    def parameters(self) -> Mapping[str, object]:
        """The value of every parameter."""

    @property
    def _rule_parameters(self) -> list[str]:
        """The names of those that belong to its update rule."""

    @property
    def _coordinates(self) -> Coordinates:
        """How its states are laid out."""


@dataclasses.dataclass(frozen=True)
class Recorded:
    """What a loaded result knows of a population with a user's code, which no file holds."""

    strategies: tuple[str, ...]
    parameters: dict[str, object]
    attributes: dict[str, Any] = dataclasses.field(repr=False)
    full_names: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)

    @property
    def _coordinates(self) -> Coordinates:
        return declared(self.attributes) or Coordinates.of_strategies(self.strategies)

    def _full_name(self, name: str) -> str:
        """A parameter's name with its owner's, which is the game if the file does not say."""
        return self.full_names.get(name, f"game.{name}")


class AxisFingerprint(NamedTuple):
    """A few numbers by which to tell, later, whether an axis was cut, reordered or relabelled."""

    length: int
    checksum: int  # of the values in their order
    sorted_checksum: int
    lowest: float | str
    highest: float | str

    @classmethod
    def of(cls, values: np.ndarray) -> "AxisFingerprint":
        """The fingerprint of one or more numbers or strings."""
        is_numbers = values.dtype.kind in "biuf"
        values = np.ravel(values)
        values = values.astype("<f8") if is_numbers else np.array(values.tolist())
        ordered = np.sort(values)

        def checksum(array: np.ndarray) -> int:
            return zlib.crc32(array.data if is_numbers else json.dumps(array.tolist()).encode())

        return cls(len(values), checksum(values), checksum(ordered), *ordered[[0, -1]].tolist())


@functools.cache
def versions() -> dict[str, str]:
    """The versions of the libraries that the numbers depend on."""
    return {
        name: importlib.metadata.version(name) for name in ("replijax", "jax", "jaxlib", "numpy")
    }


def describe(
    population: Described,
    coordinates: Mapping[str, tuple[str, np.ndarray]] | None = None,
    /,
    **settings: object,
) -> dict[str, int | str]:
    """The attributes of a result: the model, every parameter, the settings and the versions.

    A result on a grid gives its `coordinates`, so that a part of it can be told from the whole.
    """
    parts = {
        "population": type(population),
        "game": type(population._game),
        **population.parameters,
    }
    sources = {name: source for name, it in parts.items() if (source := source_of(it))}
    attributes: dict[str, int | str] = {
        FORMAT: FORMAT_VERSION,
        "population": type(population).__name__,
        "game": type(population._game).__name__,
        "parameters": to_json(population.parameters),
        "settings": to_json(settings),
        "versions": to_json(versions()),
    }
    if coordinates is not None:
        axes = {name: values for name, (_, values) in coordinates.items()}
        axes |= {name: np.array(it) for name, it in strategy_axes(population._coordinates).items()}
        attributes[AXES] = to_json(
            {name: AxisFingerprint.of(values) for name, values in axes.items()}
        )
    if population._coordinates.by_block:
        attributes[SPACE] = population._coordinates.to_json()
    if of_rule := population._rule_parameters:
        attributes[OF_RULE] = to_json({"names": of_rule})
    if sources:
        attributes["sources"] = to_json(sources)
    return attributes


def attributes_of(population: Described | Recorded, /, **settings: object) -> dict[str, Any]:
    """`describe`, also for the population of a loaded result."""
    if isinstance(population, Recorded):
        return population.attributes | {"settings": to_json(settings)}
    return describe(population, **settings)


def entries(attributes: Mapping, group: str) -> dict[str, Any]:
    """What an attribute such as "settings" holds. It is empty if a user dropped or replaced it."""
    try:
        found = json.loads(attributes[group])
    except (KeyError, TypeError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def observables(attributes: Mapping) -> list[str]:
    """The names of the observables that a sweep or a run has recorded."""
    return entries(attributes, "settings").get("observe", [])


def source_of(part: object) -> str | None:
    """How the command line names a user's class, function or graph."""
    if hasattr(part, "recipe"):
        return part.recipe
    if hasattr(part, "_rule_name"):  # an update rule, which goes by its class
        part = type(part)
    home = getattr(part, "__module__", "")
    if not callable(part) or home.startswith("replijax."):
        return None
    file = Path(getattr(sys.modules.get(home), "__file__", None) or "")
    return f"{file.name if file.is_absolute() else file}:{getattr(part, '__name__', '')}"


def to_json(value: object) -> str:
    """JSON, with arrays as lists, an enum's members and functions by name, and a graph in words."""

    def plain(item: object) -> object:
        if isinstance(item, enum.Enum):
            return item.name
        if isinstance(label := getattr(item, "_rule_name", None), str):  # an update rule
            return label
        if callable(item):
            return getattr(item, "__name__", type(item).__name__)
        listed = np.asarray(item).tolist()
        return repr(item) if listed is item else listed

    return json.dumps(value, default=plain)
