"""The curves of a population's fixed points along one parameter."""

import dataclasses
import functools
import warnings
from typing import cast

import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._solvers.continuation import corrector
from replijax._solvers.continuation.arclength import EVENT_STEP, NOISE, Path, nearest_on_segments
from replijax._solvers.continuation.corrector import Corrector, Point, corrector_of
from replijax.analysis._linear import (
    compressed_equations,
    local_unit,
    rate_unit,
    rounding_of_rates,
)
from replijax.analysis.bifurcation._cycles.births import with_criticality
from replijax.analysis.bifurcation._fixed_points.branch_points import (
    crossing_branches,
    is_ill_conditioned,
)
from replijax.analysis.bifurcation._fixed_points.branches import (
    LabelledPoint,
    branch_of,
    follow_curve,
)
from replijax.analysis.bifurcation._fixed_points.detection import Detector
from replijax.analysis.bifurcation._fixed_points.tabulated import tabulated_corrector
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.analysis.deterministic._root_search import search_from
from replijax.populations._mutating import Mutating
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.results.solutions import Equilibrium
from replijax.run._compute import tabulation
from replijax.spaces.flat import FlatSpace

RESOLUTION = 1e-7  # two bifurcations are told apart if their parameters differ by this share
MAX_POINTS = 10_000
START_ERROR = 1e-4  # a start that Newton's method moves further was no regular fixed point
NEAR = 0.01  # a branch strays less than this from the straight segments between its points
SAME = 1e-6  # two fixed points this close are one
SEGMENTS_TRIED = 3  # the nearest ones of a branch, to tell whether a fixed point lies on it
# At a parameter of 0 nothing may move, as without selection. The unit of the rate of change is then
# measured at this share of the span's other end, or of 1 if that is less.
OFF_ZERO = 1e-3
# At an end of the span the derivative in the parameter may be infinite, as that of `sqrt(a)` is at
# 0. The continuation then stops this far short of the end, and the fixed point at the end itself is
# found with the parameter held still.
INSET = 1e-8
# Rounding may have put such an end just inside the valid values. So the derivative is tested this
# share of the inset outside it.
OUTSIDE = 1e-5

KINKED_HOPF = (
    "this flow has no Jacobian at a mixed equilibrium, so its Hopf points are those of the mean of "
    "its linear pieces, and only near where the stability changes; the branch's stability is "
    "measured"
)


@Kernel
def correction_kernel(population: DeterministicPopulation, data: Array, *, name: str) -> Array:
    """Correct a guess. `data` is the guess, the direction and the packed scaling."""
    guess, direction, packed = corrector.unpacked(data)
    guessed_parameters, usual_unit = Scaling.unpacked((name,), packed, guess)
    state = population._space.expanded(guess[:-1])
    unit = local_unit(population, guessed_parameters, state, usual_unit)

    def equations(at: Array) -> Array:
        parameters, _ = Scaling.unpacked((name,), packed, at)
        return compressed_equations(population, parameters, at[:-1], unit)

    rounding = rounding_of_rates(population, guessed_parameters, state) / unit
    return corrector.correct(equations, guess, direction, unit, rounding)


class FixedPointCurves:
    """Follows any of the curves over one span. Its arguments must have been checked.

    The unknowns are the state, in its `compressed` coordinates, and then the coordinate of the
    parameter.
    """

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
        self.scaling = Scaling.of({name: span})
        self._ends = np.concatenate([self.scaling.coordinates([it]) for it in sorted(span)])
        value = population.value(name) or OFF_ZERO * min(max(span, key=abs), 1, key=abs)
        packed = self.scaling.packed(rate_unit(population.replace(**{name: value})))
        space = population._space
        with backend.exact_arithmetic():
            correct = _corrector(population._on_host(float), self.scaling, packed)
            low = _differentiable_end(correct, space, self._ends[0], INSET)
            high = _differentiable_end(correct, space, self._ends[1], -INSET)
        self._detector = Detector(population._dynamics)
        self._path = Path(
            correct,
            self._detector.monitor,
            low=np.append(space.lowest, low),
            high=np.append(np.full(space.size, np.inf), high),
            max_step=max_step,
            max_points=max_points,
            resolution=min(RESOLUTION / self.scaling.stretch[0], EVENT_STEP),
            is_ill_conditioned=functools.partial(is_ill_conditioned, correct),
            may_cross=self._detector.may_cross,
        )

    def unknowns(self, state: np.ndarray, value: float) -> np.ndarray:
        """Those of a state at a value of the parameter."""
        return np.append(
            self._population._space.compressed(state), self.scaling.coordinates([value])
        )

    def unknowns_along(self, branch: Branch) -> np.ndarray:
        """Those of each point of a branch."""
        coordinates = self.scaling.coordinates(branch.parameters[self._name])
        return np.column_stack([self._population._space.compressed(branch.states, 1), coordinates])

    def point_at(
        self, state: np.ndarray, value: float, direction: np.ndarray | None = None
    ) -> Point:
        """A fixed point with its tangent, which heads in `direction`, or else through the span."""
        at = self.unknowns(state, value)
        if direction is None:
            direction = np.sign(self._span[1] - self._span[0]) * np.eye(len(at))[-1]
        inside = np.clip(at[-1], self._path.low[-1], self._path.high[-1])
        # Over an inset the state can move far, since its derivative is infinite at the end.
        tolerance = NEAR if abs(inside - at[-1]) > INSET / 2 else START_ERROR
        at[-1] = inside
        with backend.exact_arithmetic():
            first = self._path.correct(at, direction)
        if not first.found or np.abs(first.at - at).max() > tolerance:
            raise self._singular_error(value)
        return first

    def first_points(self, start: Equilibrium | Bifurcation) -> list[Point]:
        """A point for each direction. For a branch point, they are on a branch that crosses."""
        value = start.parameters.get(self._name, self._population.value(self._name))
        direction = None
        if isinstance(start, Equilibrium):
            if start.degenerate:
                raise self._singular_error(value)
        elif start.kind == "branch_point" and start.along == self._name:
            crossing = self.crossing_at(start)
            if not crossing:
                raise InputError(
                    "no second branch enters the simplex and the range at this branch point"
                )
            return crossing[0]
        elif start.kind == "fold":
            direction = np.append(start.tangent[:-1], 0)
        first = self.point_at(start.state, value, direction)
        return [first.reversed(), first]

    def crossing_at(self, point: Bifurcation) -> list[list[Point]]:
        """The first points of each other branch through a branch point."""
        at = self.unknowns(point.state, point.parameters[self._name])
        tangent = np.append(point.tangent[:-1], point.tangent[-1] / self.scaling.derivatives(at))
        with backend.exact_arithmetic():
            return crossing_branches(self._path, at, tangent / np.linalg.norm(tangent))

    def follow(self, firsts: list[Point]) -> Branch:
        """The branch from one point on, or both ways from two."""
        population = self._population
        bifurcations_in_step = functools.partial(self._detector.bifurcations_in_step, self._path)
        with backend.exact_arithmetic():
            curve, ends = follow_curve(population, self._path, firsts, bifurcations_in_step)
            self._detector.forget()
            curve = [*self._end_past_inset(curve[0]), *curve, *self._end_past_inset(curve[-1])]
            branch = branch_of(population, self.scaling, curve, ends)
            points = [with_criticality(population, it, self.scaling) for it in branch.bifurcations]
        if population._has_kinks_at_ties and any(it.kind == "hopf" for it in points):
            warnings.warn(KINKED_HOPF, ConvergenceWarning, stacklevel=3)
        return dataclasses.replace(branch, bifurcations=points)

    def lies_on(self, branch: Branch, at: np.ndarray) -> bool:
        """Whether the fixed point with these unknowns lies on a branch."""
        distances, nearest, directions = nearest_on_segments(self.unknowns_along(branch), at)
        for segment in np.argsort(distances)[:SEGMENTS_TRIED]:
            if not SAME < distances[segment] < NEAR:
                return bool(distances[segment] <= SAME)
            with backend.exact_arithmetic():
                point = self._path.correct(nearest[segment], directions[segment])
            if point.found and np.abs(point.at - at).max() < SAME:
                return True
        return False

    def _singular_error(self, value: float) -> InputError:
        return InputError(
            f"the fixed point at {self._name} = {value:g} is singular or part of a "
            "continuum, so no single branch passes through it; start elsewhere"
        )

    def _end_past_inset(self, last: LabelledPoint) -> list[LabelledPoint]:
        """The point at an end of the span, if the path stops `INSET` short of it at `last`."""
        at = last.point.at.copy()
        inset_end = at[-1]
        end = self._ends[np.abs(self._ends - inset_end).argmin()]
        if abs(abs(end - inset_end) - INSET) > 2 * NOISE:
            return []
        at[-1] = end
        while not min(self._span) <= self.scaling.values(at)[self._name] <= max(self._span):
            at[-1] = np.nextafter(at[-1], inset_end)  # rounding has taken the value outside
        there = self._population.replace(**self.scaling.within_limits(self._population, at))
        guess = there._space.expanded(at[:-1]).clip(0)
        [logs], [is_root] = search_from(there, guess[None], np.zeros(1, bool))
        state = there._space.compressed(np.exp(logs))
        if not is_root or np.abs(state - at[:-1]).max() > NEAR:
            return []
        return [LabelledPoint("", dataclasses.replace(last.point, at=np.append(state, at[-1])))]


def _corrector(
    population: DeterministicPopulation, scaling: Scaling, packed: np.ndarray
) -> Corrector:
    """A built-in game is never edited, so its corrector keeps its code, and makes fewer calls."""
    if population._digest and tabulation.applies(population):
        return tabulated_corrector(correction_kernel, cast(Mutating, population), scaling, packed)
    return corrector_of(correction_kernel, population, packed, name=scaling.names[0])


def _differentiable_end(correct: Corrector, space: FlatSpace, end: float, inset: float) -> float:
    """An end of the span, or else a coordinate just inside it where the Jacobian is finite."""

    def is_differentiable(coordinate: float) -> bool:
        centre = space.compressed(space.centre())
        point = correct(np.append(centre, coordinate), np.eye(space.size + 1)[-1])
        return bool(np.isfinite(point.linearised).all())

    needs_inset = not is_differentiable(end - inset * OUTSIDE) and is_differentiable(end + inset)
    return end + inset if needs_inset else end
