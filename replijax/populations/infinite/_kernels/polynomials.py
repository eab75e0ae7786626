"""Ways to evaluate the fitness of an infinite population, a polynomial in its frequencies.

Each `Polynomial` takes coefficients (strategy, composition, lane), the compositions, and a state
(strategy, lane). The coefficients may have one lane, which all states then share.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.devices.backend import FEW_TERMS, matmul, unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._core.monomials import monomials, power_table

MAX_UNROLLED_TERMS = 300  # past this, Horner's rule takes too long to compile
FEW_MONOMIALS = 4  # for up to this many, two strategies need no form of their own

Polynomial = Callable[[Array, np.ndarray, Array], Array]


def fastest(mates: np.ndarray, profile: DeviceProfile) -> Polynomial:
    """The way that runs fastest, though `all_terms_at_once` is the quickest to compile."""
    if not profile.on_cpu or mates.shape[1] > FEW_TERMS:
        return all_terms_at_once
    return _horner if len(mates) <= MAX_UNROLLED_TERMS else _term_by_term


def _horner(table: Array, mates: np.ndarray, state: Array) -> Array:
    """Horner's rule, nested over the strategies and unrolled."""
    column_of = {tuple(counts): column for column, counts in enumerate(mates.tolist())}
    *leading, second_last, last = state[:, None]
    if not leading and len(mates) > FEW_MONOMIALS:
        # With two strategies, one degree is all that is needed, and nothing is shared.
        degree = len(mates) - 1
        power = last
        total = lax.index_in_dim(table, column_of[degree, 0], 1, False)
        for k in reversed(range(degree)):
            coefficient = lax.index_in_dim(table, column_of[k, degree - k], 1, False)
            total = total * second_last + coefficient * power
            power = power * last
        return total
    # All the polynomials share the monomials of the last two strategies. Row d is of degree d.
    shared = [[jnp.ones_like(last)]]
    for _ in range(mates[0].sum()):
        shared.append([*(term * last for term in shared[-1]), shared[-1][-1] * second_last])

    def nest(fixed: tuple[int, ...], left: int) -> Array:
        """The terms with these `fixed` powers of the first strategies, and `left` to share out."""
        if len(fixed) == len(leading):
            terms = [
                lax.index_in_dim(table, column_of[(*fixed, k, left - k)], 1, False) * monomial
                for k, monomial in enumerate(shared[left])
            ]
            return unrolled_sum(terms)
        total = nest((*fixed, left), 0)
        for k in reversed(range(left)):
            total = total * leading[len(fixed)] + nest((*fixed, k), left - k)
        return total

    return nest((), len(shared) - 1)


def _term_by_term(table: Array, mates: np.ndarray, state: Array) -> Array:
    """A loop over the compositions, whose program does not grow with the group."""
    powers = power_table(state, int(mates[0].sum()))
    entry = functools.partial(
        lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def add_term(k: Array, total: Array) -> Array:
        factors = [
            entry(row, entry(counts, k)) for row, counts in zip(powers, mates.T, strict=True)
        ]
        return total + entry(table, k, axis=1) * functools.reduce(jnp.multiply, factors)[None]

    return lax.fori_loop(0, len(mates), add_term, jnp.zeros_like(state), unroll=4)


def all_terms_at_once(table: Array, mates: np.ndarray, state: Array) -> Array:
    """One wide product and sum, which suits an accelerator."""
    return (table * monomials(state, mates)[None]).sum(axis=1)


def offspring(log_table: Array, mates: np.ndarray, state: Array) -> Array:
    """`state * fitness` up to a factor, exact at any selection strength.

    Each frequency is split into a constant scale, which joins the table in log space, and a
    unit part of 1 or 0, which carries the derivative. So the largest term is always 1, and the
    boundary of the simplex, where logarithms fail, keeps its true derivatives.
    """
    limits = jnp.finfo(state.dtype)
    present = jnp.abs(state) >= limits.tiny
    scale = lax.stop_gradient(jnp.where(present, jnp.abs(state), 1))
    unit = state / scale
    log_scale = jnp.log(scale)
    log_terms = log_table + matmul(mates.astype(state.dtype), log_scale)[None] + log_scale[:, None]
    possible = ((mates == 0) | present[None]).all(axis=1)[None] & present[:, None]
    log_terms -= lax.stop_gradient(jnp.max(log_terms, where=possible, initial=-jnp.inf))
    # Only impossible terms can reach the cap, and they are multiplied by zero.
    terms = jnp.exp(jnp.minimum(log_terms, float(np.log(limits.max)) / 2))
    return unit * (terms * monomials(unit, mates)[None]).sum(axis=1)
