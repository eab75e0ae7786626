"""All the fixed points that Newton's method finds from starts on every face of the simplex."""

import jax
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from replijax._core import checks
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.linear.stability import SINGULAR
from replijax._solvers.roots import fixed_points as roots
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import Equilibrium
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg

MAX_STRATEGIES, MAX_STARTS = 12, 20_000
SAME, SAME_IF_SINGULAR = 1e-6, 1e-4  # the first is relative; a multiple root has fewer digits
PROBE, NEIGHBOURS = 0.01, 0.1


def equilibria(
    population: DeterministicPopulation, *, starts: int = 1000, seed: int = 0
) -> list[Equilibrium]:
    """Find the fixed points, stable and unstable, by Newton's method from many starts.

    The search is not a proof: it can miss a point that none of the starts leads to, as happens
    under very strong selection. Raise `starts` to check.

    Args:
        population: A map or a flow, of at most 12 strategies.
        starts: About how many starts to spread over the simplex and its faces.
        seed: Fixes the random ones among them.

    Returns:
        A list, the stable points first. Each has its `state`, its `eigenvalues` within the
        simplex, and a `stability`: "stable", "saddle", "source" or "nonhyperbolic". A continuum
        of fixed points is one entry, with `degenerate` set and a sample of it in `points`.

    Example:
        >>> import replijax as rx
        >>> hawk_dove = rx.ContinuousReplicator(rx.games.Matrix([[-1, 4], [0, 2]]))
        >>> [(it.stability, it.state[0].round(3).item()) for it in rx.equilibria(hawk_dove)]
        [('stable', 0.667), ('source', 1.0), ('source', 0.0)]
    """
    require_deterministic(population, "equilibria")
    population = population._identified()
    space = population._space
    checks.whole("the number of strategies", space.size, 2, MAX_STRATEGIES)
    count = checks.whole("starts", starts, 1, MAX_STARTS)
    centres = space.face_centres()
    scattered = space.cover(np.random.default_rng(checks.seed(seed)), count)
    guesses = np.concatenate([centres, scattered])
    if not np.isfinite(linear.examine(population, np.log(space.centre()[None])).imbalance).all():
        raise InputError(f"{population.game} has a payoff that is not finite; check the game")
    # A few of the guesses also go by steps in the logarithms, those on the faces' centres first.
    again = np.concatenate([centres, scattered[::8]])
    both = np.concatenate([guesses, again])
    logs, found = search_from(population, both, np.arange(len(both)) >= len(guesses))
    if not found.any():
        raise InputError("Newton's method found no fixed point; raise starts or lower beta")
    # Of several that are taken for one, that with the fewest strategies present is kept.
    logs = logs[found][np.argsort((logs[found] > lg.lost(float)).sum(axis=1), kind="stable")]
    logs = logs[_distinct(np.arcsinh(logs), SAME)]
    states, seen = np.exp(logs), linear.spectra(population, logs)
    singular = (seen.uncertainty > SINGULAR) | (seen.stability == "nonhyperbolic")
    on_continuum = _lie_on_continua(population, states, singular)
    simple, multiple = np.flatnonzero(~singular), np.flatnonzero(singular & ~on_continuum)
    multiple = multiple[_distinct(states[multiple], SAME_IF_SINGULAR)]
    # Newton's method also stops just short of a root where the rates fade away.
    others = np.flatnonzero(~singular | on_continuum)
    blurred = (seen.uncertainty[multiple] > SINGULAR) & (
        cdist(states[multiple], states[others], "chebyshev").min(axis=1, initial=1)
        < SAME_IF_SINGULAR
    )
    groups = [np.array([row]) for row in (*simple, *multiple[~blurred])]
    results = []
    for rows in groups + _continua(population, states, np.flatnonzero(on_continuum)):
        points, degenerate = states[rows], bool(on_continuum[rows[0]])
        row = rows[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]
        label = "nonhyperbolic" if degenerate else str(seen.stability[row])
        values = population._scalar_values()
        results.append(
            Equilibrium(
                states[row],
                seen.eigenvalues[row],
                label,
                degenerate,
                points,
                values,
                population.strategies,
            )
        )
    order = ("stable", "saddle", "source", "nonhyperbolic")
    return sorted(results, key=lambda it: (order.index(it.stability), *(-it.state.round(9))))


def search_from(
    population: DeterministicPopulation, guesses: np.ndarray, in_logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms where Newton's method ends from each guess, and which of those are roots."""
    logs = linear.in_calls(_search_kernel, population, (lg.log_on_host(guesses, float), in_logs))
    found = np.isfinite(logs).all(axis=1)
    return logs, found & (
        linear.examine(population, np.nan_to_num(logs)).imbalance <= roots.RESOLVED
    )


@Kernel
def _search_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], guesses: tuple[Array, Array]
) -> Array:
    model = population._dynamics.log_model(np.float64)
    return jax.vmap(lambda logs, in_logs: roots.search(model, logs, in_logs))(*guesses)


def _distinct(points: np.ndarray, radius: float) -> np.ndarray:
    """The row of the first point of each cluster."""
    kept, left = [], np.arange(len(points))
    while len(left):
        kept.append(left[0])
        left = left[np.abs(points[left] - points[left[0]]).max(axis=1) > radius]
    return np.array(kept, int)


def _lie_on_continua(
    population: DeterministicPopulation, states: np.ndarray, singular: np.ndarray
) -> np.ndarray:
    """Which of the `singular` roots have another root a short way off."""
    on_continuum, points = np.zeros(len(states), bool), states[singular]
    if not len(points):
        return on_continuum
    distance = cdist(points, points, "chebyshev")
    nearest = points[np.where(distance > PROBE / 10, distance, np.inf).argmin(axis=1)]
    space = population._space
    anywhere = space.sample(np.random.default_rng(0), 2, len(points))
    on_own_face = space.rescaled(anywhere * (points > SAME_IF_SINGULAR), axis=-1)
    vertices = np.where(space.same_simplex()[:, None], 0, points) + np.eye(space.size)[:, None]
    has_neighbour = np.zeros(len(points), bool)
    for targets in (nearest, *anywhere, *on_own_face, *vertices):
        if len(rows := np.flatnonzero(~has_neighbour)):
            has_neighbour[rows] = _finds_neighbours(
                population, points[rows], targets[rows], states[~singular]
            )
    if not has_neighbour.all():
        has_neighbour |= _lie_on_short_lines(population, points, ~has_neighbour)
    on_continuum[singular] = has_neighbour
    return on_continuum


def _finds_neighbours(
    population: DeterministicPopulation, points: np.ndarray, targets: np.ndarray, simple: np.ndarray
) -> np.ndarray:
    """Whether a search from a little way towards each target ends at another root close by."""
    ways = targets - points
    probes = np.maximum(points + PROBE * ways / np.abs(ways).max(axis=1)[:, None].clip(1e-3), 0)
    # Where the rates fade away, Newton's method stops just short of the face that a line lies on.
    probes[(points <= SAME_IF_SINGULAR) & (targets == 0)] = 0
    probes = population._space.rescaled(probes, axis=-1)
    ends, found = search_from(population, probes, np.zeros(len(probes), bool))
    ends = np.exp(np.nan_to_num(ends))
    moved = np.abs(ends - points).max(axis=1)
    # A simple root that happens to lie near is no part of a continuum.
    is_simple = cdist(ends, simple, "chebyshev").min(axis=1, initial=1) < 1e-8
    return found & ~is_simple & (moved > PROBE / 10) & (moved < 3 * PROBE)


def _lie_on_short_lines(
    population: DeterministicPopulation, points: np.ndarray, in_doubt: np.ndarray
) -> np.ndarray:
    """Which roots `in_doubt` lie on a line too short for a probe, as when it cuts off a corner.

    Such a line runs from face to face, so each of its ends lacks a strategy that the other has.
    That tells it from the blur around a multiple root.
    """
    is_near = cdist(points, points, "chebyshev") < PROBE
    is_near &= is_near[in_doubt].any(axis=0)
    has_more = (points > 0).astype(int) @ (points == 0).T > 0
    a, b = np.nonzero(np.triu(is_near & has_more & has_more.T))
    if not len(a):
        return np.zeros(len(points), bool)
    nearer_the_corner = points[a] * np.where(points[b] > 0, 1, 0.5)
    is_line = _are_roots(population, 0.382 * points[a] + 0.618 * points[b])
    is_line &= ~_are_roots(population, nearer_the_corner)
    on_line = np.zeros(len(points), bool)
    for first, last in zip(points[a[is_line]], points[b[is_line]], strict=True):
        length = np.abs(first - last).max()
        on_line |= cdist(points, [first, last], "chebyshev").sum(axis=1) < 1.01 * length
    return on_line


def _are_roots(population: DeterministicPopulation, weights: np.ndarray) -> np.ndarray:
    """Whether each row is a fixed point, as nearly as a state between two roots can be."""
    logs = lg.log_on_host(population._space.rescaled(weights, axis=-1), float)
    return linear.examine(population, logs).imbalance < 1000


def _continua(
    population: DeterministicPopulation, states: np.ndarray, rows: np.ndarray
) -> list[np.ndarray]:
    """Group the `rows` that lie close together, or whose midpoint is a root too."""
    if not len(rows):
        return []
    rows = rows[_distinct(states[rows], PROBE)]
    points = states[rows]
    distance = cdist(points, points, "chebyshev")
    linked = distance < NEIGHBOURS
    count, group = connected_components(linked)
    _, heads = np.unique(group, return_index=True)
    if count > 1:
        apart = np.where(group[heads, None] == group, np.inf, distance[heads])
        nearest = apart.argsort(axis=1)[:, :8]
        a, b = np.repeat(heads, nearest.shape[1]), nearest.ravel()
        linked[a, b] |= _are_roots(population, 0.382 * points[a] + 0.618 * points[b])
        count, group = connected_components(linked, directed=False)
    return [rows[group == label] for label in range(count)]
