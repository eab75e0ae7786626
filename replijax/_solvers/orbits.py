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

from replijax._core.aliases import Field, Map
from replijax._core.status import Code
from replijax._solvers import logs as lg
from replijax._solvers import rosenbrock
from replijax._solvers.logs import LogModel

SEPARATION = 1e-7  # of a shadow, in the logarithms
DEEPEST = -1e9  # statistics count any deeper logarithm as this, so that its square is finite
NEGLIGIBLE = np.log(1e-9)
AGREEMENT = 1e-6
CHAOTIC_STRETCH = 25  # e-folds a window; shear, which is no chaos, gives fewer than one
CHAOTIC_WINDOW = 4096  # in a shorter one, a chaotic transient would too often pass for the end
LONGEST_NEAR_PERIOD = 64


class Orbit(NamedTuple):
    """What an orbit is. The status MAX_STEPS means undecided."""

    mean: Field  # the time average of the frequencies
    code: Field
    period: Field  # of a map's cycle, or else 0
    spread: Field  # the root mean square distance from the mean
    neutral: Field  # whether the orbits beside it neither approach nor leave: it is one of a family
    near_period: Field  # after which an undecided map nearly repeats, or else 0


class _Returns(NamedTuple):
    """How the orbit comes back to its anchor: after each step of a map, or each turn of a flow."""

    seen: Array
    reach: Array  # the farthest that it has been
    period: Array  # the first return that came close, or 0
    worst: Array  # the farthest at any multiple of that
    running: Array  # the integral of the moments so far
    laps: Array  # the same up to the last multiple
    nearest: Array
    near_period: Array


class _Window(NamedTuple):
    moments: Array  # under the bump
    stretch: Array  # of the two shadows, in e-folds under the bump
    highest: Array
    lowest: Array
    duration: Array


class _Watch(NamedTuple):
    logs: Array
    span: Array
    shadows: Array  # two unit vectors
    returns: _Returns


def observe(model: LogModel, logs: Array, span: Array, window: Array) -> Orbit:
    """Watch three windows of about `window` steps. `span` is the length of a flow's first step."""
    n, origin = len(logs), logs

    def moments(logs: Array) -> Array:
        """Offsets from the origin and their squares, as frequencies and as logarithms, then 1."""
        shares = jnp.exp(logs) - jnp.exp(origin)
        depths = jnp.maximum(logs, DEEPEST) - jnp.maximum(origin, DEEPEST)
        return jnp.stack([shares, shares**2, depths, depths**2, jnp.ones_like(shares)])

    def next_window(carry: tuple, number: Array) -> tuple[tuple, _Window]:
        watch, anchor, counted, duration = carry
        end, seen = _watch_window(model, watch, anchor, counted, moments, window, duration)
        sinking = (seen.highest < NEGLIGIBLE) & (
            watch.logs - end.logs > 0.9 * (seen.highest - seen.lowest) + 1e-6
        )
        afresh = end._replace(returns=watch.returns), end.logs, counted & ~sinking, seen.duration
        as_before = end, anchor, counted, duration
        return jax.tree.map(lambda a, b: jnp.where(number == 0, a, b), afresh, as_before), seen

    zero, count = jnp.zeros((), logs.dtype), jnp.int32(0)
    blank = jnp.zeros_like(moments(logs))
    returns = _Returns(count, zero, count, zero, blank, blank, zero + jnp.inf, count)
    watch = _Watch(logs, span, jnp.asarray(_seeds(n), logs.dtype), returns)
    first = watch, logs, lg.is_present(logs), zero + (jnp.inf if model.is_flow else window)
    (watch, _, counted, _), windows = lax.scan(next_window, first, jnp.arange(3))
    early, late = (jax.tree.map(lambda field, k=k: field[k], windows) for k in (1, 2))
    orbit = _verdict(model, watch.returns, early, late, counted, window)
    code = jnp.where(jnp.isfinite(watch.logs).all(), orbit.code, Code.INVALID.value)
    return orbit._replace(mean=jnp.exp(origin) + orbit.mean, code=code.astype(jnp.int32))


def _watch_window(
    model: LogModel,
    watch: _Watch,
    anchor: Array,
    counted: Array,
    moments: Map,
    steps: Array,
    duration: Array,
) -> tuple[_Watch, _Window]:
    """Go on for the time `duration`, or if that is not known yet, for `steps` steps."""
    weights = jnp.where(counted, 1 / (1 + jnp.abs(anchor)), 0)
    heading = jnp.where(counted, model.rates(anchor), 0) * weights**2

    def distance(logs: Array) -> Array:
        return jnp.abs(jnp.where(counted, logs - anchor, 0) * weights).max()

    def height(logs: Array) -> Array:
        """Above the plane through the anchor that a flow crosses upwards once a turn."""
        return (heading * jnp.where(counted, logs - anchor, 0)).sum()

    def bump(time: Array) -> Array:
        phase = jnp.clip(time / duration, 1e-3, 1 - 1e-3)
        return jnp.exp(-1 / (phase * (1 - phase)))

    def onwards(carry: tuple[_Watch, _Window, Array]) -> tuple[_Watch, _Window, Array]:
        (logs, span, shadows, returns), seen, done = carry
        time, beside = seen.duration, logs[None] + SEPARATION * shadows
        if model.step is not None:
            after, elapsed, along = model.step(logs), jnp.ones_like(span), jnp.zeros_like(logs)
            beside, gained = jax.vmap(model.step)(beside), moments(after)
            weighted = bump(time + 0.5) * gained
            returns = _returned(returns, jnp.array(True), distance(after), gained, 1e-6)
        else:
            tolerance = rosenbrock.long_run_tolerance(logs)
            after, span, elapsed = rosenbrock.attempt(model, logs, span, tolerance)
            beside = jax.vmap(
                lambda it: lg.moved(it, rosenbrock.increments(model, it, elapsed)[0])
            )(beside)
            rates = jax.vmap(model.rates)(jnp.stack([logs, after]))
            along = rates[1]

            def at(share: Array | float) -> Array:
                return rosenbrock.between((logs, after), (rates[0], rates[1]), elapsed, share)

            def integral(share: Array | float, weight: Map = jnp.ones_like) -> Array:
                """Simpson's rule over the first `share` of the step."""
                points = jnp.asarray([0, 0.5, 1], logs.dtype) * share
                values = jax.vmap(lambda it: weight(time + it * elapsed) * moments(at(it)))(points)
                return share * elapsed * (values[0] + 4 * values[1] + values[2]) / 6

            gained, weighted = integral(1.0), integral(1.0, bump)
            crosses, share = (height(logs) < 0) & (height(after) >= 0), jnp.zeros_like(span)
            for _ in range(4):  # a step is nearly straight, so its chord's slope will do
                share -= height(at(share)) / jnp.where(crosses, height(after) - height(logs), 1)
            share = jnp.clip(share, 0, 1)
            close = 1e-4 * returns.reach
            returns = _returned(returns, crosses, distance(at(share)), integral(share), close)
        reach = jnp.maximum(returns.reach, distance(after))
        returns = returns._replace(reach=reach, running=returns.running + gained)
        shadows, stretch = _orthonormal((beside - after[None]) / SEPARATION, along, counted)
        seen = _Window(
            seen.moments + weighted,
            seen.stretch + bump(time + elapsed / 2) * stretch,
            jnp.maximum(seen.highest, after),
            jnp.minimum(seen.lowest, after),
            time + elapsed,
        )
        return _Watch(after, span, shadows, returns), seen, done + 1

    def unfinished(carry: tuple[_Watch, _Window, Array]) -> Array:
        most = jnp.where(jnp.isinf(duration), steps, 4 * steps)
        return (carry[1].duration < duration) & (carry[2] < most)

    logs = watch.logs
    blank = _Window(
        0 * moments(logs), jnp.zeros(2, logs.dtype), logs, logs, jnp.zeros_like(duration)
    )
    watch, seen, _ = lax.while_loop(unfinished, onwards, (watch, blank, jnp.int32(0)))
    # Scale the stretch to the whole window. One that was cut short supports no verdict.
    scale = jnp.where(seen.duration >= duration, duration / seen.moments[-1, 0], jnp.nan)
    return watch, seen._replace(stretch=seen.stretch * scale)


def _returned(
    returns: _Returns, now: Array, distance: Array, gained: Array, close: Array | float
) -> _Returns:
    """Note a return at this `distance`, if there is one `now`."""
    seen = returns.seen + now
    # The period is picked loosely and confirmed strictly. Picked strictly, a cycle that attracts
    # in alternation would close first at twice its period.
    period = jnp.where(now & (returns.period == 0) & (distance <= close), seen, returns.period)
    due = now & (period > 0) & (seen % jnp.maximum(period, 1) == 0)
    nearer = now & (seen <= LONGEST_NEAR_PERIOD) & (distance < returns.nearest / 4)
    return returns._replace(
        seen=seen,
        period=period,
        worst=jnp.where(due, jnp.maximum(returns.worst, distance), returns.worst),
        laps=jnp.where(due, returns.running + gained, returns.laps),
        nearest=jnp.where(nearer, distance, returns.nearest),
        near_period=jnp.where(nearer, seen, returns.near_period),
    )


def _seeds(n: int) -> np.ndarray:
    """Two directions that no symmetry of a game singles out."""
    return np.random.default_rng(0).normal(size=(2, n))


def _orthonormal(shadows: Array, along: Array, counted: Array) -> tuple[Array, Array]:
    """The shadows as unit vectors across the orbit, and the logarithms of their lengths."""

    def across(vector: Array, *others: Array) -> Array:
        vector = jnp.where(counted, vector, 0)
        for other in others:
            vector -= (vector * other).sum() * other
        return vector

    def unit(vector: Array) -> tuple[Array, Array]:
        length = jnp.sqrt((vector**2).sum())
        return vector / jnp.where(length > 0, length, 1), length

    # Neither a constant added to all the logarithms nor a shift along a flow is a new orbit.
    basis = [unit(counted.astype(shadows.dtype))[0]]
    basis.append(unit(across(along, *basis))[0])
    lengths = []
    for shadow, seed in zip(shadows, _seeds(len(along)), strict=True):
        length = unit(across(shadow, *basis))[1]
        # A shadow that has merged with the orbit to rounding starts afresh, if there is room.
        fresh = across(jnp.where(length > 1e-7, shadow, seed), *basis)
        direction, room = unit(fresh)
        basis.append(jnp.where(room > 1e-7, direction, 0))
        lengths.append(jnp.maximum(length, 1e-7))
    return jnp.stack(basis[2:]), jnp.log(jnp.stack(lengths))


def _averages(moments: Array) -> tuple[Array, Array, Array, Array]:
    """The mean frequencies, their spread, the mean logarithms and their standard deviations."""
    shares, squares, depths, depth_squares = moments[:-1] / moments[-1:]
    spread = jnp.sqrt(jnp.maximum(squares - shares**2, 0).sum())
    return shares, spread, depths, jnp.sqrt(jnp.maximum(depth_squares - depths**2, 0))


def _verdict(
    model: LogModel, returns: _Returns, early: _Window, late: _Window, counted: Array, window: Array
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
    steady = (change <= AGREEMENT * spread_2 + 1e-14) & (
        dying | ~counted | (jnp.abs(trend) <= 10 * AGREEMENT * scatter + 1e-9)
    ).all()
    stretch, second = late.stretch
    parting = stretch > 5

    repeats = (returns.period > 0) & (returns.seen >= 3 * returns.period)
    if model.is_flow:
        loosely = repeats & (returns.worst <= 1e-4 * returns.reach)
        closed = loosely & (steady | (returns.worst <= AGREEMENT * returns.reach))
    else:
        loosely = repeats & (returns.worst <= 1e-6)
        closed = repeats & (returns.worst <= 1e-9)
    # A cycle that attracts slowly looks steady too, but draws its shadow in.
    wanders = steady & ~loosely & ~parting & (stretch > -AGREEMENT * returns.seen / 2)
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
    nearly = (returns.nearest < 0.05 * returns.reach) & ~parting & (not model.is_flow)
    return Orbit(
        mean,
        code,
        jnp.where((code == Code.CYCLE.value) & (not model.is_flow), returns.period, 0),
        spread,
        jnp.where(closed, stretch > -0.5, jnp.abs(second) < 2),
        jnp.where(nearly, returns.near_period, 0),
    )
