"""What a continuation returns, and the steps that all continuations share."""

import dataclasses
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from replijax._core.aliases import Columns
from replijax._core.errors import ConvergenceWarning
from replijax._solvers import logs as lg
from replijax._solvers.arclength import Path, Point
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.storage.records import attributes_of

UNRESOLVED = 1e-14
EARLY_ENDS = {
    "stalled": "Newton's method failed even at the shortest step; the branch may end or be "
    "singular there",
    "max_points": "it reached max_points; raise that",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A special point: "fold", "flip", "neimark_sacker", "hopf", "branch_point" or "cusp"."""

    kind: str
    parameters: dict[str, float]
    state: np.ndarray
    along: str  # the parameter whose continuation found it
    tangent: np.ndarray = dataclasses.field(repr=False)  # of that branch: state, then `along`


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of fixed points. Row k of each array is its k-th point.

    `stopped` says why it ends: "range" (it left the parameter's range), "simplex" (it left the
    simplex), "closed" (it is a loop), "stalled" or "max_points".
    """

    population: DeterministicPopulation
    parameters: dict[str, np.ndarray]
    states: np.ndarray
    eigenvalues: np.ndarray
    stability: np.ndarray
    bifurcations: list[Bifurcation]
    stopped: str
    settings: dict[str, object] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        kinds = [point.kind for point in self.bifurcations]
        return (
            f"Branch({len(self.states)} points in {' and '.join(self.parameters)}, "
            f"bifurcations={kinds}, stopped={self.stopped!r})"
        )

    def to_dataset(self) -> xr.Dataset:
        """The points as a Dataset. `bifurcation` names special ones."""
        kinds = np.full(len(self.states), "", "U14")
        for special in self.bifurcations:
            away = [np.abs(self.states - special.state).sum(axis=1)]
            away += [
                np.abs(values - special.parameters[n]) for n, values in self.parameters.items()
            ]
            kinds[np.sum(away, axis=0).argmin()] = special.kind
        columns = {**self.parameters, "stability": self.stability, "bifurcation": kinds}
        return xr.Dataset(
            {"state": (("point", "strategy"), self.states)}
            | {name: ("point", values) for name, values in columns.items()},
            {"point": np.arange(len(kinds)), "strategy": list(self.population.strategies)},
            attributes_of(
                self.population,
                **self.settings,
                stopped=self.stopped,
                parameters=list(self.parameters),
            ),
        )


@dataclasses.dataclass(frozen=True)
class Scaling:
    """How the continued parameters, which are the last unknowns, follow from their coordinates.

    A coordinate is in proportion to the parameter's logarithm, and near zero to the parameter. So
    a wide range is followed as finely around 1 as a narrow one is, and loses nothing there.
    """

    names: tuple[str, ...]
    stretch: np.ndarray  # the change in the logarithm for a unit of the coordinate
    knee: np.ndarray  # below this size the coordinate is linear

    @classmethod
    def of(cls, spans: dict[str, tuple[float, float]]) -> "Scaling":
        """Coordinates in which each span is 1 long, or more if it covers many magnitudes."""
        low, high = np.sort(list(spans.values())).T
        knee = 1e-3 * np.minimum(high - low, 1)
        stretch = np.minimum(np.arcsinh(high / knee) - np.arcsinh(low / knee), 3)
        return cls(tuple(spans), stretch, knee)

    def coordinates(self, values: ArrayLike) -> np.ndarray:
        """The coordinates of one value for each parameter."""
        return np.arcsinh(np.asarray(values) / self.knee) / self.stretch

    def values(self, at: np.ndarray) -> dict[str, float]:
        """The parameters at a point."""
        values = self.knee * np.sinh(at[-len(self.names) :] * self.stretch)
        return dict(zip(self.names, values, strict=True))

    def slopes(self, at: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its coordinate, at a point."""
        return self.knee * self.stretch * np.cosh(at[-len(self.names) :] * self.stretch)

    def packed(self, unit: float) -> np.ndarray:
        """The numbers that `unpacked` needs, with the unit of the drift."""
        return np.concatenate([[unit], self.stretch, self.knee])

    @staticmethod
    def unpacked(
        names: tuple[str, ...], packed: Array, at: Array
    ) -> tuple[dict[str, Array], Array]:
        """In a kernel: the parameters at a point, and the unit of the drift."""
        stretch, knee = jnp.split(packed[1 : 1 + 2 * len(names)], 2)
        return dict(zip(names, knee * jnp.sinh(at[-len(names) :] * stretch), strict=True)), packed[
            0
        ]


def _logs_along(
    population: DeterministicPopulation, states: np.ndarray, parameters: Columns
) -> np.ndarray:
    """The logarithms of a branch's states, in which a frequency below `UNRESOLVED` is mere noise.

    Where mutation holds up such a strategy, a share of the right size takes its place.
    """
    logs, unresolved = lg.log_on_host(states, float), (states > 0) & (states < UNRESOLVED)
    if not unresolved.any():
        return logs
    fed = linear.examine(population, lg.log_on_host(states * ~unresolved, float), parameters).logs
    return np.where(unresolved & (fed > lg.lost(float)), fed, logs)


def trace_branch(
    population: DeterministicPopulation,
    path: Path,
    scaling: Scaling,
    firsts: list[Point],
    special_points: Callable[[Point, Point, np.ndarray, np.ndarray], list[tuple[str, Point]]],
) -> Branch:
    """Follow `path` from one point, or both ways from two, and describe all that it meets."""
    n = len(population.strategies)
    marked: list[tuple[str, Point]] = []
    ends = []
    for first in firsts:
        marked.reverse()
        points, monitors, end = path.follow(first)
        marked.append(("", first))
        for i, point in enumerate(points[1:]):
            marked += [*special_points(points[i], point, *monitors[i : i + 2]), ("", point)]
        ends.append(end if isinstance(end, str) else "simplex" if end < n else "range")
        if end in EARLY_ENDS:
            where = ", ".join(f"{k} = {v:.9g}" for k, v in scaling.values(points[-1].at).items())
            message = f"the continuation stopped at {where}: {EARLY_ENDS[str(end)]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if end == "closed":
            break

    limits = {name: population.spec(name) for name in scaling.names}

    def parameters_at(point: Point) -> dict[str, float]:
        # Rounding in the scaling must not push a value past its limit.
        values = scaling.values(point.at).items()
        return {name: float(min(max(v, limits[name].low), limits[name].high)) for name, v in values}

    def describe(kind: str, point: Point) -> Bifurcation:
        parameters = population.scalar_values() | parameters_at(point)
        tangent = np.append(
            point.tangent[:n], (point.tangent[-len(limits) :] * scaling.slopes(point.at))[0]
        )
        return Bifurcation(kind, parameters, np.maximum(point.at[:n], 0), scaling.names[0], tangent)

    along = [parameters_at(point) for _, point in marked]
    parameters = {name: np.array([row[name] for row in along]) for name in scaling.names}
    states = np.array([point.at[:n] for _, point in marked]).clip(0)
    seen = linear.spectra(population, _logs_along(population, states, parameters), parameters)
    # Every point of a curve in two parameters is a bifurcation.
    is_special = np.array([bool(kind) or len(parameters) > 1 for kind, _ in marked])
    return Branch(
        population,
        parameters=parameters,
        states=states,
        eigenvalues=seen.eigenvalues,
        stability=np.where(is_special, "nonhyperbolic", seen.stability),
        bifurcations=[describe(kind, point) for kind, point in marked if kind],
        stopped=max(ends, key=["range", "closed", "simplex", *EARLY_ENDS].index),
    )
