"""A state as a product of blocks, held as one flat vector of entries.

A solver works on that vector, or on its logarithms. Whenever it must centre, move, reduce, sample
or check a state, it asks the space. In a kernel the entries are the first axis, and any lanes
follow. On the host they are the last axis, with one row a state.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._core.devices.backend import unrolled_sum
from replijax.spaces import logs as lg
from replijax.spaces.factors import Factor, HalfLine, Line, Shares
from replijax.spaces.partition import Part, Partition, Values, namespace_of
from replijax.spaces.references import References

# Gamma weights with a shape below 1 give more points near the boundary than a uniform draw does.
BOUNDARY_BIAS = 0.6
SPREAD = 4  # the standard deviation of an unbounded entry's logarithm, in a search

UNBOUNDED = 1e30  # an entry counts as growing without bound once it is this many times its unit
# Beyond this many units, rounding hides slow growth. So an entry that seems to rest there counts as
# growing without bound too.
TOO_FAR_TO_REST = 1e12


@dataclasses.dataclass(frozen=True, init=False)
class FlatSpace:
    """A product of named factors, as in `FlatSpace(users=Shares("C", "D"), n=HalfLine("n"))`."""

    names: tuple[str, ...]
    blocks: tuple[Factor, ...]

    def __init__(self, /, **blocks: Factor) -> None:
        object.__setattr__(self, "names", tuple(blocks))
        object.__setattr__(self, "blocks", tuple(blocks.values()))

    @staticmethod
    @functools.cache
    def of_strategies(strategies: tuple[str, ...]) -> "FlatSpace":
        """The space of one well-mixed population."""
        return FlatSpace(frequency=Shares(*strategies))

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

    def face(self, present: np.ndarray) -> "FlatSpace":
        """The space of the entries that are `present`."""
        blocks: dict[str, Factor] = {}
        pieces = self._partition.split(present, -1)
        for name, block, kept in zip(self.names, self.blocks, pieces, strict=True):
            if kept.any():
                entries = itertools.compress(block.entries, kept)
                blocks[name] = block if isinstance(block, HalfLine) else Shares(*entries)
        return FlatSpace(**blocks)

    def same_simplex(self) -> np.ndarray:
        """Entry (i, j): whether i and j are shares of one simplex."""
        return self._partition.same_simplex()

    def by_name(self, rows: Values) -> dict[str, Values]:
        """The entries of each block, along the last axis."""
        parts = zip(self.names, self._partition.parts, strict=True)
        return {name: rows[..., part.start : part.stop] for name, part in parts}

    @functools.cached_property
    def is_share(self) -> np.ndarray:
        """Which entries belong to a simplex."""
        return self.same_simplex().diagonal()

    @functools.cached_property
    def is_line(self) -> np.ndarray:
        """Which entries stand for a whole line, so that a small one is far out and not rare."""
        return np.array([isinstance(block, Line) for block in self.blocks for _ in block.entries])

    @functools.cached_property
    def is_bounded(self) -> bool:
        """Whether all its blocks are simplices."""
        return bool(self.is_share.all())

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

    # Measuring a state. An entry without a bound may be huge, and then counts relative to itself.

    def weights(self, logs: Array) -> Array:
        """How far the state moves for a small change of each logarithm."""
        if self.is_bounded:
            return jnp.exp(logs)
        return _chosen(self.is_line, jnp.ones_like(logs), jnp.exp(jnp.minimum(logs, 0)), 0)

    def compressed(self, state: Values, axis: int = 0) -> Values:
        """Coordinates in which to measure distances: the arcsinh of each unbounded quantity."""
        if self.is_bounded:
            return state
        xp = namespace_of(state)
        return _chosen(self.is_share, state, xp.arcsinh(self.linear(state, axis)), axis)

    def expanded(self, compressed: Values, axis: int = 0) -> Values:
        """The inverse of `compressed`."""
        if self.is_bounded:
            return compressed
        xp = namespace_of(compressed)
        unbounded = _chosen(self.is_line, xp.exp(compressed), xp.sinh(compressed), axis)
        return _chosen(self.is_share, compressed, unbounded, axis)

    def expansion(self, compressed: Values, axis: int = 0) -> Values:
        """The derivative of each entry in its `compressed` coordinate."""
        xp = namespace_of(compressed)
        unbounded = _chosen(self.is_line, xp.exp(compressed), xp.cosh(compressed), axis)
        return _chosen(self.is_share, xp.ones_like(compressed), unbounded, axis)

    @property
    def lowest(self) -> np.ndarray:
        """The least that each `compressed` coordinate can be."""
        return np.where(self.is_line, -np.inf, 0)

    def linear(self, state: Values, axis: int = 0) -> Values:
        """Coordinates in which to take averages. A line's entry is not linear in its value."""
        if not self.is_line.any():
            return state
        on_lines = _chosen(self.is_line, state, namespace_of(state).ones_like(state), axis)
        return _chosen(self.is_line, (on_lines - 1 / on_lines) / 2, state, axis)

    def from_linear(self, values: Values, axis: int = 0) -> Values:
        """The inverse of `linear`."""
        if not self.is_line.any():
            return values
        xp = namespace_of(values)
        return _chosen(self.is_line, xp.exp(xp.arcsinh(values)), values, axis)

    def is_beyond(self, logs: Values, limit: float, axis: int = 0) -> Field:
        """Whether some quantity is more than `limit` times its unit."""
        return (_chosen(self.is_line, abs(logs), logs, axis) > math.log(limit)).any(axis=axis)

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
        if not self.is_bounded:
            # A unit is only a guess, so these are spread over several powers of ten.
            scattered *= np.where(self.is_share, 1, random.lognormal(0, SPREAD, supports.shape))
        return self.rescaled(np.concatenate([grid, scattered]), axis=-1)

    @property
    def face_count(self) -> int:
        """The number of its faces."""
        return math.prod(block.face_count for block in self.blocks)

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


def _chosen(entries: np.ndarray, chosen: Values, other: Values, axis: int) -> Values:
    """`chosen` in these entries along an axis, and `other` in the rest and in any that follow."""
    shape = [1] * other.ndim
    shape[axis] = other.shape[axis]
    mask = np.pad(entries, (0, shape[axis] - len(entries)))
    return namespace_of(other).where(mask.reshape(shape), chosen, other)


def _product(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Every way to choose one row from each table, side by side."""
    choices = np.indices([len(table) for table in tables]).reshape(len(tables), -1)
    return np.hstack([table[rows] for table, rows in zip(tables, choices, strict=True)])
