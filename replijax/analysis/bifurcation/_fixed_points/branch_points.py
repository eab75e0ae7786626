"""Where curves of fixed points cross: how near to that a tangent can be trusted, and the way on."""

import numpy as np
from scipy.linalg import null_space

from replijax._solvers.continuation.arclength import EVENT_STEP, Corrector, Path, Point

BLURRED = 1e-4  # the uncertainty of a tangent from which it is not followed
# From a branch point to the first points of the branches that cross. The more symmetric a game,
# the wider is the blur, and the first that is beyond it serves.
RADII = (5 * EVENT_STEP, 25 * EVENT_STEP, 100 * EVENT_STEP)
SAME_WAY = 0.999  # the least cosine between two directions from there along one branch
CONTINUUM = 1e-9  # a first point whose parameter has moved less is one of a continuum
RANDOM_TRIES = 8  # for each direction that is free, where there are several


def is_blurred(correct: Corrector, point: Point) -> bool:
    """Whether a point is so near a crossing of curves that rounding leaves its tangent open.

    Each equation is rounded in proportion to its strategy's frequency. So a curve that weak
    mutation bends sharply beside the boundary stays clear.
    """
    if not (np.isfinite(point.linearised).all() and np.isfinite(point.at).all()):
        return False
    try:
        inverse = np.linalg.inv(np.vstack([point.linearised, point.tangent]))
        displacements = inverse[:, :-1] * (4 * np.finfo(float).eps * point.at[:-1])
        largest = displacements[:, np.abs(displacements).max(axis=0).argmax()]
        if np.abs(largest).max() < BLURRED / np.abs(inverse).max():
            return False
        beside = correct(point.at + largest, np.zeros_like(point.at))
        other = np.linalg.inv(np.vstack([beside.linearised, point.tangent]))
    except np.linalg.LinAlgError:
        return True
    # The last column of each inverse is the tangent.
    return not np.abs(other[:, -1] - inverse[:, -1]).max() < BLURRED


def crossing_branches(path: Path, at: np.ndarray, tangent: np.ndarray) -> list[list[Point]]:
    """For each other branch through a branch point, its first point on each side that is in bounds.

    `tangent` is that of the known branch. As a rule one other crosses it, but in a symmetric game
    many do, and they are searched for.
    """
    taken = [tangent]
    branches = []
    ways = _ways_across(path, at, tangent)
    is_at_an_end = min(at[-1] - path.low[-1], path.high[-1] - at[-1]) < CONTINUUM
    for way in ways:
        point = _first_clear_point(path, at, way)
        if point is None:
            continue
        # Where a whole face rests at one value, as without selection, it has no branches to follow.
        if (len(ways) > 1 or is_at_an_end) and abs(point.at[-1] - at[-1]) < CONTINUUM:
            continue
        heading = (point.at - at) / np.linalg.norm(point.at - at)
        if np.abs(np.array(taken) @ heading).max() > SAME_WAY:
            continue
        taken.append(heading)
        # Failing a point on the other side, the branch gets there by passing over the crossing.
        sides = [_opposite(path, at, point) or point._replace(tangent=-point.tangent), point]
        if inside := [it for it in sides if _is_inside(path, it)]:
            branches.append(inside)
    return branches


def _opposite(path: Path, at: np.ndarray, point: Point) -> Point | None:
    """The point of the same branch on the other side of `at`, if it is found.

    Others lie close by, so the guess is on the parabola through `at` with this point's tangent.
    """
    chord = point.at - at
    distance = np.linalg.norm(chord)
    bend = distance * point.tangent - chord
    guess = at - chord + 2 * bend
    other = path.correct(guess, -chord / distance)
    return other if other.found and np.linalg.norm(other.at - guess) < distance / 5 else None


def _first_clear_point(path: Path, at: np.ndarray, way: np.ndarray) -> Point | None:
    for radius in RADII:
        point = path.correct(at + radius * way, way)
        is_near = np.linalg.norm(point.at - at) < 20 * radius
        if point.found and is_near and not path.is_blurred(point):
            return point
    return None


def _is_inside(path: Path, point: Point) -> bool:
    return bool(((point.at >= path.low - 1e-12) & (point.at <= path.high)).all())


def _ways_across(path: Path, at: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """Unit directions, one a row, that leave the equations still and the known branch behind."""
    near, far = (path.correct(at + it * EVENT_STEP * tangent, tangent) for it in (1, 10))
    if not np.isfinite(near.linearised).all():
        return np.zeros((0, len(at)))
    _, sizes, directions = np.linalg.svd(near.linearised)
    # A singular value that vanishes at the branch point grows with the distance from it.
    further = np.linalg.svd(np.nan_to_num(far.linearised), compute_uv=False)
    free = max(int((further > 3 * sizes).sum()), 1)
    kernel = directions[-free - 1 :]
    across = null_space((kernel @ tangent)[None]).T @ kernel
    if free == 1:
        return across
    # In a symmetric game, a branch mostly leaves the crossing as one strategy gains on the others.
    # So the direction of each single strategy is tried first, and random directions after those.
    random = np.random.default_rng(0).normal(size=(RANDOM_TRIES * free, free))
    ways = np.concatenate([across.T, random]) @ across
    lengths = np.linalg.norm(ways, axis=1)
    return ways[lengths > 0.01] / lengths[lengths > 0.01, None]
