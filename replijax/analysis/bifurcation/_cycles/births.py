"""The small cycle beside a Hopf point, and the doubled one beside a flip."""

import dataclasses
from typing import NamedTuple

import numpy as np

from replijax._solvers.continuation.arclength import Point
from replijax._solvers.continuation.collocation import Mesh
from replijax._solvers.continuation.cycles import Chart, Lap
from replijax._solvers.linear import floquet
from replijax.analysis.bifurcation._branches import UNRESOLVED, Scaling
from replijax.analysis.bifurcation._cycles import growth, lap_of
from replijax.analysis.bifurcation._cycles.model import Ratios, supported
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation
from replijax.spaces import logs as lg

BIRTHS = ("hopf", "flip")
FIRST_SIZE, OF_PARENT = 5e-4, 3e-3  # the first cycle's distance, at most this share of its parent's
NEUTRAL = 1e-10  # so small a cycle has its multipliers to well within this


class Birth(NamedTuple):
    """A bifurcation as the limit of the cycles that it starts, and the first of those."""

    ratios: Ratios
    chart: Chart
    limit: np.ndarray
    first: Point


def lap_at(
    population: DeterministicPopulation, point: Bifurcation, scaling: Scaling, time_unit: float = 1
) -> tuple[Ratios, Lap]:
    """The fixed point or the cycle that bifurcates, for a population with its parameters."""
    if point.cycle is not None:
        return lap_of(population, point.cycle, scaling)
    logs = lg.log_on_host(np.where(point.state > UNRESOLVED, point.state, 0)[None], float)
    logs = supported(population, logs, UNRESOLVED)
    ratios = Ratios.of(population, logs, scaling, time_unit)
    return ratios, Lap(ratios.face.from_logs(logs), None, 1, ratios.coordinates)


def born_at(population: DeterministicPopulation, point: Bifurcation, scaling: Scaling) -> Birth:
    """Solve for a cycle a little way along the mode that is critical at `point`."""
    ratios, parent = lap_at(population, point, scaling)
    size = FIRST_SIZE
    if point.kind == "hopf":
        [slopes] = ratios.motion(parent.ratios, parent.coordinates).slopes
        values, vectors = np.linalg.eig(slopes)
        critical, mesh = np.abs(values - 2j * np.pi / point.period).argmin(), Mesh.even()
        mode = (np.exp(2j * np.pi * mesh.times)[:, None] * vectors[:, critical]).real
        lap = Lap(parent.ratios + 0 * mode, mesh, point.period, parent.coordinates)
        chart = Chart.around(ratios.motion, lap)
        mode /= chart.scales
    else:
        own = Chart.around(ratios.motion, parent)
        mode = _alternating(own.linearise(own.pack(parent)).response)
        doubled = parent.mesh.doubled() if parent.mesh else None
        lap = Lap(np.tile(parent.ratios, (2, 1)), doubled, 2 * parent.period, parent.coordinates)
        chart = Chart.around(ratios.motion, lap)
        spread = np.linalg.norm((lap.ratios - lap.ratios.mean(axis=0)) / chart.scales)
        size = min(size, OF_PARENT * spread) if point.cycle else size
    limit = chart.pack(lap)
    direction = np.append(mode / np.linalg.norm(mode), np.zeros(len(limit) - chart.size))
    return Birth(ratios, chart, limit, chart.correct(limit + size * direction, direction, steps=40))


def with_criticality(
    population: DeterministicPopulation, point: Bifurcation, scaling: Scaling
) -> Bifurcation:
    """A Hopf point or a flip is supercritical if its cycle attracts in the new direction."""
    if point.kind not in BIRTHS:
        return point
    # On a cycle that repels by more than a float can hold, the new one is simply not found.
    with np.errstate(over="ignore", invalid="ignore"):
        first = born_at(population.replace(**point.parameters), point, scaling).first
    word = "undetermined"
    if first.found:
        rate = growth(first.linearised)[np.abs(first.linearised - 1).argmin()]
        word = (
            "degenerate" if abs(rate) < NEUTRAL else "supercritical" if rate < 0 else "subcritical"
        )
    return dataclasses.replace(point, criticality=word)


def _alternating(response: np.ndarray) -> np.ndarray:
    """At each node of two laps, the small change that one lap turns into its opposite."""
    passages = response[..., : response.shape[2]]
    product, log_size = floquet.scaled_product(passages[:, -1])
    values, vectors = np.linalg.eig(product)
    change, nodes = vectors[:, np.abs(values + np.exp(-log_size)).argmin()].real, []
    for passage in passages:
        nodes.append(passage @ change)
        change = nodes[-1][-1]
    return np.concatenate([*nodes, *(-it for it in nodes)])
