"""The pieces from which a rule builds its choice of a strategy in the compiled loops."""

import math
from collections.abc import Callable

import numpy as np

from replijax.populations._compiling import inner
from replijax.populations.structured._kernels.graph_state import Model, State, payoff_of, weight

NOT_FINITE = -1  # what a choice gives in place of a strategy if a payoff is not finite
LARGEST_UNIFORM = 1 - 2.0**-53  # the float just below 1

Choice = Callable[[Model, State, int, float, float, bool], int]
"""`choose(model, state, node, first, second, is_stale)`: a node's next strategy, before mutation.

`first` and `second` are independent uniform numbers. If `is_stale`, `state.payoffs` is out of date,
and the choice must renew the entries that it reads, as `current_payoff`, `lead_of` and `top_payoff`
do. The game has `len(state.totals)` strategies.
"""


@inner
def random_neighbour(model: Model, node: int, uniform: float) -> int:
    """A neighbour drawn by weight."""
    slot = np.int64(model.starts[node])
    last = model.starts[node + 1] - 1
    if not len(model.weights):
        return model.neighbours[np.uint64(slot + int(uniform * (last + 1 - slot)))]
    draw = uniform * model.strengths[node]
    while slot < last and draw >= model.weights[slot]:
        draw -= model.weights[slot]
        slot += 1
    return model.neighbours[slot]


@inner
def current_payoff(model: Model, state: State, node: int, is_stale: bool) -> float:
    """What a node earns."""
    if is_stale:
        state.payoffs[node] = payoff_of(model, state, node)
    return state.payoffs[node]


@inner
def lead_of(model: Model, state: State, other: int, node: int, is_stale: bool) -> float:
    """How much more `other` earns than `node`."""
    own = current_payoff(model, state, node, is_stale)
    return current_payoff(model, state, other, is_stale) - own


@inner
def is_ahead(model: Model, payoff: float, other: float) -> bool:
    """Whether `payoff` is above `other` by more than rounding could make it."""
    return payoff - other > model.absolute_tie + model.relative_tie * (abs(payoff) + abs(other))


@inner
def all_agree(model: Model, state: State, node: int) -> bool:
    """Whether all of a node's neighbours play what it plays."""
    own = state.sites[node]
    if model.has_counts:
        return state.counts[node, np.uint8(own)] > model.starts[node + 1] - np.int64(
            model.starts[node]
        )
    agree = True
    for slot in range(model.starts[node], model.starts[node + 1]):
        agree &= state.sites[model.neighbours[slot]] == own
    return agree


@inner
def top_payoff(model: Model, state: State, node: int, is_stale: bool) -> float:
    """The highest payoff of a node's neighbours; or NaN if theirs or its own is not finite."""
    payoffs = state.payoffs
    if is_stale:
        payoffs[node] = payoff_of(model, state, node)
    top = -math.inf
    total = payoffs[node]
    for slot in range(model.starts[node], model.starts[node + 1]):
        other = model.neighbours[slot]
        if is_stale:
            payoffs[other] = payoff_of(model, state, other)
        top = max(top, payoffs[other])
        total += payoffs[other]
    return top if math.isfinite(total) else math.nan


@inner
def weighted_fitness(model: Model, slot: int, payoff: float, top: float) -> float:
    """A neighbour's weight times its fitness, which is relative to `top` lest it overflow."""
    return weight(model, slot) * math.exp(model.beta * (payoff - top))


@inner
def drawn_by_odds(
    model: Model,
    state: State,
    node: int,
    uniform: float,
    own_odds: float,
    odds_of: Callable[[Model, int, float, float], float],
    top: float,
) -> int:
    """The strategy of a node or of a neighbour, whose odds are `odds_of(model, slot, payoff, top)`.

    This is weighted reservoir sampling, which needs only one pass: each neighbour replaces the one
    chosen so far with its share of the odds so far. After each such decision, the part of the unit
    interval in which the uniform number fell is stretched to the whole, so that it serves again.
    """
    chosen = state.sites[node]
    total = own_odds
    for slot in range(model.starts[node], model.starts[node + 1]):
        other = model.neighbours[slot]
        odds = odds_of(model, slot, state.payoffs[other], top)
        if odds > 0:
            draw = uniform * (total + odds)
            # These are selections and not branches, which the CPU would often mispredict.
            is_taken = draw < odds
            chosen += (state.sites[other] - chosen) * is_taken
            part = odds * is_taken + total * (1 - is_taken)
            uniform = min((draw - odds * (1 - is_taken)) / part, LARGEST_UNIFORM)
            total += odds
    return chosen
