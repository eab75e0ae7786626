"""The steps that all continuations share."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from replijax._core import checks
from replijax._core.aliases import Columns
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._solvers.continuation.arclength import Path, Point
from replijax.analysis import _linear as linear
from replijax.analysis._spans import checked_span, real_parameter
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.spaces import logs as lg

UNRESOLVED = 1e-14
EARLY_ENDS = {
    "stalled": "Newton's method failed even at the shortest step; the branch may end or be "
    "singular there",
    "max_points": "it reached max_points; raise that",
}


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

    @classmethod
    def for_cycles(cls, name: str, span: tuple[float, float]) -> "Scaling":
        """Logarithmic down to the end of a positive span, as a cycle's period is in mutation."""
        usual = cls.of({name: span})
        return dataclasses.replace(usual, knee=usual.knee.clip(max=max(min(span), 0) or np.inf))

    def coordinates(self, values: ArrayLike) -> np.ndarray:
        """The coordinates of one value for each parameter."""
        return np.arcsinh(np.asarray(values) / self.knee) / self.stretch

    def values(self, at: np.ndarray) -> dict[str, float]:
        """The parameters at a point."""
        values = self.knee * np.sinh(at[-len(self.names) :] * self.stretch)
        return dict(zip(self.names, values, strict=True))

    def within_limits(
        self, population: DeterministicPopulation, at: np.ndarray
    ) -> dict[str, float]:
        """The same for a result, in which rounding must not push a value past its limit."""
        limits = ((name, value, population._spec(name)) for name, value in self.values(at).items())
        return {name: float(min(max(value, it.low), it.high)) for name, value, it in limits}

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


class Plane(NamedTuple):
    """The two parameters in which a bifurcation is followed, and the box of their coordinates."""

    population: DeterministicPopulation  # at the bifurcation
    scaling: Scaling
    span: tuple[float, float]  # of the second
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def through(
        cls, population: DeterministicPopulation, point: Bifurcation, parameter: str, span: object
    ) -> "Plane":
        """That of `parameter`, and of the one along which `point` was found, which is free."""
        first, second = point.along, real_parameter(population, parameter)
        if first == second:
            raise InputError(
                f"the {point.kind} was found along {parameter}; follow it in another parameter"
            )
        low, high = sorted(checked_span(population, parameter, span))
        population = population.replace(**point.parameters)
        checks.real(f"{parameter} at the {point.kind}", population.value(second), low, high)
        free, size = population._spec(first), abs(population.value(first))
        # One that can change its sign must be able to pass zero in a few steps.
        knee = 1e-3 * size if size and free.low >= 0 else max(size, 1)
        own = Scaling.of({second: (low, high)})
        scaling = Scaling((first, second), np.append(1, own.stretch), np.append(knee, own.knee))
        box = scaling.coordinates([free.low, low]), scaling.coordinates([free.high, high])
        return cls(population, scaling, (low, high), *box)


def gravest(ends: tuple[str, ...]) -> str:
    """Of the reasons for a branch's ends, that which a user most needs to know."""
    mildest_first = ["start", "range", "closed", "flip", "hopf"]
    return max(ends, key=lambda it: (it in EARLY_ENDS, [*mildest_first, it].index(it)))


def place_of_end(branch: Branch, row: int) -> str:
    """The parameters at a branch's first or last point, in words."""
    return ", ".join(f"{name} = {values[row]:.9g}" for name, values in branch.parameters.items())


def warn_of_early_ends(branch: Branch) -> None:
    """Warn if a branch ends before it must."""
    for row, end in zip((0, -1), branch.ends, strict=True):
        if end in EARLY_ENDS:
            message = f"the continuation stopped at {place_of_end(branch, row)}: {EARLY_ENDS[end]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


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


class Mark(NamedTuple):
    """A point of a curve of fixed points, with its kind if it is a bifurcation."""

    kind: str
    point: Point
    period: float = 1  # of the cycle that a Hopf point starts


def trace(
    population: DeterministicPopulation,
    path: Path,
    firsts: list[Point],
    special_points: Callable[[Point, Point, np.ndarray, np.ndarray], list[Mark]],
) -> tuple[list[Mark], tuple[str, str]]:
    """Follow `path` from one point, or both ways from two. Gives all it meets, and why it ends."""
    marks: list[Mark] = []
    ends = ["start"]
    for first in firsts:
        marks.reverse()
        points, monitors, end = path.follow(first)
        marks.append(Mark("", first))
        for i, point in enumerate(points[1:]):
            marks += [*special_points(points[i], point, *monitors[i : i + 2]), Mark("", point)]
        if isinstance(end, int):
            end = "simplex" if end < population._space.size else "range"
        ends.append(end)
        if end == "closed":
            break
    return marks, (ends[-2], ends[-1])


def branch_of(
    population: DeterministicPopulation, scaling: Scaling, marks: list[Mark], ends: tuple[str, str]
) -> Branch:
    """The result for the points of a curve."""
    n = population._space.size

    def describe(kind: str, point: Point, period: float) -> Bifurcation:
        parameters = population._scalar_values() | scaling.within_limits(population, point.at)
        heading = point.tangent[-len(scaling.names) :] * scaling.slopes(point.at)
        tangent = np.append(point.tangent[:n], heading[0])
        state = np.maximum(point.at[:n], 0)
        return Bifurcation(kind, parameters, state, scaling.names[0], tangent, period)

    along = [scaling.within_limits(population, it.point.at) for it in marks]
    parameters = {name: np.array([row[name] for row in along]) for name in scaling.names}
    states = np.array([it.point.at[:n] for it in marks]).clip(0)
    seen = linear.spectra(population, _logs_along(population, states, parameters), parameters)
    # Every point of a curve in two parameters is a bifurcation.
    is_special = np.array([bool(it.kind) or len(parameters) > 1 for it in marks])
    return Branch(
        population,
        parameters=parameters,
        states=states,
        eigenvalues=seen.eigenvalues,
        stability=np.where(is_special, "nonhyperbolic", seen.stability),
        bifurcations=[describe(*it) for it in marks if it.kind],
        stopped=gravest(ends),
        ends=ends,
    )
