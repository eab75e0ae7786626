"""The Floquet multipliers of the strategies that are absent from a cycle."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from replijax._solvers.continuation.collocation import INTEGRALS, STAGES, Mesh, solve_stages
from replijax._solvers.linear import floquet
from replijax._solvers.stepping.log_model import NO_FEEDING


def multipliers(
    growth: np.ndarray, feeding: np.ndarray, mesh: Mesh | None, period: float
) -> np.ndarray:
    """From each one's `growth` at each node, and the slopes of that in their logarithms.

    A trace of one may give rise to another, as by mutation. So they are taken in the sets that feed
    each other, since what flows one way only changes no multiplier.
    """
    feeds = (np.abs(feeding) > NO_FEEDING).any(axis=0)
    count, labels = connected_components(feeds, connection="strong")
    found = [np.zeros(0)]
    for label in range(count):
        members = np.flatnonzero(labels == label)
        own = growth[:, members]
        slopes = feeding[:, members[:, None], members]
        shift = own.max(axis=1)  # taken out, so that a hopeless strategy needs no finer mesh
        identity = np.eye(len(members))
        if mesh is None:
            factors = np.exp(own - shift[:, None])[..., None] * (identity + slopes)
            log_size = shift.sum()
        else:
            jacobians = slopes + own[..., None] * identity
            shift = np.diagonal(jacobians, axis1=1, axis2=2).max(axis=1)
            integrals = period * mesh.widths[:, None, None] * INTEGRALS
            starts = np.broadcast_to(identity, (len(integrals), STAGES, *identity.shape))
            shifted = jacobians - shift[:, None, None] * identity
            factors = solve_stages(integrals, shifted, starts)[:, -1]
            log_size = integrals[:, -1].ravel() @ shift
        found.append(floquet.product_eigenvalues(factors, log_size))
    return np.concatenate(found)
