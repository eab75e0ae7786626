"""Maps over two parameters."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from scipy import ndimage

from replijax._core.errors import require_result
from replijax.plot import style
from replijax.plot._parts import outcomes
from replijax.plot._parts.names import drawable
from replijax.results import blocks
from replijax.results.replicates import pool_replicates

Scales = tuple[style.Scale, style.Scale]

MOST_INSIDE = 4  # a longer legend would hide too much of the plane
ROOM_FOR_A_LETTER = 1e-3  # the radius needed for each point of font size, in sides of the plot


def phase_diagram(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Colour each point of a plane of two parameters by its phase: the strategy that prevails.

    Sets of survivors, such as "C+D", get blends of their members' colours, which also differ in
    grey. A phase may be any word that you assign, too. Cells that oscillate, or that approach a
    heteroclinic cycle, get colours of their own. So do those without a result, which the legend
    counts. Replicates are averaged first; of phases that you assigned, the commonest is drawn.

    Args:
        result: What `rx.sweep` or `rx.label_phases` returned for a grid of two parameters. A
            third gives a panel for each of its values.
        x: The parameter along the horizontal axis. By default the first that is not `y`.
        y: The parameter along the vertical axis. By default the other one.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: The same for the vertical axis.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> result = rx.sweep(population, {"r": [1, 3], "c": [1, 2]})
        >>> [text.get_text() for text in rx.plot.phase_diagram(result).texts]
        ['C', 'D']
    """
    require_result(blocks.view(result), "phase_diagram", "rx.sweep", "frequency", "phase", "status")
    pooled = outcomes.pooled_phases(result)
    shown = blocks.view(pooled)[["frequency", "phase", "status"]]
    # The colours are chosen once, so that a phase has the same in every panel.
    draw = functools.partial(_phases, colors=outcomes.phase_colors(pooled), scales=(xscale, yscale))
    return style.in_panels(draw, style.slices(shown, 2, x, y), ax, (5.0, 4.0))


def _phases(
    ax: Axes, result: xr.Dataset, x: str, y: str, colors: dict[str, str], scales: Scales
) -> None:
    phase = outcomes.words_in(result.phase.transpose(y, x))
    status = outcomes.words_in(result.status.transpose(y, x))
    paint_regions(ax, result[x], result[y], *outcomes.regions(phase, status, colors), scales)


def paint_regions(
    ax: Axes,
    x: xr.DataArray,
    y: xr.DataArray,
    regions: Mapping[str, tuple[np.ndarray, ColorType]],
    marks: Mapping[str, tuple[np.ndarray, ColorType]],
    scales: Scales,
) -> None:
    """Fill the cells of each named (mask, colour) in the plane of `x` and `y`.

    A region is named in place if it has room, and otherwise in the legend. Marks are failures, so
    they always go in the legend, with their count.
    """
    x_edges = style.cell_edges(ax, "x", x, scales[0])
    y_edges = style.cell_edges(ax, "y", y, scales[1])
    layers = [*regions.values(), *marks.values()]
    index = np.select([mask for mask, _ in layers], list(range(len(layers))), np.nan)
    palette = ListedColormap([color for _, color in layers])
    ax.pcolormesh(
        x_edges, y_edges, index, cmap=palette, vmin=-0.5, vmax=len(layers) - 0.5, rasterized=True
    )
    legend = []
    for name, (mask, color) in regions.items():
        if not mask.any():
            continue
        for size in (14, 9):
            spots = _roomiest_spots(mask, ROOM_FOR_A_LETTER * size * max(len(name), 2.5))
            if spots:
                break
        for row, column in spots:
            centre = x_edges[column : column + 2].mean(), y_edges[row : row + 2].mean()
            ax.text(
                *centre,
                drawable(name),
                color=style.ink_on(color),
                ha="center",
                va="center",
                size=size,
            )
        if not spots:
            legend.append(Patch(color=color, label=drawable(name)))
    for name, (mask, color) in marks.items():
        if mask.any():
            legend.append(Patch(color=color, label=f"{name} ({mask.sum():,})"))
        if mask.any() and max(mask.shape) > 150 and mask.mean() < 0.01:
            rows, columns = np.nonzero(mask)  # one cell of a fine grid is too small to see
            ax.scatter(x_edges[columns], y_edges[rows], s=5, color=color, linewidths=0)
    if len(legend) > MOST_INSIDE:
        style.side_legend(ax, legend)
    elif legend:
        ax.legend(handles=legend, loc="upper right", fontsize="small", framealpha=0.9)


def _roomiest_spots(mask: np.ndarray, radius: float) -> list[tuple[int, int]]:
    """The point farthest from the edge, in each patch that is wide enough for a label."""
    spacing = [1 / side for side in mask.shape]
    room = ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[1:-1, 1:-1]
    patches, _ = ndimage.label(mask)
    spots = []
    for patch in np.unique(patches[room >= radius + min(spacing) / 2]):
        inside = np.where(patches == patch, room, 0)
        # Of the points that are nearly as good as the best, the most central one is taken.
        best = np.argwhere(inside >= 0.98 * inside.max())
        spots.append(tuple(best[np.abs(best - best.mean(axis=0)).sum(axis=1).argmin()]))
    return spots


def densities(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    block: str | None = None,
    observable: str | None = None,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> np.ndarray:
    """Draw each strategy's frequency, or an observable, as a heat map over two parameters.

    Heteroclinic and unbounded cells have no long-run value, and are left blank.

    Args:
        result: What `rx.sweep` returned for a grid of two parameters. A third gives a row of maps
            for each of its values. Replicates are averaged.
        x: The parameter along the horizontal axis. By default the first that is not `y`.
        y: The parameter along the vertical axis. By default the other one.
        block: With a space, the one block to draw. By default all are, and a population of two
            strategies by its first. An interval has a colour scale of its own.
        observable: The name of one that the sweep recorded, to draw in place of the frequencies.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: The same for the vertical axis.
        ax: One Matplotlib axes a map. By default those of a new figure.

    Returns:
        A flat array of axes, one a map.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> result = rx.sweep(population, {"r": [1, 3], "c": [1, 2]})
        >>> [ax.get_title() for ax in rx.plot.densities(result)]
        ['C', 'D']
    """
    require_result(blocks.view(result, block), "densities", "rx.sweep", "frequency")
    pooled = pool_replicates(result)
    if (coordinates := blocks.declared(result.attrs)) and not block and not observable:
        return _each_block(pooled, list(coordinates.space), (x, y), (xscale, yscale), ax)
    pooled = blocks.view(pooled, block)
    variable = style.shown_variable(pooled, observable)
    values = outcomes.with_gaps(pooled[variable], pooled)
    parts = style.slices(values, 2, x, y)
    has_names = "strategy" in values.dims
    names = values.strategy.values.tolist() if has_names else [""]
    size = (3.1, 2.8) if has_names else (4.6, 3.6)
    columns = min(len(names), 6) if has_names else 3
    panels = style.panels(ax, len(parts) * len(names), size, columns if len(parts) > 1 else 4)
    finite = values.values[np.isfinite(values.values)]
    scale = (
        Normalize(0, 1)
        if (observable is None and blocks.INTERVAL not in pooled.attrs) or not finite.size
        else Normalize(finite.min(), finite.max())
    )
    maps = itertools.product(parts, names)
    for panel, ((title, part, (across, up)), name) in zip(panels, maps, strict=True):
        mesh = panel.pcolormesh(
            style.cell_edges(panel, "x", part[across], xscale),
            style.cell_edges(panel, "y", part[up], yscale),
            (part.sel(strategy=name) if has_names else part).transpose(up, across).values,
            norm=scale,
            rasterized=True,
        )
        panel.set_title(", ".join(filter(None, [drawable(name), title])))
    label = drawable(observable or blocks.quantity(pooled))
    panels[0].figure.colorbar(mesh, ax=list(panels), label=label, pad=0.015)
    if "status" in pooled and (blank_words := outcomes.without_long_run_in(pooled.status)):
        has_other_gaps = pooled[variable].isnull().any()
        label = " or ".join(blank_words) + (" or no result" if has_other_gaps else "")
        blank = Patch(facecolor="white", edgecolor="black", label=label)
        panels[0].legend(handles=[blank], loc="upper right", fontsize="small", framealpha=0.9)
    return panels


def _each_block(
    result: xr.Dataset,
    names: list[str],
    axes: tuple[str | None, str | None],
    scales: Scales,
    ax: style.Panels | None,
) -> np.ndarray:
    """The heat maps of all the blocks, each block with a colour bar of its own."""
    views = [blocks.view(result, name) for name in names]
    views = [it.isel(strategy=[0]) if it.sizes["strategy"] == 2 else it for it in views]
    rows = len(style.slices(views[0].frequency, 2, *axes))
    counts = [rows * it.sizes["strategy"] for it in views]
    panels = style.panels(ax, sum(counts), (4.0, 3.1), columns=3 if rows == 1 else rows)
    for view, own in zip(views, np.split(panels, np.cumsum(counts)[:-1]), strict=True):
        densities(view, *axes, xscale=scales[0], yscale=scales[1], ax=own)
    return panels
