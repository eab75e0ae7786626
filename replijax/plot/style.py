"""Colours, labels and axes that all plots share."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, TypeAlias, TypedDict, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from replijax._core import checks
from replijax._core.errors import InputError, unknown_name
from replijax.plot import palettes
from replijax.plot._parts.names import drawable
from replijax.storage import paths

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
"""One Matplotlib axes, or several in a list or an array."""

Drawn: TypeAlias = Any
"""One Matplotlib axes, or an array of them if the result has an axis more than a panel shows."""

Scale: TypeAlias = Literal["linear", "log"] | None
"""That of an axis. None picks "log" for values in near-equal ratios over a wide range."""

Slice: TypeAlias = tuple[str, Any, list[str]]
"""A panel's title, its data, and the dimensions that it shows."""

MAX_PANELS = 12
LEGEND_ROWS = 13  # as many as fit beside a panel
LEGEND_COLUMN = 1.0  # inches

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


_SYMBOLS = {"r": "$r$", **{name: rf"$\{name}$" for name in ("rho", "alpha", "beta", "nu")}}


def ink_on(background: ColorType) -> str:
    """The text colour, black or white, that reads better on this background."""
    return "black" if np.dot(to_rgb(background), palettes.LUMA) > 0.5 else "white"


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
    is_long = len(handles) > len(palettes.OTHER_COLORS)
    ax.legend(
        handles=handles,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        handlelength=2.4 if is_long else 1.5,  # long enough to show the dashes
        fontsize="small" if is_long else None,
        ncols=_legend_columns(len(handles)),
        columnspacing=1,
    )


def with_legend(size: tuple[float, float], entries: int) -> tuple[float, float]:
    """The size of a plot, widened if its `side_legend` takes several columns."""
    return size[0] + LEGEND_COLUMN * (_legend_columns(entries) - 1), size[1]


def _legend_columns(entries: int) -> int:
    return max(math.ceil(entries / LEGEND_ROWS), 1)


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
    data, chosen, dims = _shown_dims(data, count, chosen, keep)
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


def _shown_dims(
    data: Data, count: int, chosen: tuple[str | None, ...], keep: str
) -> tuple[Data, tuple[str | None, ...], list[str]]:
    """The data without surplus dimensions of length 1, the chosen ones, and all but `keep`."""
    if "replicate" in data.coords and "replicate" not in data.dims:
        data = data.drop_vars("replicate")  # it says which run was picked, and is no parameter
    # Parameters that move together share a dimension `point`. It is replaced by the one of them
    # that was chosen, or else by the first whose values all differ.
    moving = [str(name) for name, it in data.coords.items() if it.ndim == 1 and name not in it.dims]
    for name in sorted(moving, key=lambda name: name not in chosen):
        [dim] = data[name].dims
        is_fit = name in chosen or data[name].to_index().is_unique
        if str(dim).startswith("point") and dim not in chosen and is_fit:
            data = data.swap_dims({dim: name}).drop_vars([dim])
    chosen = tuple(name and _axis_called(name, data) for name in chosen)
    dims = [str(dim) for dim in data.dims if dim != keep]
    for dim in [dim for dim in dims if data.sizes[dim] == 1 and dim not in chosen]:
        if len(dims) > count:
            data = data.squeeze(dim)
            dims.remove(dim)
    return data, chosen, dims


def slices(data: Any, count: int, *chosen: str | None, keep: str = "strategy") -> list[Slice]:
    """As `reduced_to`, but one more dimension, the shortest, may give titled slices."""
    data, chosen, dims = _shown_dims(data, count, chosen, keep)
    if len(dims) != count + 1:
        return [("", *reduced_to(data, count, *chosen, keep=keep))]
    extra = min(reversed([it for it in dims if it not in chosen]), key=data.sizes.__getitem__)
    if data.sizes[extra] > MAX_PANELS:
        raise InputError(
            f"this plot shows {count} axes and one more as at most {MAX_PANELS} panels, but "
            f"{extra} has {data.sizes[extra]} values; pick some, as in result.isel({extra}=[0, 1])"
        )
    moving = [name for name, it in data.coords.items() if it.dims == (extra,)] or [extra]
    parts = [data.isel({extra: i}) for i in range(data.sizes[extra])]
    return [
        (
            ", ".join(setting(name, data[name].values[i].item()) for name in moving),
            *reduced_to(part, count, *chosen, keep=keep),
        )
        for i, part in enumerate(parts)
    ]


def in_panels(
    draw: Callable[..., object],
    parts: list[Slice],
    ax: Panels | None,
    size: tuple[float, float],
) -> Drawn:
    """Call `draw(axes, data, *names)` for each of some `slices`. Gives the axes, or all of them."""
    shrunk = size if len(parts) == 1 else (0.85 * size[0], 0.85 * size[1])
    made = panels(ax, len(parts), shrunk, columns=2 if len(parts) == 4 else 3)
    for panel, (title, part, names) in zip(made, parts, strict=True):
        draw(panel, part, *names)
        if title:
            panel.set_title(title)
    return made[0] if len(made) == 1 else made


def _axis_called(name: str, data: xr.Dataset | xr.DataArray) -> str:
    """The dimension that `name` means: "r" and "game.r" are one, whichever the sweep was given."""
    dims = [str(dim) for dim in data.dims]
    alike = [dim for dim in dims if name == dim.partition(".")[2] or dim == name.partition(".")[2]]
    if name not in dims and len(alike) != 1:
        raise unknown_name("axis", name, dims)
    return name if name in dims else alike[0]


def positions(ax: Axes, which: str, coordinate: xr.DataArray, scale: Scale = None) -> np.ndarray:
    """Label and scale the "x" or "y" axis for a coordinate, and return where its values sit."""
    values = coordinate.values
    others = [name for name, it in coordinate.coords.items() if it.ndim and name != coordinate.name]
    moving = f" (with {', '.join(map(label, others))})" if others else ""
    ax.set(**{f"{which}label": label(coordinate.name) + moving})
    if values.dtype.kind in "bUOT":
        if scale not in (None, "linear"):
            raise InputError(f"{coordinate.name} holds words, so leave out {which}scale")
        getattr(ax, f"set_{which}ticks")(range(len(values)), [drawable(it) for it in values])
        return np.arange(len(values), dtype=float)
    set_scale(ax, which, values, scale or ("log" if _is_geometric(values) else None))
    return values.astype(float)


def set_scale(ax: Axes, which: str, values: np.ndarray, scale: Scale) -> None:
    """Give the "x" or "y" axis a scale, if one is named and it can show these values."""
    if scale is not None:
        checked = checks.choice(f"{which}scale", scale, ("linear", "log"))
        if checked == "log" and np.nanmin(values) <= 0:
            raise InputError(
                f"a log axis cannot show {np.nanmin(values):g}; select the values above 0, or "
                f"leave out {which}scale"
            )
        ax.set(**{f"{which}scale": checked})


def cell_edges(ax: Axes, which: str, coordinate: xr.DataArray, scale: Scale = None) -> np.ndarray:
    """As `positions`, but return the edges of the cells around the values."""
    centres = positions(ax, which, coordinate, scale)
    logarithmic = getattr(ax, f"get_{which}scale")() == "log"
    centres = np.log(centres) if logarithmic else centres
    half = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    edges = np.concatenate([centres[:1] - half[0], centres[:-1] + half, centres[-1:] + half[-1]])
    return np.exp(edges) if logarithmic else edges


def shown_variable(result: xr.Dataset, observable: str | None) -> str:
    """The name of the variable to draw: `frequency`, or an observable."""
    if observable is None:
        return "frequency"
    dims = set(result.frequency.dims) - {"strategy"}
    drawn = [name for name, it in result.items() if set(it.dims) - {"strategy"} == dims]
    return checks.choice(
        "observable", observable, [str(it) for it in drawn if result[it].dtype.kind in "fi"]
    )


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


def plain_ticks(ax: Axes) -> None:
    """Write ticks in full: a narrow range reads better as 8.981, 8.982 than as offsets."""
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=5)
