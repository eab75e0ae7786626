"""A state as a product of blocks, held as one flat vector of entries.

A solver works on that vector, or on its logarithms. Whenever it must centre, move, reduce, sample
or check a state, it asks the space. In a kernel the entries are the first axis, and any lanes
follow. On the host they are the last axis, with one row a state.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks
from replijax._core.aliases import Field
from replijax._core.devices.backend import unrolled_sum
from replijax.spaces import logs as lg
from replijax.spaces.blocks import Block, HalfLine, Simplex
from replijax.spaces.partition import Part, Partition, Values, namespace_of
from replijax.spaces.references import References

# Gamma weights with a shape below 1 give more points near the boundary than a uniform draw does.
BOUNDARY_BIAS = 0.6


@dataclasses.dataclass(frozen=True, init=False)
class Space:
    """A product of named blocks, as in `Space(users=Simplex("C", "D"), stock=HalfLine("n"))`."""

    names: tuple[str, ...]
    blocks: tuple[Block, ...]

    def __init__(self, **blocks: Block) -> None:
        object.__setattr__(self, "names", tuple(blocks))
        object.__setattr__(self, "blocks", tuple(blocks.values()))

    @staticmethod
    @functools.cache
    def of_strategies(strategies: tuple[str, ...]) -> "Space":
        """The space of one well-mixed population."""
        return Space(frequency=Simplex(*strategies))

    # Its shape.

    @functools.cached_property
    def entries(self) -> tuple[str, ...]:
        """The name of each entry of a state."""
        return tuple(entry for block in self.blocks for entry in block.entries)

    @property
    def size(self) -> int:
        """The number of entries of a state."""
        return len(self.entries)

    @property
    def dimension(self) -> int:
        """The number of directions in which a state can move."""
        return self.size - sum(block.is_normalised for block in self.blocks)

    def dimension_of_face(self, present: np.ndarray) -> np.ndarray:
        """The same for each row of `present`, if only those entries may move."""
        references = self.reference_mask(present) & present
        return present.sum(axis=-1) - references.sum(axis=-1)

    def face(self, present: np.ndarray) -> "Space":
        """The space of the entries that are `present`."""
        blocks: dict[str, Block] = {}
        pieces = self._partition.split(present, -1)
        for name, block, kept in zip(self.names, self.blocks, pieces, strict=True):
            if kept.any():
                entries = itertools.compress(block.entries, kept)
                blocks[name] = block if isinstance(block, HalfLine) else Simplex(*entries)
        return Space(**blocks)

    def same_simplex(self) -> np.ndarray:
        """Entry (i, j): whether i and j are shares of one simplex."""
        return self._partition.same_simplex()

    @functools.cached_property
    def _partition(self) -> Partition:
        ends = np.cumsum([0, *(len(block.entries) for block in self.blocks)]).tolist()
        kinds = [block.is_normalised for block in self.blocks]
        return Partition(tuple(map(Part, ends, ends[1:], kinds)))

    # Centring and moving a state.

    def rescaled(self, state: Values, axis: int = 0) -> Values:
        """The same proportions, with a sum of 1 in each simplex."""
        # Stores hold a hash of the traced call of a user's method, and this is a part of it. So
        # one state must go on being divided by a plain scalar.
        keepdims = state.ndim > 1
        return self._partition.in_each_simplex(
            lambda shares: shares / shares.sum(axis=axis, keepdims=keepdims), state, axis
        )

    def projected(self, state: Array) -> Array:
        """A state that an integrator's error has taken just outside, put back."""
        return self.rescaled(jnp.where(state < 0, 0, state))

    def centred(self, logs: Values, axis: int = 0) -> Values:
        """As `rescaled`, for logarithms."""
        xp = namespace_of(logs)

        def centre(logs: Values) -> Values:
            top = logs.max(axis=axis, keepdims=True)
            below_top = logs - (top if xp is np else lax.stop_gradient(top))
            return below_top - xp.log(xp.exp(below_top).sum(axis=axis, keepdims=True))

        return self._partition.in_each_simplex(centre, logs, axis)

    def normalised(self, logs: Array) -> Array:
        """As `centred`, with absent and lost strategies kept at the values that mark them."""
        shifted = self.centred(logs)
        is_absent = logs <= 2 * lg.lost(logs.dtype)
        return jnp.where(
            is_absent, lg.absent(logs.dtype), jnp.maximum(shifted, lg.lost(logs.dtype))
        )

    def moved(self, logs: Array, change: Array) -> Array:
        """The logarithms after a change, which leaves an absent strategy absent."""
        changed = jnp.maximum(logs + change, lg.lost(logs.dtype))
        is_absent = logs <= 2 * lg.lost(logs.dtype)
        return self.normalised(jnp.where(is_absent, logs, changed))

    def directions(self, state: Values) -> Values:
        """Row i: the direction from `state` towards more of entry i, within its own block."""
        xp = namespace_of(state)
        return xp.eye(self.size, dtype=state.dtype) - xp.where(self.same_simplex(), state[None], 0)

    # Reducing to the free directions.

    def references(self, scores: Array) -> References:
        """The entry of each simplex that has the highest score, such as its log-frequency."""
        return References.of(self._partition, scores)

    def reference_mask(self, scores: np.ndarray) -> np.ndarray:
        """As `references(scores).mask`, for each row on the host."""

        def highest(piece: np.ndarray) -> np.ndarray:
            return np.arange(piece.shape[-1]) == piece.argmax(axis=-1)[..., None]

        return self._partition.in_each_simplex(
            highest, scores, -1, otherwise=lambda piece: np.zeros(piece.shape, bool)
        )

    def without_shift(self, change: Array, counted: Array) -> Array:
        """The part of a change of the `counted` logarithms that changes the state.

        Adding a constant to all the logarithms of a simplex changes none of its shares.
        """
        change = jnp.where(counted, change, 0)
        weights = self._partition.split(counted.astype(change.dtype), 0)
        pieces = self._partition.split(change, 0)
        for number, part in enumerate(self._partition.parts):
            if part.is_normalised:
                mean = unrolled_sum(pieces[number]) / unrolled_sum(weights[number])
                pieces[number] -= weights[number] * mean[None]
        return self._partition.join(pieces, 0)

    def reduced(self, jacobian: np.ndarray, state: np.ndarray) -> np.ndarray:
        """A Jacobian in the entries, as one in the free directions at `state`."""
        is_reference = self.reference_mask(state)
        free = ~is_reference
        pays = self.same_simplex()[np.ix_(is_reference, free)]
        reduced = jacobian[np.ix_(free, free)]
        for column, others in zip(jacobian[np.ix_(free, is_reference)].T, pays, strict=True):
            reduced[:, others] -= column[:, None]
        return reduced

    def without_references(self, matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Each matrix less the rows and the columns of the references of its state."""
        free_first = np.argsort(self.reference_mask(states), axis=-1, kind="stable")
        free = free_first[..., : self.dimension]
        rows = np.take_along_axis(matrices, free[..., :, None], axis=-2)
        return np.take_along_axis(rows, free[..., None, :], axis=-1)

    # Sampling states, on the host.

    def centre(self) -> np.ndarray:
        """Equal shares in each simplex, and 1 on each half-line."""
        return self.rescaled(np.ones(self.size))

    def off_centre(self) -> np.ndarray:
        """A state near the centre that has none of its symmetry."""
        return self.rescaled(1 + np.sqrt(np.arange(self.size)) / 10)

    def face_centres(self) -> np.ndarray:
        """The centre of every face, from the vertices to the interior."""
        return self.rescaled(self._faces(), axis=-1).astype(float)

    def sample(self, random: np.random.Generator, *shape: int) -> np.ndarray:
        """Random states in the interior, uniform in each simplex."""
        return np.concatenate([block.sample(random, shape) for block in self.blocks], axis=-1)

    def cover(self, random: np.random.Generator, count: int) -> np.ndarray:
        """About `count` states for a search: half on a grid, and half at random.

        Of the random ones, every second lies on a face.
        """
        points_a_block = (count / 2) ** (1 / len(self.blocks))
        grid = _product([block.grid(points_a_block) for block in self.blocks])
        is_on_face = np.arange(count // 2)[:, None] % 2
        supports = np.where(is_on_face, random.choice(self._faces(), count // 2), 1)
        scattered = supports * random.gamma(BOUNDARY_BIAS, size=supports.shape)
        return self.rescaled(np.concatenate([grid, scattered]), axis=-1)

    def _faces(self) -> np.ndarray:
        return _product([block.faces() for block in self.blocks])

    # Checking states.

    def totals(self, values: Values, axis: int = 0) -> Values:
        """For each entry, the sum of `values` over its simplex; 0 for an entry that has none.

        A velocity stays in the space only if its totals are zero.
        """
        return self._partition.totals(values, axis)

    def excess(self, state: Values) -> Values:
        """For each entry, by how much the sum of its simplex is above 1."""
        return self._partition.in_each_simplex(
            lambda shares: shares.sum(axis=0, keepdims=True) - 1,
            state,
            axis=0,
            otherwise=namespace_of(state).zeros_like,
        )

    def contains(self, state: Values, slack: float) -> Field:
        """Whether a state lies in the space, to within `slack`."""
        is_normalised = (abs(self.excess(state)) <= slack).all(axis=0)
        return (state >= -slack).all(axis=0) & is_normalised

    def checked(self, start: object, name: str = "start") -> np.ndarray:
        """A user's start as a state. None is the centre, and one simplex also takes names."""
        if self._is_one_simplex:
            return checks.frequencies(start, self.entries, name)
        if start is None:
            return self.centre()
        state = checks.real_array(name, start)
        checks.one_per_strategy(name, state.shape, self.entries)
        return self._checked_by_block(name, state)

    def checked_rows(self, starts: object) -> np.ndarray:
        """A user's starts as states, one a row."""
        if self._is_one_simplex:
            return checks.frequency_rows(starts, self.entries)
        rows = checks.real_array("starts", starts)
        checks.one_per_strategy("each start", rows.shape[1:], self.entries)
        return self._checked_by_block("each start", rows)

    @property
    def _is_one_simplex(self) -> bool:
        return len(self.blocks) == 1 and self.blocks[0].is_normalised

    def _checked_by_block(self, name: str, rows: np.ndarray) -> np.ndarray:
        pieces = zip(self.names, self.blocks, self._partition.split(rows, -1), strict=True)
        checked = [block.checked(f"{label} in {name}", piece) for label, block, piece in pieces]
        return np.concatenate(checked, axis=-1)


def _product(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Every way to choose one row from each table, side by side."""
    choices = np.indices([len(table) for table in tables]).reshape(len(tables), -1)
    return np.hstack([table[rows] for table, rows in zip(tables, choices, strict=True)])
