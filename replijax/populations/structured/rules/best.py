"""Imitation of the best (Nowak and May 1992, Nature 359:826)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels import graph_choices, stencil_rules
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured._kernels.graph_state import Model, State
from replijax.populations.structured._kernels.stencil_rules import StencilForm, StencilView
from replijax.populations.structured._ties import is_ahead
from replijax.populations.structured.rules.base import Rule, View


@dataclass(frozen=True)
class Best(Rule):
    """A node copies the best earner among itself and its neighbours."""

    _uses_beta = False
    _name = "best"
    _only_imitates = True
    _draws_by_key = True

    def odds(self, view: View) -> Array:
        """A node that ties keeps its own strategy, and tied neighbours are equally likely."""
        top = view.payoffs.max()
        leaders = view.tally(1.0 - is_ahead(top, view.payoffs, view.rounding))
        return jnp.where(is_ahead(top, view.payoff, view.rounding), leaders, view.own)

    def _stencil_form(self) -> StencilForm:
        return StencilForm(_on_stencil, reads_scales=True)

    def _loop_form(self) -> LoopForm:
        return LoopForm(_in_loop)


def _on_stencil(view: StencilView) -> Array:
    top = stencil_rules.highest(view.payoffs)
    is_beaten = is_ahead(top, view.payoff, view.rounding)
    odds = (jnp.where(is_ahead(top, it, view.rounding), 0, np.float32(1)) for it in view.payoffs)
    return jnp.where(is_beaten, stencil_rules.drawn_by_odds(view, odds), view.strategy)


@inner
def _in_loop(
    model: Model, state: State, node: int, first: float, second: float, is_stale: bool
) -> int:
    if graph_choices.all_agree(model, state, node):
        return state.sites[node]
    top = graph_choices.top_payoff(model, state, node, is_stale)
    if math.isnan(top):
        return graph_choices.NOT_FINITE
    if not graph_choices.is_ahead(model, top, state.payoffs[node]):
        return state.sites[node]
    own_odds = 0.0
    return graph_choices.drawn_by_odds(model, state, node, first, own_odds, _one_if_top, top)


@inner
def _one_if_top(model: Model, slot: int, payoff: float, top: float) -> float:
    return 1.0 - graph_choices.is_ahead(model, top, payoff)
