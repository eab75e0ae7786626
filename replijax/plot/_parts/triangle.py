"""The geometry of a triangle whose corners are three states."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import InputError
from replijax.plot._parts.names import drawable

Corners: TypeAlias = Sequence[Start] | np.ndarray
"""Three states, each a strategy's name, shares by name, or one frequency a strategy."""

CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])


def barycentric(points: np.ndarray) -> np.ndarray:
    """The weights of the corners for points of the plane, one a row."""
    weights = np.linalg.solve(CORNERS[1:].T, points.T).T
    return np.column_stack([1 - weights.sum(axis=1), weights])


def corner_states(
    corners: Corners | None, strategies: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Three states, one a row, from strategy names or frequencies, and drawable labels."""
    corners = strategies[:3] if corners is None else corners
    if isinstance(corners, str) or len(corners) != 3:
        raise InputError(f"a triangle needs three corners (strategies or states), got {corners!r}")
    states = np.array([checks.frequencies(corner, strategies, "a corner") for corner in corners])
    labels = [
        " + ".join(
            name if share == 1 else f"{share:.2g} {name}"
            for name, share in zip(map(drawable, strategies), state, strict=True)
            if share
        )
        for state in states
    ]
    return states, labels


def frame(ax: Axes, labels: Sequence[str]) -> None:
    """Draw the outline, name the corners and hide the axes."""
    ax.fill(*CORNERS.T, fill=False, edgecolor="black", linewidth=1)
    for corner, label, lift in zip(CORNERS, labels, (-0.07, -0.07, 0.06), strict=True):
        ax.text(corner[0], corner[1] + lift, label, ha="center", va="center", size=12)
    ax.set(aspect="equal", xlim=(-0.1, 1.1), ylim=(-0.12, 0.98))
    ax.set_axis_off()
