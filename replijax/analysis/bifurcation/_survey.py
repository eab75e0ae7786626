"""The bookkeeping of a scan: which branches and points are known, and what is left to follow."""

import numpy as np

from replijax._core.errors import InputError
from replijax._core.status import Code
from replijax._solvers.continuation.arclength import nearest_on_steps
from replijax.analysis.bifurcation._attractors import Attractors
from replijax.analysis.bifurcation._branches import EARLY_ENDS, place_of_end
from replijax.analysis.bifurcation._cycles.births import BIRTHS
from replijax.analysis.bifurcation._fixed_points.branch_points import CONTINUUM
from replijax.analysis.bifurcation._fixed_points.curves import FixedPoints
from replijax.analysis.bifurcation.continue_cycle import follow_cycle
from replijax.analysis.bifurcation.periodic_orbit import cycle_near
from replijax.analysis.deterministic.equilibria import equilibria
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch, CycleBranch
from replijax.results.solutions import PeriodicOrbit

STARTS_A_STRATEGY = 24  # of Newton's method. Each branch gets several values' tries.
MAX_BRANCHES = 2000
SAME_POINT, SAME_CYCLE = 1e-5, 0.01
PERSISTENCE = 0.02  # of the range. A cycle that lasts less is most likely a window within chaos.
LOOPS = ("heteroclinic", "homoclinic")


class Survey:
    """Collects the branches over one span."""

    def __init__(
        self,
        population: DeterministicPopulation,
        name: str,
        span: tuple[float, float],
        max_step: float,
        max_period: int,
    ) -> None:
        self._population, self._name, self._span = population, name, span
        self._max_step, self._max_period = max_step, max_period
        self._curves = FixedPoints(population, name, span, max_step)
        self.branches: list[Branch] = []
        self.cycles: list[CycleBranch] = []
        self.points: list[Bifurcation] = []
        self.notes: list[str] = []
        self.failures: list[str] = []

    def find_fixed_points(
        self, samples: np.ndarray, seed: int, values: np.ndarray, attractors: Attractors
    ) -> None:
        """Follow the equilibria at the `samples`, and those among the attractors at `values`."""
        starts, singular = STARTS_A_STRATEGY * self._population._space.size, []
        # The ends go last, since a parameter's limit is often a special case.
        for number, value in enumerate([*samples[1:-1], samples[0], samples[-1]]):
            here = self._population.replace(**{self._name: value})
            try:
                found = equilibria(here, starts=starts, seed=(seed + number) % 2**32)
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
            value, state = (
                values[row * len(values) // len(attractors.code)],
                attractors.frequency[row],
            )
            is_repeat = row and np.abs(state - attractors.frequency[row - 1]).max() < 1e-8
            # On a continuum each start ends elsewhere, and the exponent is 0.
            if not is_repeat and attractors.exponent[row] < -1e-9:
                self._follow(state, value)

    def find_cycles(self, samples: np.ndarray, values: np.ndarray, attractors: Attractors) -> None:
        """Follow the cycles born at known points, then those that attract at `values[samples]`."""
        for point in [it for it in self.points if it.kind in BIRTHS]:
            self._follow_cycle(point, 1 + (point.kind == "flip"))
        code, period = (it.reshape(len(values), -1) for it in (attractors.code, attractors.period))
        reach = round(PERSISTENCE * len(values))
        for sample in np.unique(samples):
            around = slice(max(sample - reach, 0), sample + reach + 1)
            alike = (code[around, :, None] == Code.CYCLE) & (
                period[around, :, None] == period[sample]
            )
            lasts = alike.any(axis=1).all(axis=0) & (code[sample] == Code.CYCLE)
            for start in np.flatnonzero(lasts & (period[sample] <= self._max_period)):
                row = sample * code.shape[1] + start
                states = attractors.states[row]
                outline = [
                    *states.min(axis=0),
                    *states.max(axis=0),
                    self._coordinate(values[sample]),
                ]
                if not any(self._is_on(it, np.array(outline)) for it in self.cycles):
                    here = self._population.replace(**{self._name: values[sample]})
                    if orbit := cycle_near(
                        here, attractors.logs[row], period[sample, start].item()
                    ):
                        orbit.parameters[self._name] = values[sample]
                        self._follow_cycle(orbit, period[sample, start] or 1)

    def _follow(self, state: np.ndarray, value: float) -> bool:
        """Follow a new fixed point, and the branches that cross. False if it is singular."""
        curves = self._curves
        if self._is_known(curves.place(state, value)):
            return True
        try:
            first = curves.point_at(state, value)
        except InputError:
            return False
        waiting = [[first._replace(tangent=-first.tangent), first]]
        while waiting:
            firsts = waiting.pop(0)
            if any(self._is_known(it.at) for it in firsts) or self._is_full():
                continue
            branch = curves.follow(firsts)
            if np.ptp(branch.parameters[self._name]) + np.ptp(branch.states, axis=0).max() < 1e-9:
                continue  # it leaves the simplex or the range at once
            if self._repeats_a_branch(branch):
                continue
            self.branches.append(branch)
            # On a continuum every point is singular, so switching there would never end.
            is_continuum = np.ptp(self._coordinate(branch.parameters[self._name])) < CONTINUUM
            for point in self._record(branch, "a branch of fixed points"):
                if point.kind == "branch_point" and not is_continuum:
                    waiting += curves.crossing_at(point)
        return True

    def _follow_cycle(self, start: PeriodicOrbit | Bifurcation, laps: int) -> None:
        """Follow a cycle of this many `laps`, and those born at its flips."""
        if isinstance(start, Bifurcation):
            if any(self._ends_at(it, start) for it in self.cycles):
                return
            if laps > self._max_period:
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
                self._follow_cycle(point, 2 * laps)
            elif point.kind == "branch_point":
                self.notes.append(
                    f"no branch was switched to at the {point.in_words([self._name])}"
                )

    def _record(self, branch: Branch, what: str) -> list[Bifurcation]:
        """Note how a branch ends, and give those of its bifurcations that are new."""
        for row, end in zip((0, -1), branch.ends, strict=True):
            stop = f"{what} stopped at {place_of_end(branch, row)}"
            if end in EARLY_ENDS:
                self.failures.append(f"{stop}: {EARLY_ENDS[end].removesuffix('; raise that')}")
            elif end in LOOPS:
                self.notes.append(
                    f"{stop}, with period {branch.period[row]:.4g}, near a {end} loop"
                )
        known = len(self.points)
        for point in branch.bifurcations:
            # A branch may pass a point twice, but two pairs that cross at once are two points.
            others = self.points[:known] if point.kind == "neimark_sacker" else self.points
            if not any(self._is_same(point, it) for it in others):
                self.points.append(point)
        return self.points[known:]

    def _coordinate(self, value: float | np.ndarray) -> np.ndarray:
        return self._curves.scaling.coordinates(value).squeeze()

    def _is_known(self, at: np.ndarray) -> bool:
        return any(self._curves.holds(it, at) for it in self.branches)

    def _repeats_a_branch(self, branch: Branch) -> bool:
        """Beside a crossing, a first point can seem new although its branch is known."""
        line = np.column_stack([branch.states, self._coordinate(branch.parameters[self._name])])
        steps = np.linalg.norm(np.diff(line, axis=0), axis=1)
        # The longest steps are furthest from any special point.
        return all(self._is_known(line[row]) for row in np.argsort(-steps)[:3])

    def _is_full(self) -> bool:
        message = f"there are over {MAX_BRANCHES:,} branches, and no more were followed"
        if len(self.branches) >= MAX_BRANCHES and message not in self.failures:
            self.failures.append(message)
        return len(self.branches) >= MAX_BRANCHES

    def _is_same(self, a: Bifurcation, b: Bifurcation) -> bool:
        gap = self._coordinate(a.parameters[self._name]) - self._coordinate(
            b.parameters[self._name]
        )
        if a.kind != b.kind or abs(gap) > SAME_POINT or abs(a.period / b.period - 1) > 1e-4:
            return False
        means = [it.cycle.states.mean(axis=0) if it.cycle else it.state for it in (a, b)]
        # The tip of a pitchfork is flat, so the state there has half the digits of the parameter.
        near = 100 * SAME_POINT if a.kind == "branch_point" else 10 * SAME_POINT
        return bool(np.abs(means[0] - means[1]).max() < near)

    def _outlines(self, branch: CycleBranch) -> np.ndarray:
        along = self._coordinate(branch.parameters[self._name])
        return np.column_stack([branch.lowest, branch.highest, along])

    def _is_on(self, branch: CycleBranch, outline: np.ndarray) -> bool:
        distances = nearest_on_steps(self._outlines(branch), outline)[0]
        is_stable = branch.stability != "saddle"
        return bool((distances[is_stable[1:] | is_stable[:-1]] < SAME_CYCLE).any())

    def _ends_at(self, branch: CycleBranch, point: Bifurcation) -> bool:
        """Whether a branch is that of the cycles which are born at a point."""
        states = point.cycle.states if point.cycle else point.state[None]
        value = self._coordinate(point.parameters[self._name])
        gaps = np.abs(self._outlines(branch) - [*states.min(axis=0), *states.max(axis=0), value])
        is_there = (gaps[:, -1] < 10 * SAME_POINT) & (gaps.max(axis=1) < SAME_CYCLE)
        if point.kind == "hopf":  # several pairs may cross at one place, each with its own period
            is_there &= np.abs(branch.period / point.period - 1) < SAME_CYCLE
        return any(
            end == point.kind and is_there[row]
            for row, end in zip((0, -1), branch.ends, strict=True)
        )
