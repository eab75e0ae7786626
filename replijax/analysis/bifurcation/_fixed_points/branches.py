"""A branch of fixed points from its first one, along one parameter or along a curve of folds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from replijax._core.aliases import Columns
from replijax._solvers.continuation.arclength import Path
from replijax._solvers.continuation.corrector import UNRESOLVED, Point
from replijax.analysis import _linear as linear
from replijax.analysis.bifurcation._ends import most_serious
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.spaces import logs as lg


class LabelledPoint(NamedTuple):
    """A point of a curve of fixed points."""

    kind: str  # of the bifurcation, or "" for a regular point
    point: Point
    period: float = 1  # of the cycle that a Hopf point starts


def follow_curve(
    population: DeterministicPopulation,
    path: Path,
    firsts: list[Point],
    bifurcations_in_step: Callable[[Point, Point, np.ndarray, np.ndarray], list[LabelledPoint]],
) -> tuple[list[LabelledPoint], tuple[str, str]]:
    """Follow `path` from one point, or both ways from two. Gives its points, and why it ends.

    `bifurcations_in_step` takes the two ends of a step, and then their monitors.
    """
    curve: list[LabelledPoint] = []
    ends = ["start"]
    for first in firsts:
        curve.reverse()  # so that the second half goes on from where the first began
        points, monitors, end = path.follow(first)
        curve.append(LabelledPoint("", first))
        for i in range(1, len(points)):
            curve += bifurcations_in_step(points[i - 1], points[i], monitors[i - 1], monitors[i])
            curve.append(LabelledPoint("", points[i]))
        if isinstance(end, int):
            end = "simplex" if end < population._space.size else "range"
        ends.append(end)
        if end == "closed":
            break
    return curve, (ends[-2], ends[-1])


def branch_of(
    population: DeterministicPopulation,
    scaling: Scaling,
    curve: list[LabelledPoint],
    ends: tuple[str, str],
) -> Branch:
    """The result for the points of a curve."""
    space = population._space
    n = space.size

    def bifurcation(kind: str, point: Point, period: float) -> Bifurcation:
        parameters = population._scalar_values() | scaling.within_limits(population, point.at)
        in_parameters = point.tangent[-len(scaling.names) :] * scaling.derivatives(point.at)
        tangent = np.append(point.tangent[:n], in_parameters[0])
        state = np.maximum(space.expanded(point.at[:n]), 0)
        return Bifurcation(kind, parameters, state, scaling.names[0], tangent, period)

    values = [scaling.within_limits(population, it.point.at) for it in curve]
    parameters = {name: np.array([row[name] for row in values]) for name in scaling.names}
    states = space.expanded(np.array([it.point.at[:n] for it in curve]), axis=1).clip(0)
    spectra = linear.spectra(population, _logs_along(population, states, parameters), parameters)
    # Every point of a curve in two parameters is a bifurcation.
    is_bifurcation = np.array([bool(it.kind) or len(parameters) > 1 for it in curve])
    return Branch(
        population,
        parameters=parameters,
        states=states,
        eigenvalues=spectra.eigenvalues,
        stability=np.where(is_bifurcation, "nonhyperbolic", spectra.stability),
        bifurcations=[bifurcation(*it) for it in curve if it.kind],
        stopped=most_serious(ends),
        ends=ends,
    )


def _logs_along(
    population: DeterministicPopulation, states: np.ndarray, parameters: Columns
) -> np.ndarray:
    """The logarithms of a branch's states.

    A frequency below `UNRESOLVED` is only noise. If mutation keeps that strategy present, the share
    that mutation gives it takes the place of the noise.
    """
    logs = lg.log_on_host(states, float)
    is_unresolved = (states > 0) & (states < UNRESOLVED)
    if not is_unresolved.any():
        return logs
    without_noise = lg.log_on_host(states * ~is_unresolved, float)
    fed = linear.examine(population, without_noise, parameters).logs
    return np.where(is_unresolved & (fed > lg.lost(float)), fed, logs)
