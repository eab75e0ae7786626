"""Measuring the order of magnitude of each unbounded interval, so that no unit matters.

A density may be counted in individuals or in billions, and only the dynamics can tell which. So
each variable in turn is moved across many powers of ten, while the growth rate of every entry is
watched. Its unit is the lowest size at which one of those changes its sign, as at a carrying
capacity or a break-even density. If none does, it is the mean size at which they bend from one
power law to another. A variable that shows neither has no scale of its own, and keeps its guess.

The answer is a power of ten. It need only be right to a few of those, and had better be too small
than too large, since the solvers measure an entry above 1 relative to itself.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax.spaces.blocks import Interval
from replijax.spaces.chart import Chart, finite_bounds
from replijax.spaces.partition import Values, namespace_of
from replijax.spaces.pullback import Rule

DECADES = 24  # on each side of 1
# The sizes that are tried, one between each two powers of ten. They are not round, since a rate
# often vanishes exactly at a round number.
SIZES = 3.1 * 10.0 ** np.arange(-DECADES - 1, DECADES + 1)
# Each variable's size depends on the guesses for the others, so they take several turns. A change
# of sign can be far off while those guesses are, so the first turns go by the bends alone.
TURNS_BY_BENDS, TURNS = 3, 6
LEAST_BEND = 0.02  # of a rate's logarithm, over two powers of ten; less may be rounding
MOST_BEND = 3  # an exponential bends without limit, and must not outweigh all the rest
NUDGE = 0.01  # the relative change of a size that shows how much of a rate is rounding error
CLEARANCE = 50  # a rate counts if it is this many times that error


def first_guesses(chart: Chart, values: Values) -> dict[str, Values]:
    """The size of each unbounded interval in some states, a row each.

    One that is at its bound or at zero in all of them takes after the others.
    """
    xp = namespace_of(values)
    blocks = chart.coordinates.split(values)
    sizes = []
    for name in chart.unscaled:
        origin, _ = _origin(chart.coordinates.intervals[name])
        sizes.append(xp.abs(blocks[name] - origin).max())
    stacked = xp.stack(sizes)
    logs = xp.log(xp.where(stacked > 0, stacked, 1))
    usual = xp.exp(logs.sum() / xp.maximum((stacked > 0).sum(), 1)).astype(values.dtype)
    return dict(zip(chart.unscaled, xp.where(stacked > 0, stacked, usual), strict=True))


def measured(chart: Chart, rule: Rule, is_flow: bool, guesses: Mapping[str, Array]) -> dict:
    """The unit of each interval that has a first guess. Pure JAX."""

    def take_turns(number: Array, units: dict[str, Array]) -> dict[str, Array]:
        units = dict(units)
        for name in chart.unscaled:
            crossing, bend = _landmarks(Chart(chart.coordinates, units), rule, is_flow, name)
            decade = jnp.where((number >= TURNS_BY_BENDS) & ~jnp.isnan(crossing), crossing, bend)
            units[name] = jnp.where(jnp.isnan(decade), units[name], _power_of_ten(decade))
        return units

    rounded = {name: _power_of_ten(jnp.log10(it)) for name, it in guesses.items()}
    return lax.stop_gradient(lax.fori_loop(0, TURNS, take_turns, rounded))


def _origin(interval: Interval) -> tuple[float, int]:
    """Where sizes are measured from, and in which direction."""
    return next(iter(finite_bounds(interval)), (0.0, 1))


def _power_of_ten(decade: Array) -> Array:
    """From a table, so that it is the same number on every machine."""
    powers = jnp.asarray([float(f"1e{it}") for it in range(-DECADES, DECADES + 1)], decade.dtype)
    index = jnp.rint(jnp.nan_to_num(decade)).clip(-DECADES, DECADES).astype(jnp.int32)
    return powers[index + DECADES]


def _landmarks(chart: Chart, rule: Rule, is_flow: bool, name: str) -> tuple[Array, Array]:
    """The decade of the lowest change of sign along a variable, and the mean one of the bends."""
    coordinates = chart.coordinates
    dtype = chart.unit(name).dtype
    # The others stay a little off their units, so that no two terms cancel exactly.
    others = chart.state(jnp.asarray(chart.flat.rescaled(1.37 * chart.flat.off_centre()), dtype))
    origins = {key: jnp.zeros_like(it) for key, it in others.items()}
    for key, interval in coordinates.intervals.items():
        origins[key] += _origin(interval)[0]
    _, sign = _origin(coordinates.intervals[name])
    origin = coordinates.joined(origins, jnp)

    def outcome_at(size: Array) -> tuple[Array, Array]:
        state = others | {name: origins[name] + sign * size}
        return coordinates.joined(rule(state), jnp), coordinates.joined(state, jnp) - origin

    def growth_at(size: Array) -> tuple[Array, Array]:
        """Each entry's growth, and its rounding error: what the derivative does not explain."""
        pair = size * jnp.array([1, 1 + NUDGE], dtype)
        (outcomes, offsets), (slopes, _) = jax.jvp(
            jax.vmap(outcome_at), (pair,), (jnp.ones_like(pair),)
        )
        unexplained = outcomes[1] - outcomes[0] - NUDGE * size * slopes.mean(axis=0)
        outcome = outcomes[0] if is_flow else outcomes[0] - origin
        return outcome / offsets[0], jnp.nan_to_num(jnp.abs(unexplained / offsets[0]))

    growth, noise = jax.vmap(growth_at)(jnp.asarray(SIZES, dtype))
    # Each lies between a size and the next.
    decades = jnp.arange(-DECADES, DECADES + 1, dtype=dtype)[:, None]

    # A rate that is within rounding of 0, or a map's factor within rounding of 1, has no sign.
    rates = growth if is_flow else growth - 1
    least = CLEARANCE * noise + (0 if is_flow else 1e3 * jnp.finfo(dtype).eps)
    is_clear = jnp.isfinite(rates) & (jnp.abs(rates) > least)
    signs = jnp.where(is_clear, jnp.sign(rates), 0)
    lowest = jnp.where(signs[:-1] * signs[1:] < 0, decades, jnp.inf).min()

    logs = jnp.log(jnp.where(CLEARANCE * noise < LEAST_BEND * jnp.abs(growth), abs(growth), 0))
    bends = jnp.abs(logs[:-2] - 2 * logs[1:-1] + logs[2:])
    bends = jnp.where(jnp.isfinite(bends) & (bends > LEAST_BEND), jnp.minimum(bends, MOST_BEND), 0)
    mean = (bends * (decades[:-1] + 0.49)).sum() / bends.sum()
    return jnp.where(jnp.isfinite(lowest), lowest, jnp.nan), mean
