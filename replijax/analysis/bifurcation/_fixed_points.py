"""The curves of a population's fixed points along one parameter."""

import dataclasses

import numpy as np
from jax import Array
from scipy.linalg import null_space

from replijax._core import backend
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers import arclength
from replijax._solvers.arclength import EVENT_STEP, Path, Point, sign_changes
from replijax._solvers.eigenvalues import within_simplex
from replijax.analysis._linear import at_rest, rate_unit
from replijax.analysis.bifurcation._births import with_criticality
from replijax.analysis.bifurcation._branches import Bifurcation, Branch, Scaling, trace_branch
from replijax.analysis.deterministic.equilibria import Equilibrium
from replijax.populations.deterministic import DeterministicPopulation

RESOLUTION = 1e-7  # two bifurcations are told apart if their parameters differ by this share
MAX_POINTS = 10_000
NEAR, SAME = 0.01, 1e-6  # a branch strays less than the first from the line through its points


@Kernel
def correction_kernel(population: DeterministicPopulation, data: Array, *, name: str) -> Array:
    """Correct a guess. `data` is the guess, the direction and the packed scaling."""

    def equations(at: Array) -> Array:
        changes, unit = Scaling.unpacked((name,), data[2], at)
        return at_rest(population, changes, at[:-1], unit)

    return arclength.correct(equations, data[0], data[1])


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
        self._population, self._name, self._heading = population, name, np.sign(span[1] - span[0])
        self.scaling, n = Scaling.of({name: span}), len(population.strategies)
        # The size of the drift is that at the start, unless the span begins where nothing moves.
        value = population.value(name) or 1e-3 * min(max(span, key=abs), 1, key=abs)
        self._unit = rate_unit(population.replace(**{name: value}))
        self._dynamics = population.dynamics
        [low], [high] = (self.scaling.coordinates([it]) for it in sorted(span))
        packed = self.scaling.packed(self._unit)
        with backend.exact_arithmetic():
            self._path = Path(
                arclength.corrector(
                    correction_kernel, population.on_host(float), packed, name=name
                ),
                self._monitor,
                np.append(np.zeros(n), low),
                np.append(np.full(n, np.inf), high),
                max_step,
                max_points,
                min(RESOLUTION / self.scaling.stretch[0], EVENT_STEP),
            )

    def place(self, state: np.ndarray, value: float) -> np.ndarray:
        """The coordinates of a state at a value of the parameter."""
        return np.append(state, self.scaling.coordinates([value]))

    def point_at(self, state: np.ndarray, value: float, way: np.ndarray | None = None) -> Point:
        """A fixed point with its tangent, which heads this `way`, or else through the span."""
        at = self.place(state, value)
        with backend.exact_arithmetic():
            first = self._path.correct(
                at, self._heading * np.eye(len(at))[-1] if way is None else way
            )
        if not first.found or np.abs(first.at - at).max() > 1e-4:
            raise self._singular(value)
        return first

    def first_points(self, start: Equilibrium | Bifurcation) -> list[Point]:
        """A point for each direction; at a branch point, on the branch that crosses there."""
        value, way = start.parameters.get(self._name, self._population.value(self._name)), None
        if isinstance(start, Equilibrium):
            if start.degenerate:
                raise self._singular(value)
        elif start.kind == "branch_point" and start.along == self._name:
            return self._crossing_points(self.place(start.state, value), start.tangent)
        elif start.kind == "fold":
            way = np.append(start.tangent[:-1], 0)
        first = self.point_at(start.state, value, way)
        return [first._replace(tangent=-first.tangent), first]

    def follow(self, firsts: list[Point]) -> Branch:
        """The branch from one point on, or both ways from two."""
        population, scaling = self._population, self.scaling
        with backend.exact_arithmetic():
            branch = trace_branch(population, self._path, scaling, firsts, self._special_points)
            points = [
                with_criticality(population, self._timed(branch, it), scaling)
                for it in branch.bifurcations
            ]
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

    def _timed(self, branch: Branch, point: Bifurcation) -> Bifurcation:
        """A Hopf point with the period of the cycle that it starts."""
        if point.kind != "hopf":
            return point
        values = branch.eigenvalues[branch.row_of(point)]
        turning = values[values.imag > 0]
        critical = turning[np.abs(turning.real / turning.imag).argmin()]
        return dataclasses.replace(point, period=float(2 * np.pi / critical.imag))

    def _eigenvalues(self, point: Point) -> np.ndarray:
        """Of the drift's Jacobian, in no order."""
        jacobian = within_simplex(point.linearised[:, :-1], point.at[:-1])
        return self._unit * np.linalg.eigvals(jacobian)

    def _monitor(self, point: Point) -> np.ndarray:
        """The growth rates, the largest first, and then the heading in the parameter."""
        growth = -np.sort(-self._dynamics.growth_rates(self._eigenvalues(point)))
        if not self._dynamics.is_flow:
            # A map's eigenvalue is exponential in the payoffs, and as it shrinks from 1e100 it
            # would for ever seem about to cross. Its logarithm does not.
            growth = np.where(growth > 0, np.log1p(np.abs(growth)), growth)
        return np.append(growth / self._unit, point.tangent[-1])

    def _crossing_points(self, at: np.ndarray, tangent: np.ndarray) -> list[Point]:
        """A point on each side of a branch point, on the branch that has not this `tangent`."""
        path, old = self._path, np.append(tangent[:-1], tangent[-1] / self.scaling.slopes(at))
        old /= np.linalg.norm(old)
        with backend.exact_arithmetic():
            plane = np.linalg.svd(path.correct(at + EVENT_STEP * old, old).linearised)[2][-2:]
            across = null_space((plane @ old)[None])[:, 0] @ plane
            points = [path.correct(at + 5 * EVENT_STEP * way, way) for way in (-across, across)]
        inside = [
            point
            for point in points
            if point.found and ((point.at >= path.low - 1e-12) & (point.at <= path.high)).all()
        ]
        if not inside:
            raise InputError(
                "no second branch enters the simplex and the range at this branch point"
            )
        return inside

    def _special_points(
        self, a: Point, b: Point, before: np.ndarray, after: np.ndarray
    ) -> list[tuple[str, Point]]:
        """The bifurcations within one step, given its two monitors."""
        dynamics = self._dynamics
        *crossed, turned = sign_changes(before, after)
        found: list[tuple[str, Point]] = []
        for index in np.flatnonzero(crossed):
            point = self._path.locate(a, b, lambda point, i=index: self._path.monitor(point)[i])  # type: ignore[misc]
            values = self._eigenvalues(point)
            critical = values[np.argsort(-dynamics.growth_rates(values))[index]]
            if abs(critical.imag) > max(
                100 * abs(dynamics.growth_rates(critical)), 1e-5 * self._unit
            ):
                kind = dynamics.oscillation_onset
            elif not dynamics.is_flow and critical.real < -1:
                kind = "flip"
            else:
                kind = "fold" if turned else "branch_point"
            # A complex pair, or two eigenvalues that symmetry ties, cross at the same point.
            if not any(
                kind == it and np.abs(point.at - other.at).max() < 1e-2 * np.abs(b.at - a.at).max()
                for it, other in found
            ):
                found.append((kind, point))
        if turned and not found and (np.abs(before[:-1]) < 1e-4).any():
            # On a pitchfork's side branch, an eigenvalue only touches its critical value.
            return [("branch_point", arclength.interpolate(a, b, lambda point: point.tangent[-1]))]
        return sorted(found, key=lambda it: it[1].at @ a.tangent)
