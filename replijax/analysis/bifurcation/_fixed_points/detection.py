"""Telling which bifurcations a step along a branch of fixed points has passed."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

from replijax._solvers.continuation import arclength
from replijax._solvers.continuation.arclength import SAME_PLACE, TOUCHING, Path, Point
from replijax.analysis.bifurcation._branches import Mark
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.spaces import Space

SLOWEST_TURN = 1e-5  # in the point's unit; rounding can split a double eigenvalue by less
SAME_TURN = 1e-6  # relative, of two pairs that symmetry ties


@dataclasses.dataclass(frozen=True)
class Detector:
    """Watches the eigenvalues of a map's or a flow's fixed points."""

    dynamics: Deterministic

    def monitor(self, point: Point) -> np.ndarray:
        """The growth rates, the largest first, and then the heading in the parameter."""
        growth = self._growth(_eigenvalues(self.dynamics.space, point), point)
        return np.append(-np.sort(-growth), point.tangent[-1])

    def swaps(self, a: Point, b: Point) -> bool:
        """Whether an eigenvalue seems to cross in a step, which the monitors may not show.

        In a symmetric game one often turns stable just where another turns unstable.
        """
        first, last = _paired_eigenvalues(self.dynamics.space, a, b)
        return bool(arclength.sign_changes(self._growth(first, a), self._growth(last, b)).any())

    def special_points(
        self, path: Path, a: Point, b: Point, before: np.ndarray, after: np.ndarray
    ) -> list[Mark]:
        """The bifurcations within one step, given its two monitors."""
        *crossed, turns = arclength.sign_changes(before, after)
        may_fold = turns and sum(crossed) % 2 == 1
        found: list[tuple[Mark, complex]] = []
        for point, critical in self._crossings(path, a, b):
            mark = self._named(point, critical, may_fold and not _loses_rank(a, point, b))
            if not any(_are_one((mark, critical), it, math.dist(a.at, b.at)) for it in found):
                found.append((mark, critical))
        marks = [mark for mark, _ in found]
        if turns and not any(it.kind == "fold" for it in marks):
            # A pitchfork's side branch turns at its branch point, where an eigenvalue only touches
            # its critical value.
            tip = arclength.interpolate(a, b, lambda point: point.tangent[-1])
            others = [it for it in marks if it.kind != "branch_point"]
            if len(others) < len(marks) or (np.abs(before[:-1]) < TOUCHING).any():
                marks = [*others, Mark("branch_point", tip)]
        return sorted(marks, key=lambda it: it.point.at @ a.tangent)

    def _growth(self, eigenvalues: np.ndarray, point: Point) -> np.ndarray:
        growth = self.dynamics.growth_rates(eigenvalues)
        if not self.dynamics.is_flow:
            # A map's eigenvalue is exponential in the payoffs, and as it shrinks from 1e100 it
            # would for ever seem about to cross. Its logarithm does not.
            growth = np.where(growth > 0, np.log1p(np.abs(growth)), growth)
        return growth / point.unit

    def _growth_of(self, eigenvalue: Callable[[Point], np.ndarray], point: Point) -> float:
        return float(self._growth(eigenvalue(point), point))

    def _crossings(self, path: Path, a: Point, b: Point) -> list[tuple[Point, complex]]:
        """Each place where an eigenvalue is critical, with that eigenvalue."""
        first, last = _paired_eigenvalues(self.dynamics.space, a, b)
        before = self._growth(first, a)
        after = self._growth(last, b)
        crossings = []
        for index in np.flatnonzero(path.crosses(a, b, before, after)):
            eigenvalue = _follower(self.dynamics.space, a, b, first[index], last[index])
            growth = functools.partial(self._growth_of, eigenvalue)
            point = path.locate(a, b, growth)
            # Two eigenvalues that collide within the step can be mistaken for each other, and then
            # seem to cross. It counts only if the growth rate really is near zero at this point.
            if abs(growth(point)) <= abs(after[index] - before[index]) / 4 + 2 * arclength.NOISE:
                crossings.append((point, complex(eigenvalue(point))))
        return crossings

    def _named(self, point: Point, critical: complex, folds: bool) -> Mark:
        dynamics = self.dynamics
        growth = abs(float(dynamics.growth_rates(np.array(critical))))
        if abs(critical.imag) > max(100 * growth, SLOWEST_TURN * point.unit):
            period = 2 * np.pi / abs(critical.imag) if dynamics.is_flow else 1
            return Mark(dynamics.oscillation_onset, point, period)
        if not dynamics.is_flow and critical.real < -1:
            return Mark("flip", point)
        return Mark("fold" if folds else "branch_point", point)


def _jacobian(space: Space, point: Point) -> np.ndarray:
    """That of the drift, within the simplex."""
    return point.unit * space.reduced(point.linearised[:, :-1], point.at[:-1])


def _eigenvalues(space: Space, point: Point) -> np.ndarray:
    """Of the drift's Jacobian, in no order."""
    return np.linalg.eigvals(_jacobian(space, point)).astype(complex)


def _paired_eigenvalues(space: Space, a: Point, b: Point) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues at both ends of a step, each at `b` in the place of the one it comes from."""

    def in_order_of(expected: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values[linear_sum_assignment(np.abs(expected[:, None] - values))[1]]

    share = 1e-3
    linearised = (1 - share) * a.linearised + share * b.linearised * b.unit / a.unit
    first = _eigenvalues(space, a)
    soon = in_order_of(first, _eigenvalues(space, a._replace(linearised=linearised)))
    return first, in_order_of(first + (soon - first) / share, _eigenvalues(space, b))


def _follower(
    space: Space, a: Point, b: Point, first: complex, last: complex
) -> Callable[[Point], np.ndarray]:
    """Gives, at a point near the step, the eigenvalue that goes from `first` to `last`."""
    chord = b.at - a.at

    def eigenvalue(point: Point) -> np.ndarray:
        share = (point.at - a.at) @ chord / (chord @ chord)
        values = _eigenvalues(space, point)
        return np.array(values[np.abs(values - first - share * (last - first)).argmin()])

    return eigenvalue


def _loses_rank(a: Point, between: Point, b: Point) -> bool:
    """Whether the equations are singular even with the parameter free. At a fold they are not."""
    before, there, after = (
        np.linalg.svd(it.linearised, compute_uv=False)[-1] for it in (a, between, b)
    )
    return bool(there < max(before, after) / 10)


def _are_one(one: tuple[Mark, complex], other: tuple[Mark, complex], length: float) -> bool:
    """A complex pair, or eigenvalues that symmetry ties, cross in a single bifurcation."""
    (mark, critical), (other_mark, other_critical) = one, other
    if mark.kind != other_mark.kind:
        return False
    if math.dist(mark.point.at, other_mark.point.at) > SAME_PLACE * length:
        return False
    is_pair = mark.kind in ("hopf", "neimark_sacker")
    return not is_pair or math.isclose(
        abs(critical.imag), abs(other_critical.imag), rel_tol=SAME_TURN
    )
