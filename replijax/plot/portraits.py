"""Phase portraits: in the plane of two coordinates, or in the cube of three."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax.analysis import _linear as linear
from replijax.games import Game
from replijax.plot import palettes, style
from replijax.plot._parts.markers import equilibrium_dot, stability_keys
from replijax.plot._parts.names import drawable
from replijax.plot._parts.sections import Limits, Section
from replijax.populations import ContinuousReplicator
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.blocks import flattened
from replijax.results.phases import Phases
from replijax.results.solutions import PeriodicOrbit
from replijax.run._compute.probe import failure_after, require_deterministic
from replijax.run._compute.units import with_units
from replijax.spaces import logs as lg

Orbits: TypeAlias = Sequence[Start | PeriodicOrbit | xr.Dataset]
"""Each is a start to follow, a `periodic_orbit`, or a result of `simulate`."""

PIXELS = 151
INSET = 1e-4  # of an axis. A boundary is a nullcline too, and would blur the others that meet it.
NULLCLINE_COLORS = ("#d55e00", "#009e73")
ORBIT_COLORS = ("#0072b2", "#7b5aa6", "#cc79a7", "#e69f00")
# An orbit has come to rest if it stays within this distance for the last part of its time.
RESTING_SHARE, AT_REST = 0.2, 1e-2
CUBE_STARTS = (0.2, 0.5, 0.8)  # along each edge, if no orbit is asked for


class _Path(NamedTuple):
    """An orbit, ready to be drawn."""

    values: np.ndarray  # a row for each time
    times: np.ndarray


def phase_portrait(
    model: Game | DeterministicPopulation,
    x: str | None = None,
    y: str | None = None,
    *,
    orbits: Orbits = (),
    duration: float | None = None,
    at: Start = None,
    xlim: Limits = None,
    ylim: Limits = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw streamlines, nullclines, equilibria and chosen orbits in the plane of two coordinates.

    If the state has more free coordinates, the plane is a section. It then shows the motion within
    itself and the equilibria that lie in it, while the orbits are projected onto it.

    Args:
        model: A map or a flow; or a game, which stands for its `rx.ContinuousReplicator`.
        x: The horizontal coordinate: an interval, a strategy such as "users.C", or a population
            of two strategies, for its first. By default the first that is free.
        y: The vertical one. By default the next.
        orbits: Starts to follow, or results of `simulate` or `periodic_orbit`.
        duration: The time for which a start is followed. By default 1,024 steps of the solver.
        at: A start whose values the other coordinates keep. By default the centre.
        xlim: The ends of the horizontal axis. Without a bound, by default around all that is drawn.
        ylim: The same for the vertical axis.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> pennies = {"even": [[1, -1], [-1, 1]], "odd": [[-1, 1], [1, -1]]}
        >>> ax = rx.plot.phase_portrait(rx.games.NormalForm(pennies))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('even.s0', 'odd.s0')
    """
    population = _population(model, at, "phase_portrait")
    section = Section.of(population, (x, y), at)
    paths = [_path(population, it, duration) for it in _listed(orbits)]
    points = equilibria_in(population, section)
    seen = np.vstack(
        [np.empty((0, len(section.held))), *(it.values for it in paths), *(it for it, _ in points)]
    )
    limits = [section.limits(axis, given, seen) for axis, given in enumerate((xlim, ylim))]

    ax = style.axes(ax, (6.4, 4.4))
    keys = _draw_motion(ax, population, section, limits)
    for path, color in zip(paths, itertools.cycle(ORBIT_COLORS)):
        _draw_orbit(ax, path.values[:, section.columns], color, population._dynamics.is_flow)
    shown = set()
    for values, stability in points:
        places = values[:, section.columns]
        places = places[((places >= np.min(limits, 1)) & (places <= np.max(limits, 1))).all(axis=1)]
        if len(places):
            ax.plot(*places.T, **equilibrium_dot(stability, small=len(values) > 1))
            shown.add(stability)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=section.labels[0], ylabel=section.labels[1])
    ax.set_title(section.in_words())
    style.side_legend(ax, keys + stability_keys(shown))
    return ax


def cube(
    model: Game | DeterministicPopulation,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    *,
    orbits: Orbits | None = None,
    duration: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw orbits and equilibria in three coordinates, such as those of three roles.

    Args:
        model: A map or a flow; or a game, which stands for its `rx.ContinuousReplicator`.
        x: The first coordinate, named as for `phase_portrait`. By default the first that is free.
        y: The second.
        z: The vertical one. Any further coordinates are projected away.
        orbits: As for `phase_portrait`. By default 27 starts on a grid, each coloured by the phase
            in which it ends.
        duration: The time for which a start is followed. By default 1,024 steps of the solver.
        ax: Matplotlib axes with `projection="3d"`. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import numpy as np
        >>> import replijax as rx
        >>> all_alike = np.zeros((2, 2, 2))
        >>> all_alike[0, 0, 0], all_alike[1, 1, 1] = 2, 1
        >>> game = rx.games.NormalForm(dict.fromkeys(["a", "b", "c"], all_alike))
        >>> rx.plot.cube(game, orbits=[{"a": 0.6}]).get_zlabel()
        'c.s0'
    """
    population = _population(model, None, "cube")
    section = Section.of(population, (x, y, z))
    if ax is not None and ax.name != "3d":
        raise InputError("cube needs 3D axes; make them with add_subplot(projection='3d')")
    points = equilibria_in(population, None)
    seen = np.vstack([section.held[None], *(it for it, _ in points)])
    if orbits is None:
        low, high = np.transpose([section.limits(axis, None, seen) for axis in range(3)])
        shares = np.array(list(itertools.product(CUBE_STARTS, repeat=3)))
        starts, is_inside = section.states(low + (high - low) * shares)
        paths = [_path(population, it, duration) for it in starts[is_inside]]
    else:
        paths = [_path(population, it, duration) for it in _listed(orbits)]
    limits = [
        section.limits(axis, None, np.vstack([seen, *(it.values for it in paths)]))
        for axis in range(3)
    ]

    # Matplotlib's layout engines misjudge 3D axes, so these are placed by hand.
    box: Any = ax or plt.figure(figsize=(7.6, 4.8)).add_axes((0, 0, 0.6, 1), projection="3d")
    for a, b in itertools.combinations(itertools.product(*limits), 2):
        if np.count_nonzero(np.subtract(a, b)) == 1:
            box.plot(*zip(a, b, strict=True), color="grey", lw=0.6)
    keys = _draw_by_end(box, population, section, paths)
    for values, stability in points:
        box.plot(*values[:, section.columns].T, **equilibrium_dot(stability, small=len(values) > 1))
    for axis, label, ends in zip("xyz", section.labels, limits, strict=True):
        box.set(**{f"{axis}label": label, f"{axis}lim": ends})
        box.locator_params(axis=axis, nbins=2)
        getattr(box, f"{axis}axis").pane.set_visible(False)
    box.grid(False)
    box.set_box_aspect((1, 1, 1), zoom=0.88)
    handles = keys + stability_keys({stability for _, stability in points})
    box.legend(handles=handles, loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return box


def equilibria_in(
    population: DeterministicPopulation, section: Section | None
) -> list[tuple[np.ndarray, str]]:
    """The values of each equilibrium that lies in a section, one a row, and its stability."""
    # It imports much of SciPy, which the other plots do without.
    from replijax.analysis.deterministic.equilibria import equilibria

    points = []
    for point in equilibria(population):
        values = population._coordinates.values(point.points)
        if section is not None and not section.is_whole:
            values = values[section.holds(values)]
        if len(values):
            points.append((values, point.stability))
    return points


def _population(
    model: Game | DeterministicPopulation, start: Start, plot: str
) -> DeterministicPopulation:
    population = ContinuousReplicator(model) if isinstance(model, Game) else model
    require_deterministic(population, plot)
    return with_units(population, start)


def _listed(orbits: Orbits) -> Orbits:
    if not isinstance(orbits, list | tuple | np.ndarray):
        raise InputError(
            f"orbits takes a list, as in orbits=[start]; got a {type(orbits).__name__}"
        )
    return orbits


def _path(
    population: DeterministicPopulation,
    orbit: Start | PeriodicOrbit | xr.Dataset,
    duration: float | None,
) -> _Path:
    """A start is followed by the solver's own steps, which make a smooth line."""
    from replijax.analysis.bifurcation.periodic_orbit import ever_longer_orbits  # as `equilibria`

    chart = population._chart
    if isinstance(orbit, PeriodicOrbit):
        values = chart.coordinates.values(orbit.states)
        return _Path(np.vstack([values, values[:1]]), np.arange(len(values) + 1))
    if isinstance(orbit, xr.Dataset):
        run = flattened(orbit).get("frequency")
        if run is None or run.dims != ("time", "strategy"):
            raise InputError(
                "an orbit must be a run from one start; select one, as in isel(start=0)"
            )
        return _Path(run.values, run.time.values)
    end = 0.0 if duration is None else checks.positive("duration", duration)
    first = lg.log_on_host(chart.checked(orbit, "an orbit's start"), float)
    with backend.exact_arithmetic():
        for logs, times in ever_longer_orbits(population, first):
            if times[-1] >= end:
                last = np.searchsorted(times, end) if duration else len(times)
                return _Path(chart.values(np.exp(logs[: last + 1])), times[: last + 1])
    raise InputError(
        "an orbit could not be followed so far: lower duration, or else "
        f"{failure_after(population, first)}"
    )


def _draw_motion(
    ax: Axes,
    population: DeterministicPopulation,
    section: Section,
    limits: list[tuple[float, float]],
) -> list[Line2D]:
    """The streamlines and the nullclines. Gives the legend's entries for the nullclines."""
    shares = np.linspace(INSET, 1 - INSET, PIXELS)
    x, y = (low + (high - low) * shares for low, high in limits)
    values, is_inside = section.states(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    chart = section.chart
    entries = chart.entries(values)
    change = linear.rates_at(population, entries)
    if population._dynamics.is_flow:
        motion = chart.change_of_values(entries, change)
    else:
        motion = chart.values(entries + change) - values
    is_hidden = ~is_inside | ~np.isfinite(motion).all(axis=1)
    u, v = (
        np.ma.array(motion[:, it], mask=is_hidden).reshape(PIXELS, -1) for it in section.columns
    )
    ax.streamplot(x, y, u, v, color="#9a9a9a", linewidth=0.6, density=1.0, arrowsize=0.8)
    if not is_inside.all():
        ax.plot([0, 1], [1, 0], color="black", lw=0.8)
    keys = []
    for rate, label, color in zip((u, v), section.labels, NULLCLINE_COLORS, strict=True):
        if rate.min() < 0 < rate.max():
            ax.contour(x, y, rate, [0], colors=color, linewidths=1.4, linestyles="--")
            keys.append(Line2D([], [], color=color, ls="--", label=f"{label} at rest"))
    return keys


def _draw_orbit(ax: Axes, places: np.ndarray, color: str, is_flow: bool) -> Line2D:
    """A line, with a small square at its start. A map's has a dot at each step."""
    look: dict[str, Any] = {"lw": 1.3} if is_flow else {"lw": 0.4, "marker": ".", "ms": 3}
    [line] = ax.plot(*places.T, color=color, zorder=3, **look)
    ax.plot(*places[:1].T, color=color, marker="s", ms=3, zorder=3)
    return line


def _draw_by_end(
    ax: Axes, population: DeterministicPopulation, section: Section, paths: list[_Path]
) -> list[Line2D]:
    """Each orbit in the colour of the phase where it has come to rest, if it has."""
    phases = Phases(population._coordinates)
    ends = []
    for path in paths:
        last = path.values[path.times >= (1 - RESTING_SHARE) * path.times[-1]]
        last = path.values[-max(2, len(last)) :]
        places = section.chart.flat.compressed(section.chart.entries(last), axis=1)
        has_stopped = np.ptp(places, axis=0).max() < AT_REST
        ends.append(f"to {phases.of(last[-1]).item()}" if has_stopped else "still moving")
    palette = palettes.colors(sorted(set(ends)))
    lines = {}
    for path, end in zip(paths, ends, strict=True):
        line = _draw_orbit(
            ax, path.values[:, section.columns], palette[end], population._dynamics.is_flow
        )
        line.set(label=drawable(end), lw=min(line.get_linewidth(), 0.9))
        lines[end] = line
    return [lines[end] for end in palette]
