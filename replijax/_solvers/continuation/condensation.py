"""The linear equations of one Newton step for a cycle, and its Floquet multipliers.

The nodes inside each interval are eliminated first, which AUTO calls condensation of parameters.
What remains is a cyclic system for the ends of the intervals, bordered by the *extra* unknowns: a
flow's period, and the parameters. An interval of a map is one step, and has one node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from replijax._solvers.continuation.collocation import by_interval
from replijax._solvers.linear import floquet

MOST_DENSE = 200  # unknowns, from which a sparse solver is faster
RANK_CUTOFF = 1e-8  # in a singular system, a singular value below this share of the largest is zero


class Condensed(NamedTuple):
    """The equations linearised at a cycle, with each node in terms of its interval's start."""

    # The change of each node, with the axes (interval, stage, ratio, column). The columns give what
    # follows from a change of each ratio at the interval's start, then from the residual, and then
    # from a change of each extra unknown.
    response: np.ndarray
    velocity: np.ndarray | None  # of a flow, at each node
    invasion_multipliers: Callable[[], np.ndarray]  # computes those of the absent strategies

    @property
    def node_transfers(self) -> np.ndarray:
        """The Jacobian of each node with respect to its interval's start."""
        return self.response[..., : self.response.shape[2]]

    @property
    def transfers(self) -> np.ndarray:
        """The same for the end of each interval. Their product is the monodromy matrix."""
        return self.node_transfers[:, -1]

    def multipliers_in_face(self) -> np.ndarray:
        """The Floquet multipliers among the strategies present, without a flow's trivial 1."""
        if self.velocity is None:
            return floquet.product_eigenvalues(self.transfers)
        # The trivial multiplier belongs to the velocity. Projecting each transfer matrix onto the
        # planes at right angles to that removes it exactly.
        along = by_interval(self.velocity)[:, -1, :, None]
        across = np.linalg.qr(along, "complete")[0][..., 1:]
        return floquet.product_eigenvalues(
            across.swapaxes(1, 2) @ self.transfers @ np.roll(across, 1, axis=0)
        )

    def multipliers(self) -> np.ndarray:
        """The same with those of the absent strategies, the largest first."""
        values = np.append(self.multipliers_in_face(), self.invasion_multipliers())
        return values[np.lexsort((-values.imag, -np.abs(values)))]

    def solve(
        self, constraints: np.ndarray, targets: np.ndarray, singular: bool = False
    ) -> np.ndarray:
        """Newton's step and some tangents, one a row, given a constraint for each extra unknown.

        The step has `constraints @ step = targets`. Tangent k leaves the equations unchanged, and
        gives 1 in constraint k and 0 in the others. If `singular`, the solutions are those of least
        squares with the least norm.
        """
        intervals, stages, dimension, _ = self.response.shape
        size = intervals * dimension
        extras = len(constraints)

        # Put the response in place of the nodes in each constraint. An interval starts at the end
        # of the one before.
        on_nodes = constraints[:, :-extras].reshape(extras, intervals, stages, dimension)
        condensed = np.einsum("eksd,ksdc->ekc", on_nodes, self.response)
        totals = condensed.sum(axis=1)
        on_ends = np.roll(condensed[..., :dimension], -1, axis=1).reshape(extras, size)
        on_extras = totals[:, dimension + 1 :] + constraints[:, -extras:]

        of_ends = self.response[:, -1]
        sides = np.zeros((size + extras, 1 + extras))
        sides[:size, 0] = of_ends[..., dimension].ravel()
        sides[size:, 0] = targets - totals[:, dimension]
        sides[size:, 1:] = np.eye(extras)
        solution = _solve_cyclic(of_ends, np.hstack([on_ends, on_extras]), sides, singular)

        # Substitute back for all the nodes. Only Newton's step answers to the residual.
        starts = np.roll(solution[:size].reshape(intervals, dimension, -1), 1, axis=0)
        residual_and_extras = np.vstack([np.eye(1, 1 + extras), solution[size:]])
        from_starts = self.node_transfers @ starts[:, None]
        nodes = from_starts + self.response[..., dimension:] @ residual_and_extras
        return np.vstack([nodes.reshape(-1, 1 + extras), solution[size:]]).T


def _solve_cyclic(
    of_ends: np.ndarray, border: np.ndarray, sides: np.ndarray, singular: bool
) -> np.ndarray:
    """Solve for the ends of the intervals and the extra unknowns.

    Each upper row is an end, less its response to the end before and to the extra unknowns. Below
    them are the rows of `border`.
    """
    intervals, dimension, _ = of_ends.shape
    size = intervals * dimension
    end_indices = np.arange(size).reshape(intervals, dimension)
    extra_indices = np.tile(np.arange(size, len(sides)), (intervals, 1))
    depends_on = np.hstack([np.roll(end_indices, 1, axis=0), extra_indices])
    entries = -np.delete(of_ends, dimension, axis=2)  # without the residual's column
    rows, columns = np.broadcast_arrays(end_indices[..., None], depends_on[:, None])
    if len(sides) > MOST_DENSE and not singular:
        shape = (size, len(sides))
        coupling = sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)
        sparse_matrix = sparse.vstack([coupling + sparse.eye_array(*shape), border], "csc")
        try:
            return splu(sparse_matrix).solve(sides)
        except RuntimeError as error:  # SuperLU's way to report a singular matrix
            raise np.linalg.LinAlgError from error
    matrix = np.vstack([np.eye(size, len(sides)), border])
    matrix[rows, columns] += entries
    if singular:
        return np.linalg.lstsq(matrix, sides, RANK_CUTOFF)[0]
    return np.linalg.solve(matrix, sides)
