"""Many points of one population, cut into calls of a kernel.

This is the one way from a parameter to a kernel. `sweep` makes a batch of each chunk of its grid,
and `simulate` a batch of one point. The kernels of the other files in this folder take its calls.
"""

import dataclasses
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from replijax._core.aliases import Columns
from replijax._core.devices import backend, interrupts
from replijax.populations import Population
from replijax.populations.deterministic import UNIT_OF

Kind = TypeVar("Kind", bound=Population, covariant=True)
Rows = TypeVar("Rows")


class Call(NamedTuple):
    """The points of one call. The last repeats, so that one compiled shape serves all calls."""

    rows: np.ndarray
    used: int  # how many rows come before the padding
    columns: Columns  # every real parameter, so that sweeping another one never recompiles


@dataclasses.dataclass(frozen=True)
class Batch(Generic[Kind]):
    """Points that differ only in real parameters: entry k of each column is the k-th point's."""

    population: Kind
    columns: Columns
    size: int
    dtype: np.dtype
    cancelled: threading.Event
    exact: Kind  # the population before its parameters were rounded to `dtype`

    @staticmethod
    def of(
        population: Kind,  # type: ignore[misc]
        columns: Columns,
        size: int,
        dtype: DTypeLike,
        cancelled: threading.Event | None = None,
    ) -> "Batch[Kind]":
        """A batch whose parameters are those of `population`, except for the `columns`."""
        # An optional parameter that is None is no leaf of the pytree, so a swept one needs a value.
        parameters = [name for name in columns if not name.startswith(UNIT_OF)]
        unset = [name for name in parameters if population.value(name) is None]
        if unset:
            population = population.replace(**{name: columns[name][0] for name in unset})
        exact = population._on_host(float)
        cancelled = cancelled or threading.Event()
        return Batch(exact._on_host(dtype), columns, size, np.dtype(dtype), cancelled, exact)

    def select(self, rows: np.ndarray) -> "Batch[Kind]":
        """The points with these numbers."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return dataclasses.replace(self, columns=columns, size=len(rows))

    def in_float64(self) -> "Batch[Kind]":
        """The same points in float64, with their parameters not rounded on the way."""
        return Batch.of(self.exact, self.columns, self.size, np.float64, self.cancelled)

    def calls(self, width: int, shape: tuple[int, ...] | None = None) -> Iterator[Call]:
        """Up to `width` points at a time, padded to fill `shape`, by default `(width,)`."""
        shape = shape or (width,)
        for rows in backend.padded_rows(self.size, width, int(np.prod(shape))):
            self.stop_if_cancelled()
            shaped = rows.reshape(shape)
            columns = self.population._scalar_columns(self.columns, shaped, self.dtype)
            yield Call(shaped, used=int(rows[-1] - rows[0] + 1), columns=columns)

    def stop_if_cancelled(self) -> None:
        """Give up between two calls, once Ctrl-C or another thread's error has ended the work."""
        interrupts.stop_if_interrupted()
        if self.cancelled.is_set():
            raise CancelledError


def joined(parts: list[Rows]) -> Rows:
    """Outcomes with one row a point, end to end."""
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def rows_of(outcome: Rows, rows: np.ndarray | int) -> Rows:
    """Some rows of each field."""
    return jax.tree.map(lambda field: field[rows], outcome)


def overwrite(outcome: tuple, rows: np.ndarray | slice | int, newer: tuple) -> None:
    """Put newer values into some rows of each field."""
    for field, values in zip(jax.tree.leaves(outcome), jax.tree.leaves(newer), strict=True):
        field[rows] = values
