"""What the eigenvalues of a fixed point say of its stability."""

import numpy as np

SINGULAR = 1e-9  # the relative uncertainty from which a root may be multiple, or one of a continuum
# A growth rate below this share of its eigenvalue's size is within the error of the eigenvalue
# solver, as at the centre of a family of cycles.
NEUTRAL_GROWTH = 1e-11


def stability(growth: np.ndarray, sizes: np.ndarray, uncertainty: float) -> str:
    """One of "stable", "saddle", "source" and "nonhyperbolic".

    The first row of `growth` holds the growth rates of the eigenvalues, which have these `sizes`.
    The others hold them as they come out when all that is uncertain is changed by its rounding. A
    rate whose sign this changes decides nothing, whatever the unit of payoff.
    """
    rates = growth[0]
    keeps_sign = (np.sign(growth) == np.sign(rates)).all(axis=0)
    is_clear = keeps_sign & (np.abs(rates) > NEUTRAL_GROWTH * sizes)
    if uncertainty > SINGULAR:
        # Beside a triple root the sign holds and only the size changes. That is also so at a kink,
        # as in Smith's dynamics, but there the point's position is certain.
        is_clear &= np.abs(rates) > 2 * np.abs(growth - rates).max(axis=0)
    if not is_clear.all():
        return "nonhyperbolic"
    if (rates < 0).all():
        return "stable"
    return "source" if (rates > 0).all() else "saddle"
