"""Where curves of fixed points cross: telling that a point is near, and switching branches.

Another branch leaves along a null vector of the Jacobian. Its first point is sought from a guess at
right angles to the known branch, as in Keller (1977, Numerical solution of bifurcation and
nonlinear eigenvalue problems).
"""

import numpy as np
from scipy.linalg import null_space

from replijax._solvers.continuation.arclength import EVENT_STEP, Path
from replijax._solvers.continuation.corrector import Corrector, Point

ROUNDING = 4 * np.finfo(float).eps  # of an equation, relative to its own entry of the state
TANGENT_ERROR = 1e-4  # a tangent that rounding can change by this much is not followed

# The distances from a branch point at which to seek the first point of another branch. The more
# symmetric a game, the further its equations stay ill-conditioned. The first that is enough serves.
RADII = (5 * EVENT_STEP, 25 * EVENT_STEP, 100 * EVENT_STEP)
FURTHEST = 20  # radii; a solution beyond this is not taken to come from the branch point
SAME_BRANCH = 0.999  # the least cosine between two directions from there along one branch
CONTINUUM = 1e-9  # a first point whose parameter has moved less is one of a continuum
BELOW_BOUND = 1e-12  # rounding may leave a point this far below a bound, as on a face

# A singular value that vanishes at the branch point grows with the distance from it. It counts as
# vanishing if it is this many times larger at ten times the distance.
VANISHING_GROWTH = 3
RANDOM_TRIES = 8  # for each dimension of the null space, if it has several across the known branch
SHORTEST_PROJECTION = 0.01  # a direction that has less in the null space is not tried


def is_ill_conditioned(correct: Corrector, point: Point) -> bool:
    """Whether a point is so near a crossing of curves that rounding decides its tangent.

    The point is displaced as far as rounding could displace it, and the tangents are compared. Each
    equation is rounded in proportion to its strategy's frequency, so a curve that weak mutation
    bends sharply beside the boundary still counts as well-conditioned.
    """
    if not (np.isfinite(point.linearised).all() and np.isfinite(point.at).all()):
        return False
    try:
        inverse = np.linalg.inv(np.vstack([point.linearised, point.tangent]))
        displacements = inverse[:, :-1] * (ROUNDING * point.at[:-1])
        largest = displacements[:, np.abs(displacements).max(axis=0).argmax()]
        if np.abs(largest).max() < TANGENT_ERROR / np.abs(inverse).max():
            return False  # an estimate is enough to tell, which saves a call of the kernel
        displaced = correct(point.at + largest, np.zeros_like(point.at))
        displaced_inverse = np.linalg.inv(np.vstack([displaced.linearised, point.tangent]))
    except np.linalg.LinAlgError:
        return True
    # The last column of each inverse is the tangent.
    return not np.abs(displaced_inverse[:, -1] - inverse[:, -1]).max() < TANGENT_ERROR


def crossing_branches(path: Path, at: np.ndarray, tangent: np.ndarray) -> list[list[Point]]:
    """For each other branch through a branch point, its first point on each side that is in bounds.

    `tangent` is that of the known branch. As a rule one other crosses it, but in a symmetric game
    many do, and they are searched for.
    """
    known_directions = [tangent]
    branches = []
    trials = _null_directions(path, at, tangent)
    is_at_an_end = min(at[-1] - path.low[-1], path.high[-1] - at[-1]) < CONTINUUM
    for trial in trials:
        point = _first_point(path, at, trial)
        if point is None:
            continue
        # At one value a whole face may consist of fixed points, as it does without selection.
        # Those are no branches to follow.
        if (len(trials) > 1 or is_at_an_end) and abs(point.at[-1] - at[-1]) < CONTINUUM:
            continue
        direction = (point.at - at) / np.linalg.norm(point.at - at)
        if np.abs(np.array(known_directions) @ direction).max() > SAME_BRANCH:
            continue
        known_directions.append(direction)
        # Failing a point on the other side, the branch gets there by passing over the crossing.
        other_side = _opposite(path, at, point) or point.reversed()
        inside = [it for it in (other_side, point) if _is_inside(path, it)]
        if inside:
            branches.append(inside)
    return branches


def _opposite(path: Path, at: np.ndarray, point: Point) -> Point | None:
    """The point of the same branch on the other side of `at`, if it is found.

    Other branches lie close by. So the guess is on the parabola through `at` that has this point's
    tangent, and a solution counts only if it is close to the guess.
    """
    chord = point.at - at
    distance = np.linalg.norm(chord)
    bend = distance * point.tangent - chord
    guess = at - chord + 2 * bend
    other = path.correct(guess, -chord / distance)
    return other if other.found and np.linalg.norm(other.at - guess) < distance / 5 else None


def _first_point(path: Path, at: np.ndarray, direction: np.ndarray) -> Point | None:
    """The nearest well-conditioned point that is found in this direction from a branch point."""
    for radius in RADII:
        point = path.correct(at + radius * direction, direction)
        is_near = np.linalg.norm(point.at - at) < FURTHEST * radius
        if point.found and is_near and not path.is_ill_conditioned(point):
            return point
    return None


def _is_inside(path: Path, point: Point) -> bool:
    return bool(((point.at >= path.low - BELOW_BOUND) & (point.at <= path.high)).all())


def _null_directions(path: Path, at: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """Unit null vectors of the Jacobian at right angles to the known branch, one a row."""
    near = path.correct(at + EVENT_STEP * tangent, tangent)
    far = path.correct(at + 10 * EVENT_STEP * tangent, tangent)
    if not np.isfinite(near.linearised).all():
        return np.zeros((0, len(at)))
    _, near_values, vectors = np.linalg.svd(near.linearised)
    far_values = np.linalg.svd(np.nan_to_num(far.linearised), compute_uv=False)
    vanishing = max(int((far_values > VANISHING_GROWTH * near_values).sum()), 1)
    null_vectors = vectors[-vanishing - 1 :]  # the tangent adds one dimension
    across = null_space((null_vectors @ tangent)[None]).T @ null_vectors
    if vanishing == 1:
        return across
    # In a symmetric game, a branch mostly leaves the crossing as one strategy gains on the others.
    # So the direction of each single strategy is tried first, and random directions after those.
    random = np.random.default_rng(0).normal(size=(RANDOM_TRIES * vanishing, vanishing))
    directions = np.concatenate([across.T, random]) @ across
    lengths = np.linalg.norm(directions, axis=1)
    is_usable = lengths > SHORTEST_PROJECTION
    return directions[is_usable] / lengths[is_usable, None]
