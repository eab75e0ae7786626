"""A branch of cycles along one parameter, with its bifurcations."""

import dataclasses
import functools
import math

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax._solvers.continuation.arclength import SAME_CROSSING, TOUCHING, Path, interpolate
from replijax._solvers.continuation.corrector import Point
from replijax._solvers.continuation.cycles import CycleSystem
from replijax.analysis._by_block import for_start, shown
from replijax.analysis._spans import checked_span, real_parameter
from replijax.analysis.bifurcation._cycles.births import BIRTHS, Birth, born_at
from replijax.analysis.bifurcation._cycles.branches import cycle_branch, follow_both_ways
from replijax.analysis.bifurcation._cycles.model import RatioModel
from replijax.analysis.bifurcation._cycles.orbits import (
    cycle_of,
    growth,
    significant_growth,
    without_noise,
    wrong_population,
)
from replijax.analysis.bifurcation._cycles.paths import STANDSTILL, CyclePath
from replijax.analysis.bifurcation._ends import warn_of_early_ends
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.analysis.bifurcation.periodic_orbit import periodic_orbit
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, CycleBranch
from replijax.results.solutions import PeriodicOrbit
from replijax.run._compute.probe import require_deterministic

SLACK = 1e-7  # in coordinates: a located point may lie this far beyond the end of a span
MAX_POINTS = 2000
START_ERROR = 1e-5  # a start that Newton's method moves further was no cycle of this population
LEAST_IMAGINARY = 1e-5  # of a complex multiplier; rounding can split a double one by less


def continue_cycle(
    population: DeterministicPopulation,
    parameter: str,
    span: tuple[float, float],
    start: Start | PeriodicOrbit | Bifurcation = None,
    *,
    max_step: float = 0.05,
    max_points: int = MAX_POINTS,
) -> CycleBranch:
    """Follow a cycle as `parameter` moves over `span`, round folds and where unstable.

    Args:
        population: A map or a flow.
        parameter: Any real parameter of it or its game.
        span: The range, in either order.
        start: A `periodic_orbit`, which is followed both ways; or a "hopf" point or a "flip", to
            follow the cycle that is born there; or frequencies that lead to a cycle at `span[0]`.
        max_step: The longest step, roughly in frequencies and in lengths of `span`.
        max_points: The most cycles in each direction.

    Returns:
        A branch, as from `continuation`. Along it are also the `period`, the `multipliers`, and
        each strategy's `lowest` and `highest` frequency. Its `bifurcations` are of the kinds
        "fold", "flip", "torus" (for a map, "neimark_sacker") and "branch_point", and each has its
        `cycle`. It has `stopped` at a "hopf" point or a "flip" if the cycle ends there, and with
        "heteroclinic" or "homoclinic" if it nears such a loop.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> [flip] = rx.continuation(crowded, "beta", (2, 4)).bifurcations
        >>> [second] = rx.continue_cycle(crowded, "beta", (2, 4), flip).bifurcations
        >>> second.kind, second.period, round(second.parameters["beta"], 6)
        ('flip', 2, 3.568349)
    """
    require_deterministic(population, "continue_cycle")
    name = real_parameter(population, parameter)
    ends = checked_span(population, parameter, span)
    max_step = checks.positive("max_step", max_step)
    max_points = checks.whole("max_points", max_points, 2, 10**5)
    if not isinstance(start, PeriodicOrbit | Bifurcation):
        start = periodic_orbit(population.replace(**{name: ends[0]}), start)
    elif isinstance(start, Bifurcation) and start.kind not in BIRTHS:
        if start.cycle is None:
            raise InputError(
                f"no single cycle starts at a {start.kind} of fixed points; pass a hopf point, a "
                "flip, or what periodic_orbit returns"
            )
        start = start.cycle
    population, start = for_start(population, start, name, ends)
    branch = follow_cycle(population, name, ends, start, max_step, max_points)
    warn_of_early_ends(branch)
    return shown(branch, population)


def follow_cycle(
    population: DeterministicPopulation,
    name: str,
    span: tuple[float, float],
    start: PeriodicOrbit | Bifurcation,
    max_step: float,
    max_points: int = MAX_POINTS,
) -> CycleBranch:
    """`continue_cycle` for checked arguments, without its warning."""
    population = population.replace(**start.parameters)
    scaling = Scaling.for_cycles(name, span)
    low, high = (scaling.coordinates([it]) for it in sorted(span))
    if not low - SLACK <= scaling.coordinates([population.value(name)]) <= high + SLACK:
        checks.real(f"{name} at the start", population.value(name), *sorted(span))

    def curve_of(model: RatioModel) -> CyclePath:
        if any(model.is_fed_at({name: it}) for it in span):
            raise InputError(
                f"this cycle lacks a strategy that any change of {name} brings in; start from the "
                "cycle at a value just inside the range"
            )
        return CyclePath(model, low, high, max_step, max_points, _monitor, _bifurcations_in_step)

    with backend.exact_arithmetic():
        if isinstance(start, PeriodicOrbit):
            model, cycle = cycle_of(population, start, scaling)
            system = CycleSystem.around(model.evaluate, cycle)
            point = _first_point(system, system.pack(cycle), np.sign(span[1] - span[0]))
            return cycle_branch(model, *follow_both_ways(curve_of(model), system, point))
        birth = born_at(population, start, scaling)
        if not birth.first.found:
            raise wrong_population(f"{start.kind} point")
        if not low - SLACK <= birth.first.at[-1] <= high + SLACK:
            raise InputError(f"the cycles born at this {start.kind} lie outside {span}; widen it")
        curve = curve_of(birth.model)
        rows, end = curve.follow(birth.system, birth.first)
        limit = curve.row(birth.system, _limit_of(birth), "birth")
        branch = cycle_branch(birth.model, [limit, *rows], ("start", end))
    return dataclasses.replace(branch, ends=(start.kind, end))


def _limit_of(birth: Birth) -> Point:
    """The bifurcation itself, as the limit of the cycles that are born there.

    Their multipliers leave the limit with the square of the amplitude. So Richardson extrapolation
    gives it, from the first cycle and one of half its amplitude.
    """
    _, system, limit, first = birth
    outwards = np.where(np.arange(len(limit)) < system.ratio_count, first.at - limit, 0)
    half = system.correct((limit + first.at) / 2, outwards / np.linalg.norm(outwards))
    multipliers = (4 * half.linearised - first.linearised) / 3 if half.found else first.linearised
    return dataclasses.replace(first, at=limit, linearised=multipliers)


def _first_point(system: CycleSystem, at: np.ndarray, sign: float) -> Point:
    """The cycle with its tangent, along which the parameter changes with this `sign`.

    At a fold the parameter cannot be held still, so the amplitude is held instead.
    """
    cycle = system.unpack(at)
    enlarged = cycle._replace(ratios=1.1 * cycle.ratios - 0.1 * cycle.ratios.mean(axis=0))
    outwards = system.pack(enlarged) - at
    for direction in (sign * system.parameter_direction(), outwards / np.linalg.norm(outwards)):
        point = system.correct(at, direction)
        if point.found and np.linalg.norm(point.at - at) < START_ERROR:
            return point
    raise wrong_population("cycle")


def _monitor(system: CycleSystem, point: Point) -> np.ndarray:
    """Each multiplier's growth, the largest first, and then the tangent's part in the parameter."""
    rates = significant_growth(point.linearised, system.unpack(point.at))
    return np.append(rates, without_noise(point.tangent[-1], STANDSTILL))


def _growth_of(index: int, point: Point) -> float:
    return growth(point.linearised)[index]


def _bifurcations_in_step(
    system: CycleSystem, path: Path, a: Point, b: Point
) -> list[tuple[str, Point]]:
    """The kind and the point of each bifurcation between two points."""
    before = _monitor(system, a)
    after = _monitor(system, b)
    crossed = growth(a.linearised) * growth(b.linearised) < 0
    crossed |= path.vanishes_at_an_end(a, b, growth(a.linearised), growth(b.linearised))
    # A multiplier that is neutral at both ends, as in a family of cycles, crosses only by noise.
    crossed &= ((before != 0) | (after != 0))[:-1]
    turns_back = a.tangent[-1] * b.tangent[-1] < 0
    found: list[tuple[str, Point]] = []
    for index in np.flatnonzero(crossed).tolist():
        point = path.locate(a, b, functools.partial(_growth_of, index))
        critical = point.linearised[index]
        if critical.imag > LEAST_IMAGINARY:
            found.append(("torus" if system.mesh else "neimark_sacker", point))
        elif critical.imag > -LEAST_IMAGINARY:  # the other of a complex pair is the same point
            kind = "flip" if critical.real < 0 else "fold" if turns_back else "branch_point"
            # Multipliers that symmetry makes equal cross in a single bifurcation.
            near = SAME_CROSSING * math.dist(a.at, b.at)
            if not any(kind == it and math.dist(point.at, other.at) < near for it, other in found):
                found.append((kind, point))
    # A pitchfork's side branch turns at its branch point, where a multiplier only touches 1.
    is_touching = np.abs(a.linearised - 1).min(initial=1) < TOUCHING
    if before[-1] * after[-1] < 0 and is_touching and not found:
        found.append(("branch_point", interpolate(a, b, lambda point: point.tangent[-1])))
    return sorted(found, key=lambda it: it[1].at @ a.tangent)
