"""Between the solutions that the analyses pass among themselves, and those that a user sees.

Inside, a state is a row of entries in the units of the analysis. Outside it is a dict by block in
the user's units, so that any later analysis can take it, whatever units that has. For one plain
population the two are the same.
"""

import dataclasses
from typing import TypeVar

import numpy as np

from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch, CycleBranch
from replijax.results.solutions import Equilibrium, PeriodicOrbit
from replijax.run._compute.units import along, with_units
from replijax.spaces.chart import Chart

Solution = TypeVar("Solution")


def for_start(
    population: DeterministicPopulation,
    start: Solution,
    name: str = "",
    span: tuple[float, float] = (0, 0),
) -> tuple[DeterministicPopulation, Solution]:
    """The population with units that suit a start and a parameter's span, and the start for it.

    A start that is an earlier result comes back in entries, and any other as it is.
    """
    if not population._coordinates.by_block:
        return population, start
    if not isinstance(start, Equilibrium | Bifurcation | PeriodicOrbit):
        return with_units(population, start, along(name, span) if name else None), start
    state = start.states if isinstance(start, PeriodicOrbit) else start.state
    columns = along(name, span) if name else None
    population = with_units(population.replace(**start.parameters), state, columns)
    return population, _in_entries(start, population._chart)


def shown(solution: Solution, population: DeterministicPopulation) -> Solution:
    """An equilibrium, a bifurcation, a cycle or a branch, with its states by block."""
    chart = population._chart
    if not chart.coordinates.by_block:
        return solution
    changes: dict[str, object] = {}
    if isinstance(solution, Equilibrium | PeriodicOrbit):
        changes["space"] = chart.coordinates.space
    if isinstance(solution, Equilibrium):
        changes |= {"state": chart.state(solution.state), "points": chart.state(solution.points)}
    if isinstance(solution, PeriodicOrbit):
        changes["states"] = chart.state(solution.states)
        changes["node_logs"] = chart.logs_in(Chart(chart.coordinates), solution.node_logs)
    if isinstance(solution, Bifurcation):
        changes["state"] = chart.state(solution.state)
        changes["cycle"] = solution.cycle and shown(solution.cycle, population)
        if len(solution.tangent):
            change = solution.tangent[:-1] * _expansion(chart, solution.state)
            change = chart.change_of_values(solution.state, change)
            changes["tangent"] = np.append(change, solution.tangent[-1])
    if isinstance(solution, Branch):
        changes["population"] = solution.population._in_units(None)
        changes["states"] = chart.state(solution.states)
        changes["bifurcations"] = [shown(it, population) for it in solution.bifurcations]
    if isinstance(solution, CycleBranch):
        changes |= _envelope(chart, solution)
    return dataclasses.replace(solution, **changes)  # type: ignore[type-var]


def _envelope(chart: Chart, branch: CycleBranch) -> dict[str, object]:
    """An entry that is measured from an upper bound is lowest where its value is highest."""
    entries = chart.flat.by_name(np.stack([branch.lowest, branch.highest]))
    values = {}
    for name, both in entries.items():
        if name in chart.coordinates.intervals:
            both = np.stack([both[..., 0], both[::-1, :, -1]], axis=-1)  # as each occurs together
            both = np.sort(chart.value_of(name, both), axis=0)
        values[name] = both
    return {
        "lowest": {name: it[0] for name, it in values.items()},
        "highest": {name: it[1] for name, it in values.items()},
    }


def _in_entries(solution: Solution, chart: Chart) -> Solution:
    changes: dict[str, object] = {}
    if isinstance(solution, Equilibrium | Bifurcation):
        changes["state"] = state = chart.checked(solution.state)
    if isinstance(solution, PeriodicOrbit):
        changes["states"] = chart.checked_rows(solution.states)
        changes["node_logs"] = Chart(chart.coordinates).logs_in(chart, solution.node_logs)
    if isinstance(solution, Bifurcation):
        changes["cycle"] = solution.cycle and _in_entries(solution.cycle, chart)
        if len(solution.tangent):
            change = chart.change_of_entries(state, solution.tangent[:-1]) / _expansion(
                chart, state
            )
            changes["tangent"] = np.append(change, solution.tangent[-1])
    return dataclasses.replace(solution, **changes)  # type: ignore[type-var]


def _expansion(chart: Chart, entries: np.ndarray) -> np.ndarray:
    """A branch's tangent is in compressed coordinates, and this turns it into one in entries."""
    return chart.flat.expansion(chart.flat.compressed(entries))
