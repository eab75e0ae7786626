"""One dimension of a grid: a parameter, several that move together, or the start."""

import dataclasses
import enum
import os
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from typing import Any, cast

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized, Spec, label_of, specs_of
from replijax.populations import Population
from replijax.populations.structured._prepared import is_prepared
from replijax.spaces.starts import is_several

START = "start"
POINT = "point"  # the dimension along which several parameters move together
REPLICATE = "replicate"


@dataclasses.dataclass(frozen=True)
class Dimension:
    """What changes along one dimension. Every entry has one value for each index along it."""

    labels: dict[str, np.ndarray]  # of each parameter, or the start, as a result shows them
    static: dict[str, list[object]]  # the values of the parameters that need compiling
    starts: list[object] | None = None
    # For each name such as "start.resource", the column of the start that it sets.
    start_columns: dict[str, int] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(next(iter(self.labels.values())))

    @property
    def parameters(self) -> list[str]:
        """The names of its parameters."""
        of_start = {*self.start_columns, *([] if self.starts is None else [START])}
        return [name for name in self.labels if name not in of_start]

    @property
    def reals(self) -> dict[str, np.ndarray]:
        """The values of the parameters that kernels take many of at once."""
        return {name: self.labels[name] for name in self.parameters if name not in self.static}

    @property
    def is_batched(self) -> bool:
        """Whether one piece of work may cover several indices along it."""
        return not self.static and self.starts is None

    @property
    def is_ordered(self) -> bool:
        """Whether its values only rise or only fall, so that neighbours have the nearest values."""
        steps = (np.diff(values) for values in self.labels.values() if self.is_batched)
        return self.is_batched and all((it >= 0).all() or (it <= 0).all() for it in steps)


def means_start(population: Population, name: object) -> bool:
    """Whether a name in a grid means the start. A parameter that is called so keeps the name."""
    return name == START and not population._has_parameter(START)


def start_column(population: Population, name: object) -> int | None:
    """The value of the start that a name such as "start.resource" means; None for any other."""
    if isinstance(name, str) and name.startswith(f"{START}."):
        return population._coordinates.column(name.removeprefix(f"{START}."))
    return None


def is_single(population: Population, name: str, value: Any) -> bool:
    """Whether `value` merely sets a parameter or the start, and is no axis."""
    if means_start(population, name):
        if population._coordinates.by_block:
            if isinstance(value, Mapping):  # a block is no label of a start
                return set(value) <= set(population._coordinates.space)
            return not is_several(population._coordinates, value)
        if isinstance(value, Mapping) and value.keys() & {*population._dynamics.part_names}:
            return True  # a memory is no label of a start either
        several = value.values() if isinstance(value, Mapping) else value
        if value is None or isinstance(value, str) or getattr(value, "ndim", 1) == 0:
            return True
        return not checks.has_rows(value) and all(_is_number(it) for it in several)
    if start_column(population, name) is None and population._spec(name).holds_objects:
        if isinstance(value, np.ndarray):
            return value.ndim != 1 and value.ndim != 3
        if isinstance(value, list | tuple) and value:  # a list of rows is one graph
            return isinstance(value[0], list | tuple) and not checks.has_rows(value[0])
        is_collection = isinstance(value, list | tuple | Mapping | Iterator | ValuesView)
        return not is_collection or hasattr(value, "shape")  # a SciPy matrix may be a mapping too
    return (
        value is None
        or isinstance(value, enum.Enum)
        or np.isscalar(value)
        or getattr(value, "ndim", None) == 0
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) or getattr(value, "shape", None) == ()


def with_first_rule(population: Population, axes: Mapping[Any, Any]) -> Population:
    """The population with the grid's rule, or its first, so that it knows that one's parameters."""
    for name in axes.keys() & {"rule", "population.rule"} if population._site_dims else ():
        given = axes[name]
        if isinstance(given, Iterator):
            continue  # it can be read only once
        if population._full_name(name) == "population.rule":
            if not is_single(population, name, given):
                given = next(iter(_labelled(population._spec(name), given).values()))
            with_rule = population._with_new_parts({name: given})
            return with_rule if with_rule._rule_parameters else population
    return population


def along(population: Population, name: str, given: Any) -> Dimension:
    """The dimension of one parameter, or of the start, with every value checked."""
    if means_start(population, name):
        starts = _labelled_starts(population, given)
        labels = np.array([label for label, _ in starts])
        return Dimension({START: labels}, {}, [start for _, start in starts])
    if (column := start_column(population, name)) is not None:
        low, high = population._coordinates.bounds(column)
        values = Spec(name, "float", None, low, high).check_axis(given)
        return Dimension({name: values}, {}, start_columns={name: column})
    spec = population._spec(name)
    if spec.holds_objects:
        objects = _labelled(spec, given)
        return Dimension({name: np.array(list(objects))}, {name: list(objects.values())})
    if spec.static and population._ignores(name):  # before its values can be refused
        raise InputError(f"{name} cannot be an axis: {population._ignores(name)}")
    labels = spec.check_axis(given)
    return Dimension(
        {name: labels}, {name: [spec.from_label(it) for it in labels]} if spec.static else {}
    )


def together(population: Population, names: tuple[str, ...], rows: Any) -> Dimension:
    """The dimension along which several move at once. Each row has a value for each of them."""
    if checks.is_instance(rows, "pandas", "DataFrame"):
        rows = (rows[list(names)] if set(names) <= set(rows) else rows).itertuples(index=False)
    try:
        table = [row if isinstance(row, str) else tuple(row) for row in rows]
    except TypeError:
        table = []
    odd = [row for row in table if isinstance(row, str) or len(row) != len(names)]
    if not names or not table or odd:
        raise InputError(
            f"the axis {names} takes a list of rows, each with {len(names)} values, as "
            f"list(zip(first, second)) gives; got {odd[0] if odd else rows!r:.80}"
        )
    # A stored coordinate's name cannot hold a space.
    parts = [
        along(population, name.replace(" ", ""), [row[column] for row in table])
        for column, name in enumerate(names)
    ]
    return Dimension(
        {name: it for part in parts for name, it in part.labels.items()},
        {name: it for part in parts for name, it in part.static.items()},
        next((part.starts for part in parts if part.starts), None),
        {name: it for part in parts for name, it in part.start_columns.items()},
    )


def _labelled(spec: Spec, given: Any) -> dict[str, object]:
    """Rules or graphs by their labels in a result: a mapping's keys, or their names."""
    given = given if isinstance(given, Mapping) else list(given)
    if not given:
        raise InputError(f"the axis {spec.name} is empty; give a flat list of one or more values")
    if isinstance(given, Mapping):
        return {str(label): spec.check(it) for label, it in given.items()}
    values = [spec.check(it) for it in given]
    names = [_name_of(it) for it in values]
    return {
        name if name and names.count(name) == 1 else f"{spec.name} {number}": value
        for number, (name, value) in enumerate(zip(names, values, strict=True))
    }


def _name_of(value: object) -> str:
    """A rule's has those of its parameters that differ from their defaults."""
    if isinstance(value, Parametrized):
        specs = specs_of(cast(type, type(value))).values()
        own: list[Any] = [(it.name, getattr(value, it.name), it.default) for it in specs]
        changed = [f"{name}={it}" for name, it, usual in own if not np.array_equal(it, usual)]
        return label_of(value) + (f"({', '.join(changed)})" if changed else "")
    is_named = isinstance(value, str | os.PathLike) or callable(value)
    return label_of(value) if is_named else getattr(value, "name", "")


def _labelled_starts(population: Population, given: Any) -> list[tuple[str, object]]:
    """Starts with their labels: a mapping's keys, a strategy's name, or the shares."""
    if isinstance(given, Mapping):
        return [(str(label), start) for label, start in given.items()]
    if population._coordinates.by_block:
        return [(it if isinstance(it, str) else f"start {k}", it) for k, it in enumerate(given)]
    starts = list(checks.in_order(given, population.strategies))
    return [
        (_in_words(start, population.strategies) or f"start {number}", start)
        for number, start in enumerate(starts)
    ]


def _in_words(start: Any, strategies: Sequence[str]) -> str:
    if is_prepared(start, tuple(strategies)):
        return start
    if start is None or isinstance(start, str):
        return "uniform" if start is None else checks.choice("strategy", start, strategies)
    try:
        if isinstance(start, Mapping):
            start = checks.frequencies(start, strategies)
        start = checks.in_order(start, strategies)
    except InputError:
        return ""  # it may name a network's nodes; the population checks each start
    is_short = not checks.has_rows(start) and np.shape(start) == (len(strategies),)
    return " ".join(f"{it:g}" for it in start) if is_short and all(map(_is_number, start)) else ""
