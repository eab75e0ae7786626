"""Pictures and animations of a lattice or a network."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import animation
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from replijax._core import checks
from replijax._core.aliases import Numbers
from replijax._core.errors import InputError, require_result
from replijax.plot import palettes, style
from replijax.plot._parts import graphs
from replijax.plot._parts.names import drawable
from replijax.storage import paths

KEY_WIDTH = 0.75  # inches, of an entry in the legend
KEY_HEIGHT = 0.22
MAX_SNAPSHOTS = 48


def snapshots(
    result: xr.Dataset,
    times: int | Numbers | None = None,
    *,
    ax: style.Panels | None = None,
    legend: bool = True,
    positions: graphs.Positions = None,
    memory: str | None = None,
) -> np.ndarray:
    """Draw a lattice or a network at several times, with each site in its strategy's colour.

    A ring is drawn as a strip, and a cubic lattice by its middle plane.

    Args:
        result: What `rx.simulate` returned. If it kept no snapshots, the final state is drawn.
        times: The time or times of the snapshots to draw, at most 48. By default all.
        ax: One Matplotlib axes a snapshot. By default those of a new figure.
        legend: Whether to name the colours below the figure.
        positions: A network's x and y, by node or one node a row. By default a spring layout.
        memory: The name of a memory, to draw on a colour scale in place of the strategies.

    Returns:
        A flat array of axes, one a snapshot.

    Example:
        >>> import replijax as rx
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=8)
        >>> run = rx.simulate(lattice, 2, snapshots=[0, 2])
        >>> [ax.get_title() for ax in rx.plot.snapshots(run)]
        ['t = 0', 't = 2']
    """
    frames = _frames(result, memory)
    if times is not None:
        missing = np.setdiff1d(times, frames.snapshot_time)
        if len(missing):
            raise InputError(f"there is no snapshot at time {missing[0]}; ask simulate for it")
        frames = frames.sel(snapshot_time=np.atleast_1d(times))
    if len(frames) > MAX_SNAPSHOTS:
        raise InputError(f"{len(frames)} snapshots are too many to draw; pick some with times=")
    keys = result.sizes["strategy"] if legend and not memory else 0
    panels = _panels(ax, len(frames), (2.8, 3.1), keys)
    where = _node_positions(result, positions)
    scale = _scale([frames]) if memory else None
    for panel, frame in zip(panels, frames, strict=True):
        shown = _show(panel, frame, result, where, scale)
    if legend:
        _add_legend(panels, result, shown, memory)
    return panels


class Animation(animation.FuncAnimation):
    """A Matplotlib animation that plays inline in a notebook."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def __del__(self) -> None:
        """Matplotlib warns of an animation that was never shown; here that is no mistake."""


def check_animation_path(path: paths.StrPath) -> Path:
    """Refuse now an animation that could not be written later."""
    path = paths.check_writable(path, (".gif", ".mp4"))
    if path.suffix.lower() == ".mp4" and not animation.writers.is_available("ffmpeg"):
        raise InputError(f"cannot write {path}: MP4 needs ffmpeg; install it, or write a .gif")
    return path


def animate(
    result: xr.Dataset | Mapping[str, xr.Dataset],
    path: paths.StrPath | None = None,
    *,
    fps: float = 12,
    title: str = "",
    positions: graphs.Positions = None,
    memory: str | None = None,
) -> Animation:
    """Play a run's snapshots as an animation, and write it to a file if asked.

    Args:
        result: What `rx.simulate` returned, with two or more snapshots. A mapping from
            captions to runs with the same snapshot times plays them side by side.
        path: A file to write, ending in .gif, or in .mp4 if ffmpeg is installed.
        fps: The frames a second.
        title: A heading above the whole figure.
        positions: As for `snapshots`.
        memory: As for `snapshots`.

    Returns:
        A Matplotlib animation, which plays inline in a notebook.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import replijax as rx
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=8)
        >>> run = rx.simulate(lattice, 2, snapshots=[0, 2])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     movie = rx.plot.animate(run, Path(folder, "run.gif"))
        ...     Path(folder, "run.gif").read_bytes()[:3]
        b'GIF'
    """
    is_several = isinstance(result, Mapping) and not isinstance(result, xr.Dataset)
    runs: Any = result if is_several else {"": result}
    reels = [_frames(run, memory) for run in runs.values()]
    fps = checks.positive("fps", fps)
    times = reels[0].snapshot_time.values
    if len(times) < 2:
        raise InputError("an animation needs snapshots; pass snapshots=range(...) to simulate")
    if not all(np.array_equal(reel.snapshot_time, times) for reel in reels):
        raise InputError("runs that play side by side need the same snapshot times")
    keys = 0 if memory else max(run.sizes["strategy"] for run in runs.values())
    panels = _panels(None, len(runs), (4.0, 5.0), keys)
    scale = _scale(reels) if memory else None
    figure = panels[0].figure
    images = []
    for ax, reel, (name, run) in zip(panels, reels, runs.items(), strict=True):
        images.append(_show(ax, reel[0], run, _node_positions(run, positions), scale))
        ax.set_xlabel(drawable(name))
    _add_legend(panels, run, images[-1], memory)
    if title:
        figure.suptitle(drawable(title), fontsize="medium")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # laying out each frame is slow, and makes the picture jump
    plt.close(figure)  # or a notebook would show a still picture beside the animation

    def draw(index: int) -> list[AxesImage | PathCollection]:
        for ax, image, reel in zip(panels, images, reels, strict=True):
            image.set_array(reel.values[index])
            ax.set_title(f"t = {times[index]:,}")
        return images

    movie = Animation(figure, draw, frames=len(times), interval=1000 / fps)
    if path is not None:
        path = check_animation_path(path)
        writer = "pillow" if path.suffix.lower() == ".gif" else "ffmpeg"
        with paths.replacing(path) as draft:
            movie.save(draft, writer=writer, dpi=100)
    return movie


def _frames(result: xr.Dataset, memory: str | None) -> xr.DataArray:
    """A run's snapshots, or else its final lattice as the only one."""
    require_result(result, "snapshots", "rx.simulate", "strategy")
    if memory is not None:
        frames = _frames_of_memory(result, memory)
    elif "snapshot" in result:
        frames = result.snapshot
    elif "final_state" in result and (
        result.final_state.ndim == 2 or {"x", "node"} & {*result.dims}
    ):
        frames = result.final_state.expand_dims(snapshot_time=result.time.values[-1:])
    else:
        raise InputError("this result has no lattice in it; simulate a Lattice or a Network")
    if "z" in frames.dims:
        return frames.isel(z=frames.sizes["z"] // 2)
    return frames.expand_dims("y", 1) if frames.dims[1:] == ("x",) else frames


def _frames_of_memory(result: xr.Dataset, memory: str) -> xr.DataArray:
    variables = (str(name).removeprefix("final_state_") for name in result.data_vars)
    names = [it for it in variables if f"final_state_{it}" in result and not it.isdigit()]
    if not names:
        raise InputError(f"this run has no memory, so none called {memory!r}; leave out memory")
    memory = checks.choice("memory", memory, names)
    if f"snapshot_{memory}" in result:
        frames = result[f"snapshot_{memory}"]
    else:
        frames = result[f"final_state_{memory}"].expand_dims(snapshot_time=result.time.values[-1:])
    if own := [str(dim) for dim in frames.dims[1:] if dim not in ("x", "y", "z", "node")]:
        choice = ", ".join(f"{dim}=0" for dim in own)
        remedy = (
            f"pick one, as in run.isel({choice})" if frames.ndim > len(own) + 1 else "draw another"
        )
        raise InputError(f"{memory} is not one number a site; {remedy}")
    return frames.astype(float)


def _scale(reels: list[xr.DataArray]) -> Normalize:
    """One colour scale for all the frames."""
    values = np.concatenate([it.values[np.isfinite(it.values)] for it in reels])
    return Normalize(values.min(), values.max()) if values.size else Normalize(0, 1)


def _node_positions(result: xr.Dataset, positions: graphs.Positions) -> np.ndarray | None:
    if "node" in result.dims:
        return graphs.layout(result, positions)
    if positions is not None:
        raise InputError("positions places a network's nodes; leave it out for a lattice")
    return None


def _show(
    ax: Axes,
    frame: xr.DataArray,
    result: xr.Dataset,
    where: np.ndarray | None,
    scale: Normalize | None,
) -> AxesImage | PathCollection:
    """Draw one snapshot in the strategies' colours or on a `scale`, titled with its time."""
    ax.set(title=f"t = {int(frame.snapshot_time):,}", xticks=[], yticks=[])
    shown: AxesImage | PathCollection
    if where is None:
        aspect = frame.shape[1] / 8 if len(frame) == 1 else None
        shown = ax.imshow(frame.values, interpolation="nearest", aspect=aspect)
    else:
        shown = graphs.draw_graph(ax, graphs.edges_of(result), where)
    if scale is not None:
        shown.set(array=frame.values, cmap="viridis", norm=scale)
        return shown
    palette = ListedColormap(list(palettes.colors(result.strategy.values).values()))
    shown.set(array=frame.values, cmap=palette, clim=(-0.5, palette.N - 0.5))
    return shown


def _panels(
    ax: style.Panels | None, count: int, size: tuple[float, float], keys: int
) -> np.ndarray:
    """Axes for the snapshots. A new figure is made taller for a legend of several rows."""
    panels = style.panels(ax, count, size)
    if ax is None and keys:
        figure = panels[0].figure
        rows = math.ceil(keys / _key_columns(keys, figure.get_figwidth()))
        figure.set_figheight(figure.get_figheight() + KEY_HEIGHT * (rows - 1))
    return panels


def _key_columns(keys: int, inches: float) -> int:
    """How many keys stand side by side below a figure of this width."""
    return min(keys, max(round(inches / KEY_WIDTH), 1))


def _add_legend(
    panels: np.ndarray, result: xr.Dataset, shown: AxesImage | PathCollection, memory: str | None
) -> None:
    """Name the strategies' colours, or show a memory's scale."""
    ax = panels[0]
    if memory:
        look = {"location": "bottom", "aspect": 20 + 10 * min(len(panels), 4), "pad": 0.03}
        ax.figure.colorbar(shown, ax=list(panels), label=drawable(memory), **look)
        return
    keys = [
        Patch(color=color, label=drawable(name))
        for name, color in palettes.colors(result.strategy.values).items()
    ]
    # Only a layout engine can make room outside the panels.
    has_room = ax.figure.get_layout_engine() is not None
    ax.figure.legend(
        handles=keys,
        loc="outside lower center" if has_room else "lower center",
        ncols=_key_columns(len(keys), ax.figure.bbox.width / ax.figure.dpi),
        frameon=False,
        columnspacing=1,
        handlelength=1.2,
    )
