"""Carrying a frame of directions through linear maps that shrink some by far more than 1e16.

Lyapunov exponents are usually found by repeated QR, which loses a direction that one step shrinks
to below the rounding of another. So a step comes as factors whose rows have their scales apart, as
logarithms, and the frame is made triangular by Gaussian elimination, which no scale of a row harms.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.backend import matmul
from replijax._solvers.stepping import logs as lg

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


class Passage(NamedTuple):
    """What one step does to small changes, within each group of strategies.

    Group 0 holds the strategies that last, and a change is one of their logarithms, up to a common
    shift. In the other groups it is a trace of each strategy.
    """

    factors: list[Factor]  # the first acts first
    feeds: Array  # entry (i, j): whether a trace of j gives rise to one of i, whatever their groups


# Of the logarithms, in which only group 0 is present, and of each strategy's group.
Linearisation = Callable[[Array, Array], Passage]


class Carried(NamedTuple):
    """A frame after a factor, and for each of its columns how much it grew."""

    frame: Array
    stretch: Array  # in e-folds
    is_unresolved: Array  # whether that is only a bound, since rounding hides the true value


def carried(frame: Array, factor: Factor, groups: Array) -> Carried:
    """Apply a factor. Column j lies in the group of strategy j; the first of group 0 is unused."""
    index = jnp.arange(len(frame))
    unused = (groups == 0).argmax()
    image = matmul(factor.matrix, frame)
    error = matmul(factor.error + ROUNDING * jnp.abs(factor.matrix), jnp.abs(frame))

    def eliminate(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Carried]:
        image, error, is_free = carry
        is_candidate = is_free & (groups == groups[k]) & (k != unused)
        column = jnp.where(is_candidate, image[:, k], 0)
        sizes = jnp.maximum(jnp.abs(column), error[:, k])
        depths = jnp.maximum(factor.log_rows + jnp.log(sizes), lg.lost(frame.dtype))
        row = jnp.where(is_candidate, depths, -jnp.inf).argmax()
        is_pivot = is_candidate & (index == row)
        is_null = depths[row] <= lg.lost(frame.dtype)
        pivot = jnp.where(is_null, 1, jnp.copysign(sizes[row], column[row]))
        ratios = jnp.where(is_pivot.any() & ~is_null, image[row] / pivot, 0)
        doubts = jnp.where(is_pivot.any() & ~is_null, error[row] / jnp.abs(pivot), 0)
        image -= column[:, None] * ratios[None]
        error += jnp.abs(column)[:, None] * doubts[None] + error[:, k, None] * jnp.abs(ratios)[None]
        shrunk = jnp.exp(jnp.minimum(factor.log_rows + jnp.log(jnp.abs(column)) - depths[row], 0))
        direction = jnp.where(is_null, 0, jnp.sign(column) * jnp.sign(pivot) * shrunk)
        outcome = Carried(
            jnp.where(is_pivot, 1, direction),
            jnp.where(k == unused, 0, jnp.where(is_null, -jnp.inf, depths[row])),
            (k != unused) & (is_null | (jnp.abs(column[row]) < sizes[row])),
        )
        return (image, error, is_free & ~is_pivot), outcome

    first: tuple[Array, ...] = (image, error, jnp.ones(len(frame), bool))
    columns = lax.scan(eliminate, first, index)[1]
    return columns._replace(frame=columns.frame.T)
