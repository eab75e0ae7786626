"""All the fixed points that Newton's method finds from starts on every face of the simplex."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from replijax._core import checks, compositions
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.eigenvalues import HYPERBOLIC, stability, within_simplex
from replijax._solvers.newton import newton
from replijax.analysis import _linear as linear
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic

MAX_STRATEGIES, MAX_STARTS = 12, 20_000
NEWTON_STEPS, LONGEST_MOVE = 80, 0.2
RESIDUAL = 1e-13
SAME, SAME_IF_SINGULAR = 1e-7, 1e-4  # a multiple root is found to fewer digits
PROBE, NEIGHBOURS = 0.01, 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A fixed point, or with `degenerate` a continuum of them, of which `points` is a sample."""

    state: np.ndarray
    eigenvalues: np.ndarray
    stability: str
    degenerate: bool
    points: np.ndarray = dataclasses.field(repr=False)
    parameters: dict[str, float] = dataclasses.field(repr=False)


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
    population = population.identified()
    n = checks.whole("the number of strategies", len(population.strategies), 2, MAX_STRATEGIES)
    guesses = _guesses(n, checks.whole("starts", starts, 1, MAX_STARTS), checks.seed(seed))
    if not np.isfinite(linear.linearize(population, guesses[:1])[0]).all():
        raise InputError(f"{population.game} has a payoff that is not finite; check the game")
    roots, found = _roots(population, guesses)
    if not found.any():
        raise InputError("Newton's method found no fixed point; raise starts or lower beta")
    roots = _distinct(roots[found], SAME)
    singular, on_continuum = _examine(population, roots)
    isolated = [*roots[~singular], *_distinct(roots[singular & ~on_continuum], SAME_IF_SINGULAR)]
    groups = [root[None] for root in isolated] + _continua(population, roots[on_continuum])
    unit = linear.rate_unit(population)
    results = [
        _describe(population, points, unit, degenerate=i >= len(isolated))
        for i, points in enumerate(groups)
    ]
    order = ("stable", "saddle", "source", "nonhyperbolic")
    return sorted(results, key=lambda it: (order.index(it.stability), *(-it.state.round(9))))


def _roots(
    population: DeterministicPopulation, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where Newton's method ends from each guess, and which of those points are roots."""
    return linear.in_calls(_roots_kernel, population, guesses)


@Kernel
def _roots_kernel(population: DeterministicPopulation, guesses: Array) -> tuple[Array, Array]:
    dynamics = population.dynamics
    drift, unit = dynamics.drifter(guesses.dtype), dynamics.fastest_rate(guesses.dtype)

    def solve(jacobian: Array, side: Array) -> Array:
        # The least-squares step stays short on a continuum, where the matrix is singular.
        step = jnp.linalg.pinv(within_simplex(jacobian), 1e-13) @ side[:-1]
        return jnp.append(step, -step.sum())

    def move(state: Array, step: Array) -> Array:
        moved = state + step * (LONGEST_MOVE / jnp.maximum(jnp.abs(step).max(), LONGEST_MOVE))
        moved = jnp.where((moved < 1e-14) & ((moved < 0) | (state == 0)), 0, moved)
        return moved / moved.sum()

    def search(guess: Array) -> tuple[Array, Array]:
        root = newton(
            lambda state: drift(state) / unit,
            guess,
            steps=NEWTON_STEPS,
            accuracy=1e-14,
            solve=solve,
            move=move,
        )
        scale = jnp.clip(jnp.abs(root.jacobian).max(), 1, 1e3)
        return root.at, jnp.abs(root.value).max() < RESIDUAL * scale

    return jax.vmap(search)(guesses)


def _with_last(moves: np.ndarray) -> np.ndarray:
    return np.column_stack([moves, -moves.sum(axis=1)])


def _guesses(n: int, count: int, seed: int) -> np.ndarray:
    """The centre of every face, a regular grid, and random points that favour the boundary."""
    faces = (np.arange(1, 2**n)[:, None] >> np.arange(n)) & 1
    resolution = max(
        k for k in range(1, count + 1) if k == 1 or compositions.count(k, n) <= count / 2
    )
    random = np.random.default_rng(seed)
    supports = np.where(np.arange(count // 2)[:, None] % 2, random.choice(faces, count // 2), 1)
    scattered = supports * random.gamma(0.6, size=supports.shape)
    weights = np.concatenate([faces, compositions.enumerate_all(resolution, n), scattered])
    return weights / weights.sum(axis=1, keepdims=True)


def _distinct(points: np.ndarray, radius: float) -> np.ndarray:
    """The first point of each cluster."""
    kept, left = [], np.arange(len(points))
    while len(left):
        kept.append(left[0])
        left = left[np.abs(points[left] - points[left[0]]).max(axis=1) > radius]
    return points[kept]


def _examine(
    population: DeterministicPopulation, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which roots are singular, and which of those have more roots along a null direction."""
    _, sizes, directions = np.linalg.svd(within_simplex(linear.linearize(population, roots)[1]))
    singular, on_continuum = sizes[:, -1] < HYPERBOLIC, np.zeros(len(roots), bool)
    rows = np.flatnonzero(singular)
    if len(rows):
        null = _with_last(directions[rows, -1])
        inwards = roots[rows].mean(axis=0) - roots[rows]
        for move in (null, -null, inwards / np.abs(inwards).max(axis=1, keepdims=True).clip(1e-3)):
            probes = np.maximum(roots[rows] + PROBE * move, 0)
            ends, found = _roots(population, probes / probes.sum(axis=1, keepdims=True))
            distance = np.abs(ends - roots[rows]).max(axis=1)
            on_continuum[rows] |= found & (distance > PROBE / 10) & (distance < 3 * PROBE)
    return singular, on_continuum


def _continua(population: DeterministicPopulation, points: np.ndarray) -> list[np.ndarray]:
    """Group the points that lie close together, or whose midpoint is a root too."""
    if not len(points):
        return []
    points = _distinct(points, PROBE)
    distance = cdist(points, points, "chebyshev")
    linked = distance < NEIGHBOURS
    count, group = connected_components(linked)
    _, heads = np.unique(group, return_index=True)
    if count > 1:
        nearest = np.where(group[heads, None] == group, np.inf, distance[heads]).argsort(axis=1)[
            :, :8
        ]
        a, b = np.repeat(heads, nearest.shape[1]), nearest.ravel()
        drift = linear.linearize(population, 0.382 * points[a] + 0.618 * points[b])[0]
        linked[a, b] |= np.abs(drift).max(axis=1) < 100 * RESIDUAL
        count, group = connected_components(linked, directed=False)
    return [points[group == label] for label in range(count)]


def _describe(
    population: DeterministicPopulation, points: np.ndarray, unit: float, degenerate: bool
) -> Equilibrium:
    state = points[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]
    jacobian = linear.linearize(population, state[None])[1][0]
    relative = linear.eigenvalues(population, jacobian)
    label = stability(population.dynamics.growth_rates(relative))
    return Equilibrium(
        state, relative * unit, label, degenerate, points, population.scalar_values()
    )
