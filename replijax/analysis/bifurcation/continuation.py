"""A branch of fixed points along one parameter, with its bifurcations."""

import dataclasses

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import InputError
from replijax.analysis._by_block import for_start, shown
from replijax.analysis._linear import fixed_point_from
from replijax.analysis._spans import checked_span, real_parameter
from replijax.analysis.bifurcation._ends import warn_of_early_ends
from replijax.analysis.bifurcation._fixed_points.curves import MAX_POINTS, FixedPointCurves
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.branches import Bifurcation, Branch
from replijax.results.solutions import Equilibrium
from replijax.run._compute.probe import require_deterministic


def continuation(
    population: DeterministicPopulation,
    parameter: str,
    span: tuple[float, float],
    start: Start | Equilibrium | Bifurcation = None,
    *,
    max_step: float = 0.05,
    max_points: int = MAX_POINTS,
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
        `stability`. Each of its `bifurcations` has a `kind`, `parameters` and a `state`, and a Hopf
        point or a flip its `criticality`. `stopped` says why the branch ends, and `to_dataset()`
        gives it as a table.

    Example:
        >>> import replijax as rx
        >>> hunt = rx.ContinuousReplicator(rx.games.StagHunt())
        >>> [fold] = rx.continuation(hunt, "F", (12, 5), start=[0.7, 0.3]).bifurcations
        >>> fold.kind, round(fold.parameters["F"], 4)
        ('fold', 8.8418)
    """
    require_deterministic(population, "continuation")
    name = real_parameter(population, parameter)
    ends = checked_span(population, parameter, span)
    step_size = checks.positive("max_step", max_step)
    max_points = checks.whole("max_points", max_points, 2, 10**6)
    if isinstance(start, Bifurcation) and start.cycle:
        raise InputError(f"this {start.kind} is one of cycles; pass it to continue_cycle")
    population, start = for_start(population, start, name, ends)
    if isinstance(start, Equilibrium | Bifurcation):
        population = population.replace(**start.parameters)
        checks.real(f"{name} at the start", population.value(name), *sorted(ends))
        curves = FixedPointCurves(population, name, ends, step_size, max_points)
        branch = curves.follow(curves.first_points(start))
    else:
        population = population.replace(**{name: ends[0]})
        curves = FixedPointCurves(population, name, ends, step_size, max_points)
        branch = curves.follow([curves.point_at(fixed_point_from(population, start), ends[0])])
        state = population._chart.start_values(start)
        settings = {"parameter": name, "span": ends, "start": state, "max_step": max_step}
        branch = dataclasses.replace(branch, settings=settings)
    warn_of_early_ends(branch)
    return shown(branch, population)
