"""Waiting times, along a parameter or over two."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch

from replijax._core.errors import require_result
from replijax.plot import palettes, style
from replijax.plot._parts.names import drawable
from replijax.results import provenance

FOUND = ("exact", "estimated")
GREYS = ("0.85", "0.6", "0.35", "0.1", "0.72", "0.47")  # for the statuses without a time
TOP_MARKS = "vxd+*1"


def waiting_time(
    result: xr.Dataset,
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Draw waiting times on a log scale: along one parameter, or as a map over two.

    Along one, bars reach two standard errors to each side, and a triangle is a lower bound. Cells
    without a finite time are marked by their status.

    Args:
        result: What `rx.waiting_time` returned, for a grid of up to two parameters. A third gives
            panels.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: The same for the vertical axis. That of the time is log by default.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(group_size=2), size=10)
        >>> times = rx.waiting_time(moran, "C", "C<0.5", {"r": [1, 2, 3]})
        >>> rx.plot.waiting_time(times).get_ylabel()
        'steps until C<0.5'
    """
    require_result(result, "waiting_time", "rx.waiting_time", "time", "standard_error", "status")
    until = provenance.entries(result.attrs, "settings").get("until")
    is_text = until and "until" not in provenance.entries(result.attrs, "sources")
    label = f"steps until {drawable(until)}" if is_text else "steps"
    shown = result.drop_vars("strategy", errors="ignore")
    axes = min(sum(size > 1 for size in shown.status.shape), 2) or min(shown.status.ndim, 1)
    options: dict[str, Any] = {"label": label, "scales": (xscale, yscale)}
    if axes < 2:
        draw = functools.partial(_along, **options)
    else:
        times = result.time.values[np.isin(result.status, FOUND) & (result.time.values > 0)]
        norm = LogNorm(times.min(), times.max()) if times.size else LogNorm(1, 10)
        draw = functools.partial(_over_plane, norm=norm, **options)
    return style.in_panels(draw, style.slices(shown, axes), ax, (5.4, 4.0))


def _along(ax: Axes, result: xr.Dataset, along: str = "", *, label: str, scales: tuple) -> None:
    positions = style.positions(ax, "x", result[along], scales[0]) if along else np.zeros(1)
    time, error, status = (np.atleast_1d(result[it]) for it in ("time", "standard_error", "status"))
    color = palettes.OTHER_COLORS[0]
    found = np.where(np.isin(status, FOUND), time, np.nan)
    ax.errorbar(positions, found, np.minimum(2 * error, found), color=color, marker="o", ms=3.5)
    marks = iter(TOP_MARKS)
    for word in sorted(set(status.tolist()) - set(FOUND)):
        own = status == word
        name = word.replace("_", " ")
        if word == "not_reached" and "lower_bound" in result:
            least = np.atleast_1d(result.lower_bound)[own]
            ax.plot(positions[own], least, "^", color=color, label=f"{name}: at least")
        elif word == "doubtful":
            ax.plot(positions[own], time[own], "o", color=color, mfc="white", label=name)
        else:
            top = np.full(own.sum(), 0.97)
            marker = next(marks)
            ax.plot(
                positions[own], top, marker, c="0.3", label=name, transform=ax.get_xaxis_transform()
            )
    has_positive = any((np.asarray(line.get_ydata(), float) > 0).any() for line in ax.lines)
    ax.set(ylabel=label, yscale=scales[1] or ("log" if has_positive else "linear"))
    if not along:
        ax.set_xticks([])
    if not np.isin(status, FOUND).all():
        ax.legend(frameon=False)


def _over_plane(
    ax: Axes, result: xr.Dataset, x: str, y: str, *, norm: LogNorm, label: str, scales: tuple
) -> None:
    edges = [
        style.cell_edges(ax, which, result[name], scale)
        for which, name, scale in zip("xy", (x, y), scales, strict=True)
    ]
    status = result.status.transpose(y, x).values
    time = np.maximum(result.time.transpose(y, x).values, norm.vmin or 0)
    found = np.where(np.isin(status, FOUND), time, np.nan)
    mesh = ax.pcolormesh(*edges, found, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    legend = []
    for word, grey in zip(sorted(set(status.flat) - set(FOUND)), GREYS, strict=False):
        cells = np.where(status == word, 1, np.nan)
        ax.pcolormesh(*edges, cells, cmap=ListedColormap([grey]), rasterized=True)
        legend.append(Patch(color=grey, label=word.replace("_", " ")))
    if legend:
        ax.legend(handles=legend, loc="upper right", fontsize="small", framealpha=0.9)
