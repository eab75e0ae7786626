"""The direction of selection: on a line, a triangle, or the faces of a tetrahedron."""

import itertools
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Polygon

from replijax._core.errors import InputError
from replijax.analysis import _linear as linear
from replijax.analysis.stochastic.selection_gradient import selection_gradient
from replijax.games import Game
from replijax.plot import palettes, style
from replijax.plot._parts import triangle
from replijax.plot._parts.markers import equilibrium_dot, stability_keys
from replijax.plot._parts.names import drawable
from replijax.populations import ContinuousReplicator
from replijax.populations.base import require, require_one_population
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.solutions import Equilibrium

Drawable: TypeAlias = DeterministicPopulation | BirthDeath
"""The populations whose direction of selection is known exactly."""

SPEED_COLORS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.58, 256)))
PIXELS = 70
NEAR_A_FACE = 0.02  # an equilibrium is drawn on a face if the absent strategy is rarer than this


def simplex(model: Game | Drawable, *, ax: Axes | None = None) -> Axes:
    """Draw how three strategies' frequencies move on a triangle, with the equilibria.

    The shading is the speed. A birth-death population shows its gradient of selection, with the
    equilibria of its infinite limit.

    Args:
        model: A deterministic or birth-death population of three strategies, or a game, which
            stands for its `rx.ContinuousReplicator`.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import numpy as np
        >>> import replijax as rx
        >>> ax = rx.plot.simplex(rx.games.Matrix(np.eye(3)))
        >>> [text.get_text() for text in ax.get_legend().texts]
        ['stable', 'saddle', 'source']
    """
    population = _population(model, 3, "simplex")
    ax = style.axes(ax, (5.8, 4.4))
    _draw_faces(population, [(0, 1, 2)], [ax])
    return ax


def tetrahedron(model: Game | Drawable, *, ax: style.Panels | None = None) -> np.ndarray:
    """Draw how four strategies' frequencies move on each triangle where one is absent.

    Each face is drawn as by `simplex`. Mutation out of a face is left out.

    Args:
        model: A deterministic or birth-death population of four strategies, or a game, which
            stands for its `rx.ContinuousReplicator`.
        ax: Four Matplotlib axes. By default those of a new figure.

    Returns:
        A flat array of four axes, one a face.

    Example:
        >>> import numpy as np
        >>> import replijax as rx
        >>> panels = rx.plot.tetrahedron(rx.games.Matrix(np.eye(4), ["a", "b", "c", "d"]))
        >>> ["".join(text.get_text() for text in ax.texts) for ax in panels]
        ['abc', 'abd', 'acd', 'bcd']
    """
    population = _population(model, 4, "tetrahedron")
    panels = style.panels(ax, 4, size=(4.2, 3.7), columns=2)
    _draw_faces(population, list(itertools.combinations(range(4), 3)), list(panels))
    return panels


def gradient_of_selection(model: Game | Drawable, *, ax: Axes | None = None) -> Axes:
    """Draw how fast the first of two strategies spreads at each frequency, with the rest points.

    Args:
        model: A deterministic or birth-death population of two strategies, or a game, which
            stands for its `rx.ContinuousReplicator`.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import replijax as rx
        >>> ax = rx.plot.gradient_of_selection(rx.Moran(rx.games.PublicGoods(group_size=2), 10))
        >>> ax.get_xlabel()
        'frequency of C'
    """
    population = _population(model, 2, "gradient_of_selection")
    x = np.linspace(0, 1, 401)
    if isinstance(population, BirthDeath):
        x = np.unique(np.rint(x * population.size)) / population.size
    rate = _motion(population, np.column_stack([x, 1 - x]))[:, 0]
    ax = style.axes(ax, (5.8, 3.5))
    ax.plot(x, rate, color=palettes.OTHER_COLORS[3], lw=2)
    ax.axhline(0, color="grey", lw=0.8)
    if isinstance(population, BirthDeath):
        rest_points = _sign_changes(x, rate)
    else:
        rest_points = [(it.state[0], it.stability) for it in _equilibria(population)]
    for position, stability in rest_points:
        ax.plot(position, 0, **equilibrium_dot(stability))
    ax.set(
        xlabel=f"frequency of {drawable(population.strategies[0])}", ylabel="gradient of selection"
    )
    style.side_legend(ax, stability_keys({stability for _, stability in rest_points}))
    return ax


def _population(model: Game | Drawable, strategies: int, plot: str) -> Drawable:
    """The population to draw, checked for its kind and its number of strategies."""
    population = ContinuousReplicator(model) if isinstance(model, Game) else model
    require(population, (DeterministicPopulation, BirthDeath), plot)
    require_one_population(population, plot, "use phase_portrait or cube")
    if len(population.strategies) != strategies:
        raise InputError(
            f"{plot} draws {strategies} strategies, not {len(population.strategies)}; use "
            "gradient_of_selection for 2, simplex for 3 and tetrahedron for 4"
        )
    return population


def _equilibria(population: DeterministicPopulation) -> list[Equilibrium]:
    # It imports much of SciPy, which the other plots do without.
    from replijax.analysis.deterministic.equilibria import equilibria

    return equilibria(population)


def _motion(population: Drawable, states: np.ndarray) -> np.ndarray:
    """The expected change of the frequencies at each of these states, one a row."""
    if not isinstance(population, BirthDeath):
        return linear.rates_at(population, states)
    # The gradient is known only at whole counts, so it is interpolated linearly between them. Add
    # one shift from 0 to 1 to all the running totals of the counts, and round them down. That gives
    # one of the whole states around, and its weight is the share of the shifts that give it.
    totals = (np.cumsum(states, axis=1) * population.size).round(6)
    cuts = np.sort(1 - totals % 1, axis=1)
    shares = np.diff(cuts, prepend=0)
    shifts = np.where(shares > 1e-9, cuts - shares / 2, 0)
    corners = np.diff(np.floor(totals[:, None] + shifts[..., None]), prepend=0)
    counts, row = np.unique(corners.reshape(-1, states.shape[1]), axis=0, return_inverse=True)
    gradient = selection_gradient(population, counts).gradient.values[row.reshape(shares.shape)]
    return (shares[..., None] * gradient).sum(axis=1)


def _sign_changes(x: np.ndarray, rate: np.ndarray) -> list[tuple[float, str]]:
    """The position and stability of each zero of a sampled gradient, both ends included."""
    moving = np.flatnonzero(rate)
    if not len(moving):
        return []
    rest_points = [(0.0, rate[moving[0]] < 0), (1.0, rate[moving[-1]] > 0)]
    for a, b in itertools.pairwise(moving):
        if rate[a] * rate[b] < 0:
            rest_points.append((x[a] + (x[b] - x[a]) * rate[a] / (rate[a] - rate[b]), rate[a] > 0))
    return [(zero, "stable" if attracts else "source") for zero, attracts in rest_points]


def _draw_faces(population: Drawable, faces: list[tuple[int, ...]], panels: list[Axes]) -> None:
    """Draw the flow on each face (three strategies' indices), with one colour scale for all."""
    x = np.linspace(0, 1, PIXELS)
    y = np.linspace(0, triangle.CORNERS[2, 1], PIXELS)
    weights = triangle.barycentric(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    # The margin lets streamlines reach the outline, which then clips them.
    outside = (weights.min(axis=1) < -0.03).reshape(PIXELS, PIXELS)
    weights = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
    corners = np.eye(len(population.strategies))
    motions = [_motion(population, weights @ corners[list(face)])[:, face] for face in faces]
    arrows = [(it - weights * it.sum(axis=1, keepdims=True)) @ triangle.CORNERS for it in motions]
    scale = Normalize(0, np.linalg.norm(arrows, axis=-1).max() or 1)
    limit = (
        ContinuousReplicator(population.game) if isinstance(population, BirthDeath) else population
    )
    points = _equilibria(limit)
    shown = set[str]()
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
        triangle.frame(ax, [drawable(population.strategies[i]) for i in face])
        shown |= _mark_equilibria(ax, points, face)
    panels[0].figure.colorbar(shading, ax=panels, label="speed", shrink=0.7)
    panels[0].legend(
        handles=stability_keys(shown),
        loc="upper left",
        frameon=False,
        fontsize="small",
        handletextpad=0.2,
    )


def _mark_equilibria(ax: Axes, points: list[Equilibrium], face: tuple[int, ...]) -> set[str]:
    """Draw the equilibria on or near a face, and return the stabilities that were drawn."""
    shown = set()
    for point in points:
        near = point.points[:, face][point.points[:, face].sum(axis=1) > 1 - NEAR_A_FACE]
        if len(near):
            shown.add(point.stability)
            positions = near / near.sum(axis=1, keepdims=True) @ triangle.CORNERS
            ax.plot(*positions.T, **equilibrium_dot(point.stability, small=point.degenerate))
    return shown
