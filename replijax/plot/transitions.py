"""Where one outcome gives way to another: hysteresis loops, phase boundaries and thresholds."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from replijax._core import checks
from replijax._core.errors import require_result
from replijax.plot import palettes, style
from replijax.plot._parts.names import drawable
from replijax.results import blocks, provenance
from replijax.results.kinds import KINDS


def hysteresis(
    result: xr.Dataset, strategy: str, *, xscale: style.Scale = None, ax: Axes | None = None
) -> Axes:
    """Draw one strategy's frequency as a parameter is raised and then lowered again.

    Args:
        result: What `rx.hysteresis` returned.
        strategy: The strategy whose frequency is drawn. With a space, it may be an interval.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> ax = rx.plot.hysteresis(rx.hysteresis(population, "r", [1, 3]), "C")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['up', 'down']
    """
    result, meant = blocks.view_of_value(result, strategy)
    require_result(result, "hysteresis", "rx.hysteresis", "direction", "frequency")
    names = result.strategy.values.tolist()
    strategy = checks.choice("strategy", names[0] if meant is None else meant, names)
    ax = style.axes(ax, (5.0, 3.5))
    frequency = result.frequency.sel(strategy=strategy)
    x = style.positions(ax, "x", result[frequency.dims[1]], xscale)
    for direction, marker, color in zip(("up", "down"), "><", palettes.OTHER_COLORS, strict=False):
        ax.plot(
            x, frequency.sel(direction=direction), marker=marker, ms=4, color=color, label=direction
        )
    ax.set(ylabel=blocks.quantity(result, drawable(strategy)))
    ax.legend(frameon=False)
    style.plain_ticks(ax)
    return ax


def boundaries(
    result: xr.Dataset,
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: Axes | None = None,
    color: ColorType = "black",
) -> Axes:
    """Draw the lines between phases, alone or over a phase diagram.

    Args:
        result: What `rx.phase_boundaries` returned.
        xscale: "linear" or "log". By default the axes keep theirs.
        yscale: The same for the vertical axis.
        ax: The Matplotlib axes to draw on. By default those of a new figure.
        color: The colour of the lines.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> curves = rx.phase_boundaries(population, {"r": (1, 4), "c": (1, 2)}, resolution=2)
        >>> [line] = rx.plot.boundaries(curves).lines
        >>> round(float(line.get_xdata().mean()), 1)
        2.0
    """
    require_result(result, "boundaries", "rx.phase_boundaries", "curve")
    ax = style.axes(ax)
    x, y = _plane_of(result)
    if ax.get_xlabel() == style.label(y):  # over a diagram that is the other way round
        x, y = y, x
    for which, name, scale in (("x", x, xscale), ("y", y, yscale)):
        style.set_scale(ax, which, np.append(result[name], 1), scale)
    for number in np.unique(result.curve):
        curve = result.isel(point=result.curve.values == number)
        ax.plot(curve[x], curve[y], color=color, lw=1.4)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    return ax


def _plane_of(lines: xr.Dataset) -> list[str]:
    """The two parameters of some phase boundaries, in the order of the call if that is known."""
    # A store gives its variables back in any order. Older files record only the ranges.
    settings = provenance.entries(lines.attrs, "settings")
    asked = list(settings.get("parameters") or settings.get("ranges", ()))
    if asked and all(name in lines for name in asked):
        return asked
    return [str(name) for name in lines.data_vars if name not in KINDS["phase_boundaries"].reserved]


def threshold(
    result: xr.Dataset,
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
    color: ColorType = "black",
) -> style.Drawn:
    """Draw thresholds with their 95% intervals, alone or over a diagram, whose axes they follow.

    Where none was found, a dotted line shows the span that was searched.

    Args:
        result: What `rx.threshold` returned, for a grid of one parameter or none. A second gives
            panels.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: The same for the vertical axis.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.
        color: The colour of the points and bars.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.SocialDilemma(T=1), size=10, nu=0)
        >>> found = rx.threshold(moran, "S", (-2, 2), survives="C", steps=2000, runs=120)
        >>> rx.plot.threshold(found).get_xlabel()
        'S'
    """
    require_result(result, "threshold", "rx.threshold", "estimate", "low", "high")
    settings = provenance.entries(result.attrs, "settings")
    searched = settings.get("parameter", "threshold")
    span = settings.get("span") or _extent(result)
    held = provenance.entries(result.attrs, "parameters")

    def draw(ax: Axes, part: xr.Dataset, along: str = "") -> None:
        is_upright = ax.get_ylabel() == style.label(searched)
        own, other = ("y", "x") if is_upright else ("x", "y")
        scales = {"x": xscale, "y": yscale}
        if along:
            positions = style.positions(ax, other, part[along], scales[other])
        else:  # over a diagram, the one threshold is at the value that the other parameter had
            shown = getattr(ax, f"get_{other}label")()
            positions = np.array([next((v for k, v in held.items() if style.label(k) == shown), 0)])
            if not shown:
                ax.set(**{f"{other}ticks": []})
        middle, low, high = (np.atleast_1d(part[it]) for it in ("estimate", "low", "high"))
        bars: dict[str, Any] = {f"{own}err": np.abs(np.clip([low, high], *span) - middle)}
        points: dict[str, Any] = {own: middle, other: positions}
        ax.errorbar(**points, **bars, color=color, marker="o", ms=3.5, lw=1.2, capsize=2.5)
        missing = np.isnan(middle)
        if missing.any():
            words = np.unique(np.atleast_1d(part.status)[missing])
            lines = ax.vlines if is_upright else ax.hlines
            label = " or ".join(words).replace("_", " ")
            searches = lines(positions[missing], *span, color=color, ls=":", lw=1, label=label)
            if ax.get_legend() is None:
                ax.legend(handles=[searches])
        ax.set(**{f"{own}label": style.label(searched)})
        style.set_scale(ax, own, np.array(span), scales[own])

    return style.in_panels(draw, style.slices(result, min(result.estimate.ndim, 1)), ax, (5.0, 4.0))


def _extent(thresholds: xr.Dataset) -> list[float]:
    """A range that holds all the intervals, for a result that has lost the record of its span."""
    ends = np.append(thresholds.low, thresholds.high)
    ends = ends[np.isfinite(ends)]
    return [ends.min(), ends.max()] if ends.size else [0, 1]
