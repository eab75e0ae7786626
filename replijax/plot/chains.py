"""What is known of each state of a finite population: its chance, and the motion there."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import Polygon

from replijax._core import checks
from replijax._core.errors import InputError, require_result
from replijax.plot import palettes, style
from replijax.plot._parts import triangle
from replijax.plot._parts.names import drawable

ARROWS = 600  # a triangle is thinned to about this many
DECADES = 8  # of a logarithmic colour scale


def stationary_density(
    result: xr.Dataset,
    corners: Sequence[str] | None = None,
    *,
    log: bool = True,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Colour each state of a triangle by its long-run chance. Two strategies give a curve.

    Args:
        result: What `rx.stationary_distribution` returned. A grid of one parameter gives panels.
        corners: Three strategies, or sums such as "PD+D", which together hold each strategy once.
            By default the first, the second, and all the others together.
        log: Use a logarithmic scale, which spans a factor of up to 1e8.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.OptionalPublicGoods(), size=10, nu=0.05)
        >>> ax = rx.plot.stationary_density(rx.stationary_distribution(moran))
        >>> len(ax.collections[0].get_array())
        66
    """
    require_result(
        result, "stationary_density", "rx.stationary_distribution", "counts", "probability"
    )
    names = result.strategy.values.tolist()
    parts = style.slices(result.probability, 0, keep="state")
    if len(names) == 2 and corners is None:

        def curve(ax: Axes, probability: xr.DataArray) -> None:
            ax.plot(result.counts[:, 0], probability, color=palettes.colors(names)[names[0]])
            ax.set(xlabel=f"players of {drawable(names[0])}", ylabel="probability")
            ax.set(yscale="log" if log else "linear")

        return style.in_panels(curve, parts, ax, (5.0, 3.5))
    labels = [*names[:2], "+".join(names[2:])] if corners is None else list(corners)
    lumped, places = np.unique(
        result.counts.values @ _membership(labels, names), axis=0, return_inverse=True
    )
    draw = functools.partial(_density, lumped, places.ravel(), labels, checks.flag("log", log))
    return style.in_panels(draw, parts, ax, (5.2, 4.0))


def _membership(corners: list[str], names: list[str]) -> np.ndarray:
    """Entry (strategy, corner): 1 if it belongs there."""
    members = np.zeros((len(names), len(corners)), int)
    for column, corner in enumerate(corners):
        for name in [corner] if corner in names else str(corner).split("+"):
            members[names.index(checks.choice("strategy", name.strip(), names)), column] += 1
    if len(corners) != 3 or (members.sum(axis=1) != 1).any():
        raise InputError(
            f"the three corners must hold each of {', '.join(names)} once, with + between those "
            f"that share a corner; got {corners}"
        )
    return members


def _density(
    counts: np.ndarray,
    places: np.ndarray,
    labels: list[str],
    is_log: bool,
    ax: Axes,
    probability: xr.DataArray,
) -> None:
    triangle.frame(ax, [drawable(it) for it in labels])
    chances = np.bincount(places, probability)
    if np.isnan(chances).any():
        ax.text(0.5, 0.3, "no result", ha="center")
        return
    size = counts[0].sum()
    angles = np.pi * (np.arange(6) + 0.5) / 3
    hexagon = np.column_stack([np.cos(angles), np.sin(angles)]) / (size * np.sqrt(3))
    norm = Normalize(0, chances.max())
    if is_log:
        lowest = max(chances.min(), chances.max() / 10**DECADES)
        norm = LogNorm(min(lowest, chances.max() / 10), chances.max())
    shapes = (counts / size @ triangle.CORNERS)[:, None] + hexagon
    cells = PolyCollection(list(shapes), norm=norm, edgecolors="face", lw=0.3, rasterized=True)
    cells.set_array(np.maximum(chances, norm.vmin or 0))
    cells.set_clip_path(Polygon(triangle.CORNERS, transform=ax.transData))
    ax.add_collection(cells, autolim=False)
    ax.figure.colorbar(cells, ax=ax, label="probability", shrink=0.8)


def marginals(result: xr.Dataset) -> Axes:
    """The distribution of each strategy's count."""
    ax = _axes_over_counts(result)
    lines = []
    for column, (name, color) in enumerate(palettes.colors(result.strategy.values).items()):
        chances = np.bincount(result.counts.values[:, column], result.probability)
        lines += ax.plot(chances, ls=palettes.dashes(column), color=color, label=drawable(name))
    ax.set(xlabel="players", ylabel="probability")
    style.side_legend(ax, lines)
    return ax


def selection_gradient(result: xr.Dataset) -> Axes:
    """Arrows in the triangle for three strategies, and otherwise each one's against its count."""
    ax = _axes_over_counts(result)
    counts = result.counts.values
    gradient = result.gradient.values
    names = result.strategy.values
    if len(names) == 3:
        positions = counts / counts[0].sum() @ triangle.CORNERS
        shown = slice(None, None, max(len(counts) // ARROWS, 1))
        ax.quiver(*positions[shown].T, *(gradient[shown] @ triangle.CORNERS).T)
        triangle.frame(ax, [drawable(it) for it in names])
        return ax
    lines = []
    for column, (name, color) in enumerate(palettes.colors(names).items()):
        points = counts[:, column], gradient[:, column]
        lines += ax.plot(*points, ".", ms=3, color=color, label=drawable(name))
    ax.set(xlabel="players", ylabel="gradient of selection")
    style.side_legend(ax, lines)
    return ax


def _axes_over_counts(result: xr.Dataset) -> Axes:
    return style.axes(None, style.with_legend((5.5, 3.8), result.sizes["strategy"]))
