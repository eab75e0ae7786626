"""Pairwise comparison by the Fermi function (Szabó and Tőke 1998, Phys. Rev. E 58:69)."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels import fermi_tables, graph_choices, stencil_rules
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.graph_state import Model, State
from replijax.populations.structured._kernels.stencil_rules import StencilForm, StencilView
from replijax.populations.structured.rules._odds import pairwise_comparison
from replijax.populations.structured.rules.base import Rule, View


@dataclass(frozen=True)
class Fermi(Rule):
    """A node looks at one neighbour, and is the likelier to copy it the more that one leads."""

    _name = "fermi"
    _only_imitates = True
    _adds_by_weight = True
    _draws_by_key = True

    def odds(self, view: View) -> Array:
        """The chance to copy is `1 / (1 + exp(-beta * lead))`."""
        leads = view.beta * (view.payoffs - view.payoff)
        return pairwise_comparison(view, jax.nn.sigmoid(leads), jax.nn.sigmoid(-leads))

    def _stencil_form(self) -> StencilForm:
        return StencilForm(_on_stencil)

    def _loop_form(self) -> LoopForm:
        return LoopForm(_in_loop, tuned=fermi_tables.on_regular_graph, is_pairwise=True)


def _on_stencil(view: StencilView) -> Array:
    strategy, payoff, uniform = stencil_rules.random_neighbour(view)
    copies = uniform * (1 + jnp.exp(view.beta * (view.payoff - payoff))) < 1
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
    copies = second * (1 + math.exp(-model.beta * lead)) < 1
    return state.sites[other] if copies else own
