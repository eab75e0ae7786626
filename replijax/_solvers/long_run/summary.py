"""Following an orbit with two shadows beside it, and noting its averages and its returns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel

SEPARATION = 1e-7  # of a shadow, in the logarithms
DEEPEST = -1e9  # statistics count any deeper logarithm as this, so that its square is finite
MAP_CLOSE, FLOW_CLOSE = 1e-6, 1e-4  # a return this near may be a period; a flow's is relative
LONGEST_NEAR_PERIOD = 64
FLOW_TOLERANCE = 1e-7  # of a step; the orbit stays on its attractor, so errors do not add up


class Returns(NamedTuple):
    """How the orbit comes back to its anchor: after each step of a map, or each turn of a flow."""

    seen: Array
    reach: Array  # the farthest that it has been
    period: Array  # the first return that came close, or 0
    worst: Array  # the farthest at any multiple of that
    running: Array  # the integral of the moments so far
    laps: Array  # the same up to the last multiple
    nearest: Array
    near_period: Array


class Window(NamedTuple):
    """What was seen in one window."""

    moments: Array  # under the bump
    stretch: Array  # of the two shadows, in e-folds under the bump
    highest: Array
    lowest: Array
    duration: Array


class Watch(NamedTuple):
    """Where the orbit and its shadows stand."""

    logs: Array
    span: Array
    shadows: Array  # two unit vectors
    returns: Returns


class _Move(NamedTuple):
    """One step. Its shadows are not yet made unit vectors again."""

    watch: Watch
    elapsed: Array
    moments: Array  # their integral over the step
    weighted: Array  # the same under the bump
    along: Array  # the direction of a flow


@dataclasses.dataclass(frozen=True)
class Watcher:
    """What stays the same during a window."""

    model: LogModel
    origin: Array  # moments are taken about this, lest a small orbit's spread be lost to rounding
    anchor: Array  # the state that the orbit may return to
    counted: Array  # the strategies that are not dying out
    duration: Array  # infinite, for a flow's first window

    def moments(self, logs: Array) -> Array:
        """Offsets from the origin and their squares, as frequencies and as logarithms, then 1."""
        shares = jnp.exp(logs) - jnp.exp(self.origin)
        depths = jnp.maximum(logs, DEEPEST) - jnp.maximum(self.origin, DEEPEST)
        return jnp.stack([shares, shares**2, depths, depths**2, jnp.ones_like(shares)])

    def offset(self, logs: Array) -> Array:
        """From the anchor. A deep logarithm has fewer digits, so it counts relatively."""
        return jnp.where(self.counted, (logs - self.anchor) / (1 + jnp.abs(self.anchor)), 0)

    def bump(self, time: Array) -> Array:
        """A weight that is smooth to every order, and zero at both ends of the window."""
        phase = jnp.clip(time / self.duration, 1e-3, 1 - 1e-3)
        return jnp.exp(-1 / (phase * (1 - phase)))

    def watch(self, watch: Watch, steps: Array) -> tuple[Watch, Window]:
        """Go on for the `duration`, or if that is not known yet, for `steps` steps."""
        heading = self.model.rates(self.anchor) / (1 + jnp.abs(self.anchor))

        def body(carry: tuple[Watch, Window, Array]) -> tuple[Watch, Window, Array]:
            before, seen, done = carry
            time = seen.duration
            move = (
                self._flow(before, time, heading) if self.model.is_flow else self._map(before, time)
            )
            after, returns = move.watch.logs, move.watch.returns
            reach = jnp.maximum(returns.reach, jnp.abs(self.offset(after)).max())
            returns = returns._replace(reach=reach, running=returns.running + move.moments)
            shadows, stretch = _orthonormal(move.watch.shadows, move.along, self.counted)
            seen = Window(
                seen.moments + move.weighted,
                seen.stretch + self.bump(time + move.elapsed / 2) * stretch,
                jnp.maximum(seen.highest, after),
                jnp.minimum(seen.lowest, after),
                time + move.elapsed,
            )
            return move.watch._replace(shadows=shadows, returns=returns), seen, done + 1

        def unfinished(carry: tuple[Watch, Window, Array]) -> Array:
            most = jnp.where(jnp.isinf(self.duration), steps, 4 * steps)
            return (carry[1].duration < self.duration) & (carry[2] < most)

        logs, zero = watch.logs, jnp.zeros_like(self.duration)
        blank = Window(0 * self.moments(logs), jnp.zeros(2, logs.dtype), logs, logs, zero)
        watch, seen, _ = lax.while_loop(unfinished, body, (watch, blank, jnp.int32(0)))
        # Scale the stretch to the whole window. One that was cut short supports no verdict.
        scale = jnp.where(seen.duration >= self.duration, self.duration, jnp.nan)
        return watch, seen._replace(stretch=seen.stretch * scale / seen.moments[-1, 0])

    def _map(self, watch: Watch, time: Array) -> _Move:
        assert self.model.step is not None
        points = watch.logs[None] + SEPARATION * jnp.pad(watch.shadows, ((1, 0), (0, 0)))
        points = jax.vmap(self.model.step)(points)
        after, moments = points[0], self.moments(points[0])
        distance = jnp.abs(self.offset(after)).max()
        returns = _returned(watch.returns, distance, moments, MAP_CLOSE)
        watch = Watch(after, watch.span, (points[1:] - after[None]) / SEPARATION, returns)
        return _Move(
            watch, jnp.ones_like(time), moments, self.bump(time + 0.5) * moments, 0 * after
        )

    def _flow(self, watch: Watch, time: Array, heading: Array) -> _Move:
        logs, tolerance = watch.logs, FLOW_TOLERANCE
        (after, span, elapsed), offsets = rosenbrock.attempt_with(
            self.model, logs, watch.span, tolerance, SEPARATION * watch.shadows
        )
        assert offsets is not None
        rates = jax.vmap(self.model.rates)(jnp.stack([logs, after]))
        nodes = jnp.asarray([0, 0.5, 1], logs.dtype)
        simpson = elapsed * jnp.asarray([1 / 6, 4 / 6, 1 / 6], logs.dtype)[:, None, None]

        def at(share: Array) -> Array:
            return rosenbrock.between((logs, after), (rates[0], rates[1]), elapsed, share)

        def terms(share: Array | float) -> Array:
            """Of the integral of the moments over the first `share` of the step."""
            return share * simpson * jax.vmap(lambda it: self.moments(at(it)))(nodes * share)

        def height(logs: Array) -> Array:
            """Above the plane through the anchor that the flow crosses upwards once a turn."""
            return (heading * self.offset(logs)).sum()

        def cross(carry: tuple[Array, Returns]) -> tuple[Array, Returns]:
            # A step is nearly straight, so its chord's slope will do for Newton's method.
            slope, zero = height(after) - height(logs), jnp.zeros_like(elapsed)
            share = lax.fori_loop(0, 5, lambda _, it: it - height(at(it)) / slope, zero).clip(0, 1)
            distance, close = jnp.abs(self.offset(at(share))).max(), FLOW_CLOSE * carry[1].reach
            return ~carry[0], _returned(carry[1], distance, terms(share).sum(axis=0), close)

        # A loop of one turn or none, since under vmap a conditional would run at every step.
        crosses = (height(logs) < 0) & (height(after) >= 0)
        returns = lax.while_loop(lambda it: it[0], cross, (crosses, watch.returns))[1]
        whole = terms(1.0)
        weighted = (self.bump(time + nodes * elapsed)[:, None, None] * whole).sum(axis=0)
        watch = Watch(after, span, offsets / SEPARATION, returns)
        return _Move(watch, elapsed, whole.sum(axis=0), weighted, rates[1])


def _returned(returns: Returns, distance: Array, gained: Array, close: Array | float) -> Returns:
    """Note a return at this `distance`. The moments have `gained` so much in the last step."""
    seen = returns.seen + 1
    # The period is picked loosely and confirmed strictly. Picked strictly, a cycle that attracts
    # in alternation would close first at twice its period.
    period = jnp.where((returns.period == 0) & (distance <= close), seen, returns.period)
    due = (period > 0) & (seen % jnp.maximum(period, 1) == 0)
    nearer = (seen <= LONGEST_NEAR_PERIOD) & (distance < returns.nearest / 4)
    return returns._replace(
        seen=seen,
        period=period,
        worst=jnp.where(due, jnp.maximum(returns.worst, distance), returns.worst),
        laps=jnp.where(due, returns.running + gained, returns.laps),
        nearest=jnp.where(nearer, distance, returns.nearest),
        near_period=jnp.where(nearer, seen, returns.near_period),
    )


def seeds(n: int) -> np.ndarray:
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
    for shadow, seed in zip(shadows, seeds(len(along)), strict=True):
        length = unit(across(shadow, *basis))[1]
        # A shadow that has merged with the orbit to rounding starts afresh, if there is room.
        fresh = across(jnp.where(length > 1e-7, shadow, seed), *basis)
        direction, room = unit(fresh)
        basis.append(jnp.where(room > 1e-7, direction, 0))
        lengths.append(jnp.maximum(length, 1e-7))
    return jnp.stack(basis[2:]), jnp.log(jnp.stack(lengths))
