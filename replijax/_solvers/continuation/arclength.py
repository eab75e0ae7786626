"""Pseudo-arclength continuation of the solutions of m equations in m + 1 unknowns.

The steps shrink as a monitored quantity nears zero, so two sign changes close together are not
stepped over, and each one ends up inside a step short enough to interpolate in. Right beside a
point where curves cross, rounding leaves the tangent open, so one longer step passes over it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import Kernel
from replijax._solvers.roots.newton import newton, solve_exactly

NEWTON_STEPS, ACCURACY = 8, 1e-10
SHORTEST_STEP, EVENT_STEP = 1e-10, 1e-4
STRAIGHT = 0.99  # the least cosine between successive tangents
NOISE = 1e-11  # a monitor or a bound is not crossed by less
LONGEST_PASS = 0.02  # the longest step over a point where curves cross
SAME_PLACE = 0.01  # of a step's length: two crossings this close are one
TOUCHING = 1e-4  # a growth rate below this may be on its way to touch zero
AT_THE_END = 1e-3  # a monitor that a last step takes to this share of itself has reached zero


class Point(NamedTuple):
    """A corrected point, its unit tangent, and whether Newton converged."""

    at: np.ndarray
    tangent: np.ndarray
    linearised: np.ndarray  # what the monitors need: a Jacobian, or a cycle's multipliers
    found: bool
    unit: float = 1  # in which a Jacobian is given


Corrector = Callable[[np.ndarray, np.ndarray], Point]


def correct(
    equations: Callable[[Array], Array],
    guess: Array,
    direction: Array,
    unit: Array,
    rounding: Array | float = 0,
) -> Array:
    """Newton's method in the plane through `guess` at right angles to `direction`. Pure JAX.

    With a direction of zeros it only linearises at `guess`. The Point comes packed into one array,
    since each output of a call costs as much as a step.
    """
    root = newton(
        lambda at: jnp.append(equations(at), direction @ (at - guess)),
        guess,
        steps=NEWTON_STEPS,
        accuracy=ACCURACY,
        solve=functools.partial(solve_exactly, rounding=rounding),
        move=lambda at, step: jnp.where(direction.any(), at + step, at),
    )
    tangent = jnp.linalg.solve(root.jacobian, jnp.zeros_like(guess).at[-1].set(1))
    # At a branch point the matrix is singular, and the old direction is the best there is.
    tangent = jnp.where(jnp.isfinite(tangent).all(), tangent / jnp.linalg.norm(tangent), direction)
    found = root.settled & jnp.isfinite(root.jacobian).all()
    facts = jnp.full_like(guess, unit).at[0].set(found)
    return jnp.vstack([root.at, tangent, facts, root.jacobian[:-1]])


def corrector(kernel: Kernel, model: object, scales: np.ndarray, **static: object) -> Corrector:
    """The host's side of a kernel that calls `correct` on rows (guess, direction, scales)."""
    model = jax.device_put(model)
    compiled = None  # looking it up for each of so many short calls would slow them

    def run(guess: np.ndarray, direction: np.ndarray) -> Point:
        nonlocal compiled
        data = np.zeros((3, len(guess)))
        data[0] = guess
        data[1] = direction
        data[2, : len(scales)] = scales
        compiled = compiled or kernel.compiled_for(model, data, **static)
        rows = np.asarray(compiled(model, data, **static))
        return Point(rows[0], rows[1], rows[3:], bool(rows[2, 0]), rows[2, 1])

    return run


@dataclasses.dataclass(frozen=True)
class Path:
    """A curve to follow, inside the box from `low` to `high`."""

    correct: Corrector
    monitor: Callable[[Point], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    max_step: float
    max_points: int
    resolution: float = EVENT_STEP  # the same for the last unknown alone, if that must be finer
    ends: Callable[[Point, Point], str] = lambda last, point: ""  # a word, to stop after this step
    is_blurred: Callable[[Point], bool] = lambda point: False  # rounding leaves its tangent open
    may_cross: Callable[[Point, Point], bool] = lambda last, point: False  # unseen by the monitors

    def follow(
        self, first: Point, step: float = 0
    ) -> tuple[list[Point], list[np.ndarray], int | str]:
        """The points, their monitors, and why it ended: a word, or the bounded unknown's index."""
        points, monitors = [first], [self.monitor(first)]
        step = min(step or self._finest(first), self.max_step)
        while len(points) < self.max_points:
            last = points[-1]
            point = self._step(last, step)
            fine = step <= self._finest(last)
            enters_blur = self.is_blurred(point) and not self.is_blurred(last)
            if enters_blur and (beyond := self._pass_over(last, step)):
                point = beyond
                fine = True
            good = point.found
            outside = (point.at < self.low - NOISE) | (point.at > self.high + NOISE)
            if good and outside.any():
                bound, point = self._land(last, point, outside, fine)
                if point is last:
                    return points, monitors, bound
                good = point.found
            watched = self.monitor(point) if good else monitors[-1]
            if good and not fine:
                hides = _may_hide_a_crossing(points, monitors, point, watched)
                good = not (hides or self.may_cross(last, point))
            if not good:
                step /= 2
                if step < SHORTEST_STEP:
                    return points, monitors, "stalled"
                continue
            points.append(point)
            monitors.append(watched)
            if outside.any():
                return points, monitors, bound
            if reason := self.ends(last, point):
                return points, monitors, reason
            is_onwards = first.tangent @ point.tangent > 0.9
            if len(points) > 10 and is_onwards and passes(first.at, last.at, point.at):
                return [*points[:-1], first], [*monitors[:-1], monitors[0]], "closed"
            step = math.dist(last.at, point.at) if enters_blur else step
            safe = max(_room(*monitors[-2:]) * step, self._finest(point))
            step = min(2 * step, self.max_step, safe)
        return points, monitors, "max_points"

    def locate(self, a: Point, b: Point, function: Callable[[Point], float]) -> Point:
        """The zero of `function` between two close points, by the secant method."""
        if function(a) * function(b) > 0:
            a, b = self._reaching_back(a, b, function)
        best = interpolate(a, b, function)
        for _ in range(2):
            point = self.correct(best.at, best.tangent)
            if self.is_blurred(point):  # the cubic is nearer to the curve than Newton's method gets
                point = self.correct(best.at, np.zeros_like(best.at))._replace(tangent=best.tangent)
            if not point.found or np.abs(point.at - best.at).max() > EVENT_STEP**1.5:
                break
            a, b = (point, b) if function(point) * function(a) > 0 else (a, point)
            best = interpolate(a, b, function)
        return best

    def crosses(self, a: Point, b: Point, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Which of some quantities cross zero in a step, or are zero at an end of the range."""
        return sign_changes(before, after) | self.vanishes_at_an_end(a, b, before, after)

    def vanishes_at_an_end(
        self, a: Point, b: Point, before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Which of some quantities are zero where a step begins or ends on the range's limit."""
        vanishes = np.zeros(len(before), bool)
        for end, there, other in ((a, before, after), (b, after, before)):
            if min(end.at[-1] - self.low[-1], self.high[-1] - end.at[-1]) <= NOISE:
                vanishes |= (np.abs(there) <= AT_THE_END * np.abs(other)) & (np.abs(other) > NOISE)
        return vanishes

    def _step(self, last: Point, length: float) -> Point:
        """The point this far on. It counts as found only if the curve leads smoothly to it."""
        guess = last.at + length * last.tangent
        point = self.correct(guess, last.tangent)
        is_close = np.abs(point.at - guess).max() < 0.2 * length + ACCURACY
        is_straight = point.tangent @ last.tangent > STRAIGHT
        return point._replace(found=point.found and is_close and is_straight)

    def _pass_over(self, last: Point, length: float) -> Point | None:
        """The first point straight ahead that is clear again, if there is one near.

        Short steps through the blur could turn, a little at a time, onto another curve.
        """
        while (length := 2 * length) <= LONGEST_PASS:
            point = self._step(last, length)
            if point.found and not self.is_blurred(point):
                return point
        return None

    def _reaching_back(
        self, a: Point, b: Point, function: Callable[[Point], float]
    ) -> tuple[Point, Point]:
        """A slow monitor crosses zero some steps before it rises out of the noise."""
        rise, length = function(b) - function(a), math.dist(a.at, b.at)
        if function(a) * rise > 0 and (reach := 2 * length * function(a) / rise) < 10 * EVENT_STEP:
            earlier = self.correct(a.at - reach * a.tangent, a.tangent)
            is_inside = ((earlier.at >= self.low - NOISE) & (earlier.at <= self.high + NOISE)).all()
            if earlier.found and is_inside and function(earlier) * function(a) < 0:
                return earlier, a
        return a, b

    def _finest(self, point: Point) -> float:
        """A step short enough to locate a crossing in."""
        return min(EVENT_STEP, self.resolution / max(abs(point.tangent[-1]), 1e-300))

    def _land(
        self, last: Point, beyond: Point, outside: np.ndarray, fine: bool
    ) -> tuple[int, Point]:
        """The first bound that a step crosses, and the point on it."""
        edge = np.clip(beyond.at, self.low, self.high)
        shares = np.where(outside, edge - last.at, np.inf) / np.where(
            outside, beyond.at - last.at, 1
        )
        bound = int(shares.argmin())
        if abs(edge[bound] - last.at[bound]) <= NOISE:
            return bound, last
        guess = _between(last, beyond, shares[bound])
        point = self.correct(guess.at, np.eye(len(edge))[bound] * np.sign(guess.tangent[bound]))
        enters_blur = self.is_blurred(point) and not self.is_blurred(last)
        if point.found and point.tangent @ last.tangent > STRAIGHT and not enters_blur:
            return bound, point
        return bound, guess._replace(found=fine)  # a branch point sits on the bound


def interpolate(a: Point, b: Point, function: Callable[[Point], float]) -> Point:
    """Where `function` would be zero if it were linear, on the cubic between two points."""
    drop = function(a) - function(b)
    share = min(max(function(a) / drop, 0), 1) if drop else 0.5
    chord = b.at - a.at
    length = np.linalg.norm(chord)
    bend = (1 - share) * (length * a.tangent - chord) + share * (chord - length * b.tangent)
    point = _between(a, b, share)
    return point._replace(at=point.at + share * (1 - share) * bend)


def sign_changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which monitors have crossed zero. One that stays at zero never does."""
    return (before > NOISE) != (after > NOISE)


def _may_hide_a_crossing(
    points: list[Point], monitors: list[np.ndarray], point: Point, watched: np.ndarray
) -> bool:
    """Whether a monitor has crossed zero, or strayed too far from its trend to rule that out."""
    if sign_changes(monitors[-1], watched).any():
        return True
    if len(points) < 2:
        return False
    last, latest = math.dist(points[-2].at, points[-1].at), math.dist(points[-1].at, point.at)
    foreseen = monitors[-1] + (monitors[-1] - monitors[-2]) * latest / last
    margin = np.maximum(np.abs(monitors[-1]), np.abs(watched))
    return bool((np.abs(watched - foreseen) > margin / 2 + 1e3 * NOISE).any())


def _room(before: np.ndarray, after: np.ndarray) -> float:
    """How many steps like the last fit safely before a monitor could reach zero."""
    approach = np.abs(before) - np.abs(after)
    nearing = approach > NOISE
    return float(np.min(0.9 * np.abs(after[nearing]) / approach[nearing], initial=np.inf))


def _between(a: Point, b: Point, share: float) -> Point:
    share = min(max(share, 0), 1)
    at, tangent, linearised = (x + share * (y - x) for x, y in zip(a[:3], b[:3], strict=True))
    return Point(at, tangent, linearised, True, a.unit + share * (b.unit - a.unit))


def passes(place: np.ndarray, a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the step from `a` to `b` goes through `place`."""
    return math.dist(a, place) + math.dist(b, place) < 1.01 * math.dist(a, b)


def nearest_on_steps(
    line: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each step between rows of `line`: its distance from `place`, the foot, and its way."""
    lengths = np.linalg.norm(np.diff(line, axis=0), axis=1, keepdims=True)
    ways = np.diff(line, axis=0) / lengths.clip(1e-300)
    feet = line[:-1] + ways * ((place - line[:-1]) * ways).sum(axis=1)[:, None].clip(0, lengths)
    return np.linalg.norm(feet - place, axis=1), feet, ways
