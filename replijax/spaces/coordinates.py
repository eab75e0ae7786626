"""A state as one row of values, each with a label such as "users.C" or "resource"."""

import dataclasses
import functools
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from replijax._core import checks
from replijax._core.errors import InputError, unknown_name
from replijax.spaces.blocks import Block, Interval, Simplex
from replijax.spaces.space import Space

ONE_SIMPLEX = "frequency"  # the name of the only block of a population that declares no space


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Where each block lies in a row of values. The values are always the last axis of an array."""

    space: Space
    by_block: bool = True  # False for one plain population, whose state is no dict

    @staticmethod
    @functools.cache
    def of_strategies(strategies: tuple[str, ...]) -> "Coordinates":
        """Those of one population. A part of a result may have any strategies, or even none."""
        simplex = object.__new__(Simplex)
        object.__setattr__(simplex, "strategies", strategies)
        return Coordinates(Space(**{ONE_SIMPLEX: simplex}), by_block=False)

    @staticmethod
    def from_json(text: str) -> "Coordinates":
        """The inverse of `to_json`."""

        def block(record: list | dict) -> Block:
            if isinstance(record, list):
                return Simplex(*record)
            return Interval(**{"low": -math.inf, "high": math.inf} | record)

        return Coordinates(Space(**{name: block(it) for name, it in json.loads(text).items()}))

    def to_json(self) -> str:
        """The space as text. JSON has no infinity, so an infinite bound is left out."""

        def record(block: Block) -> object:
            if isinstance(block, Simplex):
                return block.strategies
            return {
                key: it for key, it in vars(block).items() if it is not None and math.isfinite(it)
            }

        return json.dumps({name: record(block) for name, block in self.space.items()})

    @functools.cached_property
    def simplices(self) -> dict[str, Simplex]:
        """The blocks that are populations."""
        return {name: it for name, it in self.space.items() if isinstance(it, Simplex)}

    @functools.cached_property
    def intervals(self) -> dict[str, Interval]:
        """The blocks that are one number."""
        return {name: it for name, it in self.space.items() if isinstance(it, Interval)}

    @functools.cached_property
    def columns(self) -> dict[str, range]:
        """The positions of each block in a row."""
        columns = {}
        start = 0
        for name, block in self.space.items():
            width = len(block.strategies) if isinstance(block, Simplex) else 1
            columns[name] = range(start, start + width)
            start += width
        return columns

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """The name of each value."""
        if not self.by_block:
            return self.simplices[ONE_SIMPLEX].strategies
        labels = []
        for name, block in self.space.items():
            if isinstance(block, Simplex):
                labels += [f"{name}.{it}" for it in block.strategies]
            else:
                labels.append(name)
        return tuple(labels)

    def block_of(self, column: int) -> str:
        """The name of the block that a value belongs to."""
        return next(name for name, columns in self.columns.items() if column in columns)

    def column(self, name: object) -> int:
        """The position of the value that a user means.

        Beside its label, a strategy goes by its bare name if no other block has that. The first of
        two strategies also goes by the name of their block, as is usual for such a population.
        """
        if not self.by_block:
            return self.labels.index(checks.choice("strategy", name, self.labels))
        if name in self.labels:
            return self.labels.index(name)
        if isinstance(name, str) and len(self.columns.get(name, ())) == 2:
            return self.columns[name][0]
        meant = [it for it in self.labels if it.partition(".")[2] == name]
        if len(meant) > 1:
            raise InputError(f"several blocks have a strategy {name!r}; write {' or '.join(meant)}")
        if not meant:
            raise unknown_name("coordinate", name, self.labels)
        return self.labels.index(meant[0])

    def split(self, values: Any) -> dict[str, Any]:
        """The values of each block. Those of an interval have no axis of their own."""
        return {
            name: values[..., it.start : it.stop]
            if name in self.simplices
            else values[..., it.start][()]
            for name, it in self.columns.items()
        }

    def joined(self, blocks: Mapping[str, Any], xp: Any = np) -> Any:
        """The inverse of `split`, in NumPy or in the like of it."""
        pieces = [
            xp.asarray(blocks[name])
            if name in self.simplices
            else xp.asarray(blocks[name])[..., None]
            for name in self.space
        ]
        return xp.concatenate(pieces, axis=-1)

    def state(self, values: Any) -> Any:
        """Values as a user is shown them: a dict by block, or one population's plain array."""
        return self.split(values) if self.by_block else values

    def values(self, state: Any) -> np.ndarray:
        """The inverse of `state`, on the host."""
        return self.joined(state) if isinstance(state, Mapping) else np.asarray(state)

    def with_columns(self, rows: np.ndarray, changes: Mapping[int, np.ndarray]) -> np.ndarray:
        """Rows in which some columns have new values, and each simplex still sums to 1.

        The other strategies of a simplex share what is left in their old proportions, or equally if
        they had nothing.
        """
        rows = rows.copy()
        for column, values in changes.items():
            rows[:, column] = values
        for name in self.simplices:
            given = [it for it in self.columns[name] if it in changes]
            others = [it for it in self.columns[name] if it not in changes]
            if not given:
                continue
            left = 1 - rows[:, given].sum(axis=1, keepdims=True)
            if left.min() < -checks.SIMPLEX_SLACK or (
                not others and left.max() > checks.SIMPLEX_SLACK
            ):
                worst = 1 - left.flat[np.abs(left).argmax() if not others else left.argmin()]
                labels = " and ".join(self.labels[it] for it in given)
                raise InputError(
                    f"the starting shares of {labels} sum to {worst:.9g}, but all the shares of a "
                    "population must sum to 1; use other values"
                )
            weights = rows[:, others]
            weights = np.where(weights.any(axis=1, keepdims=True), weights, 1)
            rows[:, others] = left.clip(0) * weights / weights.sum(axis=1, keepdims=True)
        return rows

    def bounds(self, column: int) -> tuple[float, float]:
        """The least and the greatest that a value can be."""
        block = self.space[self.block_of(column)]
        return (0, 1) if isinstance(block, Simplex) else (block.low, block.high)

    def in_words(self, values: np.ndarray) -> str:
        """One state on one line, as in "users [0.25, 0.75], resource 3"."""

        def numbers(values: np.ndarray) -> str:
            text = ", ".join(f"{it:.6g}" for it in np.ravel(values))
            return f"[{text}]" if np.ndim(values) else text

        if not self.by_block:
            return numbers(values)
        return ", ".join(f"{name} {numbers(it)}" for name, it in self.split(values).items())
