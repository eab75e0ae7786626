"""Naming an orbit that never comes to rest: a cycle, a quasi-periodic motion, or chaos.

The orbit is watched for three windows, with two shadows that start just beside it. The first
window only shows which strategies are dying out. In the other two:

- a cycle returns to its first state after one period, and again after every further one;
- on a quasi-periodic orbit, averages under a smooth bump converge faster than any power of the
  window (weighted Birkhoff averages), so the two agree closely, and no shadow is drawn in;
- in chaos the shadows part at a steady exponential rate, and no strategy has a trend.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._core.status import Code
from replijax._solvers.long_run.summary import (
    FLOW_CLOSE,
    MAP_CLOSE,
    Returns,
    Watch,
    Watcher,
    Window,
    seeds,
)
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel

NEGLIGIBLE = np.log(1e-9)
AGREEMENT, LONG_WINDOW = 1e-6, 2**14
CHAOTIC_STRETCH = 25  # e-folds a window; shear, which is no chaos, gives fewer than one
CHAOTIC_WINDOW = 4096  # in a shorter one, a chaotic transient would too often pass for the end


class Orbit(NamedTuple):
    """What an orbit is. The status MAX_STEPS means undecided."""

    mean: Field  # the time average of the frequencies
    code: Field
    period: Field  # of a map's cycle, or else 0
    spread: Field  # the root mean square distance from the mean
    neutral: Field  # whether the orbits beside it neither approach nor leave: it is one of a family
    near_period: Field  # after which an undecided map nearly repeats, or else 0


def observe(model: LogModel, logs: Array, span: Array, window: Array) -> Orbit:
    """Watch three windows of about `window` steps. `span` is the length of a flow's first step."""
    n, origin = len(logs), logs

    def next_window(carry: tuple, number: Array) -> tuple[tuple, Window]:
        watch, anchor, counted, duration = carry
        end, seen = Watcher(model, origin, anchor, counted, duration).watch(watch, window)
        sinking = (seen.highest < NEGLIGIBLE) & (
            watch.logs - end.logs > 0.9 * (seen.highest - seen.lowest) + 1e-6
        )
        afresh = end._replace(returns=watch.returns), end.logs, counted & ~sinking, seen.duration
        as_before = end, anchor, counted, duration
        return jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), afresh, as_before), seen

    zero, count = jnp.zeros((), logs.dtype), jnp.int32(0)
    blank = jnp.zeros((5, n), logs.dtype)
    returns = Returns(count, zero, count, zero, blank, blank, zero + jnp.inf, count)
    watch = Watch(logs, span, jnp.asarray(seeds(n), logs.dtype), returns)
    first = watch, logs, lg.is_present(logs), zero + (jnp.inf if model.is_flow else window)
    (watch, _, counted, _), windows = lax.scan(next_window, first, jnp.arange(3))
    early, late = (jax.tree.map(lambda field, k=k: field[k], windows) for k in (1, 2))
    orbit = _verdict(model, watch.returns, early, late, counted, window)
    code = jnp.where(jnp.isfinite(watch.logs).all(), orbit.code, Code.INVALID.value)
    return orbit._replace(mean=jnp.exp(origin) + orbit.mean, code=code.astype(jnp.int32))


def _averages(moments: Array) -> tuple[Array, Array, Array, Array]:
    """The mean frequencies, their spread, the mean logarithms and their standard deviations."""
    shares, squares, depths, depth_squares = moments[:-1] / moments[-1:]
    spread = jnp.sqrt(jnp.maximum(squares - shares**2, 0).sum())
    return shares, spread, depths, jnp.sqrt(jnp.maximum(depth_squares - depths**2, 0))


def _verdict(
    model: LogModel, returns: Returns, early: Window, late: Window, counted: Array, window: Array
) -> Orbit:
    (mean_1, spread_1, depth_1, scatter_1), (mean_2, spread_2, depth_2, scatter_2) = (
        _averages(it.moments) for it in (early, late)
    )
    trend, scatter = depth_2 - depth_1, jnp.minimum(scatter_1, scatter_2)
    dying = (late.highest < NEGLIGIBLE) & (trend < -2 * scatter_2)
    # A strategy that was left out as dying, but is not, must at least be going nowhere.
    level = jnp.abs(trend) <= 0.3 * scatter + 1e-9
    moves = (returns.reach > 1e-5) & (dying | level).all()
    change = jnp.maximum(jnp.abs(mean_2 - mean_1).max(), jnp.abs(spread_2 - spread_1))
    # A slow orbit makes too few turns for six digits. In a long window three rule out a drift.
    agreement = jnp.where(window >= LONG_WINDOW, 1e-3, AGREEMENT)
    steady = (change <= agreement * spread_2 + 1e-14) & (
        dying | ~counted | (jnp.abs(trend) <= 10 * agreement * scatter + 1e-9)
    ).all()
    stretch, second = late.stretch
    parting = stretch > 5

    repeats = (returns.period > 0) & (returns.seen >= 3 * returns.period)
    if model.is_flow:
        loosely = repeats & (returns.worst <= FLOW_CLOSE * returns.reach)
        closed = loosely & (steady | (returns.worst <= AGREEMENT * returns.reach))
    else:
        loosely = repeats & (returns.worst <= MAP_CLOSE)
        # Beside a flip, rounding stops the approach early, and a multiple then returns exactly.
        closed = repeats & (returns.worst <= jnp.where(returns.nearest < 1e-12, 1e-7, 1e-9))
    drawn_in = stretch < -(FLOW_CLOSE if model.is_flow else MAP_CLOSE) * returns.seen / 2
    # A cycle that attracts slowly looks steady too, but draws its shadow in.
    wanders = steady & ~loosely & ~parting & ~drawn_in & jnp.isfinite(stretch)
    both = jnp.stack([early.stretch[0], stretch])
    chaotic = (both.min() > jnp.maximum(CHAOTIC_STRETCH, both.max() / 2)) & (
        window >= CHAOTIC_WINDOW
    )
    code = jnp.select(
        [~moves, closed & parting, closed, wanders, chaotic],
        [
            it.value
            for it in (Code.MAX_STEPS, Code.UNSTABLE, Code.CYCLE, Code.QUASIPERIODIC, Code.CHAOTIC)
        ],
        Code.MAX_STEPS.value,
    )
    mean, spread, *_ = _averages(jnp.where(closed, returns.laps, early.moments + late.moments))
    # If the nearest return is the very next step, the orbit is merely slow.
    nearly = (
        (returns.near_period > 1)
        & (returns.nearest < 0.05 * returns.reach)
        & ~parting
        & (not model.is_flow)
    )
    return Orbit(
        mean,
        code,
        jnp.where((code == Code.CYCLE.value) & (not model.is_flow), returns.period, 0),
        spread,
        jnp.where(closed, ~drawn_in, jnp.abs(second) < 2),
        jnp.where(nearly, returns.near_period, 0),
    )
