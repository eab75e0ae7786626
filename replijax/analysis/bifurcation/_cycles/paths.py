"""Following a curve of cycles from mesh to mesh, and telling why it ends."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax._solvers.continuation.arclength import (
    EVENT_STEP,
    FEWEST_IN_LOOP,
    Path,
    passes_through,
)
from replijax._solvers.continuation.corrector import Point
from replijax._solvers.continuation.cycles import LOG_UNIT, Cycle, CycleSystem, DefiningFunction
from replijax.analysis.bifurcation._cycles.model import RatioModel
from replijax.analysis.bifurcation._cycles.orbits import envelope

# The mesh and the scales are adapted again when the cycle has moved too far from what they suit.
STALE_ERROR = 10  # of the mesh, in units of its tolerance
USELESS_ERROR = 100  # from this error on, a step fails
STALE_SCALES = 0.5  # the change in the logarithm of any scale
STALE_PERIOD = 1.3  # the factor by which the period has grown, and the stiffness with it

# The halves of a cycle become equal at a Hopf point or a flip. If they differ by less than this,
# the next steps would pass that point, and go back along the same cycles half a period later.
VANISHING = 3 * EVENT_STEP
HALF_PERIOD = np.arange(16) / 32  # the times at which a flow's two halves are compared

STANDSTILL = 1e-7  # the parameters' share of a tangent, below which they have reached their limit
PERIOD_GROWS = 1e-3  # the period's share of a tangent, above which a loop may be near
AT_A_LIMIT = 1e-8  # a curve that stalls this near an end of the range has reached it
# A cycle has met a face if a frequency on it falls below the first of these and the parameters
# stand still, or below the second and Newton's method fails.
ON_A_FACE = 1e-9
STALLED_ON_A_FACE = 1e-6

# Near a homoclinic or heteroclinic loop, a cycle spends most of its time beside fixed points.
SLOW = 1e-2  # of the greatest speed on the cycle; it is beside a fixed point where it is slower
# Its least speed must also be below this share of its size over its period. That leaves out a
# relaxation oscillation, whose slow part takes up the period, at a speed near 1 in these units.
RESTING = 0.02
LONGEST_PERIOD = 1000  # in units of the time to cross the cycle at its greatest speed


class Row(NamedTuple):
    """One cycle of the curve."""

    cycle: Cycle
    multipliers: np.ndarray
    envelope: np.ndarray
    kind: str = ""  # of the bifurcation; or "birth", for the limit at a Hopf point or a flip

    @property
    def signature(self) -> np.ndarray:
        """A few numbers that identify the cycle, whatever its phase and its mesh."""
        period = np.log(self.cycle.period) / LOG_UNIT
        return np.concatenate([self.envelope.ravel(), [period], self.cycle.coordinates])


@dataclasses.dataclass(frozen=True)
class CyclePath:
    """A curve to follow, while the parameters' coordinates are between `low` and `high`."""

    model: RatioModel
    low: np.ndarray
    high: np.ndarray
    max_step: float
    max_points: int
    monitor: Callable[[CycleSystem, Point], np.ndarray]
    # Gives the kind and the point of each bifurcation between two points.
    bifurcations_in_step: Callable[[CycleSystem, Path, Point, Point], list[tuple[str, Point]]]
    final_kinds: tuple[str, ...] = ()  # the bifurcations at which the curve ends
    defining: DefiningFunction | None = None  # for a curve in two parameters

    def row(self, system: CycleSystem, point: Point, kind: str = "") -> Row:
        """The description of a point."""
        cycle = system.unpack(point.at)
        return Row(cycle, point.linearised, envelope(self.model, cycle), kind)

    def follow(self, system: CycleSystem, point: Point) -> tuple[list[Row], str]:
        """The cycles from this one on, and why they end."""
        rows = [self.row(system, point)]
        step_size = 0.0
        while True:
            section = _Section(self, system, rows)
            path = section.path()
            points, _, end = path.follow(point, step_size)
            if end != "stale":
                break
            last = points[-1]
            step_size = math.dist(points[-2].at, last.at)
            system, point = system.correct_adaptively(last.at, last.tangent, self.defining)
            if not point.found:
                end = "stalled"
                break
        if isinstance(end, int):
            # A path does not call `after_step` for the step that lands on a bound.
            is_unrecorded = len(points) > section.steps + 1
            final_kind = section.record(path, *points[-2:]) if is_unrecorded else ""
            end = final_kind or "range"
        if end == "stalled":
            end = self._cause_of_stall(rows[-1])
        return rows, end

    def lowest_present(self, row: Row) -> float:
        """The lowest frequency on a cycle, among the strategies that are present."""
        return row.envelope[0, self.model.face.present].min()

    def _cause_of_stall(self, last: Row) -> str:
        coordinates = last.cycle.coordinates
        # The dynamics may make no sense beyond a parameter's limit.
        if np.minimum(coordinates - self.low, self.high - coordinates).min() < AT_A_LIMIT:
            return "range"
        loop, _ = _loop_near(self.model, last.cycle)
        return loop or ("simplex" if self.lowest_present(last) < STALLED_ON_A_FACE else "stalled")


@dataclasses.dataclass
class _Section:
    """The part of a curve that is followed on one mesh. It adds each step to `rows`."""

    curve: CyclePath
    system: CycleSystem
    rows: list[Row]
    steps: int = 0

    def path(self) -> Path:
        """The path of this section, which ends as "stale" when it needs a new mesh."""
        curve = self.curve
        system = self.system
        unbounded = np.full(system.ratio_count + bool(system.mesh), np.inf)

        def correct(guess: np.ndarray, direction: np.ndarray) -> Point:
            point = system.correct(guess, direction, curve.defining)
            is_usable = point.found and system.mesh_error(point.at) < USELESS_ERROR
            return dataclasses.replace(point, found=is_usable)

        def monitor(point: Point) -> np.ndarray:
            return np.append(curve.monitor(system, point), self._gap_between_halves(point))

        def after_step(a: Point, b: Point) -> str:
            return self.record(path, a, b) or self._reason_to_stop(a, b)

        path = Path(
            correct,
            monitor,
            low=np.append(-unbounded, curve.low),
            high=np.append(unbounded, curve.high),
            max_step=curve.max_step,
            max_points=curve.max_points - len(self.rows) + 1,
            after_step=after_step,
        )
        return path

    def record(self, path: Path, a: Point, b: Point) -> str:
        """Add a step's cycles. Gives the kind of a bifurcation that ends the curve, if any."""
        self.steps += 1
        for kind, point in [*self.curve.bifurcations_in_step(self.system, path, a, b), ("", b)]:
            self.rows.append(self.curve.row(self.system, point, kind))
            if kind in self.curve.final_kinds:
                return kind
        return ""

    def _reason_to_stop(self, a: Point, b: Point) -> str:
        """Why to stop after this step, or ""."""
        rows = self.rows
        cycle = rows[-1].cycle
        before = self._gap_between_halves(a)
        after = self._gap_between_halves(b)
        if after < min(before, VANISHING):
            return self._end_at_birth(a, b, steps_left=after**2 / (before**2 - after**2))
        if self._is_closed():
            rows[-1] = rows[0]
            return "closed"
        stands_still = np.abs(b.tangent[-len(cycle.coordinates) :]).max() < STANDSTILL
        if self.system.mesh and b.tangent[self.system.ratio_count] > PERIOD_GROWS:
            loop, relative_period = _loop_near(self.curve.model, cycle)
            if loop and (stands_still or relative_period > LONGEST_PERIOD):
                return loop
        elif stands_still and self.curve.lowest_present(rows[-1]) < ON_A_FACE:
            return "simplex"
        return "stale" if self._is_stale(b) else ""

    def _is_closed(self) -> bool:
        rows = self.rows
        return len(rows) > FEWEST_IN_LOOP and passes_through(
            rows[0].signature, rows[-2].signature, rows[-1].signature
        )

    def _is_stale(self, point: Point) -> bool:
        """Whether the latest cycle, at `point`, needs a new mesh or new scales."""
        system = self.system
        cycle = self.rows[-1].cycle
        best_scales = CycleSystem.around(system.evaluate, cycle).scales
        earlier_period = self.rows[-1 - self.steps].cycle.period
        return (
            system.mesh_error(point.at) > STALE_ERROR
            or np.abs(np.log(best_scales / system.scales)).max() > STALE_SCALES
            or (system.mesh is not None and cycle.period > STALE_PERIOD * earlier_period)
        )

    def _halves(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The log-ratios at some times, and half a period later."""
        cycle = self.system.unpack(point.at)
        if cycle.mesh:
            return cycle.at(HALF_PERIOD), cycle.at(HALF_PERIOD + 0.5)
        return cycle.ratios, np.roll(cycle.ratios, len(cycle.ratios) // 2, axis=0)

    def _gap_between_halves(self, point: Point) -> float:
        """How far a cycle is from one with equal halves, as at a Hopf point or a flip."""
        if self.system.node_count % 2 and not self.system.mesh:
            return 1  # a map's cycle of odd period has no halves
        first, second = self._halves(point)
        squares = (((first - second) / 2 / self.system.scales) ** 2).sum(axis=1)
        return math.sqrt(squares.mean() * self.system.node_count)

    def _end_at_birth(self, a: Point, b: Point, steps_left: float) -> str:
        """Add the limit in which the halves are equal, and give the kind of that bifurcation.

        Near it, everything is linear in the square of the gap between the halves. So it is found by
        extrapolating the last step, `steps_left` times its length.
        """
        near, nearer = (self._with_equal_halves(it) for it in (a, b))
        limit = dataclasses.replace(
            b,
            at=nearer + steps_left * (nearer - near),
            linearised=b.linearised + steps_left * (b.linearised - a.linearised),
        )
        self.rows.append(self.curve.row(self.system, limit, "birth"))
        # Only in a cycle that shrinks to a point do the halves differ by all of its size.
        first, second = self._halves(b)
        size = np.ptp(self.system.unpack(b.at).ratios, axis=0).max()
        shrinks_to_point = np.abs(first - second).max() > size / 2
        return "hopf" if self.system.mesh and shrinks_to_point else "flip"

    def _with_equal_halves(self, point: Point) -> np.ndarray:
        """The unknowns of a cycle whose halves have been replaced by their mean."""
        cycle = self.system.unpack(point.at)
        mean = (cycle.ratios + cycle.at(cycle.times + 0.5)) / 2
        return self.system.pack(cycle._replace(ratios=mean))


def _loop_near(model: RatioModel, cycle: Cycle) -> tuple[str, float]:
    """Whether a flow's cycle is near a "homoclinic" or a "heteroclinic" loop, or else "".

    If it is, this also gives its period in the unit of `LONGEST_PERIOD`.
    """
    if cycle.mesh is None:
        return "", 0
    states = model.population._space.compressed(model.states(cycle.ratios), axis=1)
    moves = np.abs(states - np.roll(states, 1, axis=0)).max(axis=1)
    speeds = moves / np.diff(cycle.mesh.times, prepend=0)
    size = np.ptp(states, axis=0).max()
    slow_states = states[speeds < SLOW * speeds.max()]
    if not len(slow_states) or speeds.min() > RESTING * size:
        return "", 0
    is_one_fixed_point = np.ptp(slow_states, axis=0).max() < size / 2
    return "homoclinic" if is_one_fixed_point else "heteroclinic", speeds.max() / size
