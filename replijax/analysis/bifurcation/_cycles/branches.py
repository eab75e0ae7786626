"""A branch of cycles from its first one, for `continue_cycle` and `continue_bifurcation`."""

import dataclasses

import numpy as np

from replijax._solvers.continuation.corrector import Point
from replijax._solvers.continuation.cycles import CycleSystem
from replijax.analysis.bifurcation._cycles.births import with_criticality
from replijax.analysis.bifurcation._cycles.model import RatioModel
from replijax.analysis.bifurcation._cycles.orbits import orbit_of, stability_of, with_trivial
from replijax.analysis.bifurcation._cycles.paths import CyclePath, Row
from replijax.analysis.bifurcation._ends import most_serious
from replijax.results.branches import Bifurcation, CycleBranch


def follow_both_ways(
    curve: CyclePath, system: CycleSystem, point: Point
) -> tuple[list[Row], tuple[str, str]]:
    """The rows from one end through `point` to the other, and the reason for each end."""
    backwards, first_end = curve.follow(system, point.reversed())
    if first_end == "closed":
        return backwards, (first_end, first_end)
    forwards, last_end = curve.follow(system, point)
    return backwards[:0:-1] + forwards, (first_end, last_end)


def cycle_branch(model: RatioModel, rows: list[Row], ends: tuple[str, str]) -> CycleBranch:
    """The result for the rows of a curve."""
    assert model.scaling is not None
    names = model.scaling.names
    cycles = [it.cycle for it in rows]
    values = [model.parameters(it.coordinates) for it in cycles]
    lowest, highest = np.swapaxes([it.envelope for it in rows], 0, 1)
    # Every point of a curve in two parameters is a bifurcation.
    stability = [
        "nonhyperbolic" if it.kind or len(names) > 1 else stability_of(it.multipliers, it.cycle)
        for it in rows
    ]
    return CycleBranch(
        model.population,
        parameters={name: np.array([it[name] for it in values]) for name in names},
        states=model.states(np.array([it.ratios[0] for it in cycles])),
        eigenvalues=np.array([with_trivial(it.multipliers, it.cycle) for it in rows]),
        stability=np.array(stability),
        bifurcations=[_bifurcation(model, it) for it in rows if it.kind not in ("", "birth")],
        stopped=most_serious(ends),
        ends=ends,
        periods=np.array([it.period for it in cycles]),
        lowest=lowest,
        highest=highest,
    )


def _bifurcation(model: RatioModel, row: Row) -> Bifurcation:
    assert model.scaling is not None
    orbit = orbit_of(model, row.cycle, row.multipliers)
    point = Bifurcation(
        row.kind,
        orbit.parameters,
        state=model.states(row.cycle.ratios[:1])[0],
        along=model.scaling.names[0],
        tangent=np.zeros(0),
        period=orbit.period,
        cycle=dataclasses.replace(orbit, stability="nonhyperbolic"),
    )
    return with_criticality(model.population, point, model.scaling)
