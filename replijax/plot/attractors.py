"""Basins of attraction."""

import functools

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from replijax._core import checks, compositions
from replijax._core.aliases import Start
from replijax._core.errors import InputError, require_result
from replijax.analysis.deterministic.basins import basins
from replijax.plot import palettes, style
from replijax.plot._parts import triangle
from replijax.plot._parts.names import drawable
from replijax.plot._parts.sections import Limits, Section
from replijax.plot.diagrams import Scales, paint_regions
from replijax.plot.palettes import UNCONVERGED_COLOR
from replijax.plot.portraits import equilibria_in
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.units import with_units


def basin_fractions(
    result: xr.Dataset, *, xscale: style.Scale = None, ax: style.Panels | None = None
) -> style.Drawn:
    """Draw the share of starts that reaches each attractor.

    The shares are stacked along a swept parameter. Without one they are bars, with standard errors.

    Args:
        result: What `rx.basins` returned, with one axis or none. A second gives panels.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> ax = rx.plot.basin_fractions(rx.basins(population, starts=16))
        >>> sorted(label.get_text() for label in ax.get_xticklabels())
        ['hare', 'stag']
    """
    require_result(result, "basin_fractions", "rx.basins", "fraction", "unresolved")
    shown = result[["fraction", "standard_error", "unresolved"]]
    parts = style.slices(shown, min(result.unresolved.ndim, 1), keep="attractor")
    size = style.with_legend((5.5, 3.5), result.sizes["attractor"] + 1)
    return style.in_panels(functools.partial(_shares, xscale=xscale), parts, ax, size)


def _shares(ax: Axes, result: xr.Dataset, along: str = "", *, xscale: style.Scale) -> None:
    palette = palettes.colors(result.attractor.values)
    labels = [drawable(name) for name in palette]
    colors = list(palette.values())
    ax.set(ylabel="share of starts", ylim=(0, 1))
    if result.fraction.ndim == 1:
        ax.bar(labels, result.fraction, yerr=result.standard_error, color=colors)
        return
    layers = [*result.fraction.transpose("attractor", along).values]
    if result.unresolved.any():
        layers.append(result.unresolved)
        labels.append("unresolved")
        colors.append(UNCONVERGED_COLOR)
    x = style.positions(ax, "x", result[along], xscale)
    patches = ax.stackplot(x, *layers, colors=colors, labels=labels, step="mid")
    ax.margins(x=0)
    style.side_legend(ax, patches[::-1])


def multistability(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    xscale: style.Scale = None,
    yscale: style.Scale = None,
    ax: style.Panels | None = None,
) -> style.Drawn:
    """Draw how many attractors there are at each point of a plane of two parameters.

    A cell in which some start reached no attractor is marked as unresolved.

    Args:
        result: What `rx.basins` returned for a grid of two parameters. A third gives panels.
        x: The parameter along the horizontal axis. By default the first that is not `y`.
        y: The parameter along the vertical axis. By default the other one.
        xscale: "linear" or "log". By default log for values in near-equal ratios.
        yscale: The same for the vertical axis.
        ax: The Matplotlib axes to draw on, one a panel. By default those of a new figure.

    Returns:
        The axes, or an array of them if there are panels.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> result = rx.basins(population, {"beta": [1, 2], "nu": [0.01, 0.02]}, starts=16)
        >>> [text.get_text() for text in rx.plot.multistability(result).texts]
        ['1', '2']
    """
    require_result(result, "multistability", "rx.basins", "attractors", "unresolved")
    parts = style.slices(result[["attractors", "unresolved"]], 2, x, y)
    return style.in_panels(
        functools.partial(_counts, scales=(xscale, yscale)), parts, ax, (5.0, 4.0)
    )


def _counts(ax: Axes, result: xr.Dataset, x: str, y: str, scales: Scales) -> None:
    counts = result.attractors.transpose(y, x).values
    unresolved = result.unresolved.transpose(y, x).values
    shades = colormaps["Purples"](np.linspace(0.05, 0.95, max(counts.max(), 4) + 1))
    regions = {str(k): ((counts == k) & (unresolved == 0), shades[k]) for k in np.unique(counts)}
    paint_regions(
        ax,
        result[x],
        result[y],
        regions,
        {"unresolved": (unresolved > 0, UNCONVERGED_COLOR)},
        scales,
    )
    ax.set_title("number of attractors")


def basin_map(
    population: DeterministicPopulation,
    corners: triangle.Corners | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: Start = None,
    xlim: Limits = None,
    ylim: Limits = None,
    resolution: int = 150,
    ax: Axes | None = None,
) -> Axes:
    """Colour each start in a slice of the space by the attractor that it reaches.

    The slice is a triangle for one population. With a space, or if `x` or `y` is given, it is the
    plane of two coordinates, as in `phase_portrait`.

    Args:
        population: A deterministic population, such as `rx.Replicator(game)`.
        corners: Three strategies' names or states. By default the first three strategies.
        x: For a plane, its horizontal coordinate. By default the first that is free.
        y: Its vertical one. By default the next.
        at: A start whose values the other coordinates keep. By default the centre.
        xlim: The ends of the horizontal axis. Without a bound, by default around the equilibria.
        ylim: The same for the vertical axis.
        resolution: The tiles along a side, from 2 to 1000. Its square is the number of starts.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]))
        >>> ax = rx.plot.basin_map(population, ["stag", "hare", [0.5, 0.5]], resolution=4)
        >>> [text.get_text() for text in ax.texts]
        ['stag', 'hare', '0.5 stag + 0.5 hare']
    """
    require(population, DeterministicPopulation, "basin_map")
    resolution = checks.whole("resolution", resolution, 2, 1000)
    if population._coordinates.by_block or any(it is not None for it in (x, y, at, xlim, ylim)):
        if corners is not None:
            raise InputError("corners make a triangle within one population; here give x and y")
        population = with_units(population, at)
        return _on_a_plane(
            population, Section.of(population, (x, y), at), (xlim, ylim), resolution, ax
        )
    states, labels = triangle.corner_states(corners, population.strategies)
    nodes = compositions.enumerate_all(resolution, 3) / resolution
    mesh = Triangulation(*(nodes @ triangle.CORNERS).T)
    # The outline's points are collinear, so rounding can leave slivers along it.
    widths = np.ptp(nodes[mesh.triangles], axis=1)
    tiles = mesh.triangles[np.isclose(widths, 1 / resolution).all(axis=1)]
    index, palette = _destinations(population, nodes[tiles].mean(axis=1) @ states)

    ax = style.axes(ax, (5.2, 4.0))
    colors = ListedColormap(list(palette.values()))
    ax.tripcolor(
        mesh.x,
        mesh.y,
        tiles,
        facecolors=index,
        cmap=colors,
        vmin=-0.5,
        vmax=colors.N - 0.5,
        rasterized=True,
    )
    triangle.frame(ax, labels)
    ax.legend(handles=_keys(palette), title="ends at", loc="upper right", frameon=False)
    return ax


def _on_a_plane(
    population: DeterministicPopulation,
    section: Section,
    given: tuple[Limits, Limits],
    resolution: int,
    ax: Axes | None,
) -> Axes:
    seen = [section.held[None]]
    if not population._space.is_bounded and None in given:
        seen += [values for values, _ in equilibria_in(population, None)]
    limits = (section.limits(axis, it, np.vstack(seen)) for axis, it in enumerate(given))
    edges = [np.linspace(low, high, resolution + 1) for low, high in limits]
    centres = np.meshgrid(*((it[:-1] + it[1:]) / 2 for it in edges))
    starts, is_inside = section.states(np.stack(centres, axis=-1).reshape(-1, 2))
    index = np.full(len(starts), np.nan)
    index[is_inside], palette = _destinations(population, starts[is_inside])

    ax = style.axes(ax, (6.2, 4.0))
    colors = ListedColormap(list(palette.values()))
    tiles = index.reshape(resolution, resolution)
    ax.pcolormesh(*edges, tiles, cmap=colors, vmin=-0.5, vmax=colors.N - 0.5, rasterized=True)
    ax.set(xlabel=section.labels[0], ylabel=section.labels[1], title=section.in_words())
    keys = _keys(palette)
    ax.legend(
        handles=keys, title="ends at", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    return ax


def _destinations(
    population: DeterministicPopulation, starts: np.ndarray
) -> tuple[np.ndarray, dict[str, str]]:
    """The number of the attractor that each start reaches, and each attractor's colour."""
    result = basins(population, starts=starts)
    palette = palettes.colors(result.attractor.values)
    if result.unresolved:
        palette[""] = UNCONVERGED_COLOR
    return (result.destination.values[:, None] == list(palette)).argmax(axis=1), palette


def _keys(palette: dict[str, str]) -> list[Patch]:
    return [Patch(color=it, label=drawable(name or "unresolved")) for name, it in palette.items()]
