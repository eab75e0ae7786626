"""Pseudo-arclength continuation of the solutions of m equations in m + 1 unknowns.

The method is Keller's (1977, Numerical solution of bifurcation and nonlinear eigenvalue problems):
step along the tangent, and correct at right angles to it.

A *monitor* is a test function, whose zero marks a bifurcation. The steps shrink as one nears zero.
So two zeros close together are not stepped over, and each ends up inside a step that is short
enough to interpolate in.

Right beside a point where curves cross, the equations are so ill-conditioned that rounding decides
the tangent. One longer step passes over that stretch.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from replijax._solvers.continuation.corrector import ACCURACY, Corrector, Point

# Step sizes. The callers scale their unknowns so that a whole curve is about 1 long.
SHORTEST_STEP = 1e-10  # if even this fails, the continuation has stalled
EVENT_STEP = 1e-4  # the longest in which a monitor may change its sign
LONGEST_PASS = 0.02  # the longest over a point where curves cross
APPROACH = 0.9  # a step goes at most this share of the way to a monitor's extrapolated zero

# A step is rejected if it may have jumped to another curve, or over two zeros of a monitor.
STRAIGHT = 0.99  # the least cosine between successive tangents
LONGEST_CORRECTION = 0.2  # as a share of the step
NOISE = 1e-11  # a monitor or a bound is not crossed by less
TREND_NOISE = 1e3 * NOISE  # a monitor may always depart from its linear trend by this much

# Locating a monitor's zero.
SECANT_STEPS = 2
LONGEST_REFINEMENT = EVENT_STEP**1.5  # a longer correction of an interpolated point is not trusted
LONGEST_LOOK_BACK = 10 * EVENT_STEP  # for a zero that lies before the step in which it was noticed
SAME_CROSSING = 0.01  # two zeros are one if they lie within this share of a step
TOUCHING = 1e-4  # a growth rate below this may be on its way to touch zero without crossing it
AT_THE_END = 1e-3  # a monitor that a last step takes to this share of itself has reached zero

# A curve is closed if a step passes through its first point again.
FEWEST_IN_LOOP = 10  # points; the first few steps are near the first point in any case
SAME_DIRECTION = 0.9  # the least cosine between the tangents then
DETOUR = 1.01  # a step passes through a point if going by way of it is at most this much longer

TINY = 1e-300  # keeps a divisor from being zero


@dataclasses.dataclass(frozen=True)
class Path:
    """A curve to follow, inside the box from `low` to `high`."""

    correct: Corrector
    monitor: Callable[[Point], np.ndarray]
    low: np.ndarray
    high: np.ndarray
    max_step: float
    max_points: int
    resolution: float = EVENT_STEP  # as `EVENT_STEP`, for the last unknown alone
    # Called after each step. It gives the reason to stop there, or "".
    after_step: Callable[[Point, Point], str] = lambda last, point: ""
    # Whether rounding decides the tangent at a point.
    is_ill_conditioned: Callable[[Point], bool] = lambda point: False
    # Whether a step may hold a bifurcation that the signs of the monitors do not show.
    may_cross: Callable[[Point, Point], bool] = lambda last, point: False

    def follow(
        self, first: Point, step_size: float = 0
    ) -> tuple[list[Point], list[np.ndarray], int | str]:
        """The points from `first` on, their monitors, and why they end.

        The reason is the index of the unknown that reached its bound, or else "stalled", "closed",
        "max_points" or what `after_step` gave.
        """
        points = [first]
        monitors = [self.monitor(first)]
        step_size = min(step_size or self._event_step(first), self.max_step)
        while len(points) < self.max_points:
            last = points[-1]
            point = self._step(last, step_size)
            may_hold_event = step_size <= self._event_step(last)
            nears_crossing = self._becomes_ill_conditioned(last, point)
            past_crossing = self._pass_over(last, step_size) if nears_crossing else None
            if past_crossing:
                point = past_crossing
                may_hold_event = True

            outside = (point.at < self.low - NOISE) | (point.at > self.high + NOISE)
            if point.found and outside.any():
                bound, point = self._land_on_bound(last, point, outside, may_hold_event)
                if point is last:
                    return points, monitors, bound

            is_accepted = point.found
            monitor = self.monitor(point) if is_accepted else monitors[-1]
            if is_accepted and not may_hold_event:
                may_hide = _may_hide_a_zero(points, monitors, point, monitor)
                is_accepted = not (may_hide or self.may_cross(last, point))
            if not is_accepted:
                step_size /= 2
                if step_size < SHORTEST_STEP:
                    return points, monitors, "stalled"
                continue

            points.append(point)
            monitors.append(monitor)
            if outside.any():
                return points, monitors, bound
            reason = self.after_step(last, point)
            if reason:
                return points, monitors, reason
            if _is_closed(points):
                return [*points[:-1], first], [*monitors[:-1], monitors[0]], "closed"

            if nears_crossing:
                step_size = math.dist(last.at, point.at)
            safe = max(_steps_before_zero(*monitors[-2:]) * step_size, self._event_step(point))
            step_size = min(2 * step_size, self.max_step, safe)
        return points, monitors, "max_points"

    def locate(self, a: Point, b: Point, function: Callable[[Point], float]) -> Point:
        """The zero of `function` between two close points, by the method of false position."""
        if function(a) * function(b) > 0:
            a, b = self._earlier_bracket(a, b, function)
        best = interpolate(a, b, function)
        for _ in range(SECANT_STEPS):
            point = self.correct(best.at, best.tangent)
            if self.is_ill_conditioned(point):
                # The interpolated point is nearer to the curve than Newton's method gets.
                uncorrected = self.correct(best.at, np.zeros_like(best.at))
                point = dataclasses.replace(uncorrected, tangent=best.tangent)
            if not point.found or np.abs(point.at - best.at).max() > LONGEST_REFINEMENT:
                break
            if function(point) * function(a) > 0:
                a = point
            else:
                b = point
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
            if self.is_at_an_end(end):
                vanishes |= (np.abs(there) <= AT_THE_END * np.abs(other)) & (np.abs(other) > NOISE)
        return vanishes

    def is_at_an_end(self, point: Point) -> bool:
        """Whether a point's last unknown is on a limit of its range."""
        return min(point.at[-1] - self.low[-1], self.high[-1] - point.at[-1]) <= NOISE

    def _step(self, last: Point, step_size: float) -> Point:
        """The point this far on. It counts as found only if the curve leads smoothly to it."""
        guess = last.at + step_size * last.tangent
        point = self.correct(guess, last.tangent)
        is_close = np.abs(point.at - guess).max() < LONGEST_CORRECTION * step_size + ACCURACY
        is_straight = point.tangent @ last.tangent > STRAIGHT
        return point if is_close and is_straight else dataclasses.replace(point, found=False)

    def _event_step(self, point: Point) -> float:
        """A step short enough to locate a monitor's zero in."""
        return min(EVENT_STEP, self.resolution / max(abs(point.tangent[-1]), TINY))

    def _becomes_ill_conditioned(self, last: Point, point: Point) -> bool:
        return self.is_ill_conditioned(point) and not self.is_ill_conditioned(last)

    def _pass_over(self, last: Point, step_size: float) -> Point | None:
        """The first point straight ahead that is well-conditioned again, if there is one near.

        Short steps through a crossing could turn, a little at a time, onto the other curve.
        """
        step_size *= 2
        while step_size <= LONGEST_PASS:
            point = self._step(last, step_size)
            if point.found and not self.is_ill_conditioned(point):
                return point
            step_size *= 2
        return None

    def _earlier_bracket(
        self, a: Point, b: Point, function: Callable[[Point], float]
    ) -> tuple[Point, Point]:
        """Two points around a zero that lies just before `a`, or else `a` and `b`.

        A monitor that changes slowly crosses zero some steps before it exceeds `NOISE`.
        """
        rise = function(b) - function(a)
        if not function(a) * rise > 0:
            return a, b
        distance = 2 * math.dist(a.at, b.at) * function(a) / rise  # twice that to the zero
        if distance < LONGEST_LOOK_BACK:
            earlier = self.correct(a.at - distance * a.tangent, a.tangent)
            is_inside = ((earlier.at >= self.low - NOISE) & (earlier.at <= self.high + NOISE)).all()
            if earlier.found and is_inside and function(earlier) * function(a) < 0:
                return earlier, a
        return a, b

    def _land_on_bound(
        self, last: Point, overshoot: Point, outside: np.ndarray, may_hold_event: bool
    ) -> tuple[int, Point]:
        """The unknown whose bound a step crosses first, and the point on that bound."""
        edge = np.clip(overshoot.at, self.low, self.high)
        to_edge = np.where(outside, edge - last.at, np.inf)
        shares = to_edge / np.where(outside, overshoot.at - last.at, 1)
        bound = int(shares.argmin())
        if abs(edge[bound] - last.at[bound]) <= NOISE:
            return bound, last
        guess = _on_chord(last, overshoot, shares[bound])
        outwards = np.eye(len(edge))[bound] * np.sign(guess.tangent[bound])
        point = self.correct(guess.at, outwards)
        nears_crossing = self._becomes_ill_conditioned(last, point)
        if point.found and point.tangent @ last.tangent > STRAIGHT and not nears_crossing:
            return bound, point
        # A branch point sits on the bound. The guess serves, once the step is short enough.
        return bound, dataclasses.replace(guess, found=may_hold_event)


def interpolate(a: Point, b: Point, function: Callable[[Point], float]) -> Point:
    """Where `function` would be zero if it were linear, on the Hermite cubic through two points."""
    drop = function(a) - function(b)
    share = min(max(function(a) / drop, 0), 1) if drop else 0.5
    chord = b.at - a.at
    length = np.linalg.norm(chord)
    bend = (1 - share) * (length * a.tangent - chord) + share * (chord - length * b.tangent)
    point = _on_chord(a, b, share)
    return dataclasses.replace(point, at=point.at + share * (1 - share) * bend)


def sign_changes(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Which monitors have crossed zero. One that stays at zero never does."""
    return (before > NOISE) != (after > NOISE)


def passes_through(target: np.ndarray, a: np.ndarray, b: np.ndarray) -> bool:
    """Whether the step from `a` to `b` goes through `target`."""
    return math.dist(a, target) + math.dist(b, target) < DETOUR * math.dist(a, b)


def nearest_on_segments(
    line: np.ndarray, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Project `target` onto each segment between successive rows of `line`.

    Gives each segment's distance from it, its nearest point, and its direction.
    """
    starts = line[:-1]
    chords = np.diff(line, axis=0)
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    directions = chords / lengths.clip(TINY)
    along = ((target - starts) * directions).sum(axis=1)[:, None].clip(0, lengths)
    nearest = starts + directions * along
    return np.linalg.norm(nearest - target, axis=1), nearest, directions


def _is_closed(points: list[Point]) -> bool:
    """Whether the last step has come round to the first point."""
    first = points[0]
    return (
        len(points) > FEWEST_IN_LOOP
        and first.tangent @ points[-1].tangent > SAME_DIRECTION
        and passes_through(first.at, points[-2].at, points[-1].at)
    )


def _may_hide_a_zero(
    points: list[Point], monitors: list[np.ndarray], point: Point, monitor: np.ndarray
) -> bool:
    """Whether a monitor has crossed zero, or strayed too far from its trend to rule that out."""
    if sign_changes(monitors[-1], monitor).any():
        return True
    if len(points) < 2:
        return False
    previous_step = math.dist(points[-2].at, points[-1].at)
    this_step = math.dist(points[-1].at, point.at)
    extrapolated = monitors[-1] + (monitors[-1] - monitors[-2]) * this_step / previous_step
    size = np.maximum(np.abs(monitors[-1]), np.abs(monitor))
    return bool((np.abs(monitor - extrapolated) > size / 2 + TREND_NOISE).any())


def _steps_before_zero(before: np.ndarray, after: np.ndarray) -> float:
    """How many steps like the last fit safely before a monitor could reach zero."""
    fall = np.abs(before) - np.abs(after)
    falls = fall > NOISE
    return float(np.min(APPROACH * np.abs(after[falls]) / fall[falls], initial=np.inf))


def _on_chord(a: Point, b: Point, share: float) -> Point:
    """The linear interpolation of two points, at this share of the way."""
    share = min(max(share, 0), 1)
    return Point(
        at=a.at + share * (b.at - a.at),
        tangent=a.tangent + share * (b.tangent - a.tangent),
        linearised=a.linearised + share * (b.linearised - a.linearised),
        found=True,
        unit=a.unit + share * (b.unit - a.unit),
    )
