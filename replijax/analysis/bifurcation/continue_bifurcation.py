"""A bifurcation followed in two parameters, and the special points on its way."""

import dataclasses
import functools

import numpy as np

from replijax._core import checks
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax._solvers.continuation.arclength import Path, Point
from replijax._solvers.continuation.cycles import Chart, Linear
from replijax.analysis import _linear as linear
from replijax.analysis.bifurcation._branches import Plane, gravest, warn_of_early_ends
from replijax.analysis.bifurcation._cycles import beyond, foreign
from replijax.analysis.bifurcation._cycles.births import lap_at
from replijax.analysis.bifurcation._cycles.branches import both_ways, cycle_branch
from replijax.analysis.bifurcation._cycles.model import Ratios
from replijax.analysis.bifurcation._cycles.paths import CyclePath, Row
from replijax.analysis.bifurcation.continue_fold import cusps, follow_fold
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.run._compute.probe import require_deterministic

KINDS = ("fold", "flip", "hopf", "neimark_sacker", "torus")
HEADING_NOISE = 1e-5  # the slopes of a test function are differences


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
    plane = Plane.through(population, point, parameter, span)
    step = checks.positive("max_step", max_step)
    most = checks.whole("max_points", max_points, 2, 10**6)
    if point.kind == "fold" and point.cycle is None:
        branch = follow_fold(plane, point, step, most, with_double_zeros=True)
    else:
        with backend.exact_arithmetic():
            branch = _follow(plane, point, step, most)
    warn_of_early_ends(branch)
    return dataclasses.replace(branch, settings={"kind": point.kind})


def _follow(plane: Plane, point: Bifurcation, max_step: float, max_points: int) -> Branch:
    # A flow's fixed point is that of a map which adds the rates of this much time.
    time_unit = point.period / (2 * np.pi) if point.kind == "hopf" else 1
    ratios, lap = lap_at(plane.population, point, plane.scaling, time_unit)
    if any(ratios.is_fed_at({plane.scaling.names[1]: it}) for it in plane.span):
        raise InputError(
            f"this point lacks a strategy that any change of {plane.scaling.names[1]} brings in; "
            "start from the point at a value just inside the range"
        )
    test, chart = functools.partial(_test, point.kind), Chart.around(ratios.motion, lap)
    at = chart.pack(lap)
    first = chart.correct(at, chart.body(2), test, steps=30)
    if not first.found or np.abs(first.at - at)[-2:].max() > 1e-3:
        raise foreign(f"{point.kind} point")
    curve = CyclePath(
        ratios,
        plane.low,
        plane.high,
        max_step,
        max_points,
        lambda _, it: _monitor(point.kind, it),
        lambda _, *step: _special_points(point.kind, *step),
        lambda kind: kind in ("bogdanov_takens", "resonance"),
        test,
    )
    rows, ends = both_ways(curve, chart, first)
    return (cycle_branch if point.cycle else _fixed_points)(ratios, rows, ends)


def _factors(kind: str, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of which one is zero at a point of this kind, and the multipliers behind each."""
    if kind in ("fold", "flip"):
        return multipliers + (1 if kind == "flip" else -1), multipliers
    pairs = multipliers[np.array(np.triu_indices(len(multipliers), 1))].T
    return pairs.sum(axis=1) - 2 if kind == "hopf" else pairs.prod(axis=1) - 1, pairs


def _test(kind: str, linear: Linear) -> float:
    """Their product, which stays smooth where two multipliers meet. No factor may dwarf others."""
    factors = _factors(kind, linear.own_multipliers())[0]
    return float(np.prod(factors / np.hypot(1, np.abs(factors))).real)


def _critical_pair(kind: str, point: Point) -> np.ndarray:
    factors, pairs = _factors(kind, point.linearised)
    return pairs[np.abs(factors).argmin()]


def _monitor(kind: str, point: Point) -> np.ndarray:
    """For a fold, its heading; for a complex pair, the square of their imaginary part."""
    if kind in ("fold", "flip"):
        return beyond(point.tangent[-2:], HEADING_NOISE) * (kind == "fold")
    return -(np.diff(_critical_pair(kind, point)) ** 2).real / 4


def _special_points(kind: str, path: Path, a: Point, b: Point) -> list[tuple[str, Point]]:
    if kind in ("fold", "flip"):
        return cusps(path, a, b) if kind == "fold" else []
    if _monitor(kind, b) > 0:
        return []
    # Beyond this, the pair is real and the test is zero for no reason that matters.
    end = path.locate(a, b, lambda point: _monitor(kind, point)[0])
    return [("bogdanov_takens" if _critical_pair(kind, end)[0].real > 0 else "resonance", end)]


def _fixed_points(ratios: Ratios, rows: list[Row], ends: tuple[str, str]) -> Branch:
    """The result for laps of one node."""
    assert ratios.scaling is not None
    names, along = ratios.scaling.names, [ratios.parameters(it.lap.coordinates) for it in rows]
    parameters = {name: np.array([it[name] for it in along]) for name in names}
    logs = ratios.face.to_logs(np.concatenate([it.lap.ratios for it in rows]))
    return Branch(
        ratios.population,
        parameters=parameters,
        states=np.exp(logs),
        eigenvalues=linear.spectra(ratios.population, logs, parameters).eigenvalues,
        stability=np.full(len(rows), "nonhyperbolic"),
        bifurcations=[
            Bifurcation(row.kind, values, state, names[0], np.zeros(0))
            for row, values, state in zip(rows, along, np.exp(logs), strict=True)
            if row.kind
        ],
        stopped=gravest(ends),
        ends=ends,
    )
