"""Frequencies along time or along one parameter."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from replijax.plot import style
from replijax.status import RESULTS


def trajectory(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each strategy's frequency against time, or against the one axis of a sweep."""
    frequency, along = style.reduced_to(result.frequency, 1)
    ax = style.axes(ax, (5.5, 3.5))
    places = style.positions(ax, "x", frequency[along])
    marker = "o" if along != "time" and len(places) <= 40 else None
    for name, color in style.colors(frequency.strategy.values).items():
        ax.plot(places, frequency.sel(strategy=name), color=color, label=name, marker=marker, ms=3)
    if "status" in result:
        failed = ~np.isin(style.reduced_to(result.status, 1)[0], RESULTS)
        if failed.any():
            ax.plot(places[failed], np.zeros(failed.sum()), "kx", label="not converged")
    ax.set(ylabel="frequency", ylim=(-0.03, 1.03))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1.2)
    return ax
