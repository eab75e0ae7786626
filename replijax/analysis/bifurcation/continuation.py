"""A branch of fixed points along one parameter, with its bifurcations."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array
from scipy.linalg import null_space

from replijax._core import backend, checks
from replijax._core.aliases import Start
from replijax._core.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers import arclength
from replijax._solvers.arclength import EVENT_STEP, Path, Point, sign_changes
from replijax._solvers.eigenvalues import within_simplex
from replijax.analysis import _linear as linear
from replijax.analysis._linear import at_rest, resting_state
from replijax.analysis._spans import checked_span, real_parameter
from replijax.analysis.bifurcation._branches import (
    Bifurcation,
    Branch,
    Scaling,
    trace_branch,
)
from replijax.analysis.deterministic.equilibria import Equilibrium
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic

RESOLUTION = 1e-7  # two bifurcations are told apart if their parameters differ by this share


@Kernel
def correction_kernel(population: DeterministicPopulation, data: Array, *, name: str) -> Array:
    """Correct a guess. `data` is the guess, the direction and the packed scaling."""

    def equations(at: Array) -> Array:
        changes, unit = Scaling.unpacked((name,), data[2], at)
        return at_rest(population, changes, at[:-1], unit)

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
        max_step: The longest step, in frequencies and in lengths of `span`. A span that covers
            many magnitudes takes shorter ones where the parameter is small.
        max_points: The most points in each direction.

    Returns:
        A branch. Along it are `parameters` (a dict of arrays), `states`, `eigenvalues` and
        `stability`. Each of its `bifurcations` has a `kind`, `parameters` and a `state`. `stopped`
        says why it ends, and `to_dataset()` gives it as a table.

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
    scaling, n = Scaling.of({name: (begin, end)}), len(population.strategies)
    if isinstance(start, Equilibrium | Bifurcation):
        population = population.replace(**start.parameters)
        checks.real(f"{name} at the start", population.value(name), *sorted((begin, end)))
    else:
        population = population.replace(**{name: begin})

    unit = _unit(population, name, (begin, end))

    dynamics = population.dynamics

    def eigenvalues(point: Point) -> np.ndarray:
        """Of the drift's Jacobian, in no order."""
        return unit * np.linalg.eigvals(within_simplex(point.jacobian[:, :n], point.at[:n]))

    def monitor(point: Point) -> np.ndarray:
        """The growth rates, the largest first, and then the heading in the parameter."""
        growth = -np.sort(-dynamics.growth_rates(eigenvalues(point)))
        if not dynamics.is_flow:
            # A map's eigenvalue is exponential in the payoffs, and as it shrinks from 1e100 it
            # would for ever seem about to cross. Its logarithm does not.
            growth = np.where(growth > 0, np.log1p(np.abs(growth)), growth)
        return np.append(growth / unit, point.tangent[-1])

    with backend.exact_arithmetic():
        [low], [high] = (scaling.coordinates([it]) for it in sorted((begin, end)))
        path = Path(
            arclength.corrector(
                correction_kernel, population.on_host(float), scaling.packed(unit), name=name
            ),
            monitor,
            np.append(np.zeros(n), low),
            np.append(np.full(n, np.inf), high),
            checks.positive("max_step", max_step),
            checks.whole("max_points", max_points, 2, 10**6),
            min(RESOLUTION / scaling.stretch[0], EVENT_STEP),
        )
        firsts = _first_points(population, path, scaling, start, np.sign(end - begin))
        branch = trace_branch(
            population,
            path,
            scaling,
            firsts,
            lambda *step: _special_points(population, path, eigenvalues, unit, *step),
        )
    if isinstance(start, Equilibrium | Bifurcation):
        return branch
    first = checks.frequencies(start, population.strategies)
    call = {"parameter": name, "span": (begin, end), "start": first, "max_step": max_step}
    return dataclasses.replace(branch, settings=call)


def _unit(population: DeterministicPopulation, name: str, span: tuple[float, float]) -> float:
    """The size of the drift: at the start, unless the span begins where nothing moves."""
    value = population.value(name)
    return linear.rate_unit(
        population.replace(**{name: value or 1e-3 * min(max(span, key=abs), 1, key=abs)})
    )


def _first_points(
    population: DeterministicPopulation,
    path: Path,
    scaling: Scaling,
    start: Start | Equilibrium | Bifurcation,
    heading: float,
) -> list[Point]:
    name = scaling.names[0]
    given = isinstance(start, Equilibrium | Bifurcation)
    state = (
        start.state
        if isinstance(start, Equilibrium | Bifurcation)
        else resting_state(population, start)
    )
    at = np.append(state, scaling.coordinates([population.value(name)]))
    forwards = heading * np.eye(len(at))[-1]
    first = path.correct(at, forwards)
    if isinstance(start, Bifurcation) and start.kind == "branch_point" and start.along == name:
        old = np.append(start.tangent[:-1], start.tangent[-1] / scaling.slopes(at))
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
    eigenvalues: Callable[[Point], np.ndarray],
    unit: float,
    a: Point,
    b: Point,
    before: np.ndarray,
    after: np.ndarray,
) -> list[tuple[str, Point]]:
    """The bifurcations within one step. The monitors are the growth rates, then the heading."""
    *crossed, turned = sign_changes(before, after)
    found: list[tuple[str, Point]] = []
    for index in np.flatnonzero(crossed):
        point = path.locate(a, b, lambda point, i=index: path.monitor(point)[i])  # type: ignore[misc]
        values = eigenvalues(point)
        critical = values[np.argsort(-population.dynamics.growth_rates(values))[index]]
        if abs(critical.imag) > max(
            100 * abs(population.dynamics.growth_rates(critical)), 1e-5 * unit
        ):
            kind = population.dynamics.oscillation_onset
        elif not population.dynamics.is_flow and critical.real < -1:
            kind = "flip"
        else:
            kind = "fold" if turned else "branch_point"
        # A complex pair, or two eigenvalues that symmetry ties, cross at one and the same point.
        if not any(
            kind == it and np.abs(point.at - other.at).max() < 1e-2 * np.abs(b.at - a.at).max()
            for it, other in found
        ):
            found.append((kind, point))
    if turned and not found and (np.abs(before[:-1]) < 1e-4).any():
        # On the side branch of a pitchfork, an eigenvalue only touches its critical value.
        return [("branch_point", arclength.interpolate(a, b, lambda point: point.tangent[-1]))]
    return sorted(found, key=lambda it: it[1].at @ a.tangent)
