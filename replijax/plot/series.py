"""Frequencies along time or along one parameter."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from replijax._core import checks
from replijax._core.errors import InputError
from replijax._core.status import RESULTS
from replijax.plot import style
from replijax.plot.names import drawable, legend_handles
from replijax.run.replicates import pool_replicates


def trajectory(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw each strategy's frequency against time, or against the one axis of a sweep.

    A run from many starts gives a thin line for each. A cross marks a cell without a result.

    Args:
        result: What `rx.simulate` returned, or `rx.sweep` for one parameter. Replicates are
            averaged.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> ax = rx.plot.trajectory(rx.simulate(population, 10))
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['C', 'D']
    """
    result = pool_replicates(result)
    many = {"time", "start"} <= set(result.dims)
    frequency, [along, *_] = style.reduced_to(result.frequency, 1 + many, "time" if many else None)
    width, alpha = (0.6, 0.6) if many else (None, None)
    ax = style.axes(ax, (5.5, 3.5))
    places = style.positions(ax, "x", frequency[along])
    marker = "o" if along != "time" and len(places) <= 40 else None
    keys = []
    for name, color in style.colors(frequency.strategy.values).items():
        shares = frequency.sel(strategy=name).transpose(along, ...)
        lines = ax.plot(places, shares, color=color, marker=marker, ms=3, lw=width, alpha=alpha)
        lines[0].set_label(drawable(name))
        keys.append(lines[0])
    if "status" in result:
        failed = ~np.isin(style.reduced_to(result.status, 1)[0], RESULTS)
        if failed.any():
            keys += ax.plot(places[failed], np.zeros(failed.sum()), "kx", label="not converged")
    ax.set(ylabel="frequency", ylim=(-0.03, 1.03))
    style.side_legend(ax, legend_handles(ax, keys))
    return ax


def distribution(
    result: xr.Dataset,
    strategy: str | None = None,
    *,
    discard: int = 0,
    bins: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Draw a histogram of frequencies over the replicates of a sweep, or over the time of a run.

    Args:
        result: What `rx.simulate` returned, or `rx.sweep` with replicates.
        strategy: The one strategy to draw, with a curve for each value of a swept parameter. By
            default each strategy gets a curve.
        discard: The time before which a run's records are left out, as a transient.
        bins: The number of equal bins between 0 and 1.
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
    over = next((dim for dim in ("replicate", "time") if dim in result.dims), None)
    if over is None:
        raise InputError("a distribution needs a simulation, or a sweep with replicates")
    frequency = (
        result.frequency.sel(time=slice(discard, None)) if over == "time" else result.frequency
    )
    if not frequency.size:
        raise InputError(f"discard={discard} leaves no record; lower it")
    if strategy is not None:
        strategy = checks.choice("strategy", strategy, result.strategy.values.tolist())
        frequency = frequency.sel(strategy=[strategy])
    frequency, [curves] = style.reduced_to(frequency.transpose(..., "strategy"), 1, keep=over)
    ax, edges = style.axes(ax, (4.5, 3.2)), np.linspace(0, 1, checks.whole("bins", bins, 1) + 1)
    palette = style.colors(map(str, frequency[curves].values))
    keys = []
    for index, (name, color) in enumerate(palette.items()):
        sample = frequency.isel({curves: index}).values
        shares = np.histogram(sample.clip(0, 1), edges)[0] / sample.size
        label = (
            drawable(name)
            if curves == "strategy"
            else style.setting(curves, frequency[curves].values[index])
        )
        keys.append(ax.stairs(shares, edges, color=color, linewidth=1.8, label=label))
    ax.set(
        xlabel=f"frequency of {drawable(strategy)}" if strategy else "frequency", xlim=(-0.02, 1.02)
    )
    ax.set(ylabel="share of runs" if over == "replicate" else "share of time")
    ax.legend(handles=legend_handles(ax, keys), frameon=False)
    return ax
