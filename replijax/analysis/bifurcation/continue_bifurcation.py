"""A bifurcation followed in two parameters, and the points of codimension two on its way.

The equations of the cycle or the fixed point get one more, a defining function of its multipliers.
That is a minimally augmented system (Kuznetsov 2004, Elements of Applied Bifurcation Theory).
"""

import dataclasses
import functools

import numpy as np

from replijax._core import checks
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax._solvers.continuation.arclength import Path
from replijax._solvers.continuation.condensation import Condensed
from replijax._solvers.continuation.corrector import Point
from replijax._solvers.continuation.cycles import STEPS_FROM_ROUGH_GUESS, CycleSystem
from replijax.analysis import _linear as linear
from replijax.analysis._by_block import for_start, shown
from replijax.analysis.bifurcation._cycles.births import bifurcating_cycle
from replijax.analysis.bifurcation._cycles.branches import cycle_branch, follow_both_ways
from replijax.analysis.bifurcation._cycles.model import RatioModel
from replijax.analysis.bifurcation._cycles.orbits import without_noise, wrong_population
from replijax.analysis.bifurcation._cycles.paths import CyclePath, Row
from replijax.analysis.bifurcation._ends import most_serious, warn_of_early_ends
from replijax.analysis.bifurcation._scaling import Plane
from replijax.analysis.bifurcation.continue_fold import START_ERROR, cusps_in_step, follow_fold
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.run._compute.probe import require_deterministic

KINDS = ("fold", "flip", "hopf", "neimark_sacker", "torus")
TANGENT_NOISE = 1e-5  # the tangent comes from finite differences of the defining function


def continue_bifurcation(
    population: DeterministicPopulation,
    point: Bifurcation,
    parameter: str,
    span: tuple[float, float],
    *,
    max_step: float = 0.05,
    max_points: int = 2000,
) -> Branch:
    """Follow a fold, a flip, a Hopf or a Neimark-Sacker point both ways in a second parameter.

    The parameter in which the point was found moves with it. The point may be one of a cycle.

    Args:
        population: The map or flow in which the point was found.
        point: One of the `bifurcations` of a branch or a scan.
        parameter: The name of the second real parameter.
        span: Its range, which must hold its value at the point.
        max_step: The longest step, in frequencies and in lengths of `span`.
        max_points: The most points in each direction.

    Returns:
        A branch with both `parameters`. Its `bifurcations` are a "cusp", where two folds meet; a
        "bogdanov_takens" point, where a curve of Hopf or Neimark-Sacker points ends on a fold;
        and a "resonance", where the latter ends on a flip.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> [flip] = rx.continuation(crowded, "beta", (2, 4)).bifurcations
        >>> curve = rx.continue_bifurcation(crowded, flip, "nu", (0.001, 0.1))
        >>> curve.parameters["beta"][[0, -1]].round(3).tolist()
        [2.683, 3.195]
    """
    require_deterministic(population, "continue_bifurcation")
    if not isinstance(point, Bifurcation) or point.kind not in KINDS:
        raise InputError(
            f"continue_bifurcation follows a {', '.join(KINDS[:-1])} or {KINDS[-1]} point from "
            f"a branch's bifurcations, not a {getattr(point, 'kind', type(point).__name__)}"
        )
    population, point = for_start(population, point)
    plane = Plane.through(population, point, parameter, span)
    max_step = checks.positive("max_step", max_step)
    max_points = checks.whole("max_points", max_points, 2, 10**6)
    if point.kind == "fold" and point.cycle is None:
        branch = follow_fold(plane, point, max_step, max_points, with_bogdanov_takens=True)
    else:
        with backend.exact_arithmetic():
            branch = _follow(plane, point, max_step, max_points)
    warn_of_early_ends(branch)
    return shown(dataclasses.replace(branch, settings={"kind": point.kind}), population)


def _follow(plane: Plane, point: Bifurcation, max_step: float, max_points: int) -> Branch:
    # At a Hopf point, treat the flow as the Euler map x + dt f(x). It has the same fixed points, so
    # the map's solver applies. With this dt, the critical multipliers start at 1 + i and 1 - i.
    time_unit = point.period / (2 * np.pi) if point.kind == "hopf" else 1
    model, cycle = bifurcating_cycle(plane.population, point, plane.scaling, time_unit)
    second = plane.scaling.names[1]
    if any(model.is_fed_at({second: it}) for it in plane.span):
        raise InputError(
            f"this point lacks a strategy that any change of {second} brings in; "
            "start from the point at a value just inside the range"
        )
    defining = functools.partial(_defining_function, point.kind)
    system = CycleSystem.around(model.evaluate, cycle)
    at = system.pack(cycle)
    direction = system.parameter_direction(2)
    first = system.correct(at, direction, defining, steps=STEPS_FROM_ROUGH_GUESS)
    if not first.found or np.abs(first.at - at)[-2:].max() > START_ERROR:
        raise wrong_population(f"{point.kind} point")
    curve = CyclePath(
        model,
        plane.low,
        plane.high,
        max_step,
        max_points,
        monitor=lambda _, it: _monitor(point.kind, it),
        bifurcations_in_step=lambda _, path, a, b: _bifurcations_in_step(point.kind, path, a, b),
        final_kinds=("bogdanov_takens", "resonance"),
        defining=defining,
    )
    rows, ends = follow_both_ways(curve, system, first)
    if point.cycle:
        return cycle_branch(model, rows, ends)
    return _fixed_point_branch(model, rows, ends)


def _factors(kind: str, multipliers: np.ndarray) -> np.ndarray:
    """One number for each multiplier, or for each pair. One is zero at a point of this kind."""
    if kind == "fold":
        return multipliers - 1
    if kind == "flip":
        return multipliers + 1
    if kind == "hopf":  # two eigenvalues sum to 0, so the Euler map's multipliers sum to 2
        return _pairs(multipliers).sum(axis=1) - 2
    return _pairs(multipliers).prod(axis=1) - 1


def _pairs(multipliers: np.ndarray) -> np.ndarray:
    """Every pair of them, one a row."""
    return multipliers[np.array(np.triu_indices(len(multipliers), 1))].T


def _defining_function(kind: str, equations: Condensed) -> float:
    """The product of the factors, which stays smooth where two multipliers meet.

    Each factor is scaled to a size below 1, so that none can dwarf the others.
    """
    factors = _factors(kind, equations.multipliers_in_face())
    return float(np.prod(factors / np.hypot(1, np.abs(factors))).real)


def _critical_pair(kind: str, point: Point) -> np.ndarray:
    multipliers = point.linearised
    return _pairs(multipliers)[np.abs(_factors(kind, multipliers)).argmin()]


def _monitor(kind: str, point: Point) -> np.ndarray:
    """The test functions for the points of codimension two on a curve of this kind."""
    if kind == "fold":  # the tangent's parts in the two parameters, which vanish at a cusp
        return without_noise(point.tangent[-2:], TANGENT_NOISE)
    if kind == "flip":  # none are sought
        return np.zeros(2)
    # The square of the critical pair's imaginary part. It is negative once they are real.
    return -(np.diff(_critical_pair(kind, point)) ** 2).real / 4


def _bifurcations_in_step(kind: str, path: Path, a: Point, b: Point) -> list[tuple[str, Point]]:
    if kind == "fold":
        return cusps_in_step(path, a, b)
    if kind == "flip" or _monitor(kind, b) > 0:
        return []
    # The critical pair has become real. The defining function stays zero beyond this point, but at
    # a neutral saddle, which is no bifurcation.
    end = path.locate(a, b, lambda point: _monitor(kind, point)[0])
    return [("bogdanov_takens" if _critical_pair(kind, end)[0].real > 0 else "resonance", end)]


def _fixed_point_branch(model: RatioModel, rows: list[Row], ends: tuple[str, str]) -> Branch:
    """The result for cycles of one node."""
    assert model.scaling is not None
    names = model.scaling.names
    values = [model.parameters(it.cycle.coordinates) for it in rows]
    parameters = {name: np.array([it[name] for it in values]) for name in names}
    logs = model.face.to_logs(np.concatenate([it.cycle.ratios for it in rows]))
    return Branch(
        model.population,
        parameters=parameters,
        states=np.exp(logs),
        eigenvalues=linear.spectra(model.population, logs, parameters).eigenvalues,
        stability=np.full(len(rows), "nonhyperbolic"),
        bifurcations=[
            Bifurcation(row.kind, there, state, names[0], np.zeros(0))
            for row, there, state in zip(rows, values, np.exp(logs), strict=True)
            if row.kind
        ],
        stopped=most_serious(ends),
        ends=ends,
    )
