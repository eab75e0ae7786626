"""Branches of fixed points and of cycles, whole scans, and curves of their bifurcations."""

import collections
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from replijax._core import checks
from replijax._core.errors import InputError, require_result
from replijax.plot import palettes, style
from replijax.plot._parts import orbits
from replijax.plot._parts.names import drawable
from replijax.results import blocks, provenance
from replijax.results.branches import Branch
from replijax.results.kinds import kind_of
from replijax.results.scan import Scan

Curve: TypeAlias = Branch | xr.Dataset
"""A branch, or its `to_dataset()`."""

MARKERS = {
    "fold": "o",
    "flip": "v",
    "neimark_sacker": "D",
    "hopf": "D",
    "torus": "P",
    "branch_point": "s",
    "cusp": "*",
    "bogdanov_takens": "X",
    "resonance": "^",
}
TITLES = {"neimark_sacker": "Neimark-Sacker", "hopf": "Hopf", "bogdanov_takens": "Bogdanov-Takens"}
OTHER_KEYS = 5  # about how many entries the legend has beside the strategies
MOST_LABELS = 16
LABEL_WIDTH = 1 / 40  # of the plot's; points that are closer than this share a label
CYCLE_WIDTH = 1


def bifurcation_diagram(
    branches: Curve | Sequence[Curve] | Scan,
    strategy: str | None = None,
    *,
    xscale: style.Scale = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw fixed points and cycles against a parameter: solid where stable, dashed where not.

    A cycle is the thinner lines of its highest and lowest frequency. Each bifurcation gets a marker
    of its kind. A scan or an orbit diagram also has its attractors as dots, and beneath them their
    largest Lyapunov exponents.

    Args:
        branches: What `rx.bifurcation_scan`, `rx.continuation`, `rx.continue_cycle` or
            `rx.orbit_diagram` returned, or several branches in one parameter.
        strategy: The one strategy whose frequency is drawn. By default all are; of two that
            have attractors drawn, the first. With a space it may name a block, such as
            "resource", or one value, such as "users.C". By default the first block is drawn.
        xscale: "linear" (the default) or "log".
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes of the frequencies.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> branch = rx.continuation(population, "nu", (0.01, 0.3), start="hare")
        >>> ax = rx.plot.bifurcation_diagram(branch, "hare")
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['hare', 'stable', 'unstable', 'fold']
    """
    sampled, tables = _parts(branches)
    asked = strategy
    if sampled is not None:
        sampled, strategy = blocks.view_of_value(sampled, asked)
    for number, table in enumerate(tables):
        tables[number], strategy = blocks.view_of_value(table, asked)
    if sampled is None:
        names = tables[0].strategy.values.tolist()
        parameter = parameters_along(tables[0])[0]
    else:
        names = sampled.strategy.values.tolist()
        parameter = str(sampled.exponent.dims[0])
    # The second of two strategies only mirrors the first, and would hide a cascade.
    every = names[:1] if sampled is not None and len(names) == 2 else names
    shown = every if strategy is None else [checks.choice("strategy", strategy, names)]
    size = (6.2, 3.8) if sampled is None else (8.0, 5.6)
    ax = style.axes(ax, style.with_legend(size, len(shown) + OTHER_KEYS))
    palette = palettes.colors(names)
    for table, name in itertools.product(tables, shown):
        x = table[parameters_along(table)[0]].values
        style.set_scale(ax, "x", x, xscale)
        _draw_branch(ax, x, table.sel(strategy=name), palette[name])
    keys = [Line2D([], [], color=palette[name], lw=2, label=drawable(name)) for name in shown]
    looks: dict[str, dict] = {"stable": {}, "unstable": {"ls": "--"}} if tables else {}
    if any(_has(it, "highest") for it in tables):
        looks["cycle"] = {"lw": CYCLE_WIDTH}
    if sampled is not None:
        looks["attractor"] = {"ls": "", "marker": "."}
    keys += [Line2D([], [], color="grey", label=word, **look) for word, look in looks.items()]
    style.side_legend(ax, keys + _keys(tables))
    ax.set(
        xlabel=style.label(parameter),
        ylabel=drawable(blocks.quantity(tables[0] if sampled is None else sampled)),
    )
    if sampled is not None:
        orbits.draw_with_exponents(ax, sampled, {name: palette[name] for name in shown}, xscale)
    if isinstance(branches, Scan):
        _label(ax, branches)
    style.plain_ticks(ax)
    return ax


def _parts(given: object) -> tuple[xr.Dataset | None, list[xr.Dataset]]:
    """The orbit diagram, if there is one, and a table for each branch."""
    if isinstance(given, Scan):
        return given.orbits, [it.to_dataset() for it in given.branches]
    if isinstance(given, xr.Dataset) and kind_of(given).name == "orbit_diagram":
        return given, []
    return None, _tables(given, "bifurcation_diagram", "rx.bifurcation_scan or rx.continuation")


def _draw_branch(ax: Axes, x: np.ndarray, table: xr.Dataset, color: ColorType) -> None:
    """One strategy's part of a branch."""
    is_cycle = _has(table, "highest") and (table.highest > table.lowest).any()
    for name in ("lowest", "highest") if is_cycle else ("state",):
        width = CYCLE_WIDTH if is_cycle else 2
        draw_by_stability(ax, x, table[name].values, table.stability.values, color=color, lw=width)
    _mark_all(ax, x, table["highest" if is_cycle else "state"].values, table)


def _label(ax: Axes, scan: Scan) -> None:
    """Name the points above the plot. Those that are too close to tell apart share a label."""
    values = [it.parameters[scan.parameter] for it in scan.bifurcations]
    scaled = ax.xaxis.get_transform().transform(np.array([*ax.get_xlim(), *values]))
    positions = (scaled[2:] - scaled[0]) / (scaled[1] - scaled[0])
    groups: list[list[int]] = []
    for number, position in enumerate(positions):
        if not groups or position - positions[groups[-1][0]] > LABEL_WIDTH:
            groups.append([])
        groups[-1].append(number)
    if len(groups) > MOST_LABELS:
        return
    for group in groups:
        kinds = collections.Counter(scan.bifurcations[it].kind for it in group)
        what = ", ".join(f"{n} {_title(it)}s" if n > 1 else _title(it) for it, n in kinds.items())
        if len(group) > 1:
            what += " from"
        ax.axvline(values[group[0]], color="grey", lw=0.5, ls=":", zorder=0)
        ax.text(
            values[group[0]],
            1.01,
            f"{what} {values[group[0]]:.4g}",
            transform=ax.get_xaxis_transform(),
            rotation=50,
            rotation_mode="anchor",
            size="small",
        )


def draw_by_stability(
    ax: Axes, x: np.ndarray, y: np.ndarray, stability: np.ndarray, **look: Any
) -> None:
    """A line that is solid where it is stable, and dashed where not."""
    stable = stability == "stable"
    first = 0
    for solid, run in itertools.groupby(stable[:-1] | stable[1:]):
        stop = first + len(list(run))
        ax.plot(x[first : stop + 1], y[first : stop + 1], "-" if solid else "--", **look)
        first = stop


def fold_curve(
    branch: Curve | Sequence[Curve],
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw where a fold or another bifurcation lies in the plane of two parameters.

    Cusps and other special points are marked.

    Args:
        branch: What `rx.continue_bifurcation` or `rx.continue_fold` returned, or several.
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
    tables = _tables(branch, "fold_curve", "rx.continue_bifurcation")
    names = parameters_along(tables[0])
    if any(len(names) != 2 or set(parameters_along(it)) != set(names) for it in tables):
        raise InputError(
            "fold_curve draws branches in the same two parameters, as from continue_fold; for one "
            "parameter use bifurcation_diagram"
        )
    ax = style.axes(ax)
    lines = {}
    kinds = [provenance.entries(it.attrs, "settings").get("kind", "fold") for it in tables]
    palette = dict(zip(dict.fromkeys(kinds), ["black", *palettes.OTHER_COLORS], strict=False))
    for table, kind in zip(tables, kinds, strict=True):
        x, y = (table[name].values for name in names)
        [lines[kind]] = ax.plot(x, y, color=palette[kind], label=_title(kind))
        _mark_all(ax, x, y, table)
        style.set_scale(ax, "x", x, xscale)
        style.set_scale(ax, "y", y, yscale)
    ax.legend(handles=[*lines.values(), *_keys(tables)], frameon=False)
    ax.set(xlabel=style.label(names[0]), ylabel=style.label(names[1]))
    style.plain_ticks(ax)
    return ax


def _tables(given: Any, plot: str, maker: str) -> list[xr.Dataset]:
    """A table for each branch, from one curve or several."""
    tables = []
    for curve in given if isinstance(given, list | tuple) and given else [given]:
        table = curve.to_dataset() if isinstance(curve, Branch) else curve
        require_result(blocks.view(table), plot, maker, "state", "stability", "bifurcation")
        tables += [it for _, it in table.groupby("branch")] if _has(table, "branch") else [table]
    return tables


def parameters_along(table: xr.Dataset) -> list[str]:
    """The names of the parameters that change along a branch, in the order of the call."""
    recorded = provenance.entries(table.attrs, "settings").get("parameters")
    if recorded and all(name in table for name in recorded):
        return recorded
    reals = [str(name) for name, it in table.items() if it.ndim == 1 and it.dtype.kind == "f"]
    return [name for name in reals if name not in kind_of(table).reserved]


def _has(table: xr.Dataset, name: str) -> bool:
    """Whether a table has this variable, and not merely a parameter that is called so."""
    return name in table and name not in parameters_along(table)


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
    return [Line2D([], [], label=_title(kind), **_mark(kind)) for kind in kinds]


def _title(kind: str) -> str:
    return TITLES.get(kind, kind.replace("_", " "))
