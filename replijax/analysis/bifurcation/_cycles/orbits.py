"""Describing a solver's `Cycle` as a `PeriodicOrbit`, and the way back."""

import numpy as np

from replijax._core.errors import InputError
from replijax._solvers.continuation.collocation import Mesh
from replijax._solvers.continuation.cycles import Cycle
from replijax.analysis.bifurcation._cycles.model import RatioModel
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import PeriodicOrbit

# A multiplier within this of the unit circle counts as neutral. A flow's also has the mesh's error.
MAP_NEUTRAL = 1e-9
FLOW_NEUTRAL = 1e-7
# The evenly spaced states that stand for a flow's cycle in a result.
STATES_AN_INTERVAL = 8  # in the shortest interval of the mesh
FEWEST_STATES = 1024
MOST_STATES = 2**15
# An extremum is sought between the two neighbours of the best node, and then of the best sample.
PEAK_SAMPLES, PEAK_ZOOMS = 33, 2


def growth(multipliers: np.ndarray) -> np.ndarray:
    """Above zero for each multiplier that repels, and below zero for each that attracts."""
    sizes = np.abs(multipliers)
    # The logarithm alone would diverge where a multiplier passes zero, and the modulus alone can be
    # huge. Either would make a continuation take needlessly short steps.
    return np.where(sizes > 1, np.log(np.maximum(sizes, 1)), sizes - 1)


def significant_growth(multipliers: np.ndarray, cycle: Cycle) -> np.ndarray:
    """As `growth`, with 0 for a multiplier of this cycle that is neutral."""
    return without_noise(growth(multipliers), FLOW_NEUTRAL if cycle.mesh else MAP_NEUTRAL)


def without_noise(values: np.ndarray, noise: float) -> np.ndarray:
    """The values, or 0 for those within the noise."""
    return np.where(np.abs(values) > noise, values, 0)


def stability_of(multipliers: np.ndarray, cycle: Cycle) -> str:
    """A cycle's stability, in the same words as that of a fixed point."""
    rates = significant_growth(multipliers, cycle)
    if not rates.all():
        return "nonhyperbolic"
    if (rates < 0).all():
        return "stable"
    return "source" if (rates > 0).all() else "saddle"


def with_trivial(multipliers: np.ndarray, cycle: Cycle) -> np.ndarray:
    """The multipliers with the 1 that a flow has along its cycle, which the solver leaves out."""
    return np.insert(multipliers, (abs(multipliers) > 1).sum(), 1) if cycle.mesh else multipliers


def envelope(model: RatioModel, cycle: Cycle) -> np.ndarray:
    """The lowest and the highest value of each entry on a cycle, as two rows."""
    logs = model.face.to_logs(cycle.ratios)
    if cycle.mesh:
        # Refine each extremum around its best node. Another peak may be higher between its own
        # nodes, but only by the little that those miss.
        times = np.concatenate([[0], cycle.mesh.times, 1 + cycle.mesh.times[:1]])
        best = 1 + np.append(logs.argmin(axis=0), logs.argmax(axis=0))
        centres = times[best]
        before = centres - times[best - 1]
        after = times[best + 1] - centres
        for _ in range(PEAK_ZOOMS):
            around = np.linspace(centres - before, centres + after, PEAK_SAMPLES)
            logs = model.face.to_logs(cycle.at(around.ravel()))
            # Each sample is a whole state, but was taken for the trough or the peak of one entry.
            # The diagonal picks that entry out, and leaves the axes (sample, trough or peak,
            # entry).
            own = logs.reshape(PEAK_SAMPLES, 2, logs.shape[1], -1).diagonal(axis1=2, axis2=3)
            best = np.append(own[:, 0].argmin(axis=0), own[:, 1].argmax(axis=0))
            centres = around[best, np.arange(len(best))]
            before = after = around[1] - around[0]
    return np.exp([logs.min(axis=0), logs.max(axis=0)])


def orbit_of(model: RatioModel, cycle: Cycle, multipliers: np.ndarray) -> PeriodicOrbit:
    """The result for a solved cycle."""
    count = len(cycle.ratios)
    if cycle.mesh:
        wanted = STATES_AN_INTERVAL / cycle.mesh.widths.min()
        count = int(np.clip(wanted, FEWEST_STATES, MOST_STATES))
    shares = np.arange(count) / count
    return PeriodicOrbit(
        period=cycle.period,
        multipliers=with_trivial(multipliers, cycle),
        stability=stability_of(multipliers, cycle),
        states=model.states(cycle.at(shares)),
        times=shares * cycle.period if cycle.mesh else np.arange(count),
        parameters=model.parameters(cycle.coordinates),
        strategies=model.population.strategies,
        node_logs=model.face.to_logs(cycle.ratios),
        mesh=cycle.mesh.edges if cycle.mesh else None,
    )


def cycle_of(
    population: DeterministicPopulation, orbit: PeriodicOrbit, scaling: Scaling | None
) -> tuple[RatioModel, Cycle]:
    """The inverse of `orbit_of`, for a population that has the orbit's parameters."""
    is_of_flow = orbit.mesh is not None
    if population._dynamics.is_flow != is_of_flow or population.strategies != orbit.strategies:
        raise wrong_population("cycle")
    model = RatioModel.of(population, orbit.node_logs, scaling)
    mesh = None if orbit.mesh is None else Mesh(orbit.mesh)
    ratios = model.face.from_logs(orbit.node_logs)
    return model, Cycle(ratios, mesh, orbit.period, model.coordinates)


def wrong_population(what: str) -> InputError:
    """The error for a result that does not solve this population's equations."""
    return InputError(f"this is no isolated {what} of this population; pass the one it came from")
