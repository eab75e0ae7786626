"""A branch of cycles from its first one, for `continue_cycle` and `continue_bifurcation`."""

import dataclasses

import numpy as np

from replijax._solvers.continuation.arclength import Point
from replijax._solvers.continuation.cycles import Chart
from replijax.analysis.bifurcation._branches import gravest
from replijax.analysis.bifurcation._cycles import orbit_of, stability_of, with_trivial
from replijax.analysis.bifurcation._cycles.births import with_criticality
from replijax.analysis.bifurcation._cycles.model import Ratios
from replijax.analysis.bifurcation._cycles.paths import CyclePath, Row
from replijax.results.branches import Bifurcation, CycleBranch


def both_ways(curve: CyclePath, chart: Chart, point: Point) -> tuple[list[Row], tuple[str, str]]:
    """The rows from one end through `point` to the other, and why each end is one."""
    back, first_end = curve.follow(chart, point._replace(tangent=-point.tangent))
    if first_end == "closed":
        return back, (first_end, first_end)
    on, last_end = curve.follow(chart, point)
    return back[:0:-1] + on, (first_end, last_end)


def cycle_branch(ratios: Ratios, rows: list[Row], ends: tuple[str, str]) -> CycleBranch:
    """The result for the rows of a curve."""
    assert ratios.scaling is not None
    names, laps = ratios.scaling.names, [it.lap for it in rows]
    along = [ratios.parameters(it.coordinates) for it in laps]
    lowest, highest = np.swapaxes([it.envelope for it in rows], 0, 1)
    # Every point of a curve in two parameters is a bifurcation.
    words = [
        "nonhyperbolic" if it.kind or len(names) > 1 else stability_of(it.multipliers, it.lap)
        for it in rows
    ]
    return CycleBranch(
        ratios.population,
        parameters={name: np.array([it[name] for it in along]) for name in names},
        states=np.exp(ratios.face.to_logs(np.array([it.ratios[0] for it in laps]))),
        eigenvalues=np.array([with_trivial(it.multipliers, it.lap) for it in rows]),
        stability=np.array(words),
        bifurcations=[_bifurcation(ratios, it) for it in rows if it.kind not in ("", "birth")],
        stopped=gravest(ends),
        ends=ends,
        periods=np.array([it.period for it in laps]),
        lowest=lowest,
        highest=highest,
    )


def _bifurcation(ratios: Ratios, row: Row) -> Bifurcation:
    assert ratios.scaling is not None
    cycle = dataclasses.replace(
        orbit_of(ratios, row.lap, row.multipliers), stability="nonhyperbolic"
    )
    state = np.exp(ratios.face.to_logs(row.lap.ratios[:1]))[0]
    point = Bifurcation(
        row.kind,
        cycle.parameters,
        state,
        ratios.scaling.names[0],
        np.zeros(0),
        period=cycle.period,
        cycle=cycle,
    )
    return with_criticality(ratios.population, point, ratios.scaling)
