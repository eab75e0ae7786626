"""Colours, labels and axes that all plots share."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias, TypedDict, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from replijax._core.errors import InputError, unknown_name
from replijax.plot.names import drawable
from replijax.storage import paths

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
"""One Matplotlib axes, or several in a list or an array."""

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


class Marker(TypedDict, total=False):
    """Matplotlib's properties of a line that is drawn as markers only."""

    marker: str
    ls: str
    ms: float
    mew: float
    mfc: ColorType
    mec: ColorType
    zorder: float
    clip_on: bool


PAPER_COLORS = {"PC": "#12408f", "C": "#9ecae8", "PD": "#96121b", "D": "#f7a8a0"}
OTHER_COLORS = (
    "#e69f00",
    "#009e73",
    "#7b5aa6",
    "#0072b2",
    "#d55e00",
    "#cc79a7",
    "#8c8c8c",
    "#b8b800",
)
_SYMBOLS = {"r": "$r$", **{name: rf"$\{name}$" for name in ("rho", "alpha", "beta", "nu")}}


def colors(strategies: Iterable[str]) -> dict[str, str]:
    """Give each strategy the colour that the plots use for it.

    PC, C, PD and D have the paper's colours. Other names take eight colours in turn.

    Args:
        strategies: The names, in the game's order.

    Returns:
        A colour, as "#rrggbb", by name.

    Example:
        >>> import replijax as rx
        >>> rx.plot.colors(["C", "loner"])
        {'C': '#9ecae8', 'loner': '#e69f00'}
    """
    others = itertools.cycle(OTHER_COLORS)
    return {str(name): PAPER_COLORS.get(name) or next(others) for name in strategies}


def ink_on(background: ColorType) -> str:
    """The text colour, black or white, that reads better on this background."""
    # The weights give the brightness that the eye sees.
    return "black" if np.dot(to_rgb(background), (0.3, 0.59, 0.11)) > 0.5 else "white"


def label(name: Hashable) -> str:
    """The axis label of a parameter."""
    return _SYMBOLS.get(str(name), drawable(name))


def setting(name: Hashable, value: object) -> str:
    """A parameter with its value, for a title or a legend."""
    shown = f"{value:g}" if isinstance(value, float) else drawable(value)
    return f"{label(name)} = {shown}"


def axes(ax: Axes | None, size: tuple[float, float] = (5.0, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return ax if ax is not None else plt.subplots(figsize=size, layout="constrained")[1]


def side_legend(ax: Axes, handles: Sequence[Artist]) -> None:
    """A legend beside the plot, where it hides nothing."""
    ax.legend(
        handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=1.5
    )


def panels(
    ax: Panels | None, count: int, size: tuple[float, float], columns: int = 4
) -> np.ndarray:
    """`count` axes in a flat array: those given, or those of a new figure."""
    if ax is not None:
        given = np.asarray(ax).ravel()
        if len(given) != count:
            raise InputError(f"this plot needs {count} axes, got {len(given)}")
        return given
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def reduced_to(
    data: Data, count: int, *chosen: str | None, keep: str = "strategy"
) -> tuple[Data, list[str]]:
    """Pick the `count` dimensions that a plot shows, and sort `data` along them.

    Returns the data and the names: those `chosen`, with each None filled in from the rest. The
    dimension `keep` does not count, and surplus ones of length 1 are dropped.
    """
    chosen = tuple(name and _axis_called(name, data) for name in chosen)
    dims = [str(dim) for dim in data.dims if dim != keep]
    for dim in [dim for dim in dims if data.sizes[dim] == 1 and dim not in chosen]:
        if len(dims) > count:
            data = data.squeeze(dim)
            dims.remove(dim)
    if len(dims) != count:
        remedy = (
            f"pick one value, as in result.isel({dims[-1]}=0)" if dims[count:] else "add an axis"
        )
        raise InputError(f"this plot shows {count} axes, but the result has {dims}; {remedy}")
    rest = iter(dim for dim in dims if dim not in chosen)
    names: list[str] = [name or next(rest) for name in (*chosen, *[None] * count)[:count]]
    unsorted = [
        name
        for name in names
        if name in data.indexes
        and data[name].dtype.kind in "if"
        and not data.indexes[name].is_monotonic_increasing
    ]
    return data.sortby(unsorted) if unsorted else data, names


def _axis_called(name: str, data: xr.Dataset | xr.DataArray) -> str:
    """The dimension that `name` means: "r" and "game.r" are one, whichever the sweep was given."""
    dims = [str(dim) for dim in data.dims]
    alike = [dim for dim in dims if name == dim.partition(".")[2] or dim == name.partition(".")[2]]
    if name not in dims and len(alike) != 1:
        raise unknown_name("axis", name, dims)
    return name if name in dims else alike[0]


def positions(ax: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Label the "x" or "y" axis for a coordinate and return where its values sit."""
    values = coordinate.values
    ax.set(**{f"{which}label": label(coordinate.name)})
    if values.dtype.kind in "bUOT":
        getattr(ax, f"set_{which}ticks")(range(len(values)), [drawable(it) for it in values])
        return np.arange(len(values), dtype=float)
    if _is_geometric(values):
        ax.set(**{f"{which}scale": "log"})
    return values.astype(float)


def cell_edges(ax: Axes, which: str, coordinate: xr.DataArray) -> np.ndarray:
    """Label the "x" or "y" axis and return the edges of the cells around a coordinate's values."""
    centres = positions(ax, which, coordinate)
    logarithmic = _is_geometric(centres)
    centres = np.log(centres) if logarithmic else centres
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    edges = np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])
    return np.exp(edges) if logarithmic else edges


def _is_geometric(values: np.ndarray) -> bool:
    """Whether the values span a wide range in near-equal ratios, and so suit a log scale."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return False
    return bool(np.ptp(np.diff(np.log(values))) < 0.5 * np.diff(np.log(values)).mean())


def save(ax: Panels, path: paths.StrPath, dpi: int = 200) -> None:
    """Write a plot's figure to a file, whole or not at all, and close the figure.

    Args:
        ax: What a plot returned: one axes, or several of the same figure.
        path: The file, ending in .png, .pdf, .svg or .jpg. One that exists is replaced.
        dpi: The pixels an inch.

    Returns:
        None.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> ax = rx.plot.trajectory(rx.simulate(population, 10))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rx.plot.save(ax, Path(folder, "run.png"))
        ...     [file.name for file in Path(folder).iterdir()]
        ['run.png']
    """
    figure = np.asarray(ax).flat[0].get_figure(root=True)
    path = paths.check_writable(path, paths.PICTURE_SUFFIXES)
    with paths.replacing(path) as draft:
        figure.savefig(draft, dpi=dpi)
    plt.close(figure)
