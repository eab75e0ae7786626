"""Frequencies along time or along one parameter."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from replijax._core import checks
from replijax._core.errors import InputError, require_result
from replijax.plot import palettes, style
from replijax.plot._parts import outcomes
from replijax.plot._parts.names import drawable, legend_handles
from replijax.results import blocks
from replijax.results.kinds import kind_of
from replijax.results.replicates import error_name, pool_replicates

MOST_MARKED = 40  # a line through more values than this gets no markers
MARKERS = {
    outcomes.HETEROCLINIC: "^",
    outcomes.UNBOUNDED: "d",
    "pending": "|",
    "invalid": "*",
    "reducible": "+",
}


def trajectory(
    result: xr.Dataset,
    x: str | None = None,
    *,
    block: str | None = None,
    observable: str | None = None,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Draw each strategy's frequency against time, or against an axis of a sweep.

    A run from many starts gives a thin line for each. Replicates give their mean, in a band of one
    standard error to each side. Marks along the foot show cells without a result, and heteroclinic
    ones, where the lines have a gap.

    Args:
        result: What `rx.simulate` returned, or `rx.sweep` for one parameter. A second gives a panel
            for each of its values.
        x: The parameter along the horizontal axis. By default the one with more values.
        block: With a space, the one block to draw. By default each has a panel, or if there are
            panels for a parameter, the first is drawn.
        observable: The name of one that was recorded, to draw in place of the frequencies.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: "linear" (the default) or "log".
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> ax = rx.plot.trajectory(rx.simulate(population, 10))
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['C', 'D']
    """
    if coordinates := blocks.declared(getattr(result, "attrs", {})):
        pooled = pool_replicates(result)
        look: dict[str, Any] = {"observable": observable, "xscale": xscale, "yscale": yscale}
        names = list(coordinates.space)
        axes = set(blocks.view(pooled, block).frequency.squeeze().dims) - {"strategy", "start"}
        if block or observable or len(names) == 1 or len(axes) > 1:
            return trajectory(blocks.view(pooled, block), x, ax=ax, **look)
        panels = style.panels(ax, len(names), (6.5, 2.1), columns=1)
        for panel, name in zip(panels, names, strict=True):
            trajectory(blocks.view(pooled, name), x, ax=panel, **look)
        return panels
    require_result(blocks.view(result, block), "trajectory", "rx.simulate or rx.sweep", "frequency")
    is_run = kind_of(result).plot == "trajectory"  # a sweep may have a parameter called time
    has_starts = is_run and "start" in result.dims
    result = pool_replicates(result)
    variable = style.shown_variable(result, observable)
    error = error_name(result, variable)
    shown = result[[it for it in (variable, error, "status") if it in result]]
    parts = style.slices(shown, 2, "time") if has_starts else style.slices(shown, 1, x)
    draw = functools.partial(
        _lines, variable=variable, error=error, is_run=is_run, xscale=xscale, yscale=yscale
    )
    entries = result[variable].sizes.get("strategy", 1) + ("status" in result)
    return style.in_panels(draw, parts, ax, style.with_legend((5.5, 3.5), entries))


def _lines(
    ax: Axes,
    result: xr.Dataset,
    along: str,
    *starts: str,
    variable: str,
    error: str,
    is_run: bool,
    xscale: style.Scale,
    yscale: style.Scale,
) -> None:
    """One panel. If the result has the variable `error`, that is the half-width of a band."""
    is_time = is_run and along == "time"
    if xscale == "log" and is_time:
        result = result.isel(time=result.time.values > 0)
    positions = style.positions(ax, "x", result[along], xscale)
    keys = []
    look: dict[str, Any] = {"lw": 0.6, "alpha": 0.6} if starts else {}
    if not is_time and len(positions) <= MOST_MARKED:
        look |= {"marker": "o", "ms": 3}
    has_names = "strategy" in result[variable].dims
    palette = palettes.colors(result.strategy.values if has_names else [variable])
    for number, (name, color) in enumerate(palette.items()):
        one = (result.sel(strategy=name) if has_names else result).transpose(along, ...)
        values = outcomes.with_gaps(one[variable], one)
        lines = ax.plot(positions, values, color=color, ls=palettes.dashes(number), **look)
        lines[0].set_label(drawable(name))
        keys.append(lines[0])
        if error in one:
            band = values - one[error], values + one[error]
            ax.fill_between(positions, *band, color=color, alpha=0.3, linewidth=0)
    if "status" in result:
        keys += _mark_statuses(ax, positions, outcomes.words_in(result.status))
    is_state = variable == "frequency"
    is_interval = is_state and blocks.INTERVAL in result.attrs
    ax.set(ylabel=drawable(blocks.quantity(result) if is_state else variable))
    style.set_scale(ax, "y", np.array(1), yscale)  # a frequency of 0 just falls off the plot
    if is_state and not is_interval and ax.get_yscale() == "linear":
        ax.set(ylim=(-0.03, 1.03))
    if (has_names and not is_interval) or len(keys) > 1:
        style.side_legend(ax, legend_handles(ax, keys))


def _mark_statuses(ax: Axes, positions: np.ndarray, status: np.ndarray) -> list[Line2D]:
    """Mark along the foot of the plot the cells that have no long-run state."""
    masks = {word: mask for word, (mask, _) in outcomes.failures(status).items()}
    del masks[outcomes.MISSING]  # the user's own mask
    masks |= {word: status == word for word in outcomes.WITHOUT_LONG_RUN}
    marks = []
    for word, mask in masks.items():
        if mask.any():
            heights = np.full(mask.sum(), 0.03)
            look = "k" + MARKERS.get(word, "x")
            foot = ax.get_xaxis_transform()
            marks += ax.plot(positions[mask], heights, look, mfc="none", transform=foot, label=word)
    return marks


def distribution(
    result: xr.Dataset,
    strategy: str | None = None,
    *,
    observable: str | None = None,
    discard: int = 0,
    bins: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of frequencies over the replicates of a sweep, or over the time of a run.

    Args:
        result: What `rx.simulate` returned, or `rx.sweep` with replicates.
        strategy: The one strategy to draw, with a curve for each value of a swept parameter. By
            default each strategy gets a curve. With a space it may name a block; by default the
            first.
        observable: The name of one that was recorded, to draw in place of the frequencies.
        discard: The time before which a run's records are left out, as a transient.
        bins: The number of equal bins: between 0 and 1, or over an observable's range.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> ax = rx.plot.distribution(rx.simulate(population, 10), "C", discard=5, bins=2)
        >>> ax.patches[0].get_data().values.tolist()
        [0.0, 1.0]
    """
    result, strategy = blocks.view_of_value(result, strategy)
    require_result(result, "distribution", "rx.simulate or rx.sweep", "frequency")
    over = next((dim for dim in ("replicate", "time") if dim in result.dims), None)
    if over is None:
        raise InputError("a distribution needs a simulation, or a sweep with replicates")
    variable = style.shown_variable(result, observable)
    frequency = result[variable]
    frequency = frequency.sel(time=slice(discard, None)) if over == "time" else frequency
    if "strategy" not in frequency.dims:
        frequency = frequency.expand_dims(strategy=[variable])
    if not frequency.size:
        raise InputError(f"discard={discard} leaves no record; lower it")
    if strategy is not None:
        strategy = checks.choice("strategy", strategy, frequency.strategy.values.tolist())
        frequency = frequency.sel(strategy=[strategy])
    frequency, [curves] = style.reduced_to(frequency.transpose(..., "strategy"), 1, keep=over)
    is_share = not observable and blocks.INTERVAL not in result.attrs
    seen = [0, 1] if is_share else frequency.values[np.isfinite(frequency.values)]
    edges = np.histogram_bin_edges(seen, checks.whole("bins", bins, 1))
    palette = palettes.colors(map(str, frequency[curves].values))
    are_many = len(palette) > len(palettes.OTHER_COLORS)
    ax = style.axes(ax, style.with_legend((5.5, 3.5), len(palette)) if are_many else (4.5, 3.2))
    keys = []
    for index, (name, color) in enumerate(palette.items()):
        sample = frequency.isel({curves: index}).values
        shares = np.histogram(sample.clip(edges[0], edges[-1]), edges)[0] / sample.size
        label = (
            drawable(name)
            if curves == "strategy"
            else style.setting(curves, frequency[curves].values[index])
        )
        dashes = palettes.dashes(index)
        keys.append(ax.stairs(shares, edges, color=color, linewidth=1.8, ls=dashes, label=label))
    of_strategy = f" of {drawable(strategy)}" if strategy else ""
    ax.set(xlabel=drawable(variable if observable else blocks.quantity(result)) + of_strategy)
    ax.margins(x=0.02)
    ax.set(ylabel="share of runs" if over == "replicate" else "share of time")
    if are_many:
        style.side_legend(ax, legend_handles(ax, keys))
    else:
        ax.legend(handles=legend_handles(ax, keys), frameon=False)
    return ax
