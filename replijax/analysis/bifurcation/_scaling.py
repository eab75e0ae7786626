"""The coordinates in which one or two parameters are continued."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.analysis._spans import checked_span, real_parameter
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation

# A coordinate is linear near zero, over this share of the span's length, or of 1 if that is less.
LINEAR_SHARE = 1e-3
MOST_STRETCH = 3  # e-folds of a parameter in a unit of its coordinate, so a wide span is longer


@dataclasses.dataclass(frozen=True)
class Scaling:
    """How the continued parameters follow from their coordinates, which are the last unknowns.

    A parameter is `knee * sinh(stretch * coordinate)`. So its coordinate is in proportion to its
    logarithm, and near zero to the parameter itself. A wide span is then followed as finely around
    1 as a narrow one is.
    """

    names: tuple[str, ...]
    stretch: np.ndarray  # the change in the logarithm for a unit of the coordinate
    knee: np.ndarray  # below this size of the parameter, the coordinate is linear

    @classmethod
    def of(cls, spans: dict[str, tuple[float, float]]) -> "Scaling":
        """Coordinates in which each span is 1 long, or more if it covers many magnitudes."""
        low, high = np.sort(list(spans.values())).T
        knee = LINEAR_SHARE * np.minimum(high - low, 1)
        stretch = np.minimum(np.arcsinh(high / knee) - np.arcsinh(low / knee), MOST_STRETCH)
        return cls(tuple(spans), stretch, knee)

    @classmethod
    def for_cycles(cls, name: str, span: tuple[float, float]) -> "Scaling":
        """As `of`, but logarithmic all the way down to the lower end of a positive span.

        That suits a mutation rate, with whose logarithm the period of a cycle grows.
        """
        usual = cls.of({name: span})
        if min(span) <= 0:
            return usual
        return dataclasses.replace(usual, knee=usual.knee.clip(max=min(span)))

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
        clipped = {}
        for name, value in self.values(at).items():
            limits = population._spec(name)
            clipped[name] = float(min(max(value, limits.low), limits.high))
        return clipped

    def derivatives(self, at: np.ndarray) -> np.ndarray:
        """The derivative of each parameter with respect to its coordinate, at a point."""
        return self.knee * self.stretch * np.cosh(at[-len(self.names) :] * self.stretch)

    def packed(self, unit: float) -> np.ndarray:
        """Its numbers as one row for a kernel, after the `unit` of the rate of change."""
        return np.concatenate([[unit], self.stretch, self.knee])

    @staticmethod
    def unpacked(
        names: tuple[str, ...], packed: Array, at: Array
    ) -> tuple[dict[str, Array], Array]:
        """In a kernel: the parameters at a point, and the unit of the rate of change."""
        stretch, knee = jnp.split(packed[1 : 1 + 2 * len(names)], 2)
        values = knee * jnp.sinh(at[-len(names) :] * stretch)
        return dict(zip(names, values, strict=True)), packed[0]


class Plane(NamedTuple):
    """The two parameters in which a bifurcation is followed, and the box of their coordinates."""

    population: DeterministicPopulation  # at the bifurcation
    scaling: Scaling
    span: tuple[float, float]  # of the second parameter
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def through(
        cls, population: DeterministicPopulation, point: Bifurcation, parameter: str, span: object
    ) -> "Plane":
        """The plane of the parameter along which `point` was found, and of a second `parameter`.

        The first may take any value within its own limits.
        """
        first = point.along
        second = real_parameter(population, parameter)
        if first == second:
            raise InputError(
                f"the {point.kind} was found along {parameter}; follow it in another parameter"
            )
        low, high = sorted(checked_span(population, parameter, span))
        population = population.replace(**point.parameters)
        checks.real(f"{parameter} at the {point.kind}", population.value(second), low, high)
        limits = population._spec(first)
        size = abs(population.value(first))
        # A parameter that can change its sign must be able to pass zero in a few steps.
        knee = LINEAR_SHARE * size if size and limits.low >= 0 else max(size, 1)
        of_second = Scaling.of({second: (low, high)})
        scaling = Scaling(
            (first, second), np.append(1, of_second.stretch), np.append(knee, of_second.knee)
        )
        lowest = scaling.coordinates([limits.low, low])
        highest = scaling.coordinates([limits.high, high])
        return cls(population, scaling, (low, high), lowest, highest)
