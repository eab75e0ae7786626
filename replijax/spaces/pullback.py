"""A user's rule, which takes and gives a dict of values, as a function of a chart's entries.

A float cannot come as near to 1 as it can to 0. A user's `n * (1 - n)` is exactly 0 once `n` is
within 1e-16 of 1, and the resource would stay there for ever. So beside a bound other than 0, an
interval's own outcome is taken from the rule at the bound and its derivative there:

    outcome(bound + distance) = outcome(bound) + distance * derivative(bound + distance / 2)

That holds to rounding, and keeps all its digits at any distance.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from replijax.spaces.chart import Chart, finite_bounds, is_bounded

Rule: TypeAlias = Callable[[dict[str, Array]], dict[str, Array]]

# The formula above is used within this power of the precision, as a share of the bound: 1e-6 in
# float64. There its own error and the rounding of the plain rule are both below 1e-9.
NEAR_POWER = 0.38
NEAR_AT_MOST = 1e-2  # in units of the entry, for an interval that is narrow beside its bounds
BOUND_ROUNDINGS = 4


def velocity_of_entries(chart: Chart, velocity: Rule, entries: Array) -> Array:
    """The rate of change of the entries."""
    state = chart.state(entries)
    outcome = velocity(state)
    rates = chart.coordinates.joined(outcome, jnp)
    if not chart.coordinates.intervals:
        return rates
    # Slices, since XLA handles those better than a gather.
    rates = jnp.stack([rates[column] for column in chart.column_of_entry.tolist()])
    return _exact_near_bounds(chart, velocity, entries, rates * chart.slopes(entries), True)


def step_of_entries(chart: Chart, step: Rule, entries: Array) -> Array:
    """The next entries."""
    after = chart.entries(chart.coordinates.joined(step(chart.state(entries)), jnp))
    return _exact_near_bounds(chart, step, entries, after, False)


def _exact_near_bounds(
    chart: Chart, rule: Rule, entries: Array, outcome: Array, is_flow: bool
) -> Array:
    """The outcome for the entries, with those near a bound other than 0 computed afresh."""
    state = chart.state(entries)
    before = chart.flat.by_name(entries)
    pieces = chart.flat.by_name(outcome)
    eps = float(jnp.finfo(entries.dtype).eps)
    for name, interval in chart.coordinates.intervals.items():
        unit = chart.unit(name)
        for side, (bound, sign) in enumerate(finite_bounds(interval)):
            if bound == 0:
                continue
            distance = before[name][side] * unit
            reach = jnp.minimum(eps**NEAR_POWER * abs(bound), NEAR_AT_MOST * unit)
            is_near = jnp.abs(distance) < reach
            own = _beside_bound(rule, state, name, (bound, sign), distance, is_near, is_flow) / unit
            exact = [own]
            if is_bounded(interval):
                exact.insert(1 - side, -own if is_flow else 1 - own)
            pieces[name] = jnp.where(is_near, jnp.stack(exact), pieces[name])
    return jnp.concatenate(list(pieces.values()))


def _beside_bound(
    rule: Rule,
    state: dict[str, Array],
    name: str,
    end: tuple[float, int],
    distance: Array,
    is_near: Array,
    is_flow: bool,
) -> Array:
    """The rate of change of an interval's `distance` from one end, or the next such distance."""
    bound, sign = end

    def outcome_at(value: Array) -> Array:
        # Far from the bound this is not used, and a rule that has no value there must not be asked.
        return rule(state | {name: jnp.where(is_near, value, state[name])})[name]

    rounding = BOUND_ROUNDINGS * float(jnp.finfo(distance.dtype).eps) * abs(bound)
    # The derivative is never taken at the bound itself, where a rule that clips has a kink.
    middle = bound + sign * jnp.where(jnp.abs(distance) > 2 * rounding, distance / 2, rounding)
    _, slope = jax.jvp(outcome_at, (middle,), (jnp.ones_like(middle),))
    at_bound = outcome_at(jnp.full_like(distance, bound)) - (0 if is_flow else bound)
    # What rounding leaves of a zero, as in `1 - n / 49` at 49, would pass for an inflow.
    noise = rounding * (jnp.abs(slope) + (0 if is_flow else 1))
    is_rounding = (at_bound != 0) & (jnp.abs(at_bound) <= noise)
    return sign * jnp.where(is_rounding, 0, at_bound) + distance * slope
