"""Frequencies along time or along one parameter."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from replijax._core import checks
from replijax._core.errors import InputError, require_result
from replijax._core.status import RESULTS
from replijax.plot import style
from replijax.plot.names import drawable, legend_handles
from replijax.run.replicates import error_name, pool_replicates


def trajectory(
    result: xr.Dataset,
    x: str | None = None,
    *,
    observable: str | None = None,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Draw each strategy's frequency against time, or against an axis of a sweep.

    A run from many starts gives a thin line for each. Replicates give their mean, in a band of one
    standard error to each side. A cross marks a cell without a result.

    Args:
        result: What `rx.simulate` returned, or `rx.sweep` for one parameter. A second gives a panel
            for each of its values.
        x: The parameter along the horizontal axis. By default the one with more values.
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
    require_result(result, "trajectory", "rx.simulate or rx.sweep", "frequency")
    result = pool_replicates(result)
    variable, many = style.shown_variable(result, observable), {"time", "start"} <= set(result.dims)
    shown = result[[it for it in (variable, error_name(variable), "status") if it in result]]
    parts = style.slices(shown, 1 + many, "time" if many else x)
    draw = functools.partial(_lines, variable=variable, xscale=xscale, yscale=yscale)
    return style.in_panels(draw, parts, ax, (5.5, 3.5))


def _lines(
    ax: Axes,
    result: xr.Dataset,
    along: str,
    *starts: str,
    variable: str,
    xscale: style.Scale,
    yscale: style.Scale,
) -> None:
    if xscale == "log" and along == "time":
        result = result.isel(time=result.time.values > 0)
    places, keys = style.positions(ax, "x", result[along], xscale), []
    look: dict[str, Any] = {"lw": 0.6, "alpha": 0.6} if starts else {}
    look |= {"marker": "o", "ms": 3} if along != "time" and len(places) <= 40 else {}
    has_names = "strategy" in result[variable].dims
    palette = style.colors(result.strategy.values if has_names else [variable])
    for name, color in palette.items():
        one = (result.sel(strategy=name) if has_names else result).transpose(along, ...)
        lines = ax.plot(places, one[variable], color=color, **look)
        lines[0].set_label(drawable(name))
        keys.append(lines[0])
        if (error := one.get(error_name(variable))) is not None:
            band = one[variable] - error, one[variable] + error
            ax.fill_between(places, *band, color=color, alpha=0.3, linewidth=0)
    if "status" in result and (failed := ~np.isin(result.status, RESULTS)).any():
        floor = ax.get_xaxis_transform()
        crosses = (places[failed], np.full(failed.sum(), 0.03), "kx")
        keys += ax.plot(*crosses, transform=floor, label="not converged")
    ax.set(ylabel=drawable(variable))
    style.set_scale(ax, "y", np.array(1), yscale)  # a frequency of 0 just falls off the plot
    if variable == "frequency" and ax.get_yscale() == "linear":
        ax.set(ylim=(-0.03, 1.03))
    if has_names or len(keys) > 1:
        style.side_legend(ax, legend_handles(ax, keys))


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
            default each strategy gets a curve.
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
    require_result(result, "distribution", "rx.simulate or rx.sweep", "frequency")
    over = next((dim for dim in ("replicate", "time") if dim in result.dims), None)
    if over is None:
        raise InputError("a distribution needs a simulation, or a sweep with replicates")
    frequency = result[variable := style.shown_variable(result, observable)]
    frequency = frequency.sel(time=slice(discard, None)) if over == "time" else frequency
    if "strategy" not in frequency.dims:
        frequency = frequency.expand_dims(strategy=[variable])
    if not frequency.size:
        raise InputError(f"discard={discard} leaves no record; lower it")
    if strategy is not None:
        strategy = checks.choice("strategy", strategy, frequency.strategy.values.tolist())
        frequency = frequency.sel(strategy=[strategy])
    frequency, [curves] = style.reduced_to(frequency.transpose(..., "strategy"), 1, keep=over)
    seen = frequency.values[np.isfinite(frequency.values)] if observable else [0, 1]
    ax, edges = (
        style.axes(ax, (4.5, 3.2)),
        np.histogram_bin_edges(seen, checks.whole("bins", bins, 1)),
    )
    palette = style.colors(map(str, frequency[curves].values))
    keys = []
    for index, (name, color) in enumerate(palette.items()):
        sample = frequency.isel({curves: index}).values
        shares = np.histogram(sample.clip(edges[0], edges[-1]), edges)[0] / sample.size
        label = (
            drawable(name)
            if curves == "strategy"
            else style.setting(curves, frequency[curves].values[index])
        )
        keys.append(ax.stairs(shares, edges, color=color, linewidth=1.8, label=label))
    ax.set(xlabel=drawable(variable) + (f" of {drawable(strategy)}" if strategy else ""))
    ax.margins(x=0.02)
    ax.set(ylabel="share of runs" if over == "replicate" else "share of time")
    ax.legend(handles=legend_handles(ax, keys), frameon=False)
    return ax
