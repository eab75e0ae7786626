"""Proportional imitation, which is the paper's rule."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels import graph_choices, stencil_rules
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.graph_state import Model, State
from replijax.populations.structured._kernels.stencil_rules import StencilForm
from replijax.populations.structured.rules._odds import neighbours_by_fitness
from replijax.populations.structured.rules.base import Rule, View


@dataclass(frozen=True)
class Proportional(Rule):
    """A node copies itself or a neighbour, in proportion to weight times fitness."""

    _name = "proportional"
    _only_imitates = True
    _adds_by_weight = True
    _draws_by_key = True

    def odds(self, view: View) -> Array:
        """The node's own weight is 1."""
        top = jnp.maximum(view.payoffs.max(), view.payoff)
        own_odds = view.own * jnp.exp(view.beta * (view.payoff - top))
        return own_odds + neighbours_by_fitness(view, top)

    def _stencil_form(self) -> StencilForm:
        return stencil_rules.by_fitness(includes_self=True)

    def _loop_form(self) -> LoopForm:
        return LoopForm(_in_loop)


@inner
def _in_loop(
    model: Model, state: State, node: int, first: float, second: float, is_stale: bool
) -> int:
    if graph_choices.all_agree(model, state, node):
        return state.sites[node]
    top = graph_choices.top_payoff(model, state, node, is_stale)
    if math.isnan(top):
        return graph_choices.NOT_FINITE
    top = max(top, state.payoffs[node])
    own_odds = math.exp(model.beta * (state.payoffs[node] - top))
    return graph_choices.drawn_by_odds(
        model, state, node, first, own_odds, graph_choices.weighted_fitness, top
    )
