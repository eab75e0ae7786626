"""Carrying a frame of directions through linear maps that shrink some by far more than 1e16.

Lyapunov exponents are usually found by repeated QR, which loses a direction that one step shrinks
to below the rounding of another. So a step comes as factors whose rows have their scales apart, as
logarithms. The frame is made triangular by Gaussian elimination with partial pivoting, which no
scale of a row harms.

The strategies are divided into *groups*. Group 0 holds those that last, and a direction in it is a
change of their logarithms. Each other group holds strategies that die out or are absent, and that
feed each other. A direction in it is a tiny share of each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.backend import matmul
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

ROUNDING = 1e-13  # the share of a sum's terms below which the sum has hardly a digit left


class Factor(NamedTuple):
    """The linear map `exp(log_rows)[:, None] * matrix`."""

    log_rows: Array
    matrix: Array
    error: Array  # a bound on that of each entry

    @classmethod
    def diagonal(cls, logs: Array) -> "Factor":
        """The map that scales each coordinate by the exponential of one of these."""
        identity = jnp.eye(len(logs), dtype=logs.dtype)
        return cls(logs, identity, jnp.zeros_like(identity))


class TangentMap(NamedTuple):
    """What one step does to small changes, within each group."""

    factors: list[Factor]  # the first acts first
    feeds: Array  # entry (i, j): whether a rare j gives rise to i, whatever their groups


Linearisation = Callable[[Array, Array], TangentMap]
"""`linearise(logs, groups)`, at logarithms in which all but group 0 are infinitely rare."""


class Carried(NamedTuple):
    """A frame after a factor, and for each of its columns how much it grew."""

    frame: Array
    growth: Array  # in e-folds
    is_unresolved: Array  # whether that is only a bound, since rounding hides the true value


def carried(space: FlatSpace, frame: Array, factor: Factor, groups: Array) -> Carried:
    """Apply a factor to a frame, whose column j lies in the group of strategy j.

    A simplex has one direction fewer than strategies, so the column of its first lasting strategy
    is unused.
    """
    index = jnp.arange(len(frame))
    is_unused = space.references(groups == 0).mask
    lost = lg.lost(frame.dtype)

    def eliminate(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Carried]:
        image, error, is_free = carry
        # The pivot of column k is its largest entry, once the rows' scales are counted in.
        is_candidate = is_free & (groups == groups[k]) & ~is_unused[k]
        column = jnp.where(is_candidate, image[:, k], 0)
        sizes = jnp.maximum(jnp.abs(column), error[:, k])
        log_sizes = jnp.maximum(factor.log_rows + jnp.log(sizes), lost)
        row = jnp.where(is_candidate, log_sizes, -jnp.inf).argmax()
        is_pivot = is_candidate & (index == row)
        is_null = log_sizes[row] <= lost
        pivot = jnp.where(is_null, 1, jnp.copysign(sizes[row], column[row]))

        # Take this column out of the others, and add what that may have cost to their errors.
        eliminates = is_pivot.any() & ~is_null
        ratios = jnp.where(eliminates, image[row] / pivot, 0)
        ratio_errors = jnp.where(eliminates, error[row] / jnp.abs(pivot), 0)
        image -= column[:, None] * ratios[None]
        from_ratios = jnp.abs(column)[:, None] * ratio_errors[None]
        error += from_ratios + error[:, k, None] * jnp.abs(ratios)[None]

        # The new column is this one, scaled so that its pivot is 1.
        log_entries = factor.log_rows + jnp.log(jnp.abs(column)) - log_sizes[row]
        entries = jnp.sign(column) * jnp.sign(pivot) * jnp.exp(jnp.minimum(log_entries, 0))
        outcome = Carried(
            jnp.where(is_pivot, 1, jnp.where(is_null, 0, entries)),
            jnp.where(is_unused[k], 0, jnp.where(is_null, -jnp.inf, log_sizes[row])),
            ~is_unused[k] & (is_null | (jnp.abs(column[row]) < sizes[row])),
        )
        return (image, error, is_free & ~is_pivot), outcome

    image = matmul(factor.matrix, frame)
    error = matmul(factor.error + ROUNDING * jnp.abs(factor.matrix), jnp.abs(frame))
    first: tuple[Array, ...] = (image, error, jnp.ones(len(frame), bool))
    _, columns = lax.scan(eliminate, first, index)
    return columns._replace(frame=columns.frame.T)
