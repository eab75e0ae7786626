"""A fold followed in two parameters, and the cusps on its way."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import backend, checks
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers import arclength
from replijax._solvers.arclength import Path, Point
from replijax.analysis._linear import at_rest, rate_unit
from replijax.analysis._spans import checked_span, real_parameter
from replijax.analysis.bifurcation._branches import (
    Bifurcation,
    Branch,
    Scaling,
    trace_branch,
)
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic


@Kernel
def fold_kernel(
    population: DeterministicPopulation, data: Array, *, names: tuple[str, ...]
) -> Array:
    """Correct a guess of (state, unit null vector, two parameters)."""

    def equations(at: Array) -> Array:
        changes, unit = Scaling.unpacked(names, data[2], at)
        state, null = jnp.split(at[:-2], 2)
        rest, slope = jax.jvp(
            lambda state: at_rest(population, changes, state, unit), (state,), (null,)
        )
        return jnp.concatenate([rest, slope, (null**2).sum(keepdims=True) - 1])

    return arclength.correct(equations, data[0], data[1])


def require_fold(point: object, caller: str) -> None:
    """Refuse anything but a fold."""
    if not isinstance(point, Bifurcation) or point.kind != "fold":
        kind = getattr(point, "kind", type(point).__name__)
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
    the other fold of the pair.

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
    names = (fold.along, real_parameter(population, parameter))
    if names[0] == names[1]:
        raise InputError(f"the fold was found along {parameter}; follow it in another parameter")
    low, high = sorted(checked_span(population, parameter, span))
    population = population.replace(**fold.parameters)
    values = np.array([population.value(name) for name in names])
    checks.real(f"{parameter} at the fold", values[1], low, high)
    around = (values[0], 2 * values[0]) if values[0] else (0, 1)
    scaling = Scaling.of(dict(zip(names, (around, (low, high)), strict=True)))
    packed = scaling.packed(rate_unit(population))
    free, n = population.spec(names[0]), len(fold.state)

    with backend.exact_arithmetic():
        path = Path(
            arclength.corrector(fold_kernel, population.on_host(float), packed, names=names),
            lambda point: point.tangent[-2:],
            np.concatenate(
                [np.zeros(n), np.full(n, -np.inf), scaling.coordinates([free.low, low])]
            ),
            np.concatenate([np.full(2 * n, np.inf), scaling.coordinates([free.high, high])]),
            checks.positive("max_step", max_step),
            checks.whole("max_points", max_points, 2, 10**6),
        )
        null = fold.tangent[:-1] / np.linalg.norm(fold.tangent[:-1])
        at = np.concatenate([fold.state, null, scaling.coordinates(values)])
        first = path.correct(at, np.eye(len(at))[-1])
        if not first.found or np.abs(first.at - at).max() > 1e-3:
            raise InputError("this point is no fold of this population; pass the one it came from")

        def cusps(
            a: Point, b: Point, before: np.ndarray, after: np.ndarray
        ) -> list[tuple[str, Point]]:
            # Only at a cusp does the curve reverse in both parameters at once.
            if before @ after >= 0:
                return []
            return [("cusp", path.locate(a, b, lambda point: point.tangent[-2:] @ before))]

        firsts = [first._replace(tangent=-first.tangent), first]
        return trace_branch(population, path, scaling, firsts, cusps)
