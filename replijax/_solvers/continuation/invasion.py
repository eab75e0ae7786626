"""The Floquet multipliers of the strategies that are absent from a cycle."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from replijax._solvers.continuation.collocation import STAGES, Mesh, solve_stages
from replijax._solvers.linear import floquet
from replijax._solvers.stepping.log_model import NO_FEEDING


def multipliers(
    rates: np.ndarray, jacobians: np.ndarray, mesh: Mesh | None, period: float
) -> np.ndarray:
    """The factors by which rare invaders grow over one period.

    `rates` holds each invader's growth rate at each node, when all are equally rare, and
    `jacobians` the derivatives of those rates in the invaders' logarithms. A map has no `mesh`.

    One invader may give rise to another, as by mutation. A link that goes one way only makes the
    problem block-triangular, and changes no multiplier. So each strongly connected set of invaders
    is solved by itself.
    """
    feeds = (np.abs(jacobians) > NO_FEEDING).any(axis=0)
    count, labels = connected_components(feeds, connection="strong")
    found = [np.zeros(0)]
    for label in range(count):
        members = np.flatnonzero(labels == label)
        own_rates = rates[:, members]
        own_jacobians = jacobians[:, members[:, None], members]
        if mesh is None:
            factors, log_scale = _factors_of_map(own_rates, own_jacobians)
        else:
            factors, log_scale = _factors_of_flow(own_rates, own_jacobians, mesh, period)
        found.append(floquet.product_eigenvalues(factors, log_scale))
    return np.concatenate(found)


def _factors_of_map(rates: np.ndarray, jacobians: np.ndarray) -> tuple[np.ndarray, float]:
    """Each step's matrix, and the logarithm of a scale that was taken out of their product."""
    fastest = rates.max(axis=1)
    relative_growth = np.exp(rates - fastest[:, None])
    return relative_growth[..., None] * (np.eye(rates.shape[1]) + jacobians), fastest.sum()


def _factors_of_flow(
    rates: np.ndarray, jacobians: np.ndarray, mesh: Mesh, period: float
) -> tuple[np.ndarray, float]:
    """The same for each interval of the mesh.

    The fastest rate is integrated apart, so that an invader which dies out very fast needs no
    finer mesh.
    """
    identity = np.eye(rates.shape[1])
    matrices = jacobians + rates[..., None] * identity
    fastest = np.diagonal(matrices, axis1=1, axis2=2).max(axis=1)
    weights = mesh.integration_weights(period)
    starts = np.broadcast_to(identity, (len(weights), STAGES, *identity.shape))
    shifted = matrices - fastest[:, None, None] * identity
    return solve_stages(weights, shifted, starts)[:, -1], weights[:, -1].ravel() @ fastest
