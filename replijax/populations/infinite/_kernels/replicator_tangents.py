"""What a step of the replicator map does to small changes, with all its digits at any selection.

Differentiating the step would give a slope of 1e-18 as the difference of two that are near 1. Here
the step is taken apart into selection and mutation, and the small terms are summed by themselves.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._solvers.linear.frames import ROUNDING, Factor, Linearisation, Passage
from replijax._solvers.stepping import logs as lg
from replijax.games.base import payoff_table
from replijax.populations._dynamics.deterministic import without_offset
from replijax.populations.infinite._kernels import log_terms

if TYPE_CHECKING:
    from replijax.populations.infinite.replicator import Replicator


def linearisation(population: "Replicator", dtype: DTypeLike) -> Linearisation:
    """That of `population`, with its tables built once."""
    mates = population._mates()
    beta = jnp.asarray(population.beta, dtype)
    exponents = beta * without_offset(payoff_table(population.game, dtype))
    mutation = population.mutation_matrix(dtype)
    never = 8 * lg.absent(dtype)
    log_mutation = jnp.where(mutation > 0, lg.log_of(mutation), never)

    def linearise(logs: Array, groups: Array) -> Passage:
        lasts = groups == 0
        is_together = groups[:, None] == groups[None]
        terms = log_terms.log_mate_chances(logs, mates)[None] + exponents
        fitness = lg.log_sum(terms, axis=-1)
        gain = fitness - lg.log_sum(logs + fitness, axis=0)
        top_parent = jnp.where(lasts, logs + gain, -jnp.inf).argmax()
        selection = _selection(terms, mates, top_parent, lasts)

        # Entry (i, j): the logarithm of the share of the new i that has a parent j.
        inflow = (logs[None] - logs[:, None]) + gain[None] + log_mutation.T
        rates = lg.log_sum(inflow, axis=1)
        shares = inflow - jnp.where(lasts, rates, 0)[:, None]
        is_moved = jnp.arange(len(logs)) != top_parent
        shares = jnp.where(is_together & is_moved[None], shares, never)
        columns = jnp.where(is_moved, shares.max(axis=0), 0)
        shares = jnp.where(shares > lg.lost(dtype), shares - columns[None], never)
        leader = jnp.where(lasts, logs + rates, -jnp.inf).argmax()
        of_leader = jnp.where(lasts[:, None], shares[leader][None], never)
        rows = jnp.maximum(shares, of_leader).max(axis=1)
        own, led = (jnp.exp(it - rows[:, None]) for it in (shares, of_leader))
        is_leader = (jnp.arange(len(logs)) == leader)[:, None]
        mutating = Factor(rows, own - led, jnp.where(is_leader, 0, ROUNDING * (own + led)))
        return Passage([selection, Factor.diagonal(columns), mutating], mutation.T > 0)

    return linearise


def _selection(terms: Array, mates: np.ndarray, top_parent: Array, lasts: Array) -> Factor:
    """The slopes of each strategy's log share of the parents, less those of the `top_parent`.

    The slope of a log fitness is the mean of the mates, with each group weighted by what it adds to
    that fitness. It is split into the whole numbers of the weightiest group, and the rest.
    """
    counts = jnp.asarray(mates, terms.dtype)
    weightiest = counts[terms.argmax(axis=1)]
    excess = jax.nn.softmax(terms, axis=1)[..., None] * (counts[None] - weightiest[:, None])
    identity = jnp.eye(len(lasts), dtype=terms.dtype)
    whole = weightiest + identity
    rest = excess.sum(axis=1)
    slopes = (whole - whole[top_parent][None]) + (rest - rest[top_parent][None])
    sizes = jnp.abs(excess).sum(axis=1)
    # A weight may also have underflowed.
    error = ROUNDING * (sizes + sizes[top_parent][None]) + 1e-290
    is_other = lasts & (jnp.arange(len(lasts)) != top_parent)
    return Factor(
        jnp.zeros(len(lasts), terms.dtype),
        jnp.where(lasts[:, None], slopes * lasts[None], identity),
        error * is_other[:, None] * lasts[None],
    )
