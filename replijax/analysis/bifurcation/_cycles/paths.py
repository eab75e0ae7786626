"""Following a curve of cycles from chart to chart, and telling why it ends."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax._solvers.continuation.arclength import EVENT_STEP, Path, Point, passes
from replijax._solvers.continuation.cycles import LOG_UNIT, Chart, Lap, Linear
from replijax.analysis.bifurcation._cycles import envelope
from replijax.analysis.bifurcation._cycles.model import Ratios

STALE, USELESS = 10, 100  # a mesh's error from which it is replaced, and from which a step fails
VANISHING = 3 * EVENT_STEP  # a cycle this small is about to turn inside out
STANDSTILL = 1e-7  # the parameters' share of a tangent, below which they have reached their limit
LINGERING = 1e-2  # of the greatest speed on a cycle
# A cycle's least speed beside a fixed point, as a share of its size over its period. The slow part
# of a relaxation oscillation takes up the period, so its speed is near 1 in these units.
RESTING = 0.02
LONGEST_LAP = 1000  # in crossings of the cycle at its greatest speed
_PHASES = np.arange(16) / 32


class Row(NamedTuple):
    """One cycle of the curve."""

    lap: Lap
    multipliers: np.ndarray
    envelope: np.ndarray
    kind: str = ""  # of the bifurcation, if it is one

    @property
    def outline(self) -> np.ndarray:
        """A few numbers that do not depend on where the lap begins."""
        period = np.log(self.lap.period) / LOG_UNIT
        return np.concatenate([self.envelope.ravel(), [period], self.lap.coordinates])


@dataclasses.dataclass(frozen=True)
class CyclePath:
    """A curve to follow, while the parameters' coordinates are between `low` and `high`."""

    ratios: Ratios
    low: np.ndarray
    high: np.ndarray
    max_step: float
    max_points: int
    monitor: Callable[[Chart, Point], np.ndarray]
    # The bifurcations within a step. One for which `is_last` holds ends the curve.
    special_points: Callable[[Chart, Path, Point, Point], list[tuple[str, Point]]]
    is_last: Callable[[str], bool] = lambda kind: False
    test: Callable[[Linear], float] | None = None  # with two parameters, what stays zero

    def row(self, chart: Chart, point: Point, kind: str = "") -> Row:
        """The description of a point."""
        lap = chart.unpack(point.at)
        return Row(lap, point.linearised, envelope(self.ratios, lap), kind)

    def follow(self, chart: Chart, point: Point) -> tuple[list[Row], str]:
        """The cycles from this one on, and why they end."""
        rows, step = [self.row(chart, point)], 0.0
        while True:
            stage = _Stage(self, chart, rows)
            path = stage.path()
            points, _, end = path.follow(point, step)
            if end != "stale":
                break
            step = math.dist(points[-2].at, points[-1].at)
            fresh, point = chart.settled(points[-1].at, points[-1].tangent, self.test)
            if not point.found:
                end = "stalled"
                break
            chart = fresh
        if isinstance(end, int):  # the step that lands on a bound has not been seen yet
            is_new = len(points) > stage.steps + 1
            end = (is_new and stage.take(path, *points[-2:])) or "range"
        if end == "stalled":
            end = self._cause_of_stall(rows[-1])
        return rows, end

    def _cause_of_stall(self, last: Row) -> str:
        room = np.minimum(last.lap.coordinates - self.low, self.high - last.lap.coordinates)
        if room.min() < 1e-8:  # the dynamics may make no sense beyond a parameter's limit
            return "range"
        touches = last.envelope[0, self.ratios.face.present].min() < 1e-6
        return loop_near(self.ratios, last.lap)[0] or ("simplex" if touches else "stalled")


@dataclasses.dataclass
class _Stage:
    """The part of a curve that lies in one chart. It adds each step to `rows`."""

    curve: CyclePath
    chart: Chart
    rows: list[Row]
    steps: int = 0

    def path(self) -> Path:
        curve, chart = self.curve, self.chart
        unbounded = np.full(chart.size + bool(chart.mesh), np.inf)

        def correct(guess: np.ndarray, direction: np.ndarray) -> Point:
            point = chart.correct(guess, direction, curve.test)
            return point._replace(found=point.found and chart.error(point.at) < USELESS)

        path = Path(
            correct,
            lambda point: np.append(curve.monitor(chart, point), self._splitting(point)),
            np.append(-unbounded, curve.low),
            np.append(unbounded, curve.high),
            curve.max_step,
            curve.max_points - len(self.rows) + 1,
        )
        return dataclasses.replace(path, ends=lambda a, b: self.take(path, a, b) or self._end(a, b))

    def take(self, path: Path, a: Point, b: Point) -> str:
        """Add a step's cycles. Gives the kind of a bifurcation that ends the curve, if any."""
        self.steps += 1
        for kind, point in [*self.curve.special_points(self.chart, path, a, b), ("", b)]:
            self.rows.append(self.curve.row(self.chart, point, kind))
            if self.curve.is_last(kind):
                return kind
        return ""

    def _end(self, a: Point, b: Point) -> str:
        """Why to stop after this step, if at all."""
        chart, rows, lap = self.chart, self.rows, self.rows[-1].lap
        before, after = self._splitting(a), self._splitting(b)
        if after < min(before, VANISHING):
            return self._vanish(a, b, after**2 / (before**2 - after**2))
        if len(rows) > 10 and passes(*(it.outline for it in (rows[0], *rows[-2:]))):
            rows[-1] = rows[0]
            return "closed"
        is_still = np.abs(b.tangent[-len(lap.coordinates) :]).max() < STANDSTILL
        if chart.mesh and b.tangent[chart.size] > 1e-3:
            loop, length = loop_near(self.curve.ratios, lap)
            if loop and (is_still or length > LONGEST_LAP):
                return loop
        elif is_still and rows[-1].envelope[0, self.curve.ratios.face.present].min() < 1e-9:
            return "simplex"
        drift = np.abs(np.log(Chart.around(chart.motion, lap).scales / chart.scales)).max()
        # A mesh suits a stiff direction for one period only.
        longer = chart.mesh and lap.period > 1.3 * rows[-1 - self.steps].lap.period
        return "stale" if chart.error(b.at) > STALE or drift > 0.5 or longer else ""

    def _halves(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        lap = self.chart.unpack(point.at)
        if lap.mesh:
            return lap.at(_PHASES), lap.at(_PHASES + 0.5)
        return lap.ratios, np.roll(lap.ratios, len(lap.ratios) // 2, axis=0)

    def _splitting(self, point: Point) -> float:
        """How far the halves of a lap differ, which is 0 at a Hopf point and at a flip."""
        if self.chart.count % 2 and not self.chart.mesh:
            return 1
        first, second = self._halves(point)
        squares = (((first - second) / 2 / self.chart.scales) ** 2).sum(axis=1)
        return math.sqrt(squares.mean() * self.chart.count)

    def _vanish(self, a: Point, b: Point, body: float) -> str:
        """Add the limit, in which everything is linear in the square of the splitting."""
        laps = [self.chart.unpack(it.at) for it in (a, b)]
        near, nearer = (
            self.chart.pack(it._replace(ratios=(it.ratios + it.at(it.times + 0.5)) / 2))
            for it in laps
        )
        limit = b._replace(
            at=nearer + body * (nearer - near),
            linearised=b.linearised + body * (b.linearised - a.linearised),
        )
        first, second = self._halves(b)
        # Only in a cycle that shrinks to a point do the halves differ by all of its size.
        is_point = np.abs(first - second).max() > np.ptp(laps[1].ratios, axis=0).max() / 2
        kind = "hopf" if self.chart.mesh and is_point else "flip"
        self.rows.append(self.curve.row(self.chart, limit, "birth"))
        return kind


def loop_near(ratios: Ratios, lap: Lap) -> tuple[str, float]:
    """The kind of loop that a flow's cycle lingers on, if any; and its length, as `LONGEST_LAP`."""
    if lap.mesh is None:
        return "", 0
    states = np.exp(ratios.face.to_logs(lap.ratios))
    moves = np.abs(states - np.roll(states, 1, axis=0)).max(axis=1)
    speeds, size = moves / np.diff(lap.mesh.times, prepend=0), np.ptp(states, axis=0).max()
    slow = states[speeds < LINGERING * speeds.max()]
    if not len(slow) or speeds.min() > RESTING * size:
        return "", 0
    is_one_place = np.ptp(slow, axis=0).max() < size / 2
    return "homoclinic" if is_one_place else "heteroclinic", speeds.max() / size
