"""The eigenvalues of a linear motion within the simplex, and what they say of stability."""

import numpy as np

SINGULAR = 1e-9  # the relative uncertainty from which a root may be multiple, or one of a continuum


def within_simplex(jacobian: np.ndarray, state: np.ndarray) -> np.ndarray:
    """A Jacobian on moves that keep the sum at 1, with the most frequent strategy eliminated.

    Eliminating a rare one would mix its rates, which may be huge, into all the others.
    """
    leader = state.argmax()
    others = np.arange(len(state)) != leader
    rows = jacobian[others]
    return rows[:, others] - rows[:, leader, None]


def without_leader(matrices: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Each matrix less the row and the column of its state's most frequent strategy."""
    others = np.arange(states.shape[-1] - 1)
    others = others + (others >= states.argmax(axis=-1)[..., None])
    rows = np.take_along_axis(matrices, others[..., :, None], axis=-2)
    return np.take_along_axis(rows, others[..., None, :], axis=-1)


def stability(growth: np.ndarray, sizes: np.ndarray, uncertainty: float) -> str:
    """One of "stable", "saddle", "source" and "nonhyperbolic".

    The first row of `growth` holds the growth rates of the eigenvalues, which have these `sizes`.
    The others hold them as they come out when all that is uncertain is changed by its rounding. A
    rate whose sign this changes decides nothing, whatever the unit of payoff.
    """
    clear = (np.sign(growth) == np.sign(growth[:1])).all(axis=0) & (
        np.abs(growth[0]) > 1e-11 * sizes
    )
    if uncertainty > SINGULAR:
        # Beside a triple root the sign holds and only the size changes. That is also so at a kink,
        # as in Smith's dynamics, but there the point's position is certain.
        clear &= np.abs(growth[0]) > 2 * np.abs(growth - growth[:1]).max(axis=0)
    if not clear.all():
        return "nonhyperbolic"
    return "stable" if (growth[0] < 0).all() else "source" if (growth[0] > 0).all() else "saddle"
