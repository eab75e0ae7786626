"""Branches, fold curves, hysteresis loops and phase boundaries."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.analysis.bifurcation._branches import Bifurcation, Branch
from replijax.plot import style
from replijax.plot.names import drawable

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
    """Draw fixed points against a parameter: solid where stable, dashed where not.

    Each bifurcation gets a marker of its kind.

    Args:
        branches: What `rx.continuation` returned, or several such branches in one parameter.
        strategy: The one strategy whose frequency is drawn. By default all are.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> branch = rx.continuation(population, "nu", (0.01, 0.3), start="hare")
        >>> ax = rx.plot.bifurcation_diagram(branch, "hare")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['hare', 'stable', 'unstable', 'fold']
    """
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
    keys = [Line2D([], [], color=palette[name], lw=2, label=drawable(name)) for name in shown]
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
    """Draw where a fold lies in the plane of two parameters, with its cusps marked.

    Args:
        branch: What `rx.continue_fold` returned.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> branch = rx.continuation(population, "nu", (0.01, 0.3), start="hare")
        >>> folds = rx.continue_fold(population, branch.bifurcations[0], "beta", (0.9, 1.1))
        >>> ax = rx.plot.fold_curve(folds)
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['fold']
    """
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
    """Draw one strategy's frequency as a parameter is raised and then lowered again.

    Args:
        result: What `rx.hysteresis` returned.
        strategy: The strategy whose frequency is drawn.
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
    strategy = checks.choice("strategy", strategy, result.strategy.values.tolist())
    ax, frequency = style.axes(ax, (5.0, 3.5)), result.frequency.sel(strategy=strategy)
    x = style.positions(ax, "x", result[frequency.dims[1]])
    for way, marker, color in zip(("up", "down"), "><", style.OTHER_COLORS, strict=False):
        ax.plot(x, frequency.sel(direction=way), marker=marker, ms=4, color=color, label=way)
    ax.set(ylabel=f"frequency of {drawable(strategy)}")
    ax.legend(frameon=False)
    _plain_ticks(ax)
    return ax


def boundaries(result: xr.Dataset, *, ax: Axes | None = None, color: ColorType = "black") -> Axes:
    """Draw the lines between phases, alone or over a phase diagram.

    Args:
        result: What `rx.phase_boundaries` returned.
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
    ax, (x, y) = style.axes(ax), list(result.data_vars)[:2]
    for number in np.unique(result.curve):
        curve = result.isel(point=result.curve.values == number)
        ax.plot(curve[x], curve[y], color=color, lw=1.4)
    ax.set(xlabel=style.label(x), ylabel=style.label(y))
    return ax


def _mark(kind: str) -> style.Marker:
    """The line properties of a bifurcation's marker."""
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
    """A legend entry for each kind of bifurcation among these points."""
    kinds = dict.fromkeys(point.kind for point in points)
    titles = {"neimark_sacker": "Neimark-Sacker", "hopf": "Hopf", "branch_point": "branch point"}
    return [Line2D([], [], label=titles.get(kind, kind), **_mark(kind)) for kind in kinds]


def _plain_ticks(ax: Axes) -> None:
    """Write ticks in full: a narrow range reads better as 8.981, 8.982 than as offsets."""
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
