"""The curves of a population's fixed points along one parameter."""

import dataclasses
import functools

import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.continuation import arclength
from replijax._solvers.continuation.arclength import EVENT_STEP, NOISE, Path, Point
from replijax.analysis._linear import at_rest, local_unit, rate_unit, rounding_of_drift
from replijax.analysis.bifurcation._branches import Mark, Scaling, branch_of, trace
from replijax.analysis.bifurcation._cycles.births import with_criticality
from replijax.analysis.bifurcation._fixed_points.branch_points import crossing_branches, is_blurred
from replijax.analysis.bifurcation._fixed_points.detection import Detector
from replijax.analysis.deterministic.equilibria import search_from
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.results.solutions import Equilibrium
from replijax.spaces import Space

RESOLUTION = 1e-7  # two bifurcations are told apart if their parameters differ by this share
MAX_POINTS = 10_000
NEAR, SAME = 0.01, 1e-6  # a branch strays less than the first from the line through its points
# At an end of the span the derivative in the parameter may be infinite, as that of `sqrt(a)` is at
# 0. The continuation then stops this far short of the end, and the fixed point at the end itself is
# found with the parameter held still.
INSET = 1e-8


@Kernel
def correction_kernel(population: DeterministicPopulation, data: Array, *, name: str) -> Array:
    """Correct a guess. `data` is the guess, the direction and the packed scaling."""
    guess, direction, packed = data
    guessed, usual = Scaling.unpacked((name,), packed, guess)
    unit = local_unit(population, guessed, guess[:-1], usual)

    def equations(at: Array) -> Array:
        changes, _ = Scaling.unpacked((name,), packed, at)
        return at_rest(population, changes, at[:-1], unit)

    rounding = rounding_of_drift(population, guessed, guess[:-1]) / unit
    return arclength.correct(equations, guess, direction, unit, rounding)


class FixedPoints:
    """Follows any of them, from checked arguments."""

    def __init__(
        self,
        population: DeterministicPopulation,
        name: str,
        span: tuple[float, float],
        max_step: float,
        max_points: int = MAX_POINTS,
    ) -> None:
        self._population = population
        self._name = name
        self._span = span
        self._heading = np.sign(span[1] - span[0])
        self.scaling = Scaling.of({name: span})
        self._ends = np.concatenate([self.scaling.coordinates([it]) for it in sorted(span)])
        # The size of the drift is that at the start, unless the span begins where nothing moves.
        value = population.value(name) or 1e-3 * min(max(span, key=abs), 1, key=abs)
        packed = self.scaling.packed(rate_unit(population.replace(**{name: value})))
        n = population._space.size
        with backend.exact_arithmetic():
            hosted = population._on_host(float)
            correct = arclength.corrector(correction_kernel, hosted, packed, name=name)
            low = _last_with_a_slope(correct, population._space, self._ends[0], INSET)
            high = _last_with_a_slope(correct, population._space, self._ends[1], -INSET)
        self._detector = Detector(population._dynamics)
        self._path = Path(
            correct,
            self._detector.monitor,
            np.append(np.zeros(n), low),
            np.append(np.full(n, np.inf), high),
            max_step,
            max_points,
            min(RESOLUTION / self.scaling.stretch[0], EVENT_STEP),
            is_blurred=functools.partial(is_blurred, correct),
            may_cross=self._detector.swaps,
        )

    def place(self, state: np.ndarray, value: float) -> np.ndarray:
        """The coordinates of a state at a value of the parameter."""
        return np.append(state, self.scaling.coordinates([value]))

    def point_at(self, state: np.ndarray, value: float, way: np.ndarray | None = None) -> Point:
        """A fixed point with its tangent, which heads this `way`, or else through the span."""
        at = self.place(state, value)
        inside = np.clip(at[-1], self._path.low[-1], self._path.high[-1])
        reach = NEAR if abs(inside - at[-1]) > INSET / 2 else 1e-4
        at[-1] = inside
        with backend.exact_arithmetic():
            first = self._path.correct(
                at, self._heading * np.eye(len(at))[-1] if way is None else way
            )
        if not first.found or np.abs(first.at - at).max() > reach:
            raise self._singular(value)
        return first

    def first_points(self, start: Equilibrium | Bifurcation) -> list[Point]:
        """A point for each direction; at a branch point, on a branch that crosses there."""
        value, way = start.parameters.get(self._name, self._population.value(self._name)), None
        if isinstance(start, Equilibrium):
            if start.degenerate:
                raise self._singular(value)
        elif start.kind == "branch_point" and start.along == self._name:
            if not (crossing := self.crossing_at(start)):
                raise InputError(
                    "no second branch enters the simplex and the range at this branch point"
                )
            return crossing[0]
        elif start.kind == "fold":
            way = np.append(start.tangent[:-1], 0)
        first = self.point_at(start.state, value, way)
        return [first._replace(tangent=-first.tangent), first]

    def crossing_at(self, point: Bifurcation) -> list[list[Point]]:
        """The first points of each other branch through a branch point."""
        at = self.place(point.state, point.parameters[self._name])
        tangent = np.append(point.tangent[:-1], point.tangent[-1] / self.scaling.slopes(at))
        with backend.exact_arithmetic():
            return crossing_branches(self._path, at, tangent / np.linalg.norm(tangent))

    def follow(self, firsts: list[Point]) -> Branch:
        """The branch from one point on, or both ways from two."""
        population = self._population
        special_points = functools.partial(self._detector.special_points, self._path)
        with backend.exact_arithmetic():
            marks, ends = trace(population, self._path, firsts, special_points)
            marks = [*self._end_beyond(marks[0]), *marks, *self._end_beyond(marks[-1])]
            branch = branch_of(population, self.scaling, marks, ends)
            points = [with_criticality(population, it, self.scaling) for it in branch.bifurcations]
        return dataclasses.replace(branch, bifurcations=points)

    def holds(self, branch: Branch, at: np.ndarray) -> bool:
        """Whether the fixed point with these coordinates lies on a branch."""
        values = self.scaling.coordinates(branch.parameters[self._name])
        line = np.column_stack([branch.states, values])
        distances, feet, ways = arclength.nearest_on_steps(line, at)
        for step in np.argsort(distances)[:3]:
            if not SAME < distances[step] < NEAR:
                return bool(distances[step] <= SAME)
            with backend.exact_arithmetic():
                point = self._path.correct(feet[step], ways[step])
            if point.found and np.abs(point.at - at).max() < SAME:
                return True
        return False

    def _singular(self, value: float) -> InputError:
        return InputError(
            f"the fixed point at {self._name} = {value:g} is singular or part of a "
            "continuum, so no single branch passes through it; start elsewhere"
        )

    def _end_beyond(self, last: Mark) -> list[Mark]:
        """The point at an end of the span, if the path stops `INSET` short of it at `last`."""
        at = last.point.at.copy()
        end = self._ends[np.abs(self._ends - at[-1]).argmin()]
        if abs(abs(end - at[-1]) - INSET) > 2 * NOISE:
            return []
        inwards = at[-1]
        at[-1] = end
        while not min(self._span) <= self.scaling.values(at)[self._name] <= max(self._span):
            at[-1] = np.nextafter(at[-1], inwards)
        there = self._population.replace(**self.scaling.within_limits(self._population, at))
        [logs], [is_root] = search_from(there, at[None, :-1].clip(0), np.zeros(1, bool))
        if not is_root or np.abs(np.exp(logs) - at[:-1]).max() > NEAR:
            return []
        return [Mark("", last.point._replace(at=np.append(np.exp(logs), at[-1])))]


def _last_with_a_slope(
    correct: arclength.Corrector, space: Space, end: float, inset: float
) -> float:
    """An end of the span, or else a coordinate just inside it where the slopes are finite."""

    def has_slopes(coordinate: float) -> bool:
        point = correct(np.append(space.centre(), coordinate), np.eye(space.size + 1)[-1])
        return bool(np.isfinite(point.linearised).all())

    # Rounding may have put the end a hair inside a root, so the test is a hair outside it.
    is_root = not has_slopes(end - inset * 1e-5) and has_slopes(end + inset)
    return end + inset if is_root else end
