"""The bookkeeping of a scan: which branches and points are known, and what is left to follow."""

import numpy as np

from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.continuation.arclength import nearest_on_segments
from replijax.analysis.bifurcation._attractors import Attractors
from replijax.analysis.bifurcation._cycles.births import BIRTHS
from replijax.analysis.bifurcation._ends import EARLY_ENDS, parameters_in_words
from replijax.analysis.bifurcation._fixed_points.branch_points import CONTINUUM
from replijax.analysis.bifurcation._fixed_points.curves import FixedPointCurves
from replijax.analysis.bifurcation.continue_cycle import follow_cycle
from replijax.analysis.bifurcation.periodic_orbit import cycle_near
from replijax.analysis.deterministic.equilibria import find_equilibria
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch, CycleBranch
from replijax.results.solutions import PeriodicOrbit

# Of Newton's method, at each sampled value. Few are needed, as a branch crosses several values.
STARTS_A_STRATEGY = 24
MAX_BRANCHES = 2000
NO_EXTENT = 1e-9  # a branch this short has left the space or the range at once
PERSISTENCE = 0.02  # of the range. A cycle that lasts less is most likely a window within chaos.
LOOPS = ("heteroclinic", "homoclinic")

# Orbits that end at a fixed point.
SAME_END = 1e-8  # two that end this close together have found the same one
ATTRACTING = -1e-9  # the exponent is below this, unless the fixed point is one of a continuum

# Two bifurcations are one if they differ by less than these.
SAME_PARAMETER = 1e-5  # in its coordinate
SAME_PERIOD = 1e-4  # relative
SAME_STATE = 1e-4
# The tip of a pitchfork is flat, so the state there has half the digits of the parameter.
SAME_STATE_AT_BRANCH_POINT = 1e-3

SAME_CYCLE = 0.01  # between the signatures of two cycles, or relative, between their periods
SAME_BIRTH = 1e-4  # in the parameter's coordinate, between a bifurcation and a branch's end
POINTS_COMPARED = 3  # of a new branch, to tell whether it is a known one


class Survey:
    """Collects the branches over one span.

    Its `attractors` arguments have one row for each start at each of `values`, value by value.
    """

    def __init__(
        self,
        population: DeterministicPopulation,
        name: str,
        span: tuple[float, float],
        max_step: float,
        max_period: int,
    ) -> None:
        self._population = population
        self._name = name
        self._span = span
        self._max_step = max_step
        self._max_period = max_period
        self._curves = FixedPointCurves(population, name, span, max_step)
        self.branches: list[Branch] = []
        self.cycles: list[CycleBranch] = []
        self.points: list[Bifurcation] = []
        self.notes: list[str] = []
        self.failures: list[str] = []

    def find_fixed_points(
        self, samples: np.ndarray, seed: int, values: np.ndarray, attractors: Attractors
    ) -> None:
        """Follow the equilibria at the `samples`, and those among the attractors at `values`."""
        starts = STARTS_A_STRATEGY * self._population._space.size
        singular = []
        # The ends go last, since a parameter's limit is often a special case.
        for number, value in enumerate([*samples[1:-1], samples[0], samples[-1]]):
            here = self._population.replace(**{self._name: value})
            try:
                found = find_equilibria(here, starts, (seed + number) % 2**32)
            except InputError as error:
                self.failures.append(f"no equilibria at {self._name} = {value:.6g}: {error}")
                continue
            followed = [not it.degenerate and self._follow(it.state, value) for it in found]
            if not all(followed):
                singular.append(value)
        if singular:
            self.notes.append(
                f"fixed points that are singular or form a continuum were not followed from "
                f"{self._name} = {', '.join(f'{it:.6g}' for it in sorted(singular))}"
            )
        for row in np.flatnonzero(attractors.code == Code.CONVERGED):
            value = values[row * len(values) // len(attractors.code)]
            state = attractors.frequency[row]
            is_repeat = row and np.abs(state - attractors.frequency[row - 1]).max() < SAME_END
            if not is_repeat and attractors.exponent[row] < ATTRACTING:
                self._follow(state, value)

    def find_cycles(self, samples: np.ndarray, values: np.ndarray, attractors: Attractors) -> None:
        """Follow the cycles born at known points, then those that attract at `values[samples]`."""
        for point in [it for it in self.points if it.kind in BIRTHS]:
            self._follow_cycle(point, 2 if point.kind == "flip" else 1)
        is_cycle = attractors.code.reshape(len(values), -1) == Code.CYCLE
        period = attractors.period.reshape(len(values), -1)
        reach = round(PERSISTENCE * len(values))
        for sample in np.unique(samples):
            # A cycle persists if, at every value around the sample, some start finds its period.
            around = slice(max(sample - reach, 0), sample + reach + 1)
            is_alike = is_cycle[around, :, None] & (period[around, :, None] == period[sample])
            persists = is_alike.any(axis=1).all(axis=0) & is_cycle[sample]
            for start in np.flatnonzero(persists & (period[sample] <= self._max_period)):
                self._follow_attractor(attractors, sample * period.shape[1] + start, values[sample])

    def _follow(self, state: np.ndarray, value: float) -> bool:
        """Follow a new fixed point, and the branches that cross. False if it is singular."""
        curves = self._curves
        if self._is_known(curves.unknowns(state, value)):
            return True
        try:
            first = curves.point_at(state, value)
        except InputError:
            return False
        waiting = [[first.reversed(), first]]
        while waiting:
            firsts = waiting.pop(0)
            if any(self._is_known(it.at) for it in firsts) or self._is_full():
                continue
            branch = curves.follow(firsts)
            values = branch.parameters[self._name]
            extent = np.ptp(values) + np.ptp(branch.states, axis=0).max()
            if extent < NO_EXTENT or self._repeats_a_branch(branch):
                continue
            self.branches.append(branch)
            # On a continuum every point is singular, so switching there would never end.
            is_continuum = np.ptp(self._coordinate(values)) < CONTINUUM
            for point in self._record(branch, "a branch of fixed points"):
                if point.kind == "branch_point" and not is_continuum:
                    waiting += curves.crossing_at(point)
        return True

    def _follow_attractor(self, attractors: Attractors, row: int, value: float) -> None:
        """Follow the cycle that one orbit has reached, unless it is on a known branch."""
        signature = self._signature(attractors.states[row], value)
        if any(self._has_cycle(it, signature) for it in self.cycles):
            return
        here = self._population.replace(**{self._name: value})
        period = attractors.period[row].item()
        orbit = cycle_near(here, attractors.logs[row], period)
        if orbit:
            orbit.parameters[self._name] = value
            self._follow_cycle(orbit, period or 1)

    def _follow_cycle(self, start: PeriodicOrbit | Bifurcation, multiple: int) -> None:
        """Follow a cycle, and those born at its flips.

        `multiple` is its period in the unit of `max_period`: in steps of a map, or in periods of
        the first cycle of a flow's cascade.
        """
        if isinstance(start, Bifurcation):
            if any(self._ends_at(it, start) for it in self.cycles):
                return
            if multiple > self._max_period:
                self.notes.append(
                    f"the scan reached max_period at the {start.in_words([self._name])}"
                )
                return
        try:
            branch = follow_cycle(self._population, self._name, self._span, start, self._max_step)
        except InputError as error:
            value = start.parameters[self._name]
            self.notes.append(f"the cycle at {self._name} = {value:.9g} was not followed: {error}")
            return
        self.cycles.append(branch)
        for point in self._record(branch, "a branch of cycles"):
            if point.kind == "flip":
                self._follow_cycle(point, 2 * multiple)
            elif point.kind == "branch_point":
                self.notes.append(
                    f"no branch was switched to at the {point.in_words([self._name])}"
                )

    def _record(self, branch: Branch, what: str) -> list[Bifurcation]:
        """Note how a branch ends, and give those of its bifurcations that are new."""
        for row, end in zip((0, -1), branch.ends, strict=True):
            stop = f"{what} stopped at {parameters_in_words(branch, row)}"
            if end in EARLY_ENDS:
                self.failures.append(f"{stop}: {EARLY_ENDS[end].removesuffix('; raise that')}")
            elif end in LOOPS:
                self.notes.append(
                    f"{stop}, with period {branch.period[row]:.4g}, near a {end} loop"
                )
        known = len(self.points)
        for point in branch.bifurcations:
            # A branch may pass a point twice. But two complex pairs of a map that cross at once are
            # two points, although they look the same.
            others = self.points[:known] if point.kind == "neimark_sacker" else self.points
            if not any(self._is_same(point, it) for it in others):
                self.points.append(point)
        return self.points[known:]

    def _coordinate(self, value: float | np.ndarray) -> np.ndarray:
        return self._curves.scaling.coordinates(value).squeeze()

    def _places(self, states: np.ndarray) -> np.ndarray:
        """Rows of entries, in the coordinates in which distances are measured."""
        return self._population._space.compressed(states, axis=1)

    def _is_known(self, at: np.ndarray) -> bool:
        return any(self._curves.lies_on(it, at) for it in self.branches)

    def _repeats_a_branch(self, branch: Branch) -> bool:
        """Whether a branch is a known one. Beside a crossing, its first point can seem new."""
        line = self._curves.unknowns_along(branch)
        step_sizes = np.linalg.norm(np.diff(line, axis=0), axis=1)
        # The longest steps are furthest from any bifurcation.
        return all(self._is_known(line[row]) for row in np.argsort(-step_sizes)[:POINTS_COMPARED])

    def _is_full(self) -> bool:
        """Whether there are too many branches to follow more, which is noted once."""
        message = f"there are over {MAX_BRANCHES:,} branches, and no more were followed"
        if len(self.branches) >= MAX_BRANCHES and message not in self.failures:
            self.failures.append(message)
        return len(self.branches) >= MAX_BRANCHES

    def _is_same(self, a: Bifurcation, b: Bifurcation) -> bool:
        first, second = (self._coordinate(it.parameters[self._name]) for it in (a, b))
        if a.kind != b.kind or abs(first - second) > SAME_PARAMETER:
            return False
        if abs(a.period / b.period - 1) > SAME_PERIOD:
            return False
        means = [it.cycle.states.mean(axis=0) if it.cycle else it.state for it in (a, b)]
        first, second = self._places(np.array(means))
        tolerance = SAME_STATE_AT_BRANCH_POINT if a.kind == "branch_point" else SAME_STATE
        return bool(np.abs(first - second).max() < tolerance)

    def _signature(self, states: np.ndarray, value: float) -> np.ndarray:
        """What identifies a cycle: its lowest and highest frequencies, and its parameter."""
        places = self._places(states)
        return np.hstack([places.min(axis=0), places.max(axis=0), self._coordinate(value)])

    def _signatures(self, branch: CycleBranch) -> np.ndarray:
        """The same for each cycle of a branch."""
        coordinates = self._coordinate(branch.parameters[self._name])
        return np.column_stack(
            [self._places(branch.lowest), self._places(branch.highest), coordinates]
        )

    def _has_cycle(self, branch: CycleBranch, signature: np.ndarray) -> bool:
        """Whether an attracting cycle with this signature lies on a branch."""
        distances, _, _ = nearest_on_segments(self._signatures(branch), signature)
        is_no_saddle = branch.stability != "saddle"
        return bool((distances[is_no_saddle[1:] | is_no_saddle[:-1]] < SAME_CYCLE).any())

    def _ends_at(self, branch: CycleBranch, point: Bifurcation) -> bool:
        """Whether a branch is that of the cycles which are born at a point."""
        states = point.cycle.states if point.cycle else point.state[None]
        signature = self._signature(states, point.parameters[self._name])
        gaps = np.abs(self._signatures(branch) - signature)
        is_there = (gaps[:, -1] < SAME_BIRTH) & (gaps.max(axis=1) < SAME_CYCLE)
        if point.kind == "hopf":  # several pairs may cross at one point, each with its own period
            is_there &= np.abs(branch.period / point.period - 1) < SAME_CYCLE
        return any(
            end == point.kind and is_there[row]
            for row, end in zip((0, -1), branch.ends, strict=True)
        )
