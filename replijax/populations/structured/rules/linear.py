"""Pairwise comparison with a linear chance (Hauert and Doebeli 2004, Nature 428:643)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels import graph_choices, stencil_rules
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.graph_state import Model, State
from replijax.populations.structured._kernels.stencil_rules import StencilForm, StencilView
from replijax.populations.structured._ties import is_ahead
from replijax.populations.structured.rules._odds import pairwise_comparison
from replijax.populations.structured.rules.base import Rule, View


@dataclass(frozen=True)
class Linear(Rule):
    """A node looks at one neighbour, and copies it with a chance in proportion to its lead."""

    _uses_beta = False
    _name = "linear"
    _only_imitates = True
    _adds_by_weight = True
    _draws_by_key = True

    def odds(self, view: View) -> Array:
        """The chance to copy is the lead over the widest gap expected, kept within 0 and 1."""
        are_ahead = is_ahead(view.payoffs, view.payoff, view.rounding)
        leads = jnp.where(are_ahead, view.payoffs - view.payoff, 0)
        chances = jnp.where(leads > 0, jnp.minimum(leads / view.spans, 1), 0)
        return pairwise_comparison(view, chances, 1 - chances)

    def _stencil_form(self) -> StencilForm:
        return StencilForm(_on_stencil, reads_scales=True)

    def _loop_form(self) -> LoopForm:
        return LoopForm(_in_loop, is_pairwise=True)


def _on_stencil(view: StencilView) -> Array:
    strategy, payoff, uniform = stencil_rules.random_neighbour(view)
    copies = is_ahead(payoff, view.payoff, view.rounding)
    copies &= uniform * view.payoff_range < payoff - view.payoff
    return jnp.where(copies, strategy, view.strategy)


@inner
def _in_loop(
    model: Model, state: State, node: int, first: float, second: float, is_stale: bool
) -> int:
    other = graph_choices.random_neighbour(model, node, first)
    own = state.sites[node]
    if state.sites[other] == own:
        return own
    lead = graph_choices.lead_of(model, state, other, node, is_stale)
    if not math.isfinite(lead):
        return graph_choices.NOT_FINITE
    games = 1.0 if model.averaged else max(model.games[node], model.games[other])
    copies = graph_choices.is_ahead(model, state.payoffs[other], state.payoffs[node])
    copies &= second * model.payoff_range * games < lead
    return state.sites[other] if copies else own
