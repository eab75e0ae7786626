"""The direction of selection: on a line, a triangle, or the faces of a tetrahedron."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon

from replijax._core.errors import InputError
from replijax.analysis import _linear as linear
from replijax.analysis.deterministic.equilibria import Equilibrium, equilibria
from replijax.analysis.stochastic.selection_gradient import selection_gradient
from replijax.games import Game
from replijax.plot import style, triangle
from replijax.populations import ContinuousReplicator
from replijax.populations.base import require
from replijax.populations.birth_death import BirthDeath
from replijax.populations.deterministic import DeterministicPopulation

FILLS = {"stable": "black", "saddle": "darkgrey", "source": "white", "nonhyperbolic": "gold"}
SPEED_COLORS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.58, 256)))
PIXELS = 70
NEAR_A_FACE = 0.02


def simplex(model: Any, *, ax: Axes | None = None) -> Axes:
    """The flow of three strategies, coloured by speed, with its equilibria.

    `model` is a population, or a game for its replicator equation. A birth-death population
    shows its gradient of selection, with the equilibria of its infinite limit.
    """
    population = _population(model, 3, "simplex")
    ax = style.axes(ax, (5.8, 4.4))
    _draw_faces(population, [(0, 1, 2)], [ax])
    return ax


def tetrahedron(model: Any, *, ax: Any = None) -> np.ndarray:
    """As `simplex`, for each face of four strategies. Mutation out of a face is left out."""
    population = _population(model, 4, "tetrahedron")
    panels = style.panels(ax, 4, size=(4.2, 3.7), columns=2)
    _draw_faces(population, list(itertools.combinations(range(4), 3)), list(panels))
    return panels


def gradient_of_selection(model: Any, *, ax: Axes | None = None) -> Axes:
    """The rate of change of the first of two strategies, with its rest points."""
    population = _population(model, 2, "gradient_of_selection")
    finite = isinstance(population, BirthDeath)
    x = np.linspace(0, 1, 401)
    x = np.unique(np.rint(x * population.size)) / population.size if finite else x
    rate, ax = _motion(population, np.column_stack([x, 1 - x]))[:, 0], style.axes(ax, (5.8, 3.5))
    ax.plot(x, rate, color=style.OTHER_COLORS[3], lw=2)
    ax.axhline(0, color="grey", lw=0.8)
    if finite:
        rests = _sign_changes(x, rate)
    else:
        rests = [(it.state[0], it.stability) for it in equilibria(population)]
    for place, stability in rests:
        ax.plot(place, 0, **_dot(stability))
    ax.set(xlabel=f"frequency of {population.strategies[0]}", ylabel="gradient of selection")
    style.side_legend(ax, _keys({stability for _, stability in rests}))
    return ax


def _population(model: Any, strategies: int, plot: str) -> Any:
    population = ContinuousReplicator(model) if isinstance(model, Game) else model
    require(population, (DeterministicPopulation, BirthDeath), plot)
    if len(population.strategies) != strategies:
        raise InputError(
            f"{plot} draws {strategies} strategies, not {len(population.strategies)}; use "
            "gradient_of_selection for 2, simplex for 3 and tetrahedron for 4"
        )
    return population


def _motion(population: Any, states: np.ndarray) -> np.ndarray:
    if not isinstance(population, BirthDeath):
        return linear.linearize(population, states)[0] * linear.rate_unit(population)
    # Rounding the running totals after each possible shift interpolates between whole counts.
    totals = (np.cumsum(states, axis=1) * population.size).round(6)
    cuts = np.sort(1 - totals % 1, axis=1)
    shares = np.diff(cuts, prepend=0)
    shifts = np.where(shares > 1e-9, cuts - shares / 2, 0)
    corners = np.diff(np.floor(totals[:, None] + shifts[..., None]), prepend=0)
    counts, place = np.unique(corners.reshape(-1, states.shape[1]), axis=0, return_inverse=True)
    gradient = selection_gradient(population, counts).gradient.values[place.reshape(shares.shape)]
    return (shares[..., None] * gradient).sum(axis=1)


def _sign_changes(x: np.ndarray, rate: np.ndarray) -> list[tuple[float, str]]:
    """The rest points of a gradient that is zero at both ends."""
    moving = np.flatnonzero(rate)
    if not len(moving):
        return []
    rests = [(0.0, rate[moving[0]] < 0), (1.0, rate[moving[-1]] > 0)]
    for a, b in itertools.pairwise(moving):
        if rate[a] * rate[b] < 0:
            rests.append((x[a] + (x[b] - x[a]) * rate[a] / (rate[a] - rate[b]), rate[a] > 0))
    return [(place, "stable" if attracts else "source") for place, attracts in rests]


def _draw_faces(population: Any, faces: list[tuple[int, ...]], panels: list[Axes]) -> None:
    x, y = np.linspace(0, 1, PIXELS), np.linspace(0, triangle.CORNERS[2, 1], PIXELS)
    weights = triangle.barycentric(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    outside = (weights.min(axis=1) < -0.03).reshape(PIXELS, PIXELS)
    weights = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
    corners = np.eye(len(population.strategies))
    motions = [_motion(population, weights @ corners[list(face)])[:, face] for face in faces]
    arrows = [(it - weights * it.sum(axis=1, keepdims=True)) @ triangle.CORNERS for it in motions]
    scale = Normalize(0, np.linalg.norm(arrows, axis=-1).max() or 1)
    limit = (
        ContinuousReplicator(population.game) if isinstance(population, BirthDeath) else population
    )
    points, shown = equilibria(limit), set[str]()
    for ax, face, arrow in zip(panels, faces, arrows, strict=True):
        u, v = (np.ma.array(part.reshape(PIXELS, PIXELS), mask=outside) for part in arrow.T)
        speed = np.linalg.norm(arrow, axis=1).reshape(PIXELS, PIXELS)
        shading = ax.pcolormesh(
            x, y, speed, cmap=SPEED_COLORS, norm=scale, shading="gouraud", rasterized=True
        )
        lines = ax.streamplot(
            x, y, u, v, color="#333", linewidth=0.6, density=1.1, arrowsize=0.8
        ).lines
        outline = Polygon(triangle.CORNERS, transform=ax.transData)
        for artist in (shading, lines, *ax.patches):
            artist.set_clip_path(outline)
        triangle.frame(ax, [population.strategies[i] for i in face])
        shown |= _mark_equilibria(ax, points, face)
    panels[0].figure.colorbar(shading, ax=panels, label="speed", shrink=0.7)
    panels[0].legend(
        handles=_keys(shown), loc="upper left", frameon=False, fontsize="small", handletextpad=0.2
    )


def _mark_equilibria(ax: Axes, points: list[Equilibrium], face: tuple[int, ...]) -> set[str]:
    shown = set()
    for point in points:
        near = point.points[:, face][point.points[:, face].sum(axis=1) > 1 - NEAR_A_FACE]
        if len(near):
            shown.add(point.stability)
            places = near / near.sum(axis=1, keepdims=True) @ triangle.CORNERS
            ax.plot(*places.T, **_dot(point.stability, small=point.degenerate))
    return shown


def _dot(stability: str, small: bool = False) -> dict[str, Any]:
    look = {"ms": 4, "mew": 0, "zorder": 4} if small else {"ms": 8, "zorder": 5}
    return {
        "marker": "o",
        "ls": "",
        "mfc": FILLS[stability],
        "mec": "black",
        "clip_on": False,
        **look,
    }


def _keys(shown: set[str]) -> list[Line2D]:
    return [Line2D([], [], label=word, **_dot(word)) for word in FILLS if word in shown]
