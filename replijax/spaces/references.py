"""One entry of each simplex, against which its others are measured.

The shares of a simplex have one direction too many, since they sum to 1. A solver removes it by
choosing a reference entry, whose share is what the others leave. That is usually the most frequent
strategy: a rare one may have huge rates, which would be mixed into all the others. An entry that
is not normalised needs no reference, and is always free.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from replijax.spaces.logs import is_present
from replijax.spaces.partition import Partition


@dataclasses.dataclass(frozen=True)
class References:
    """The reference entries of one state, in JAX."""

    partition: Partition
    indices: tuple[Array | None, ...]  # for each part, counted from its own first entry

    @classmethod
    def of(cls, partition: Partition, scores: Array) -> "References":
        """The entry of each simplex that has the highest score, or the first of those that tie."""
        pieces = zip(partition.parts, partition.split(scores, 0), strict=True)
        return cls(partition, tuple(it.argmax() if p.is_normalised else None for p, it in pieces))

    @property
    def mask(self) -> Array:
        """Which entries are references."""
        pieces = [
            jnp.zeros(1, bool) if index is None else jnp.arange(part.stop - part.start) == index
            for part, index in zip(self.partition.parts, self.indices, strict=True)
        ]
        return self.partition.join(pieces, 0)

    def free(self, logs: Array) -> Array:
        """The entries that can move by themselves: those that are present, and no reference."""
        return is_present(logs) & ~self.mask

    def value_in(self, values: Array, axis: int = 0) -> Array:
        """For each entry, what `values` holds for its reference; 0 for an entry that has none."""
        pieces = [
            jnp.zeros_like(piece)
            if index is None
            else lax.dynamic_index_in_dim(piece, index, axis, allow_negative_indices=False)
            for piece, index in zip(self.partition.split(values, axis), self.indices, strict=True)
        ]
        return self.partition.join(pieces, axis)

    def relative(self, values: Array) -> Array:
        """Each row of `values` less that of its reference."""
        return values - self.value_in(values)

    def balanced(self, shares: Array, gains: Array) -> Array:
        """Relative `gains` of the other entries, with the losses of the references that pay."""
        paid = -self.partition.totals(shares * gains) / self.value_in(shares)
        return jnp.where(self.mask, paid, gains)

    def completion(self, dtype: DTypeLike) -> Array:
        """The matrix that turns moves of the other entries into a move of the whole state."""
        pays = self.mask[:, None] & self.partition.same_simplex()
        return jnp.where(pays, -1, jnp.eye(self.partition.size, dtype=dtype)) * ~self.mask[None]
