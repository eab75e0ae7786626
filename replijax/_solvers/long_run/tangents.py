"""Keeping a few tangents orthonormal along an orbit, to measure how fast they grow.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980), with Gram-Schmidt after
every step. It gives the leading Lyapunov exponents across the orbit, which the classifier needs.
`lyapunov` gives all of them, to more digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import unrolled_sum
from replijax._core.quick_math import quick_log
from replijax._solvers.stepping.stepper import Step, Stepper


def seeds(count: int, size: int) -> np.ndarray:
    """First directions, one a row, that no symmetry of a game singles out."""
    return np.random.default_rng(0).normal(size=(count, size))


def orthonormalised(stepper: Stepper, step: Step, counted: Array) -> tuple[Array, Array]:
    """The tangents after a step as unit vectors across the orbit, and the logs of their lengths.

    Only the `counted` strategies take part. In logarithms, one that is dying out would look like a
    neutral direction.
    """
    tangents = step.position.tangents
    if not len(tangents):
        return tangents, tangents[:, 0]
    basis: list[Array] = []

    def add_to_basis(vector: Array, shortest: float) -> Array:
        """Add the part of `vector` that is new, if that is long enough. Gives its length."""
        vector = stepper.space.without_shift(vector, counted)
        for other in basis:
            vector -= unrolled_sum(vector * other)[None] * other
        length = jnp.sqrt(unrolled_sum(vector**2))
        basis.append(jnp.where((length > shortest)[None], vector / length[None], 0))
        return length

    if step.velocity is not None:  # a shift along a flow leads to no other orbit
        add_to_basis(step.velocity, 0)
    shortest = stepper.tangent_resolution
    lengths = jnp.stack([add_to_basis(tangent, shortest) for tangent in tangents])

    # A tangent that has shrunk to rounding starts afresh.
    fresh = seeds(*tangents.shape[:2]).reshape(*tangents.shape[:2], *[1] * (tangents.ndim - 2))
    units = jnp.where((lengths > shortest)[:, None], jnp.stack(basis[-len(tangents) :]), fresh)
    return units, quick_log(jnp.maximum(lengths, shortest))
