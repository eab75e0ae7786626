"""A fold followed in two parameters, and the cusps on its way."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.continuation import arclength
from replijax._solvers.continuation.arclength import Path, Point
from replijax.analysis._linear import at_rest, local_unit, rate_unit
from replijax.analysis.bifurcation._branches import (
    Mark,
    Plane,
    Scaling,
    branch_of,
    trace,
    warn_of_early_ends,
)
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.run._compute.probe import require_deterministic


@Kernel
def fold_kernel(
    population: DeterministicPopulation, data: Array, *, names: tuple[str, ...]
) -> Array:
    """Correct a guess of (state, unit null vector, two parameters)."""

    guess, direction, packed = data
    guessed, usual = Scaling.unpacked(names, packed, guess)
    unit = local_unit(population, guessed, guess[: population._space.size], usual)

    def equations(at: Array) -> Array:
        changes, _ = Scaling.unpacked(names, packed, at)
        state, null = jnp.split(at[:-2], 2)
        rest, slope = jax.jvp(
            lambda state: at_rest(population, changes, state, unit), (state,), (null,)
        )
        return jnp.concatenate([rest, slope, (null**2).sum(keepdims=True) - 1])

    return arclength.correct(equations, guess, direction, unit)


def require_fold(point: object, caller: str) -> None:
    """Refuse anything but a fold."""
    if not isinstance(point, Bifurcation) or point.kind != "fold" or point.cycle:
        kind = getattr(point, "kind", type(point).__name__)
        kind += " of cycles" * bool(getattr(point, "cycle", None))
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
    branch = follow_fold(
        Plane.through(population, fold, parameter, span),
        fold,
        checks.positive("max_step", max_step),
        checks.whole("max_points", max_points, 2, 10**6),
    )
    warn_of_early_ends(branch)
    return branch


def follow_fold(
    plane: Plane,
    fold: Bifurcation,
    max_step: float,
    max_points: int,
    with_double_zeros: bool = False,
) -> Branch:
    """The curve of a fold of fixed points, with its cusps and perhaps Bogdanov-Takens points."""
    population, scaling, n = plane.population, plane.scaling, len(fold.state)
    packed, present = scaling.packed(rate_unit(population)), np.flatnonzero(fold.state > 1e-12)

    face = population._space.face(fold.state > 1e-12)

    def jacobian(point: Point) -> np.ndarray:
        return face.reduced(point.linearised[np.ix_(present, present)], point.at[present])

    def second_zero(point: Point) -> float:
        """The product of all eigenvalues but the fold's own, in a form that is smooth."""
        values = np.linalg.eigvals(jacobian(point))
        return np.poly(values)[-2].real / np.hypot(1, np.abs(values)).prod()

    def monitor(point: Point) -> np.ndarray:
        return np.append(point.tangent[-2:], second_zero(point) if with_double_zeros else 1)

    def special_points(a: Point, b: Point, before: np.ndarray, after: np.ndarray) -> list[Mark]:
        found = [Mark(kind, point) for kind, point in cusps(path, a, b)]
        if arclength.sign_changes(before, after)[-1]:
            point = path.locate(a, b, second_zero)
            # Two zeros with a direction each are two bifurcations that merely coincide.
            if np.linalg.svd(jacobian(point), compute_uv=False)[-2] > 1e-6:
                found.append(Mark("bogdanov_takens", point))
        return found

    with backend.exact_arithmetic():
        path = Path(
            arclength.corrector(
                fold_kernel, population._on_host(float), packed, names=scaling.names
            ),
            monitor,
            np.concatenate([np.zeros(n), np.full(n, -np.inf), plane.low]),
            np.concatenate([np.full(2 * n, np.inf), plane.high]),
            max_step,
            max_points,
        )
        null = fold.tangent[:-1] / np.linalg.norm(fold.tangent[:-1])
        place = scaling.coordinates([population.value(name) for name in scaling.names])
        at = np.concatenate([fold.state, null, place])
        first = path.correct(at, np.eye(len(at))[-1])
        if not first.found or np.abs(first.at - at).max() > 1e-3:
            raise InputError("this point is no fold of this population; pass the one it came from")
        firsts = [first._replace(tangent=-first.tangent), first]
        return branch_of(population, scaling, *trace(population, path, firsts, special_points))


def cusps(path: Path, a: Point, b: Point) -> list[tuple[str, Point]]:
    """The cusp within a step, if any. Only there does a fold reverse in both parameters at once."""
    if a.tangent[-2:] @ b.tangent[-2:] >= 0:
        return []
    return [("cusp", path.locate(a, b, lambda point: point.tangent[-2:] @ a.tangent[-2:]))]
