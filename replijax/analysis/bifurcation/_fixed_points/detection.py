"""Telling which bifurcations a step along a branch of fixed points has passed.

Each eigenvalue is followed from one end of the step to the other. A determinant would be simpler,
but keeps its sign where two eigenvalues cross together, as they often do in a symmetric game.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from replijax._solvers.continuation import arclength
from replijax._solvers.continuation.arclength import NOISE, SAME_CROSSING, TOUCHING, Path
from replijax._solvers.continuation.corrector import Point
from replijax.analysis.bifurcation._fixed_points.branches import LabelledPoint
from replijax.populations._dynamics.deterministic import Deterministic

# A critical eigenvalue counts as complex if its imaginary part is above both of these.
LEAST_IMAGINARY = 1e-5  # in the point's unit; rounding can split a double eigenvalue by less
IMAGINARY_OVER_GROWTH = 100  # times the growth rate that is left at the located point
SAME_IMAGINARY = 1e-6  # relative, of two complex pairs that symmetry makes equal
PROBE_SHARE = 1e-3  # of a step, over which the eigenvalues' derivatives are estimated
RANK_DROP = 10  # a singular value this many times smaller within a step than at an end has vanished


class _Pairing(NamedTuple):
    """The eigenvalues at the two ends of a step, in matching order, and their growth rates."""

    first: np.ndarray
    last: np.ndarray
    first_growth: np.ndarray
    last_growth: np.ndarray


class Detector:
    """Watches the eigenvalues of a map's or a flow's fixed points.

    They are those of the Jacobian of the rate of change, so a map's are its multipliers less 1.
    """

    def __init__(self, dynamics: Deterministic) -> None:
        self._dynamics = dynamics
        # A point is an end of two steps, and a step is looked at both when it is tried and when its
        # bifurcations are sought. A point is looked up by its identity.
        self._eigenvalues = functools.cache(self._compute_eigenvalues)
        self.monitor = functools.cache(self._compute_monitor)
        self._pairing = functools.cache(self._compute_pairing)

    def forget(self) -> None:
        """Free what was computed for the points so far."""
        self._eigenvalues.cache_clear()
        self.monitor.cache_clear()
        self._pairing.cache_clear()

    def may_cross(self, a: Point, b: Point) -> bool:
        """Whether an eigenvalue seems to cross in a step, which the sorted monitors may not show.

        In a symmetric game one often turns stable just where another turns unstable.
        """
        if self._stays_stable(a, b):
            return False
        pairing = self._pairing(a, b)
        return bool(arclength.sign_changes(pairing.first_growth, pairing.last_growth).any())

    def bifurcations_in_step(
        self, path: Path, a: Point, b: Point, before: np.ndarray, after: np.ndarray
    ) -> list[LabelledPoint]:
        """The bifurcations between two points, given their monitors."""
        *crossed, turns_back = arclength.sign_changes(before, after)
        may_fold = turns_back and sum(crossed) % 2 == 1
        distinct: list[tuple[LabelledPoint, complex]] = []
        for point, critical in self._crossings(path, a, b):
            is_fold = may_fold and not _loses_rank(a, point, b)
            candidate = (self._labelled(point, critical, is_fold), critical)
            if not any(_are_one(candidate, it, math.dist(a.at, b.at)) for it in distinct):
                distinct.append(candidate)
        found = [labelled for labelled, _ in distinct]
        if turns_back and not any(it.kind == "fold" for it in found):
            # A pitchfork's side branch turns at its branch point, where an eigenvalue only touches
            # its critical value.
            tip = arclength.interpolate(a, b, lambda point: point.tangent[-1])
            others = [it for it in found if it.kind != "branch_point"]
            if len(others) < len(found) or (np.abs(before[:-1]) < TOUCHING).any():
                found = [*others, LabelledPoint("branch_point", tip)]
        return sorted(found, key=lambda it: it.point.at @ a.tangent)

    def _stays_stable(self, a: Point, b: Point) -> bool:
        """Whether no eigenvalue repels at either end. Then none crosses, however they pair up."""
        return self.monitor(a)[0] <= NOISE and self.monitor(b)[0] <= NOISE

    def _crossings(self, path: Path, a: Point, b: Point) -> list[tuple[Point, complex]]:
        """Each point of a step at which an eigenvalue is critical, with that eigenvalue."""
        if self._stays_stable(a, b) and not (path.is_at_an_end(a) or path.is_at_an_end(b)):
            return []
        first, last, before, after = self._pairing(a, b)
        crossings = []
        for index in np.flatnonzero(path.crosses(a, b, before, after)):
            eigenvalue = functools.partial(self._followed, a, b, first[index], last[index])
            growth = functools.partial(self._growth_of, eigenvalue)
            point = path.locate(a, b, growth)
            # Two eigenvalues that collide within the step can be mistaken for each other, and then
            # seem to cross. It counts only if the growth rate really is near zero at this point.
            if abs(growth(point)) <= abs(after[index] - before[index]) / 4 + 2 * NOISE:
                crossings.append((point, complex(eigenvalue(point))))
        return crossings

    def _labelled(self, point: Point, critical: complex, is_fold: bool) -> LabelledPoint:
        """The kind of bifurcation that a critical eigenvalue makes."""
        dynamics = self._dynamics
        growth = abs(float(dynamics.growth_rates(np.array(critical))))
        if abs(critical.imag) > max(IMAGINARY_OVER_GROWTH * growth, LEAST_IMAGINARY * point.unit):
            period = 2 * np.pi / abs(critical.imag) if dynamics.is_flow else 1
            return LabelledPoint(dynamics.oscillation_onset, point, period)
        if not dynamics.is_flow and critical.real < -1:
            return LabelledPoint("flip", point)
        return LabelledPoint("fold" if is_fold else "branch_point", point)

    def _growth(self, eigenvalues: np.ndarray, point: Point) -> np.ndarray:
        """Above zero for each eigenvalue that repels, in the point's unit."""
        growth = self._dynamics.growth_rates(eigenvalues)
        if not self._dynamics.is_flow:
            # A map's eigenvalue is exponential in the payoffs, and as it shrinks from 1e100 it
            # would for ever seem about to cross. Its logarithm does not.
            growth = np.where(growth > 0, np.log1p(np.abs(growth)), growth)
        return growth / point.unit

    def _growth_of(self, eigenvalue: Callable[[Point], np.ndarray], point: Point) -> float:
        return float(self._growth(eigenvalue(point), point))

    def _followed(
        self, a: Point, b: Point, first: complex, last: complex, point: Point
    ) -> np.ndarray:
        """At a point near a step, the eigenvalue that goes from `first` at `a` to `last` at `b`."""
        chord = b.at - a.at
        share = (point.at - a.at) @ chord / (chord @ chord)
        values = self._eigenvalues(point)
        return np.array(values[np.abs(values - first - share * (last - first)).argmin()])

    def _compute_monitor(self, point: Point) -> np.ndarray:
        """The growth rates, the largest first, and then the tangent's part in the parameter."""
        growth = self._growth(self._eigenvalues(point), point)
        return np.append(-np.sort(-growth), point.tangent[-1])

    def _compute_eigenvalues(self, point: Point) -> np.ndarray:
        return self._eigenvalues_of(point.linearised, point)

    def _eigenvalues_of(self, linearised: np.ndarray, point: Point) -> np.ndarray:
        """Those of a Jacobian in the point's unit, within the space and in no order."""
        jacobian = point.unit * self._dynamics.space.reduced(linearised[:, :-1], point.at[:-1])
        return np.linalg.eigvals(jacobian).astype(complex)

    def _compute_pairing(self, a: Point, b: Point) -> _Pairing:
        """Extrapolate each eigenvalue at `a` over the step, and match it with one at `b`."""
        first = self._eigenvalues(a)
        just_after = (1 - PROBE_SHARE) * a.linearised + PROBE_SHARE * b.linearised * b.unit / a.unit
        probed = _matched(first, self._eigenvalues_of(just_after, a))
        last = _matched(first + (probed - first) / PROBE_SHARE, self._eigenvalues(b))
        return _Pairing(first, last, self._growth(first, a), self._growth(last, b))


def _matched(expected: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values in the order that brings them nearest to the expected ones."""
    _, order = linear_sum_assignment(np.abs(expected[:, None] - values))
    return values[order]


def _loses_rank(a: Point, between: Point, b: Point) -> bool:
    """Whether the equations are singular even with the parameter free. At a fold they are not."""
    before, there, after = (
        np.linalg.svd(it.linearised, compute_uv=False)[-1] for it in (a, between, b)
    )
    return bool(there < max(before, after) / RANK_DROP)


def _are_one(
    one: tuple[LabelledPoint, complex], other: tuple[LabelledPoint, complex], step_size: float
) -> bool:
    """Whether two crossings, each with its critical eigenvalue, are a single bifurcation.

    They are for the two of a complex pair, and for eigenvalues that symmetry makes equal.
    """
    first, first_critical = one
    second, second_critical = other
    if first.kind != second.kind:
        return False
    if math.dist(first.point.at, second.point.at) > SAME_CROSSING * step_size:
        return False
    if first.kind not in ("hopf", "neimark_sacker"):
        return True
    return math.isclose(abs(first_critical.imag), abs(second_critical.imag), rel_tol=SAME_IMAGINARY)
