"""The dots of an orbit diagram, and the panel of its exponents."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from replijax._core.status import RESULTS
from replijax.plot import style
from replijax.plot._parts import outcomes
from replijax.results.blocks import INTERVAL


def draw_with_exponents(
    ax: Axes, orbits: xr.Dataset, colors: Mapping[str, ColorType], xscale: style.Scale
) -> None:
    """Draw these strategies' attractors on `ax`, whose lowest quarter goes to the exponents."""
    along = orbits.exponent.dims[0]
    x = style.positions(ax, "x", orbits[along], xscale)[:, None].repeat(orbits.sizes["start"], 1)
    is_result = np.isin(orbits.status, RESULTS)
    dots: dict[str, Any] = {"ls": "", "marker": ".", "mew": 0, "rasterized": True}
    size = np.clip(600 / len(x), 0.6, 2.5)
    for name, color in colors.items():
        states = orbits.state.sel(strategy=name).values[is_result]
        # Dots that would be drawn on top of each other are drawn once.
        size_of_states = (
            max(np.abs(states).max(initial=0), 1e-300) if INTERVAL in orbits.attrs else 1
        )
        heights = (states.ravel() / size_of_states).round(4) * size_of_states
        points = np.column_stack([x[is_result].repeat(states.shape[1]), heights])
        ax.plot(*np.unique(points, axis=0).T, **dots, ms=size, color=color, alpha=0.6, zorder=1)
    beneath = _split_off_panel(ax)
    exponents = orbits.exponent.values
    beneath.axhline(0, color="grey", lw=0.6)
    beneath.plot(x.ravel(), exponents.ravel(), **dots, ms=1.5 * size, color="black")
    is_heteroclinic = orbits.status.values == outcomes.HETEROCLINIC
    marks = [
        (outcomes.HETEROCLINIC, is_heteroclinic, "^", "black"),
        ("no result", ~is_result & ~is_heteroclinic, "x", "tab:red"),
    ]
    for word, mask, marker, color in marks:
        if mask.any():
            positions = np.unique(x[mask])
            beneath.plot(
                positions, 0 * positions, marker, ms=4, color=color, mfc="none", label=word
            )
            beneath.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    finite = exponents[np.isfinite(exponents)]
    if finite.size:
        # The lowest few are cut off, since the plunge at a superstable cycle would hide the rest.
        low = min(np.quantile(finite, 0.02), 0)
        high = max(finite.max(), 0)
        margin = 0.12 * (high - low) or 1
        beneath.set_ylim(low - margin, high + margin)
    beneath.set(xlabel=ax.get_xlabel(), ylabel="largest\nexponent")
    ax.set(xlabel="")
    ax.tick_params(labelbottom=False, which="both")


def _split_off_panel(ax: Axes) -> Axes:
    """Shrink `ax`, and give new axes in the room that this leaves beneath it."""
    cell = ax.get_subplotspec()
    if cell is None:  # placed by hand
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
        return ax.figure.add_axes((left, bottom, width, 0.24 * height), sharex=ax)
    rows = cell.subgridspec(2, 1, height_ratios=(3, 1))
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1], sharex=ax)
