"""What the definitions of several rules have in common."""

import jax.numpy as jnp
from jax import Array

from replijax.populations.structured.rules.base import View


def neighbours_by_fitness(view: View, top: Array) -> Array:
    """Each strategy's summed weight times fitness, which is relative to `top` lest it overflow."""
    return view.tally(view.weights * jnp.exp(view.beta * (view.payoffs - top)))


def pairwise_comparison(view: View, copying: Array, keeping: Array) -> Array:
    """The odds after a look at one neighbour, drawn by weight.

    For each neighbour, `copying` is the chance to copy it and `keeping` the chance not to. Both are
    given, since one minus a chance near 1 would lose its digits.
    """
    return view.tally(view.weights * copying) + view.own * (view.weights * keeping).sum()
