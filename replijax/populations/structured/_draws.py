"""The random numbers of a step, and how they turn a node's odds into its next strategy.

There are two generators. A seeded result never changes, so the rules by name and the functions keep
`jax.random`, with a key for each update. An `rx.Rule` takes a few words of Threefry, which is some
ten times as fast.
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import threefry
from replijax._core.status import FAILED
from replijax.populations.structured._kernels import stencil_rules

FOR_CHILDREN, FOR_DITHER, FOR_NODES = map(np.uint32, range(3))  # the second word of a counter


class Draws(Protocol):
    """The random numbers of one step. A *draw* is those that decide one update."""

    def synchronous(self, size: int) -> Any:
        """A draw for each node."""

    def sequential(self, size: int) -> Any:
        """One item for each update, from which `split` gets its node and its draw."""

    def split(self, item: Any, size: int) -> tuple[Array, Any]:
        """The node that updates, and its draw."""

    def child(self, draw: Any, odds: Array) -> Array:
        """A strategy drawn by `odds`, after mutation; or FAILED if they are not finite."""

    def in_advance(self) -> "Draws":
        """The same numbers, with all the work that does not need the odds done in `sequential`."""


class WordDraws:
    """A draw is two random words: one picks the strategy, and the other decides on mutation."""

    def __init__(self, key: Array, mutation: Array) -> None:
        self._key = key
        self._thresholds = stencil_rules.mutation_thresholds(key, mutation)
        # One fraction is added to all the words, so that a chance below 2**-32 is right on average.
        word = threefry.threefry(key, np.uint32(0), FOR_DITHER)[1]
        self._dither = threefry.to_unit(word).astype(mutation.dtype)

    def at(self, counters: Array) -> tuple[Array, Array]:
        """The draws with these numbers: a uniform number, and 31 bits for mutation."""
        for_choice, for_mutation = threefry.threefry(self._key, counters, FOR_CHILDREN)
        if self._dither.dtype == np.float32:
            return threefry.to_unit(for_choice), for_mutation >> 1
        return (for_choice.astype(self._dither.dtype) + self._dither) * 2.0**-32, for_mutation >> 1

    def synchronous(self, size: int) -> tuple[Array, Array]:
        """A draw for each node."""
        return self.at(lax.iota(jnp.uint32, size))

    def sequential(self, size: int) -> tuple[Array, tuple[Array, Array]]:
        """The node and the draw of each update."""
        word, spare = threefry.threefry(self._key, lax.iota(jnp.uint32, size), FOR_NODES)
        # The highest few words would favour the first nodes, so a spare word takes their place.
        last_fair_word = np.uint32(2**32 - 2**32 % size - 1)
        nodes = jnp.where(word <= last_fair_word, word, spare) % np.uint32(size)
        return nodes.astype(jnp.int32), self.synchronous(size)

    def split(self, item: Any, size: int) -> tuple[Array, Any]:
        """The node that updates, and its draw."""
        return item

    def child(self, draw: tuple[Array, Array], odds: Array) -> Array:
        """A strategy drawn by `odds`, after mutation; or FAILED if they are not finite."""
        uniform, for_mutation = draw
        cumulative = jnp.cumsum(odds)
        total = cumulative[-1]
        # The second test keeps rounding from reaching a last strategy whose odds are 0.
        is_passed = (cumulative <= uniform * total) & (cumulative < total)
        parent = is_passed.sum(dtype=jnp.int32)
        # As in a stencil, each threshold above the draw moves the child on by one strategy.
        child = parent + (for_mutation < self._thresholds[parent]).sum(dtype=jnp.int32)
        child = jnp.where(child < len(odds), child, child - len(odds))
        return jnp.where(jnp.isfinite(total) & (total > 0), child, FAILED)

    def in_advance(self) -> "WordDraws":
        """Its draws are made in advance as it is."""
        return self


@dataclasses.dataclass(frozen=True)
class KeyDraws:
    """A draw is a key of `jax.random`."""

    key: Array
    mutation: Array

    def synchronous(self, size: int) -> Array:
        """A key for each node."""
        return jax.random.split(self.key, size)

    def sequential(self, size: int) -> Any:
        """A key for each update."""
        return jax.random.split(self.key, size)

    def split(self, item: Any, size: int) -> tuple[Array, Any]:
        """The node that updates, and its key."""
        for_node, for_child = jax.random.split(item)
        return jax.random.randint(for_node, (), 0, size, jnp.int32), for_child

    def child(self, draw: Any, odds: Array) -> Array:
        """A strategy drawn by `odds`, after mutation; or FAILED if they are not finite."""
        for_parent, for_mutation, for_mutant = jax.random.split(draw, 3)
        parent = jax.random.categorical(for_parent, jnp.log(odds), mode="high")
        child = self._mutated(parent, for_mutation, for_mutant)
        return jnp.where(jnp.isfinite(odds).all(), child, FAILED)

    def in_advance(self) -> "KeyDraws":
        """The same numbers, with all the work that does not need the odds done in `sequential`."""
        return _GumbelDraws(self.key, self.mutation)

    def _mutated(self, parent: Array, for_mutation: Array, for_mutant: Array) -> Array:
        changes = jnp.where(jnp.arange(len(self.mutation)) == parent, 0, self.mutation[parent])
        # The high mode honours a rate that is below the resolution of one uniform number.
        mutates = jax.random.bernoulli(for_mutation, changes.sum(), mode="high")
        return jnp.where(mutates, jax.random.categorical(for_mutant, jnp.log(changes)), parent)


class _GumbelDraws(KeyDraws):
    """A draw is the Gumbel noise of `jax.random.categorical`, and each possible parent's child."""

    def sequential(self, size: int) -> Any:
        strategies = jnp.arange(len(self.mutation))

        def worked_out(key: Array) -> tuple[Array, tuple[Array, Array]]:
            node, draw = KeyDraws.split(self, key, size)
            for_parent, *for_mutation = jax.random.split(draw, 3)
            noise = jax.random.gumbel(for_parent, strategies.shape, self.mutation.dtype, "high")
            children = jax.vmap(lambda parent: self._mutated(parent, *for_mutation))(strategies)
            return node, (noise, children.astype(jnp.int32))

        return jax.vmap(worked_out)(super().sequential(size))

    def split(self, item: Any, size: int) -> tuple[Array, Any]:
        return item

    def child(self, draw: Any, odds: Array) -> Array:
        noise, children = draw
        child = children[jnp.argmax(noise + jnp.log(odds))]
        return jnp.where(jnp.isfinite(odds).all() & (odds > 0).any(), child, FAILED)
