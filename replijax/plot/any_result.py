"""`draw`: the plot that suits a result, whatever it is."""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from replijax._core.errors import InputError
from replijax.plot import (
    attractors,
    bifurcations,
    chains,
    diagrams,
    fits,
    palettes,
    series,
    style,
    transitions,
    waiting,
)
from replijax.plot._parts.names import drawable
from replijax.populations import Population
from replijax.results import blocks
from replijax.results.branches import Bifurcation
from replijax.results.kinds import kind_of
from replijax.results.optimum import Optimum
from replijax.results.scan import Scan
from replijax.results.solutions import FixedPoint
from replijax.storage.tables import as_table

Choice: TypeAlias = tuple[Callable[..., style.Drawn], tuple[str, ...]]
"""A plot that has been given its data, and the options of `draw` that it takes."""

Chooser: TypeAlias = Callable[[Any, bool], Choice]
"""Picks the plot, from a result and whether an observable was asked for."""

SCALES = ("xscale", "yscale")
MAX_WRITTEN = 64  # numbers in a table that still have room to be written out


def draw(
    result: object,
    *,
    observable: str | None = None,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
) -> style.Drawn:
    """Draw any result, fresh or loaded, with the plot that suits it.

    Args:
        result: What an analysis returned. A sweep gives lines for one axis, a phase diagram for
            two, and panels of those for three.
        observable: For a sweep or a run, the name of one that it recorded.
        xscale: "linear" or "log", if the horizontal axis is a parameter or time.
        yscale: The same for the vertical axis.

    Returns:
        The axes, or an array of them.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.ContinuousReplicator(rx.games.Matrix([[-1, 4], [0, 2]]))
        >>> [it.get_text() for it in rx.plot.draw(rx.equilibria(hawk_dove)).get_xticklabels()]
        ['stable', 'source', 'source']
    """
    if isinstance(result, Population):
        raise InputError(f"draw takes a result, not a {type(result).__name__}; run it first")
    if isinstance(result, list):
        result = as_table(result)
    plot, options = PLOTS[kind_of(result).plot](result, observable is not None)
    given = {"observable": observable, "xscale": xscale, "yscale": yscale}
    for name, value in given.items():
        if value is not None and name not in options:
            raise InputError(f"the plot of this result has no {name}; leave it out")
    return plot(**{name: given[name] for name in options})


def _always(plot: Callable[..., style.Drawn], *options: str) -> Chooser:
    """For a kind that has one plot, which takes the result as a Dataset."""
    return lambda result, _: (functools.partial(plot, as_table(result)), options)


def _for_sweep(sweep: xr.Dataset | xr.DataArray, has_observable: bool) -> Choice:
    """Bars for one cell, lines for one axis, and maps for more."""
    result = as_table(sweep)
    sizes = blocks.view(result).frequency.sizes
    axes = [dim for dim in sizes if sizes[dim] > 1 and dim not in ("strategy", "replicate")]
    if not axes:
        values = blocks.flattened(result).frequency
        pooled = values.mean("replicate") if "replicate" in sizes else values
        return functools.partial(_numbers, pooled.squeeze()), ()
    if len(axes) == 1:
        return functools.partial(series.trajectory, result), ("observable", *SCALES)
    if has_observable:
        return functools.partial(diagrams.densities, result), ("observable", *SCALES)
    return functools.partial(diagrams.phase_diagram, result), SCALES


def _for_branch(result: object, _: bool) -> Choice:
    table = as_table(result)
    if len(bifurcations.parameters_along(table)) == 2:
        return functools.partial(bifurcations.fold_curve, table), SCALES
    return functools.partial(bifurcations.bifurcation_diagram, table), ("xscale",)


def _for_scan(result: Scan | xr.Dataset, _: bool) -> Choice:
    return functools.partial(bifurcations.bifurcation_diagram, result), ("xscale",)


def _for_basins(result: xr.Dataset, _: bool) -> Choice:
    if result.attractors.ndim > 1:
        return functools.partial(attractors.multistability, result), SCALES
    return functools.partial(attractors.basin_fractions, result), ("xscale",)


def _for_stationary_distribution(result: xr.Dataset, _: bool) -> Choice:
    if result.probability.ndim > 1:  # a grid is drawn as a sweep of its means
        means = result[["frequency", "status"]]
        is_plane = sum(size > 1 for size in result.status.shape) > 1
        plot = diagrams.densities if is_plane else series.trajectory
        return functools.partial(plot, means), SCALES
    is_triangle = result.sizes["strategy"] == 3
    return functools.partial(
        chains.stationary_density if is_triangle else chains.marginals, result
    ), ()


def _for_state(point: Bifurcation | FixedPoint, _: bool) -> Choice:
    if isinstance(point.state, dict):
        labels = [
            name if np.ndim(it) == 0 else f"{name} {k}"
            for name, it in point.state.items()
            for k in range(np.size(it))
        ]
        values = xr.DataArray(np.hstack(list(point.state.values())), {"": labels}, name="state")
        return functools.partial(_numbers, values), ()
    state = xr.DataArray(np.asarray(point.state), dims="strategy", name="frequency")
    return functools.partial(_numbers, state), ()


def _for_optimum(optimum: Optimum, _: bool) -> Choice:
    return functools.partial(_descent, optimum.history), ()


def _hysteresis(result: xr.Dataset, xscale: style.Scale) -> Axes:
    """The loop of the strategy whose frequency changes most, in the first block."""
    result = blocks.view(result)
    changing = np.ptp(result.frequency.values, axis=(0, 1)).argmax()
    return transitions.hysteresis(result, result.strategy.values[changing], xscale=xscale)


def _descent(history: np.ndarray) -> Axes:
    ax = style.axes(None, (5.0, 3.5))
    ax.plot(history, marker="o", ms=3)
    ax.set(xlabel="iteration", ylabel="objective")
    return ax


def _equilibria(table: xr.Dataset, ax: Axes | None = None) -> style.Drawn:
    """Equilibria, each as a bar of its frequencies. Each block has a panel."""
    if coordinates := blocks.declared(table.attrs):
        panels = style.panels(None, len(coordinates.space), (6.5, 2.4), columns=1)
        for panel, name in zip(panels, coordinates.space, strict=True):
            _equilibria(blocks.view(table, name), panel)
        return panels
    shares = np.atleast_2d(table.state)
    stability = np.atleast_1d(table.stability)
    size = (min(2.5 + 0.5 * len(shares), 16), 3.5)
    ax = style.axes(ax, style.with_legend(size, shares.shape[1]))
    tops = shares.cumsum(axis=1)
    bars = [
        ax.bar(range(len(shares)), share, bottom=top - share, color=color, label=drawable(name))
        for share, top, (name, color) in zip(
            shares.T, tops.T, palettes.colors(table.strategy.values).items(), strict=True
        )
    ]
    ax.set_xticks(range(len(shares)), stability, rotation=45, ha="right")
    ax.set(ylabel=drawable(blocks.quantity(table)))
    if blocks.INTERVAL not in table.attrs:
        ax.set(ylim=(0, 1))
        style.side_legend(ax, bars[::-1])  # type: ignore[arg-type]
    return ax


def _first_variable(result: xr.Dataset) -> Axes:
    return _numbers(result[next(iter(result))])


def _numbers(values: xr.DataArray) -> Axes:
    """Bars for a list of numbers, and a coloured table for two dimensions."""
    if values.ndim > 2:
        raise InputError(f"no plot suits the dimensions {values.dims}; select one value of some")
    values = values if values.ndim else values.expand_dims("")
    ax = style.axes(None)
    labels = [[drawable(it) for it in values[dim].values] for dim in values.dims]
    # xarray calls the dimensions of a plain array dim_0 and dim_1.
    names = ["" if re.fullmatch(r"dim_\d", str(dim)) else style.label(dim) for dim in values.dims]
    if values.ndim == 1:
        ax.bar(labels[0], values, color=list(palettes.colors(map(str, labels[0])).values()))
        ax.set(xlabel=names[0], ylabel=drawable(values.name))
        return ax
    top = float(np.nanmax(np.abs(values)))
    colors: dict[str, Any] = (
        {"cmap": "RdBu", "vmin": -top} if (values < 0).any() else {"cmap": "Blues"}
    )
    image = ax.imshow(values, vmax=top, aspect="auto", **colors)
    if values.size <= MAX_WRITTEN:
        for (row, column), value in np.ndenumerate(values.values):
            ink = style.ink_on(to_hex(image.to_rgba(np.array(value))))  # type: ignore[arg-type]
            ax.text(column, row, f"{value:.2g}", ha="center", va="center", color=ink)
    ax.set_yticks(range(len(labels[0])), labels[0])
    ax.set_xticks(range(len(labels[1])), labels[1])
    ax.set(ylabel=names[0], xlabel=names[1])
    ax.figure.colorbar(image, label=drawable(values.name))
    return ax


# What each word in the column `plot` of the table of kinds stands for.
PLOTS: dict[str, Chooser] = {
    "basins": _for_basins,
    "bifurcation_diagram": _for_scan,
    "boundaries": _always(transitions.boundaries, *SCALES),
    "branch": _for_branch,
    "descent": _for_optimum,
    "equilibria": _always(_equilibria),
    "fit": lambda result, _: (functools.partial(fits.fit, result), ()),
    "hysteresis": _always(_hysteresis, "xscale"),
    "numbers": _always(_first_variable),
    "selection_gradient": _always(chains.selection_gradient),
    "state": _for_state,
    "stationary_distribution": _for_stationary_distribution,
    "sweep": _for_sweep,
    "threshold": _always(transitions.threshold, *SCALES),
    "trajectory": _always(series.trajectory, "observable", *SCALES),
    "waiting_time": _always(waiting.waiting_time, *SCALES),
}
