"""One lap of a flow's cycle as a piecewise polynomial, on a mesh that adapts to it.

Time runs from 0 to 1. Each interval holds the values at its Radau points, the last of which is its
end, and starts from the end of the one before. Radau's method has order 9 at the ends, and unlike
Gauss's it damps a stiff direction, which would otherwise pass for a neutral one.
"""

import dataclasses

import numpy as np
from numpy.polynomial import chebyshev, legendre

STAGES = 5
# The roots are real, but the newest NumPy gives them a complex type.
NODES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real + 1) / 2
_POWERS = np.arange(1, STAGES + 1)
# Row i integrates, from the start of an interval to node i, the polynomial through all its nodes.
INTEGRALS = (NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(NODES[:, None] ** (_POWERS - 1))
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, NODES) - 1, STAGES))

FEWEST_INTERVALS, MOST_INTERVALS = 16, 2000
# For the last coefficient of each polynomial. The period's error is about its square.
TOLERANCE = 2e-6
# The e-folds that a direction may gain or lose in an interval, if its multiplier is to be right.
MOST_STRETCH, MOST_FOR_STRETCH = 2.5, 400


@dataclasses.dataclass(frozen=True)
class Mesh:
    """The intervals. Values on it have one row a node."""

    edges: np.ndarray

    @classmethod
    def even(cls, count: int = FEWEST_INTERVALS) -> "Mesh":
        """Intervals of one length."""
        return cls(np.linspace(0, 1, count + 1))

    @property
    def widths(self) -> np.ndarray:
        """The length of each interval."""
        return np.diff(self.edges)

    @property
    def times(self) -> np.ndarray:
        """The time of each node."""
        return (self.edges[:-1, None] + self.widths[:, None] * NODES).ravel()

    def doubled(self) -> "Mesh":
        """The mesh of two laps."""
        return Mesh(np.append(self.edges, 1 + self.edges[1:]) / 2)

    def halved(self) -> "Mesh":
        """The mesh with each interval cut in two."""
        return Mesh(np.sort(np.append(self.edges, self.edges[:-1] + self.widths / 2)))

    def interpolate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The values at any times."""
        times = times % 1
        which = (np.searchsorted(self.edges, times, "right") - 1).clip(0, len(self.edges) - 2)
        within = 2 * (times - self.edges[which]) / self.widths[which] - 1
        basis = chebyshev.chebvander(within, STAGES)
        return (basis[:, None] @ _coefficients(values)[which])[:, 0]

    def errors(self, values: np.ndarray) -> np.ndarray:
        """Each interval's error, in units of the tolerance. A small cycle is held to its size."""
        size = np.clip(np.ptp(values, axis=0).max(), 1e-6, 1)
        return np.abs(_coefficients(values)[:, -1]).max(axis=1) / (TOLERANCE * size)

    def adapted(self, values: np.ndarray, stiffness: np.ndarray, fewest: float) -> "Mesh":
        """A mesh with equal errors. `stiffness` is each node's fastest rate, in e-folds a lap."""
        steady = stiffness.reshape(-1, STAGES).max(axis=1) / MOST_STRETCH
        steady *= MOST_FOR_STRETCH / max(steady @ self.widths, MOST_FOR_STRETCH)
        # An error can vanish by chance, and the cycle will move, so the neighbours count too.
        needed = self.errors(values) ** (1 / STAGES)
        needed = np.maximum(needed, 0.7 * np.maximum(np.roll(needed, 1), np.roll(needed, -1)))
        needed = np.maximum(needed, np.maximum(steady, FEWEST_INTERVALS / 2) * self.widths)
        totals = np.append(0, np.cumsum(needed))
        count = int(
            np.clip(np.ceil(max(1.1 * totals[-1], fewest)), FEWEST_INTERVALS, MOST_INTERVALS)
        )
        return Mesh(np.interp(np.linspace(0, totals[-1], count + 1), totals, self.edges))


def by_interval(values: np.ndarray) -> np.ndarray:
    """From one row a node to (interval, stage, ...)."""
    return values.reshape(-1, STAGES, *values.shape[1:])


def solve_stages(integrals: np.ndarray, slopes: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """Solve a linear flow on each interval, with axes (interval, stage, variable, cause).

    `integrals` are each interval's `INTEGRALS` in units of time, and `slopes` has one row a node.
    """
    count, _, d, _ = causes.shape
    coupling = integrals[:, :, None, :, None] * by_interval(slopes).swapaxes(1, 2)[:, None]
    matrices = np.eye(STAGES * d) - coupling.reshape(count, STAGES * d, -1)
    return np.linalg.solve(matrices, causes.reshape(count, STAGES * d, -1)).reshape(causes.shape)


def _coefficients(values: np.ndarray) -> np.ndarray:
    stages = by_interval(values)
    return _TO_CHEBYSHEV @ np.concatenate([np.roll(stages[:, -1:], 1, axis=0), stages], axis=1)
