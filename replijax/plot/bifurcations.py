"""Branches, fold curves, hysteresis loops and phase boundaries."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.analysis.bifurcation._branches import Bifurcation, Branch
from replijax.plot import style

MARKERS = {
    "fold": "o",
    "flip": "v",
    "neimark_sacker": "D",
    "hopf": "D",
    "branch_point": "s",
    "cusp": "*",
}


def bifurcation_diagram(
    branches: Branch | Sequence[Branch], strategy: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Frequencies along one or more branches: solid where stable, dashed where not."""
    branches = [branches] if isinstance(branches, Branch) else list(branches)
    names, parameter = branches[0].population.strategies, next(iter(branches[0].parameters))
    shown = names if strategy is None else [checks.choice("strategy", strategy, names)]
    ax, palette = style.axes(ax, (6.2, 3.8)), style.colors(names)
    for branch, name in itertools.product(branches, shown):
        x, y = branch.parameters[parameter], branch.states[:, names.index(name)]
        stable = branch.stability == "stable"
        first = 0
        for solid, run in itertools.groupby(stable[:-1] | stable[1:]):
            stop = first + len(list(run))
            ax.plot(
                x[first : stop + 1],
                y[first : stop + 1],
                "-" if solid else "--",
                color=palette[name],
                lw=2,
            )
            first = stop
        for point in branch.bifurcations:
            ax.plot(
                point.parameters[parameter], point.state[names.index(name)], **_mark(point.kind)
            )
    keys = [Line2D([], [], color=palette[name], lw=2, label=name) for name in shown]
    keys += [
        Line2D([], [], color="grey", ls=ls, label=word)
        for ls, word in (("-", "stable"), ("--", "unstable"))
    ]
    style.side_legend(
        ax, keys + _keys(point for branch in branches for point in branch.bifurcations)
    )
    ax.set(xlabel=style.label(parameter), ylabel="frequency")
    _plain_ticks(ax)
    return ax


def fold_curve(branch: Branch, *, ax: Axes | None = None) -> Axes:
    """The result of `continue_fold` in the plane of its two parameters, with cusps marked."""
    if len(branch.parameters) != 2:
        raise InputError("fold_curve draws a branch from continue_fold; use bifurcation_diagram")
    ax, (x, y) = style.axes(ax), branch.parameters
    line = ax.plot(*branch.parameters.values(), color="black", label="fold")
    for point in branch.bifurcations:
        ax.plot(point.parameters[x], point.parameters[y], **_mark(point.kind))
    ax.legend(handles=line + _keys(branch.bifurcations), frameon=False)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    _plain_ticks(ax)
    return ax


def hysteresis(result: xr.Dataset, strategy: str, *, ax: Axes | None = None) -> Axes:
    """One strategy's frequency on the way up and on the way down."""
    strategy = checks.choice("strategy", strategy, result.strategy.values.tolist())
    ax, frequency = style.axes(ax, (5.0, 3.5)), result.frequency.sel(strategy=strategy)
    x = style.positions(ax, "x", result[frequency.dims[1]])
    for way, marker, color in zip(("up", "down"), "><", style.OTHER_COLORS, strict=False):
        ax.plot(x, frequency.sel(direction=way), marker=marker, ms=4, color=color, label=way)
    ax.set(ylabel=f"frequency of {strategy}")
    ax.legend(frameon=False)
    _plain_ticks(ax)
    return ax


def boundaries(result: xr.Dataset, *, ax: Axes | None = None, color: Any = "black") -> Axes:
    """The curves of `phase_boundaries`, as lines that may go over a phase diagram."""
    ax, (x, y) = style.axes(ax), list(result.data_vars)[:2]
    for number in np.unique(result.curve):
        curve = result.isel(point=result.curve.values == number)
        ax.plot(curve[x], curve[y], color=color, lw=1.4)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    return ax


def _mark(kind: str) -> dict[str, Any]:
    size = 13 if kind == "cusp" else 6
    return {
        "marker": MARKERS[kind],
        "ms": size,
        "mfc": "gold",
        "mec": "black",
        "ls": "",
        "zorder": 5,
    }


def _keys(points: Iterable[Bifurcation]) -> list[Line2D]:
    kinds = dict.fromkeys(point.kind for point in points)
    titles = {"neimark_sacker": "Neimark-Sacker", "hopf": "Hopf", "branch_point": "branch point"}
    return [Line2D([], [], label=titles.get(kind, kind), **_mark(kind)) for kind in kinds]


def _plain_ticks(ax: Axes) -> None:
    """A narrow range reads better as 8.981, 8.982 than as offsets."""
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
