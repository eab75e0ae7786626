"""What a model predicts of each record from the earlier ones, and how far off that may be.

A record of the whole population says where it was, so the next prediction begins there. A sample
only corrects the last prediction, by the *gain* of an extended Kalman filter (Särkkä and Svensson
2023, "Bayesian Filtering and Smoothing", chapter 7). The first state of a sampled series is then
unknown too, and is fitted with the parameters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._core.devices.backend import Kernel
from replijax.analysis.inference._fitting.moments import moments_of, steps_a_leap
from replijax.populations import Population
from replijax.populations.finite._base import FinitePopulation


class Rows(NamedTuple):
    """The records as a kernel takes them."""

    entries: Field
    gaps: Field
    starts: Field  # where a gap is 0, a multiple of each block's first state
    sampling: Field  # the variance of a sampled share over `x (1 - x)`
    floor: Field  # a variance that is added to each, so that none is zero


def _same_block(population: Population) -> np.ndarray:
    columns = range(len(population.strategies))
    blocks = np.array([population._coordinates.block_of(it) for it in columns])
    return (blocks[:, None] == blocks[None]).astype(float)


def _normalised(population: Population, shares: Array) -> Array:
    shares = jnp.where(shares >= 0, shares, 0 * shares)  # which keeps a NaN
    return shares / (_same_block(population) @ shares)


def _leaps(population: Population, gap: Array) -> tuple[Array, Array]:
    """How many leaps cross a gap, and the steps of each."""
    count = -(-gap // steps_a_leap(population))
    return count, gap / jnp.maximum(count, 1)


def _means(population: Population, rows: Rows, gains: Array | None) -> Array:
    moments = moments_of(population)

    def predict(state: Array, given: tuple[Rows, Array | None]) -> tuple[Array, Array]:
        row, gain = given
        count, steps = _leaps(population, row.gaps)
        mean = lax.fori_loop(0, count, lambda _, state: moments(state, steps)[0], state)
        if gain is None:
            return row.entries, jnp.where(count == 0, row.entries, mean)
        mean = jnp.where(count == 0, _normalised(population, row.starts), mean)
        return _normalised(population, mean + gain @ (row.entries - mean)), mean

    return lax.scan(predict, jnp.asarray(rows.entries[0]), (rows, gains))[1]


@Kernel.tuned
def means_kernel(
    population: Population,
    values: Array,
    rows: Rows,
    gains: Array | None,
    *,
    names: tuple[str, ...],
) -> Array:
    """The prediction of each record. Without `gains`, each is of the whole population."""
    return _means(population._unchecked(**dict(zip(names, values, strict=True))), rows, gains)


@Kernel.tuned
def jacobian_kernel(
    population: Population,
    values: Array,
    rows: Rows,
    gains: Array | None,
    *,
    names: tuple[str, ...],
) -> Array:
    """Their derivatives in the `values`, and then with `gains` in their own series' start."""

    def means(unknowns: Array) -> Array:
        tuned = population._unchecked(**dict(zip(names, unknowns, strict=False)))
        shift = unknowns[None, len(names) :] if gains is not None else 0
        return _means(tuned, rows._replace(starts=rows.starts + shift), gains)

    shifts = jnp.zeros(0 if gains is None else rows.starts.shape[1])
    return jax.jacfwd(means)(jnp.concatenate([values, shifts]))


@Kernel.tuned
def noise_kernel(
    population: Population, values: Array, rows: Rows, *, names: tuple[str, ...], is_sampled: bool
) -> tuple[Array, Array]:
    """The covariance of each record about its prediction, floor included, and its gain."""
    population = population._unchecked(**dict(zip(names, values, strict=True)))
    moments = moments_of(population)
    identity = np.eye(rows.entries.shape[1])
    State = tuple[Array, Array]

    def leap(state: State, steps: Array) -> State:
        mean, covariance = state
        after, added = moments(mean, steps)
        if not isinstance(population, FinitePopulation):
            return after, covariance
        slope = jax.jacfwd(lambda shares: moments(shares, steps)[0])(mean)
        # On average, the noise of a leap's steps passes through the later half of it.
        later_half = identity + (steps - 1) / (2 * steps) * (slope - identity)
        return after, slope @ covariance @ slope.T + later_half @ added @ later_half.T

    def predict(state: State, row: Rows) -> tuple[State, State]:
        count, steps = _leaps(population, row.gaps)
        mean, covariance = lax.fori_loop(0, count, lambda _, state: leap(state, steps), state)
        mean = jnp.where(count == 0, _normalised(population, row.starts), mean)
        covariance = jnp.where(count == 0, 0, covariance)
        multinomial = jnp.diag(mean) - _same_block(population) * jnp.outer(mean, mean)
        total = covariance + row.sampling[:, None] * multinomial + jnp.diag(row.floor)
        if not is_sampled:
            return (row.entries, 0 * covariance), (total, jnp.asarray(identity))
        gain = jnp.linalg.solve(total, covariance).T
        corrected = _normalised(population, mean + gain @ (row.entries - mean))
        return (corrected, covariance - gain @ covariance), (total, gain)

    return lax.scan(predict, (jnp.asarray(rows.entries[0]), jnp.asarray(0 * identity)), rows)[1]
