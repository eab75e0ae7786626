"""What a step of the replicator map does to small changes, with all its digits at any selection.

Differentiating the step would give a derivative of 1e-18 as the difference of two that are near 1.
Here the step is taken apart into selection and mutation, and the small terms are summed by
themselves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._solvers.linear.frames import ROUNDING, Factor, Linearisation, TangentMap
from replijax.populations.infinite._kernels import log_terms
from replijax.populations.infinite._kernels.tables import Tables
from replijax.spaces import logs as lg

UNDERFLOW = 1e-290  # a bound on what the weights that have underflowed would have added


def linearisation(tables: Tables) -> Linearisation:
    """That of the map with these tables."""
    exponents = tables.relative_payoffs
    can_mutate = tables.mutation > 0
    log_mutation = jnp.where(can_mutate, lg.log_of(tables.mutation), lg.never(exponents.dtype))

    def linearise(logs: Array, groups: Array) -> TangentMap:
        lasts = groups == 0
        terms = log_terms.log_mate_chances(logs, tables.mates)[None] + exponents
        fitness = lg.log_sum(terms, axis=-1)
        gain = fitness - lg.log_sum(logs + fitness, axis=0)
        top_parent = jnp.where(lasts, logs + gain, -jnp.inf).argmax()
        selection = _selection(terms, tables.mates, top_parent, lasts)
        mutation = _mutation(logs, gain, log_mutation, top_parent, groups)
        return TangentMap([selection, *mutation], can_mutate.T)

    return linearise


def _selection(terms: Array, mates: np.ndarray, top_parent: Array, lasts: Array) -> Factor:
    """The Jacobian of each strategy's log share of the parents, less that of the `top_parent`.

    The gradient of a log fitness is the mean of the mates, with each group weighted by what it adds
    to that fitness. It is split into the whole numbers of the weightiest group, and a remainder.
    """
    counts = jnp.asarray(mates, terms.dtype)
    weightiest = counts[terms.argmax(axis=1)]
    excess = jax.nn.softmax(terms, axis=1)[..., None] * (counts[None] - weightiest[:, None])
    identity = jnp.eye(len(lasts), dtype=terms.dtype)
    whole = weightiest + identity
    remainder = excess.sum(axis=1)
    jacobian = (whole - whole[top_parent][None]) + (remainder - remainder[top_parent][None])
    sizes = jnp.abs(excess).sum(axis=1)
    error = ROUNDING * (sizes + sizes[top_parent][None]) + UNDERFLOW
    is_other = lasts & (jnp.arange(len(lasts)) != top_parent)
    return Factor(
        jnp.zeros(len(lasts), terms.dtype),
        jnp.where(lasts[:, None], jacobian * lasts[None], identity),
        error * is_other[:, None] * lasts[None],
    )


def _mutation(
    logs: Array, gain: Array, log_mutation: Array, top_parent: Array, groups: Array
) -> list[Factor]:
    """The Jacobian of the children's log shares in those of the parents, less the leader's.

    Its entry (i, j) is the share of the children i that have a parent j. These shares may be far
    too small for a float, so the scale of each column and of each row is kept as a logarithm.
    """
    lasts = groups == 0
    never = lg.never(logs.dtype)
    index = jnp.arange(len(logs))
    inflow = (logs[None] - logs[:, None]) + gain[None] + log_mutation.T
    rates = lg.log_sum(inflow, axis=1)
    shares = inflow - jnp.where(lasts, rates, 0)[:, None]

    is_moved = index != top_parent
    is_together = groups[:, None] == groups[None]
    shares = jnp.where(is_together & is_moved[None], shares, never)
    log_columns = jnp.where(is_moved, shares.max(axis=0), 0)
    shares = jnp.where(shares > lg.lost(logs.dtype), shares - log_columns[None], never)

    leader = jnp.where(lasts, logs + rates, -jnp.inf).argmax()
    leader_shares = jnp.where(lasts[:, None], shares[leader][None], never)
    log_rows = jnp.maximum(shares, leader_shares).max(axis=1)
    own = jnp.exp(shares - log_rows[:, None])
    leaders = jnp.exp(leader_shares - log_rows[:, None])
    error = jnp.where((index == leader)[:, None], 0, ROUNDING * (own + leaders))
    return [Factor.diagonal(log_columns), Factor(log_rows, own - leaders, error)]
