"""Birth-death updating (Lieberman, Hauert and Nowak 2005, Nature 433:312)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels.graph_choices import random_neighbour
from replijax.populations.structured._kernels.graph_loops import GAVE_UP
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.graph_state import (
    Model,
    Refill,
    State,
    is_final,
    payoff_of,
    switch,
)
from replijax.populations.structured._kernels.loop_parts import (
    FOR_NEIGHBOUR,
    FOR_NODE,
    mutated,
    uniform,
)
from replijax.populations.structured._kernels.star_births import on_star
from replijax.populations.structured._rows import Row
from replijax.populations.structured.rules.base import GlobalRule, GlobalView


@dataclass(frozen=True)
class BirthDeath(GlobalRule):
    """A parent is drawn from all nodes by fitness, and replaces a neighbour drawn by weight."""

    _name = "birth_death"
    _only_imitates = True
    _draws_by_key = True

    def replacements(self, view: GlobalView) -> Array:
        """For each node, add up the chances that each neighbour is the parent and picks it."""
        parents = jax.nn.softmax(view.beta * (view.payoffs - view.payoffs.max()))
        per_weight = parents / view.strengths.astype(parents.dtype)

        def arrivals(row: Row) -> Array:
            strategies = view.strategies[row.neighbours]
            plays = jax.nn.one_hot(strategies, view.strategy_count, dtype=parents.dtype)
            return (plays * (row.weights * per_weight[row.neighbours])[:, None]).sum(axis=0)

        return jnp.where(jnp.isfinite(view.payoffs).all(), view.at_every_node(arrivals), jnp.nan)

    def _loop_form(self) -> LoopForm:
        return LoopForm(step=_step, scratch=(2, 2), tuned=on_star)


# The loop finds a parent in a binary tree of sums, which it keeps in `state.scratch`. Row 1 is the
# root, row b has the children 2b and 2b + 1, and node i of N is the leaf N + i. A row holds the top
# payoff below it, and the summed fitness relative to that payoff, so that none overflows.
ROOT = 1
TOP, FITNESS = range(2)


@inner
def _step(model: Model, state: State, seed: np.uint64, refill: Refill, _: None) -> int:
    """As many births as there are nodes."""
    size = len(state.sites)
    tree = state.scratch
    for node in range(size):
        tree[size + node, TOP] = payoff_of(model, state, node)
        tree[size + node, FITNESS] = 1.0
    for branch in range(size - 1, 0, -1):
        _join(model, tree, branch)
    for update in range(size):
        if state.stop[0] or not math.isfinite(tree[ROOT, FITNESS]):
            return GAVE_UP
        parent = _drawn_parent(model, state, uniform(seed, update, FOR_NODE))
        node = random_neighbour(model, parent, uniform(seed, update, FOR_NEIGHBOUR))
        child = mutated(model.mutation, state.sites[parent], seed, update)
        if child == state.sites[node]:
            continue
        switch(model, state, node, child, refill)
        if is_final(model, state, child):
            return update + 1
        _renew_fitness(model, state, node)
        if not model.in_pairs:  # the groups around its neighbours have changed too
            for slot in range(model.starts[node], model.starts[node + 1]):
                if state.stop[0]:  # on a dense graph, one birth may take seconds
                    return GAVE_UP
                _renew_fitness(model, state, model.neighbours[slot])
    return size


@inner
def _drawn_parent(model: Model, state: State, share: float) -> int:
    """The node at this share of the total fitness, found by going down the tree."""
    size = len(state.sites)
    tree = state.scratch
    branch = ROOT
    draw = share * tree[ROOT, FITNESS]
    while branch < size:
        branch *= 2
        left = tree[branch, FITNESS] * math.exp(model.beta * (tree[branch, TOP] - tree[ROOT, TOP]))
        if draw >= left:
            branch += 1
            draw -= left
    return branch - size


@inner
def _join(model: Model, tree: np.ndarray, branch: int) -> None:
    """Work out a row of the tree from its two children."""
    higher = 2 * branch
    lower = 2 * branch + 1
    if tree[higher, TOP] < tree[lower, TOP]:
        higher, lower = lower, higher
    gap = tree[lower, TOP] - tree[higher, TOP]
    tree[branch, TOP] = tree[higher, TOP]
    rescaled = tree[lower, FITNESS] * math.exp(model.beta * gap)
    tree[branch, FITNESS] = tree[higher, FITNESS] + rescaled


@inner
def _renew_fitness(model: Model, state: State, centre: int) -> None:
    """Bring the tree up to date for a node and its neighbours."""
    tree = state.scratch
    # The slot before the first stands for the node itself.
    for slot in range(model.starts[centre] - 1, np.int64(model.starts[centre + 1])):
        node = model.neighbours[slot] if slot >= model.starts[centre] else centre
        branch = len(state.sites) + node
        payoff = payoff_of(model, state, node)
        if tree[branch, TOP] != payoff:
            tree[branch, TOP] = payoff if math.isfinite(payoff) else math.nan
            while branch > ROOT:
                branch //= 2
                _join(model, tree, branch)
