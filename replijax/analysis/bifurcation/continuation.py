"""A branch of fixed points along one parameter, with its bifurcations."""

import numpy as np
from jax import Array
from scipy.linalg import null_space

from replijax._core import backend, checks
from replijax._core.aliases import Start
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers import arclength
from replijax._solvers.arclength import EVENT_STEP, Path, Point, sign_changes
from replijax.analysis import _linear as linear
from replijax.analysis._linear import at_rest, resting_state
from replijax.analysis.bifurcation._branches import (
    Bifurcation,
    Branch,
    Scaling,
    checked_span,
    real_parameter,
    trace_branch,
)
from replijax.analysis.deterministic.equilibria import Equilibrium
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic


@Kernel
def correction_kernel(population: DeterministicPopulation, data: Array, *, name: str) -> Array:
    """Correct a guess. `data` is the guess, the direction and the parameter's scale."""

    def equations(at: Array) -> Array:
        return at_rest(population, {name: at[-1] * data[2, 0]}, at[:-1])

    return arclength.correct(equations, data[0], data[1])


def continuation(
    population: DeterministicPopulation,
    parameter: str,
    span: tuple[float, float],
    start: Start | Equilibrium | Bifurcation = None,
    *,
    max_step: float = 0.05,
    max_points: int = 10_000,
) -> Branch:
    """Follow a fixed point as `parameter` moves over `span`, round folds and where unstable.

    Args:
        population: A deterministic population.
        parameter: Any real parameter of it or its game.
        span: The range, in either order.
        start: Frequencies, which are iterated to their fixed point at `span[0]`; or one of
            `equilibria(population)`, which is followed both ways; or a "branch_point" of an
            earlier branch, to switch to the branch that crosses there.
        max_step: The longest step, in frequencies and in lengths of `span`.
        max_points: The most points in each direction.

    Returns:
        A branch. Along it are `parameters` (a dict of arrays), `states`, `eigenvalues` and
        `stability`. Each of its `bifurcations` has a `kind`, `parameters` and a `state`. `stopped`
        says why it ends, and `to_dataset()` makes it ready for `rx.save`.

    Example:
        >>> import replijax as rx
        >>> hunt = rx.ContinuousReplicator(rx.games.StagHunt())
        >>> [fold] = rx.continuation(hunt, "F", (12, 5), start=[0.7, 0.3]).bifurcations
        >>> fold.kind, round(fold.parameters["F"], 4)
        ('fold', 8.8418)
    """
    require_deterministic(population, "continuation")
    name = real_parameter(population, parameter)
    begin, end = checked_span(population, parameter, span)
    scaling, n = Scaling((name,), np.array([abs(end - begin)])), len(population.strategies)
    if isinstance(start, Equilibrium | Bifurcation):
        population = population.replace(**start.parameters)
        checks.real(f"{name} at the start", population.value(name), *sorted((begin, end)))
    else:
        population = population.replace(**{name: begin})

    def monitor(point: Point) -> np.ndarray:
        growth = population.dynamics.growth_rates(
            linear.eigenvalues(population, point.jacobian[:, :n])
        )
        return np.append(growth, point.tangent[-1])

    with backend.exact_arithmetic():
        low, high = np.sort([begin, end]) / scaling.scales
        path = Path(
            arclength.corrector(
                correction_kernel, population.on_host(float), scaling.scales, name=name
            ),
            monitor,
            np.append(np.zeros(n), low),
            np.append(np.full(n, np.inf), high),
            checks.positive("max_step", max_step),
            checks.whole("max_points", max_points, 2, 10**6),
        )
        firsts = _first_points(population, path, scaling, start, np.sign(end - begin))
        return trace_branch(
            population,
            path,
            scaling,
            firsts,
            lambda *step: _special_points(population, path, *step),
        )


def _first_points(
    population: DeterministicPopulation,
    path: Path,
    scaling: Scaling,
    start: Start | Equilibrium | Bifurcation,
    heading: float,
) -> list[Point]:
    name, scale = scaling.names[0], scaling.scales[0]
    given = isinstance(start, Equilibrium | Bifurcation)
    state = (
        start.state
        if isinstance(start, Equilibrium | Bifurcation)
        else resting_state(population, start)
    )
    at = np.append(state, population.value(name) / scale)
    forwards = heading * np.eye(len(at))[-1]
    first = path.correct(at, forwards)
    if isinstance(start, Bifurcation) and start.kind == "branch_point" and start.along == name:
        old = np.append(start.tangent[:-1], start.tangent[-1] / scale)
        return _crossing_points(path, at, old / np.linalg.norm(old))
    if isinstance(start, Bifurcation) and start.kind == "fold":
        first = path.correct(at, np.append(start.tangent[:-1], 0))
    if not first.found or np.abs(first.at - at).max() > 1e-4 or getattr(start, "degenerate", False):
        raise InputError(
            f"the fixed point at {name} = {population.value(name):g} is singular or part of a "
            "continuum, so no single branch passes through it; start elsewhere"
        )
    return [first._replace(tangent=-first.tangent), first] if given else [first]


def _crossing_points(path: Path, at: np.ndarray, old: np.ndarray) -> list[Point]:
    """A point on each side of a branch point, on the branch whose tangent is not `old`."""
    jacobian = path.correct(at + EVENT_STEP * old, old).jacobian
    plane = np.linalg.svd(jacobian)[2][-2:]
    across = null_space((plane @ old)[None])[:, 0] @ plane
    points = [path.correct(at + 5 * EVENT_STEP * way, way) for way in (-across, across)]
    inside = [
        point
        for point in points
        if point.found and ((point.at >= path.low - 1e-12) & (point.at <= path.high)).all()
    ]
    if not inside:
        raise InputError("no second branch enters the simplex and the range at this branch point")
    return inside


def _special_points(
    population: DeterministicPopulation,
    path: Path,
    a: Point,
    b: Point,
    before: np.ndarray,
    after: np.ndarray,
) -> list[tuple[str, Point]]:
    """The bifurcations within one step. The monitors are the growth rates, then the heading."""
    n = len(population.strategies)
    *crossed, turned = sign_changes(before, after)
    found: dict[str, Point] = {}
    for index in np.flatnonzero(crossed):
        point = path.locate(a, b, lambda point, i=index: path.monitor(point)[i])  # type: ignore[misc]
        critical = linear.eigenvalues(population, point.jacobian[:, :n])[index]
        if abs(critical.imag) > 1e-5:
            found[population.dynamics.oscillation_onset] = point
        elif critical.real < -0.5:
            found["flip"] = point
        else:
            found["fold" if turned else "branch_point"] = point
    if turned and not found and (np.abs(before[:-1]) < 1e-4).any():
        # On the side branch of a pitchfork, an eigenvalue only touches its critical value.
        found["branch_point"] = arclength.interpolate(a, b, lambda point: point.tangent[-1])
    return list(found.items())
