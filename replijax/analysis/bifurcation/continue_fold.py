"""A fold followed in two parameters, and the cusps on its way.

The unknowns are the state, a unit null vector of its Jacobian, and the two parameters. That is the
extended system of Moore and Spence (1980, The calculation of turning points of nonlinear
equations).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.continuation.arclength import Path, sign_changes
from replijax._solvers.continuation.corrector import Point, correct, corrector_of, unpacked
from replijax.analysis._by_block import for_start, shown
from replijax.analysis._linear import compressed_equations, local_unit, rate_unit
from replijax.analysis.bifurcation._ends import warn_of_early_ends
from replijax.analysis.bifurcation._fixed_points.branches import (
    LabelledPoint,
    branch_of,
    follow_curve,
)
from replijax.analysis.bifurcation._scaling import Plane, Scaling
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.run._compute.probe import require_deterministic

START_ERROR = 1e-3  # a start that Newton's method moves further is not of this population
ABSENT = 1e-12  # a strategy this rare at the first fold is taken to be absent along the curve
ZERO_SINGULAR_VALUE = 1e-6  # a smaller one, at a located point, stands for a null vector


@Kernel
def fold_kernel(
    population: DeterministicPopulation, data: Array, *, names: tuple[str, ...]
) -> Array:
    """Correct a guess. `data` is the guess, the direction and the packed scaling."""
    guess, direction, packed = unpacked(data)
    guessed_parameters, usual_unit = Scaling.unpacked(names, packed, guess)
    space = population._space
    unit = local_unit(
        population, guessed_parameters, space.expanded(guess[: space.size]), usual_unit
    )

    def equations(at: Array) -> Array:
        parameters, _ = Scaling.unpacked(names, packed, at)
        state, null_vector = jnp.split(at[:-2], 2)
        residual, derivative = jax.jvp(
            lambda state: compressed_equations(population, parameters, state, unit),
            (state,),
            (null_vector,),
        )
        return jnp.concatenate([residual, derivative, (null_vector**2).sum(keepdims=True) - 1])

    return correct(equations, guess, direction, unit)


def require_fold(point: object, caller: str) -> None:
    """Refuse anything but a fold of fixed points."""
    if not isinstance(point, Bifurcation) or point.kind != "fold" or point.cycle:
        kind = getattr(point, "kind", type(point).__name__)
        if getattr(point, "cycle", None):
            kind += " of cycles"
        raise InputError(f"{caller} takes a fold from branch.bifurcations, not a {kind}")


def continue_fold(
    population: DeterministicPopulation,
    fold: Bifurcation,
    parameter: str,
    span: tuple[float, float],
    *,
    max_step: float = 0.05,
    max_points: int = 2000,
) -> Branch:
    """Follow a fold both ways as a second parameter moves, and locate the cusps on the way.

    The parameter in which the fold was found moves with it. At a cusp the curve turns back along
    the other fold of the pair. `continue_bifurcation` does the same for any kind of point.

    Args:
        population: The map or flow in which the fold was found.
        fold: A fold from the `bifurcations` of a `continuation`.
        parameter: The name of the second real parameter.
        span: Its range, which must hold its value at the fold.
        max_step: The longest step, in frequencies and in lengths of `span`.
        max_points: The most points in each direction.

    Returns:
        A branch, as from `continuation`, with both `parameters`. Its `bifurcations` are cusps.

    Example:
        >>> import replijax as rx
        >>> hunt = rx.ContinuousReplicator(rx.games.StagHunt())
        >>> [fold] = rx.continuation(hunt, "F", (12, 5), start=[0.7, 0.3]).bifurcations
        >>> curve = rx.continue_fold(hunt, fold, "c", (0.5, 2))
        >>> curve.parameters["F"][[0, -1]].round(4).tolist()  # the cost only sets the time scale
        [8.8418, 8.8418]
    """
    require_deterministic(population, "continue_fold")
    require_fold(fold, "continue_fold")
    population, fold = for_start(population, fold)
    branch = follow_fold(
        Plane.through(population, fold, parameter, span),
        fold,
        checks.positive("max_step", max_step),
        checks.whole("max_points", max_points, 2, 10**6),
    )
    warn_of_early_ends(branch)
    return shown(branch, population)


def follow_fold(
    plane: Plane,
    fold: Bifurcation,
    max_step: float,
    max_points: int,
    with_bogdanov_takens: bool = False,
) -> Branch:
    """The curve of a fold of fixed points, with its cusps and perhaps Bogdanov-Takens points."""
    population = plane.population
    scaling = plane.scaling
    n = population._space.size
    packed = scaling.packed(rate_unit(population))
    present = np.flatnonzero(fold.state > ABSENT)
    face = population._space.face(fold.state > ABSENT)

    def jacobian(point: Point) -> np.ndarray:
        return face.reduced(point.linearised[np.ix_(present, present)], point.at[present])

    def other_eigenvalues(point: Point) -> float:
        """The product of all eigenvalues but the fold's own, up to a factor that is never zero.

        It is a coefficient of the characteristic polynomial, so it is smooth where two meet.
        """
        values = np.linalg.eigvals(jacobian(point))
        return np.poly(values)[-2].real / np.hypot(1, np.abs(values)).prod()

    def monitor(point: Point) -> np.ndarray:
        last = other_eigenvalues(point) if with_bogdanov_takens else 1
        return np.append(point.tangent[-2:], last)

    def bifurcations_in_step(
        a: Point, b: Point, before: np.ndarray, after: np.ndarray
    ) -> list[LabelledPoint]:
        found = [LabelledPoint(kind, point) for kind, point in cusps_in_step(path, a, b)]
        if sign_changes(before, after)[-1]:
            point = path.locate(a, b, other_eigenvalues)
            # At a Bogdanov-Takens point, the double zero has one null vector. With two, it is a
            # pair of bifurcations that merely coincide.
            if np.linalg.svd(jacobian(point), compute_uv=False)[-2] > ZERO_SINGULAR_VALUE:
                found.append(LabelledPoint("bogdanov_takens", point))
        return found

    with backend.exact_arithmetic():
        path = Path(
            corrector_of(fold_kernel, population._on_host(float), packed, names=scaling.names),
            monitor,
            low=np.concatenate([population._space.lowest, np.full(n, -np.inf), plane.low]),
            high=np.concatenate([np.full(2 * n, np.inf), plane.high]),
            max_step=max_step,
            max_points=max_points,
        )
        # At a fold, the tangent of the branch is the null vector.
        null_vector = fold.tangent[:-1] / np.linalg.norm(fold.tangent[:-1])
        coordinates = scaling.coordinates([population.value(name) for name in scaling.names])
        at = np.concatenate([population._space.compressed(fold.state), null_vector, coordinates])
        first = path.correct(at, np.eye(len(at))[-1])
        if not first.found or np.abs(first.at - at).max() > START_ERROR:
            raise InputError("this point is no fold of this population; pass the one it came from")
        firsts = [first.reversed(), first]
        curve, ends = follow_curve(population, path, firsts, bifurcations_in_step)
        return branch_of(population, scaling, curve, ends)


def cusps_in_step(path: Path, a: Point, b: Point) -> list[tuple[str, Point]]:
    """The cusp within a step, if any. Only there does a fold reverse in both parameters at once."""
    if a.tangent[-2:] @ b.tangent[-2:] >= 0:
        return []
    return [("cusp", path.locate(a, b, lambda point: point.tangent[-2:] @ a.tangent[-2:]))]
