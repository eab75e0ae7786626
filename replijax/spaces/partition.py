"""Which entries of a flat state belong to which block, and arithmetic that goes block by block."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

Values = TypeVar("Values", Array, np.ndarray)


class Part(NamedTuple):
    """The entries of one block."""

    start: int
    stop: int
    is_normalised: bool


@dataclasses.dataclass(frozen=True)
class Partition:
    """The parts of a state, in order.

    They are static, so a loop over them is unrolled when it is traced. A single part is neither
    sliced out nor joined again, and so costs nothing.
    """

    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.parts[-1].stop

    def split(self, values: Values, axis: int) -> list[Values]:
        """The entries of each part."""
        if len(self.parts) == 1:
            return [values]
        return namespace_of(values).split(values, [part.start for part in self.parts[1:]], axis)

    def join(self, pieces: list[Values], axis: int) -> Values:
        """The inverse of `split`. A piece of length 1 stands for all the entries of its part."""
        if len(self.parts) == 1:
            return pieces[0]
        xp = namespace_of(pieces[0])
        whole = []
        for part, piece in zip(self.parts, pieces, strict=True):
            shape = list(piece.shape)
            shape[axis] = part.stop - part.start
            whole.append(xp.broadcast_to(piece, shape))
        return xp.concatenate(whole, axis=axis)

    def in_each_simplex(
        self,
        function: Callable[[Values], Values],
        values: Values,
        axis: int,
        otherwise: Callable[[Values], Values] = lambda piece: piece,
    ) -> Values:
        """Apply `function` to each normalised part of `values`, and `otherwise` to the others."""
        pieces = zip(self.parts, self.split(values, axis), strict=True)
        results = [function(it) if part.is_normalised else otherwise(it) for part, it in pieces]
        return self.join(results, axis)

    def totals(self, values: Values, axis: int = 0) -> Values:
        """For each entry, the sum of `values` over its simplex; 0 for an entry that has none."""
        zeros = namespace_of(values).zeros_like
        return self.in_each_simplex(
            lambda it: it.sum(axis=axis, keepdims=True), values, axis, zeros
        )

    def same_simplex(self) -> np.ndarray:
        """Entry (i, j): whether i and j are shares of one simplex."""
        matrix = np.zeros((self.size, self.size), bool)
        for part in self.parts:
            matrix[part.start : part.stop, part.start : part.stop] = part.is_normalised
        return matrix


def namespace_of(values: Array | np.ndarray) -> Any:
    """NumPy for an array on the host, and `jax.numpy` for any other."""
    return np if isinstance(values, np.ndarray | np.generic) else jnp
