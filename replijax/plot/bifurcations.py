"""Branches of fixed points, and curves of their bifurcations."""

import itertools
import json
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from replijax._core import checks
from replijax._core.errors import InputError, require_result
from replijax.analysis.bifurcation._branches import Branch
from replijax.plot import style
from replijax.plot.names import drawable

Curve: TypeAlias = Branch | xr.Dataset
"""A branch, or its `to_dataset()`."""

MARKERS = {
    "fold": "o",
    "flip": "v",
    "neimark_sacker": "D",
    "hopf": "D",
    "branch_point": "s",
    "cusp": "*",
}


def bifurcation_diagram(
    branches: Curve | Sequence[Curve],
    strategy: str | None = None,
    *,
    xscale: style.Scale = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw fixed points against a parameter: solid where stable, dashed where not.

    Each bifurcation gets a marker of its kind.

    Args:
        branches: What `rx.continuation` returned, or several such branches in one parameter.
        strategy: The one strategy whose frequency is drawn. By default all are.
        xscale: "linear" (the default) or "log".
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
    given = branches if isinstance(branches, list | tuple) and branches else [branches]
    tables = [_table(it, "bifurcation_diagram", "rx.continuation") for it in given]
    names, [parameter, *_] = tables[0].strategy.values.tolist(), parameters_along(tables[0])
    shown = names if strategy is None else [checks.choice("strategy", strategy, names)]
    ax, palette = style.axes(ax, (6.2, 3.8)), style.colors(names)
    for table, name in itertools.product(tables, shown):
        x, y = table[parameter].values, table.state.sel(strategy=name).values
        style.set_scale(ax, "x", x, xscale)
        draw_by_stability(ax, x, y, table.stability.values, color=palette[name], lw=2)
        _mark_all(ax, x, y, table)
    keys = [Line2D([], [], color=palette[name], lw=2, label=drawable(name)) for name in shown]
    keys += [
        Line2D([], [], color="grey", ls=ls, label=word)
        for ls, word in (("-", "stable"), ("--", "unstable"))
    ]
    style.side_legend(ax, keys + _keys(tables))
    ax.set(xlabel=style.label(parameter), ylabel="frequency")
    style.plain_ticks(ax)
    return ax


def draw_by_stability(
    ax: Axes, x: np.ndarray, y: np.ndarray, stability: np.ndarray, **look: Any
) -> None:
    """A line that is solid where it is stable, and dashed where not."""
    stable, first = stability == "stable", 0
    for solid, run in itertools.groupby(stable[:-1] | stable[1:]):
        stop = first + len(list(run))
        ax.plot(x[first : stop + 1], y[first : stop + 1], "-" if solid else "--", **look)
        first = stop


def fold_curve(
    branch: Curve, *, xscale: style.Scale = None, yscale: style.Scale = None, ax: Axes | None = None
) -> Axes:
    """Draw where a fold lies in the plane of two parameters, with its cusps marked.

    Args:
        branch: What `rx.continue_fold` returned.
        xscale: "linear" (the default) or "log".
        yscale: The same for the vertical axis.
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
    table = _table(branch, "fold_curve", "rx.continue_fold")
    if len(names := parameters_along(table)) != 2:
        raise InputError("fold_curve draws a branch from continue_fold; use bifurcation_diagram")
    ax, (x, y) = style.axes(ax), (table[name].values for name in names)
    line = ax.plot(x, y, color="black", label="fold")
    _mark_all(ax, x, y, table)
    ax.legend(handles=line + _keys([table]), frameon=False)
    ax.set(xlabel=style.label(names[0]), ylabel=style.label(names[1]))
    style.set_scale(ax, "x", x, xscale)
    style.set_scale(ax, "y", y, yscale)
    style.plain_ticks(ax)
    return ax


def _table(curve: object, plot: str, maker: str) -> xr.Dataset:
    table: Any = curve.to_dataset() if isinstance(curve, Branch) else curve
    require_result(table, plot, maker, "state", "stability", "bifurcation")
    return table


def parameters_along(table: xr.Dataset) -> list[str]:
    """Those that change along a branch, the first one first."""
    floats = [str(name) for name, it in table.items() if it.ndim == 1 and it.dtype.kind == "f"]
    return json.loads(table.attrs.get("settings", "{}")).get("parameters", floats)


def _mark_all(ax: Axes, x: np.ndarray, y: np.ndarray, table: xr.Dataset) -> None:
    for row in np.flatnonzero(table.bifurcation.values != ""):
        ax.plot(x[row], y[row], **_mark(table.bifurcation.values[row]))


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


def _keys(tables: Iterable[xr.Dataset]) -> list[Line2D]:
    """A legend entry for each kind of bifurcation on these branches."""
    kinds = dict.fromkeys(kind for it in tables for kind in it.bifurcation.values.tolist() if kind)
    titles = {"neimark_sacker": "Neimark-Sacker", "hopf": "Hopf", "branch_point": "branch point"}
    return [Line2D([], [], label=titles.get(kind, kind), **_mark(kind)) for kind in kinds]
