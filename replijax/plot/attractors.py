"""Basins of attraction."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from replijax._core import checks, compositions
from replijax.analysis.deterministic.basins import basins
from replijax.plot import style, triangle
from replijax.plot.diagrams import UNCONVERGED_COLOR, paint_regions
from replijax.populations.deterministic import DeterministicPopulation


def basin_fractions(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The share of each basin, stacked along one parameter, or as bars where there is none."""
    ax, palette = style.axes(ax, (5.5, 3.5)), style.colors(result.attractor.values)
    ax.set(ylabel="share of starts", ylim=(0, 1))
    if result.fraction.ndim == 1:
        ax.bar(
            list(palette), result.fraction, yerr=result.standard_error, color=list(palette.values())
        )
        return ax
    result, along = style.reduced_to(result[["fraction", "unresolved"]], 1, keep="attractor")
    layers = [*result.fraction.transpose("attractor", along).values]
    if result.unresolved.any():
        layers, palette = [*layers, result.unresolved], palette | {"unresolved": UNCONVERGED_COLOR}
    x = style.positions(ax, "x", result[along])
    patches = ax.stackplot(
        x, *layers, colors=list(palette.values()), labels=list(palette), step="mid"
    )
    ax.margins(x=0)
    style.side_legend(ax, patches[::-1])
    return ax


def multistability(
    result: xr.Dataset, x: str | None = None, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The number of attractors in each cell of `basins` over two parameters."""
    result, x, y = style.reduced_to(result[["attractors", "unresolved"]], 2, x, y)
    counts, open_ended = (
        result[name].transpose(y, x).values for name in ("attractors", "unresolved")
    )
    shades = colormaps["Purples"](np.linspace(0.05, 0.95, max(counts.max(), 4) + 1))
    regions = {str(k): ((counts == k) & (open_ended == 0), shades[k]) for k in np.unique(counts)}
    ax = style.axes(ax)
    paint_regions(
        ax, result[x], result[y], regions, {"unresolved": (open_ended > 0, UNCONVERGED_COLOR)}
    )
    ax.set_title("number of attractors")
    return ax


def basin_map(
    population: DeterministicPopulation,
    corners: Any = None,
    *,
    resolution: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """Colour each start in a triangular slice of the simplex by the attractor that it reaches.

    `corners` are three strategies or states; by default the first three strategies.
    """
    states, labels = triangle.corner_states(corners, population.strategies)
    resolution = checks.whole("resolution", resolution, 2, 1000)
    nodes = compositions.enumerate_all(resolution, 3) / resolution
    mesh = Triangulation(*(nodes @ triangle.CORNERS).T)
    # The outline's points are collinear, so rounding can leave slivers along it.
    widths = np.ptp(nodes[mesh.triangles], axis=1)
    tiles = mesh.triangles[np.isclose(widths, 1 / resolution).all(axis=1)]
    result = basins(population, starts=nodes[tiles].mean(axis=1) @ states)
    palette = style.colors(result.attractor.values)
    if result.unresolved:
        palette[""] = UNCONVERGED_COLOR
    index = (result.destination.values[:, None] == list(palette)).argmax(axis=1)
    ax, colors = style.axes(ax, (5.2, 4.0)), ListedColormap(list(palette.values()))
    ax.tripcolor(
        mesh.x,
        mesh.y,
        tiles,
        facecolors=index,
        cmap=colors,
        vmin=-0.5,
        vmax=colors.N - 0.5,
        rasterized=True,
    )
    triangle.frame(ax, labels)
    keys = [Patch(color=color, label=name or "unresolved") for name, color in palette.items()]
    ax.legend(handles=keys, title="ends at", loc="upper right", frameon=False)
    return ax
