"""One period of a flow's cycle as a piecewise polynomial, on a mesh that adapts to it.

This is orthogonal collocation, as in AUTO (Doedel, Keller and Kernévez 1991, Numerical analysis and
control of bifurcation problems II), but at the points of the Radau IIA method (Hairer and Wanner
1996, Solving Ordinary Differential Equations II). That has order 9 at the ends of the intervals.
Unlike Gauss's method, it damps a stiff direction, which would otherwise pass for a neutral one.

Time runs from 0 to 1. Each interval holds the values at its Radau points, the *nodes*. The last of
them is its end, and it starts from the end of the interval before.
"""

import dataclasses

import numpy as np
from numpy.polynomial import chebyshev, legendre

STAGES = 5  # the nodes of one interval
# The roots are real, but the newest NumPy gives them a complex type.
NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
# The Runge-Kutta matrix. Row i integrates, from the start of an interval to node i, the polynomial
# through all its nodes.
_WEIGHTS = (NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(NODES[:, None] ** (_POWERS - 1))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, NODES) - 1, STAGES))

FEWEST_INTERVALS = 16
MOST_INTERVALS = 2000
# For the last Chebyshev coefficient of each polynomial. The period's error is about its square.
TOLERANCE = 2e-6
# A cycle smaller than 1 has its tolerance in proportion to its amplitude, down to this one.
SMALLEST_AMPLITUDE = 1e-6
# The e-folds that a direction may gain or lose in an interval, if its multiplier is to be right.
MOST_E_FOLDS = 2.5
MOST_FOR_STIFFNESS = 400  # the most intervals that are spent on that
# An error can vanish by chance, and the cycle will move. So an interval is cut at least this share
# as finely as its neighbours.
NEIGHBOUR_SHARE = 0.7
SAFETY_FACTOR = 1.1  # on the number of intervals that the estimates ask for


@dataclasses.dataclass(frozen=True)
class Mesh:
    """The intervals. Values on it have one row a node."""

    edges: np.ndarray

    @classmethod
    def uniform(cls) -> "Mesh":
        """The coarsest mesh, with intervals of one length."""
        return cls(np.linspace(0, 1, FEWEST_INTERVALS + 1))

    @property
    def widths(self) -> np.ndarray:
        """The length of each interval."""
        return np.diff(self.edges)

    @property
    def times(self) -> np.ndarray:
        """The time of each node."""
        return (self.edges[:-1, None] + self.widths[:, None] * NODES).ravel()

    def integration_weights(self, period: float) -> np.ndarray:
        """Each interval's Runge-Kutta matrix, times its duration in a cycle of this period."""
        return period * self.widths[:, None, None] * _WEIGHTS

    def repeated_twice(self) -> "Mesh":
        """The mesh of a cycle that goes round this one twice."""
        return Mesh(np.append(self.edges, 1 + self.edges[1:]) / 2)

    def bisected(self) -> "Mesh":
        """The mesh with each interval cut in two."""
        return Mesh(np.sort(np.append(self.edges, self.edges[:-1] + self.widths / 2)))

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The values at any times."""
        times = times % 1
        interval = (np.searchsorted(self.edges, times, "right") - 1).clip(0, len(self.edges) - 2)
        within = 2 * (times - self.edges[interval]) / self.widths[interval] - 1
        basis = chebyshev.chebvander(within, STAGES)
        return (basis[:, None] @ _chebyshev_coefficients(values)[interval])[:, 0]

    def errors(self, values: np.ndarray) -> np.ndarray:
        """An estimate of each interval's error, in units of the tolerance."""
        amplitude = np.clip(np.ptp(values, axis=0).max(), SMALLEST_AMPLITUDE, 1)
        return np.abs(_chebyshev_coefficients(values)[:, -1]).max(axis=1) / (TOLERANCE * amplitude)

    def adapted(self, values: np.ndarray, stiffness: np.ndarray, fewest: float) -> "Mesh":
        """A mesh of at least `fewest` intervals, over which the error is equidistributed.

        `stiffness` is each node's fastest rate, in e-folds a period.
        """
        # These two count intervals a unit of time.
        for_stiffness = stiffness.reshape(-1, STAGES).max(axis=1) / MOST_E_FOLDS
        for_stiffness *= MOST_FOR_STIFFNESS / max(for_stiffness @ self.widths, MOST_FOR_STIFFNESS)
        least_density = np.maximum(for_stiffness, FEWEST_INTERVALS / 2)
        # Into how many pieces to cut each interval.
        pieces = self.errors(values) ** (1 / STAGES)
        of_neighbours = np.maximum(np.roll(pieces, 1), np.roll(pieces, -1))
        pieces = np.maximum(pieces, NEIGHBOUR_SHARE * of_neighbours)
        pieces = np.maximum(pieces, least_density * self.widths)
        totals = np.append(0, np.cumsum(pieces))
        wanted = np.ceil(max(SAFETY_FACTOR * totals[-1], fewest))
        count = int(np.clip(wanted, FEWEST_INTERVALS, MOST_INTERVALS))
        return Mesh(np.interp(np.linspace(0, totals[-1], count + 1), totals, self.edges))


def by_interval(values: np.ndarray) -> np.ndarray:
    """From one row a node to the axes (interval, stage, ...)."""
    return values.reshape(-1, STAGES, *values.shape[1:])


def solve_stages(weights: np.ndarray, jacobians: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve the collocation equations of a linear flow, on each interval by itself.

    `weights` are a mesh's `integration_weights`, and `jacobians` has the flow's matrix at each
    node. The right-hand `sides` and the result have the axes (interval, stage, variable, side).
    """
    intervals, _, dimension, _ = sides.shape
    size = STAGES * dimension
    coupling = weights[:, :, None, :, None] * by_interval(jacobians).swapaxes(1, 2)[:, None]
    matrices = np.eye(size) - coupling.reshape(intervals, size, -1)
    return np.linalg.solve(matrices, sides.reshape(intervals, size, -1)).reshape(sides.shape)


def _chebyshev_coefficients(values: np.ndarray) -> np.ndarray:
    """Those of each interval's polynomial, which passes through its start and its nodes."""
    stages = by_interval(values)
    starts = np.roll(stages[:, -1:], 1, axis=0)
    return _TO_CHEBYSHEV @ np.concatenate([starts, stages], axis=1)
