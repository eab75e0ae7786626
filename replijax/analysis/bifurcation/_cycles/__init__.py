"""The ways between a `PeriodicOrbit` and a lap of the solver's."""

import numpy as np

from replijax._core.errors import InputError
from replijax._solvers.continuation.collocation import Mesh
from replijax._solvers.continuation.cycles import Lap
from replijax.analysis.bifurcation._branches import Scaling
from replijax.analysis.bifurcation._cycles.model import Ratios
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import PeriodicOrbit

# A multiplier that is within this of the unit circle decides nothing.
MAP_NEUTRAL, FLOW_NEUTRAL = 1e-9, 1e-7
FEWEST_STATES, MOST_STATES = 1024, 2**15  # that stand for a flow's cycle


def growth(multipliers: np.ndarray, lap: Lap | None = None) -> np.ndarray:
    """Above zero for each multiplier that repels. Given its lap, 0 for one that is neutral."""
    sizes = np.abs(multipliers)
    # A logarithm would plunge where a multiplier passes zero, and a size would soar.
    rates = np.where(sizes > 1, np.log(np.maximum(sizes, 1)), sizes - 1)
    return rates if lap is None else beyond(rates, FLOW_NEUTRAL if lap.mesh else MAP_NEUTRAL)


def beyond(values: np.ndarray, noise: float) -> np.ndarray:
    """The values, or 0 for those within the noise."""
    return np.where(np.abs(values) > noise, values, 0)


def stability_of(multipliers: np.ndarray, lap: Lap) -> str:
    """The same words as for a fixed point."""
    rates = growth(multipliers, lap)
    if not rates.all():
        return "nonhyperbolic"
    return "stable" if (rates < 0).all() else "source" if (rates > 0).all() else "saddle"


def with_trivial(multipliers: np.ndarray, lap: Lap) -> np.ndarray:
    """With the 1 that a flow has along its cycle, which the solver leaves out exactly."""
    return np.insert(multipliers, (abs(multipliers) > 1).sum(), 1) if lap.mesh else multipliers


def envelope(ratios: Ratios, lap: Lap) -> np.ndarray:
    """The lowest and the highest frequency of each strategy, as two rows."""
    if lap.mesh is None:
        logs = ratios.face.to_logs(lap.ratios)
        return np.exp([logs.min(axis=0), logs.max(axis=0)])
    times = np.concatenate([[0], lap.mesh.times, 1 + lap.mesh.times[:1]])
    logs = ratios.face.to_logs(lap.ratios)
    # A neighbouring peak may be higher between its nodes, but only by the little that they miss.
    best = 1 + np.append(logs.argmin(axis=0), logs.argmax(axis=0))
    around = np.linspace(times[best - 1], times[best + 1], 65).ravel()
    logs = ratios.face.to_logs(lap.at(around))
    return np.exp([logs.min(axis=0), logs.max(axis=0)])


def orbit_of(ratios: Ratios, lap: Lap, multipliers: np.ndarray) -> PeriodicOrbit:
    """The result for a solved lap."""
    count = len(lap.ratios)
    if lap.mesh:
        count = int(np.clip(8 / lap.mesh.widths.min(), FEWEST_STATES, MOST_STATES))
    shares = np.arange(count) / count
    return PeriodicOrbit(
        lap.period,
        with_trivial(multipliers, lap),
        stability_of(multipliers, lap),
        np.exp(ratios.face.to_logs(lap.at(shares))),
        shares * lap.period if lap.mesh else np.arange(count),
        ratios.parameters(lap.coordinates),
        ratios.population._space.entries,
        ratios.face.to_logs(lap.ratios),
        lap.mesh.edges if lap.mesh else None,
    )


def lap_of(
    population: DeterministicPopulation, orbit: PeriodicOrbit, scaling: Scaling | None
) -> tuple[Ratios, Lap]:
    """The way back from a result, for a population that has the orbit's parameters."""
    is_alike = population._dynamics.is_flow == (orbit.mesh is not None)
    if not is_alike or population._space.entries != orbit.strategies:
        raise foreign("cycle")
    ratios = Ratios.of(population, orbit.node_logs, scaling)
    mesh = None if orbit.mesh is None else Mesh(orbit.mesh)
    return ratios, Lap(
        ratios.face.from_logs(orbit.node_logs), mesh, orbit.period, ratios.coordinates
    )


def foreign(what: str) -> InputError:
    """The error for a result that does not solve this population's equations."""
    return InputError(f"this is no isolated {what} of this population; pass the one it came from")
