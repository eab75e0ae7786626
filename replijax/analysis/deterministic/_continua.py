"""Which fixed points lie on a continuum, such as a line of them, and which lie on the same one.

The Jacobian is singular both on a continuum and at an isolated multiple root. What tells them apart
is that Newton's method, started a short distance off, ends at another root only on a continuum.
Every distance here is the largest difference in any entry.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from replijax.analysis import _linear as linear
from replijax.analysis.deterministic._root_search import (
    MULTIPLE_ROOT_RADIUS,
    distinct,
    is_near_any,
    search_from,
)
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

# A probe starts this far from a root, which is well outside the scatter around a multiple root.
PROBE_DISTANCE = 0.01
# The root that it finds is a neighbour if its distance lies between these. A nearer one may be the
# same root, and a farther one may have nothing to do with it.
NEAREST_NEIGHBOUR = PROBE_DISTANCE / 10
FARTHEST_NEIGHBOUR = 3 * PROBE_DISTANCE
SIMPLE_ROOT_RADIUS = 1e-8  # two searches that lead to one simple root end far closer than this

# A state between two roots inherits the errors of both. So it counts as a root even if its rates
# are this many times their rounding error.
IMBALANCE_BETWEEN_ROOTS = 1000
# A point lies on a segment if the detour through it is at most this many times the direct distance.
LONGEST_DETOUR = 1.01
LINK_DISTANCE = 0.1  # points of continua that are closer than this are taken to lie on the same one
LINKS_TRIED = 8  # across a wider gap, each group is tested against this many of the nearest points


def lie_on_continua(
    population: DeterministicPopulation, states: np.ndarray, is_singular: np.ndarray
) -> np.ndarray:
    """Which of the roots `states` lie on a continuum. Only one with a singular Jacobian can."""
    on_continuum = np.zeros(len(states), bool)
    points = states[is_singular]
    if not len(points):
        return on_continuum
    simple_roots = states[~is_singular]
    has_neighbour = np.zeros(len(points), bool)
    for targets in _probe_targets(population._space, points):
        rows = np.flatnonzero(~has_neighbour)
        if not len(rows):
            break
        has_neighbour[rows] = _find_neighbours(
            population, points[rows], targets[rows], simple_roots
        )
    if not has_neighbour.all():
        has_neighbour |= _lie_on_short_lines(population, points, ~has_neighbour)
    on_continuum[is_singular] = has_neighbour
    return on_continuum


def group_by_continuum(
    population: DeterministicPopulation, states: np.ndarray, rows: np.ndarray
) -> list[np.ndarray]:
    """For each continuum, an evenly thinned sample of those `rows` of `states` that lie on it.

    Two points are linked if they are close, or if a state between them is a root too.
    """
    if not len(rows):
        return []
    places = population._space.compressed(states, axis=1)
    rows = rows[distinct(places[rows], PROBE_DISTANCE)]
    points = states[rows]
    distance = cdist(places[rows], places[rows], "chebyshev")
    linked = distance < LINK_DISTANCE
    count, group = connected_components(linked)
    if count > 1:
        _, first_of_group = np.unique(group, return_index=True)
        is_same_group = group[first_of_group, None] == group
        to_other_groups = np.where(is_same_group, np.inf, distance[first_of_group])
        nearest = to_other_groups.argsort(axis=1)[:, :LINKS_TRIED]
        a = np.repeat(first_of_group, nearest.shape[1])
        b = nearest.ravel()
        linked[a, b] |= _are_roots(population, _between(points[a], points[b]))
        count, group = connected_components(linked, directed=False)
    return [rows[group == label] for label in range(count)]


def _probe_targets(space: FlatSpace, points: np.ndarray) -> list[np.ndarray]:
    """States to probe towards, the most promising first. Each array has one for every point."""
    distance = cdist(points, points, "chebyshev")
    nearest_other = points[np.where(distance > NEAREST_NEIGHBOUR, distance, np.inf).argmin(axis=1)]
    anywhere = space.sample(np.random.default_rng(0), 2, len(points))
    on_own_face = space.rescaled(anywhere * (points > MULTIPLE_ROOT_RADIUS), axis=-1)
    # For each entry: the vertex of its own simplex, or one more unit of it if it has none. The
    # other blocks stay as they are.
    other_blocks = np.where(space.same_simplex()[:, None], 0, points)
    vertices = other_blocks + np.eye(space.size)[:, None]
    return [nearest_other, *anywhere, *on_own_face, *vertices]


def _find_neighbours(
    population: DeterministicPopulation,
    points: np.ndarray,
    targets: np.ndarray,
    simple_roots: np.ndarray,
) -> np.ndarray:
    """Whether a search from a short distance towards each target ends at another root close by."""
    directions = targets - points
    lengths = np.abs(directions).max(axis=1, keepdims=True).clip(NEAREST_NEIGHBOUR)
    probes = np.maximum(points + PROBE_DISTANCE * directions / lengths, 0)
    # Where the rates vanish towards a face, Newton's method stops just short of a line that lies on
    # it. So a probe that heads along the face is put exactly on it.
    probes[(points <= MULTIPLE_ROOT_RADIUS) & (targets == 0)] = 0
    probes = population._space.rescaled(probes, axis=-1)
    logs, is_root = search_from(population, probes, in_logs=np.zeros(len(probes), bool))
    ends = np.exp(np.nan_to_num(logs))
    distance = np.abs(ends - points).max(axis=1)
    is_neighbour = (distance > NEAREST_NEIGHBOUR) & (distance < FARTHEST_NEIGHBOUR)
    # A simple root that happens to lie near is no part of a continuum.
    return is_root & is_neighbour & ~is_near_any(ends, simple_roots, SIMPLE_ROOT_RADIUS)


def _lie_on_short_lines(
    population: DeterministicPopulation, points: np.ndarray, in_doubt: np.ndarray
) -> np.ndarray:
    """Which roots `in_doubt` lie on a line too short for a probe, as when it cuts off a corner.

    Such a line runs from face to face, so each of its ends lacks a strategy that the other has.
    Unlike in the scatter around a multiple root at the corner, the states between the line and the
    corner are no roots.
    """
    distance = cdist(points, points, "chebyshev")
    is_near = distance < PROBE_DISTANCE
    is_near &= is_near[in_doubt].any(axis=0)
    # Entry (i, j): whether point i has a strategy that point j lacks.
    has_more = (points > 0).astype(int) @ (points == 0).T > 0
    may_be_ends = is_near & has_more & has_more.T
    # The scatter around a multiple root holds countless pairs, so only the widest are tried.
    widest = np.where(may_be_ends, -distance, 0).argsort(axis=1)[:, :LINKS_TRIED]
    a, rank = np.nonzero(np.take_along_axis(may_be_ends, widest, axis=1))
    b = widest[a, rank]
    on_line = np.zeros(len(points), bool)
    if not len(a):
        return on_line
    nearer_the_corner = points[a] * np.where(points[b] > 0, 1, 0.5)
    is_line = _are_roots(population, _between(points[a], points[b]))
    is_line &= ~_are_roots(population, nearer_the_corner)
    for first, last in zip(points[a[is_line]], points[b[is_line]], strict=True):
        detour = cdist(points, [first, last], "chebyshev").sum(axis=1)
        on_line |= detour < LONGEST_DETOUR * np.abs(first - last).max()
    return on_line


def _between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The states at the golden section. A midpoint might be a root merely by symmetry."""
    return 0.382 * first + 0.618 * second


def _are_roots(population: DeterministicPopulation, weights: np.ndarray) -> np.ndarray:
    """Whether each row, once rescaled, is as nearly a root as a state between two roots can be."""
    logs = lg.log_on_host(population._space.rescaled(weights, axis=-1), float)
    return linear.examine(population, logs).imbalance < IMBALANCE_BETWEEN_ROOTS
