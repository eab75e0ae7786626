"""The small cycle beside a Hopf point, and the cycle of twice the period beside a flip.

The criticality of such a point is read from the new cycle's multiplier nearest to 1. That has the
same sign as the normal form's coefficient would give, such as the first Lyapunov coefficient of a
Hopf point (Kuznetsov 2004, Elements of Applied Bifurcation Theory), but it needs no third
derivatives.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from replijax._solvers.continuation.collocation import Mesh
from replijax._solvers.continuation.condensation import Condensed
from replijax._solvers.continuation.corrector import UNRESOLVED, Point
from replijax._solvers.continuation.cycles import Cycle, CycleSystem
from replijax._solvers.linear import floquet
from replijax.analysis.bifurcation._cycles.model import RatioModel, without_negligible
from replijax.analysis.bifurcation._cycles.orbits import cycle_of, growth
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation
from replijax.spaces import logs as lg

BIRTHS = ("hopf", "flip")  # the kinds of bifurcation at which a cycle is born
FIRST_AMPLITUDE = 5e-4  # the first cycle's distance from the bifurcation, in the scaled unknowns
OF_PARENT = 3e-3  # at the flip of a cycle, it is at most this share of that cycle's amplitude
NEWTON_STEPS = 40  # more than usual, since the equations are all but singular there
NEUTRAL = 1e-10  # so small a cycle has its multipliers to well within this


class Birth(NamedTuple):
    """The start of a branch of cycles."""

    model: RatioModel
    system: CycleSystem
    limit: np.ndarray  # the unknowns of the bifurcation itself, as the limit of the new cycles
    first: Point


def bifurcating_cycle(
    population: DeterministicPopulation, point: Bifurcation, scaling: Scaling, time_unit: float = 1
) -> tuple[RatioModel, Cycle]:
    """The cycle that bifurcates, or the fixed point as a cycle of one node.

    The population must have the point's parameters.
    """
    if point.cycle is not None:
        return cycle_of(population, point.cycle, scaling)
    logs = lg.log_on_host(np.where(point.state > UNRESOLVED, point.state, 0)[None], float)
    logs = without_negligible(population, logs, UNRESOLVED)
    model = RatioModel.of(population, logs, scaling, time_unit)
    return model, Cycle(model.face.from_logs(logs), None, 1, model.coordinates)


def born_at(population: DeterministicPopulation, point: Bifurcation, scaling: Scaling) -> Birth:
    """Solve for a cycle a little way along the mode that is critical at `point`."""
    model, parent = bifurcating_cycle(population, point, scaling)
    amplitude = FIRST_AMPLITUDE
    if point.kind == "hopf":
        mesh = Mesh.uniform()
        mode = _hopf_mode(model, parent, point.period, mesh)
        cycle = Cycle(parent.ratios + np.zeros_like(mode), mesh, point.period, parent.coordinates)
        system = CycleSystem.around(model.evaluate, cycle)
        mode /= system.scales
    else:
        parent_system = CycleSystem.around(model.evaluate, parent)
        mode = _flip_mode(parent_system.linearise(parent_system.pack(parent)))
        cycle = Cycle(
            np.tile(parent.ratios, (2, 1)),
            parent.mesh.repeated_twice() if parent.mesh else None,
            2 * parent.period,
            parent.coordinates,
        )
        system = CycleSystem.around(model.evaluate, cycle)
        if point.cycle:
            deviations = (cycle.ratios - cycle.ratios.mean(axis=0)) / system.scales
            amplitude = min(amplitude, OF_PARENT * float(np.linalg.norm(deviations)))
    limit = system.pack(cycle)
    direction = np.append(mode / np.linalg.norm(mode), np.zeros(len(limit) - system.ratio_count))
    first = system.correct(limit + amplitude * direction, direction, steps=NEWTON_STEPS)
    return Birth(model, system, limit, first)


def with_criticality(
    population: DeterministicPopulation, point: Bifurcation, scaling: Scaling
) -> Bifurcation:
    """A Hopf point or a flip with its `criticality`. Any other point is returned as it is."""
    if point.kind not in BIRTHS:
        return point
    # On a cycle that repels by more than a float can hold, the new one is simply not found.
    with np.errstate(over="ignore", invalid="ignore"):
        first = born_at(population.replace(**point.parameters), point, scaling).first
    return dataclasses.replace(point, criticality=_criticality(first))


def _criticality(first: Point) -> str:
    """A bifurcation is supercritical if its first cycle attracts in the new direction."""
    if not first.found:
        return "undetermined"
    multipliers = first.linearised
    rate = growth(multipliers)[np.abs(multipliers - 1).argmin()]
    if abs(rate) < NEUTRAL:
        return "degenerate"
    return "supercritical" if rate < 0 else "subcritical"


def _hopf_mode(model: RatioModel, fixed_point: Cycle, period: float, mesh: Mesh) -> np.ndarray:
    """At each node, the linearised flow's oscillation of this period."""
    [jacobian] = model.evaluate(fixed_point.ratios, fixed_point.coordinates).jacobians
    values, vectors = np.linalg.eig(jacobian)
    critical = np.abs(values - 2j * np.pi / period).argmin()
    return (np.exp(2j * np.pi * mesh.times)[:, None] * vectors[:, critical]).real


def _flip_mode(linear: Condensed) -> np.ndarray:
    """At each node of two periods, the perturbation that one period turns into its opposite."""
    monodromy, log_size = floquet.scaled_product(linear.transfers)
    values, vectors = np.linalg.eig(monodromy)
    minus_one = -np.exp(-log_size)  # as an eigenvalue of the scaled matrix
    at_start = vectors[:, np.abs(values - minus_one).argmin()].real
    intervals = []
    for transfers in linear.node_transfers:
        intervals.append(transfers @ at_start)
        at_start = intervals[-1][-1]
    first_period = np.concatenate(intervals)
    return np.concatenate([first_period, -first_period])
