"""Tuning parameters towards a chosen outcome."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax._solvers.stepping.loop import march
from replijax.analysis.deterministic.fixed_point import fixed_point
from replijax.analysis.inference._descent import Free, checked_ranges, minimize
from replijax.analysis.inference._exact_results import ExactResult, Of, refuse_for_deterministic
from replijax.analysis.stochastic._waiting.conditions import Until
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.finite.birth_death import BirthDeath
from replijax.results.optimum import Optimum
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units

if TYPE_CHECKING:
    from optax import GradientTransformation


def optimize(
    population: DeterministicPopulation | BirthDeath,
    objective: Callable[..., Array | float],
    parameters: Free,
    *,
    start: Start = None,
    steps: int | None = None,
    of: Of = None,
    until: Until | None = None,
    maximize: bool = False,
    iterations: int = 200,
    optimizer: "GradientTransformation | None" = None,
) -> Optimum:
    """Minimise (or maximise) an objective of the outcome, from the population's own values.

    The search is local. The gradient of a fixed point does not see a jump between basins; to move
    a basin's boundary, take the outcome after a few `steps`, while the race is still open.

    Args:
        population: A deterministic population, or a `Moran` or `PairwiseComparison`.
        objective: `objective(state)` or `objective(state, population)`, in JAX.
        parameters: The names to tune, or a mapping from names to `(low, high)`.
        start: Where the dynamics start; by default uniform.
        steps: The outcome is the state after this many steps; by default the fixed point.
        of: For those two, the exact result that the objective gets in place of a state: the mean
            frequencies of `rare_mutation_distribution` (the default) or `stationary_distribution`,
            the matrix of `fixation_probabilities`, or the time of `waiting_time`. Give the
            function or its name.
        until: The condition of a `waiting_time` from `start`, which it makes the default.
        maximize: Climb instead of descending.
        iterations: The most updates.
        optimizer: An Optax optimizer; by default L-BFGS.

    Returns:
        An `Optimum`, with its `parameters`, the objective's `value`, the tuned `population`, the
        `history` of values, and a `status`: "converged", "stalled", "max_steps" or "invalid".

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> best = rx.optimize(population, lambda state: (state[0] - 0.5) ** 2, "r", steps=1)
        >>> round(best.parameters["r"], 3)
        2.0
    """
    require(population, (DeterministicPopulation, BirthDeath), "optimize")
    if isinstance(population, BirthDeath):
        outcome = _exact_outcome(population, parameters, start, steps, of, until)
    else:
        refuse_for_deterministic(of, until)
        require_deterministic(population, "optimize")
        population = with_units(population, start)
        outcome = _deterministic_outcome(population, start, steps)
    arguments = inspect.signature(objective).parameters.values()
    arity = sum(it.default is it.empty and it.kind <= it.POSITIONAL_OR_KEYWORD for it in arguments)
    sign = -1 if checks.flag("maximize", maximize) else 1

    def loss(tuned: DeterministicPopulation | BirthDeath) -> Array:
        state = outcome(tuned)
        value = jnp.asarray(objective(state, tuned) if arity > 1 else objective(state))
        if value.ndim:
            raise InputError(f"the objective must return one number, not shape {value.shape}")
        return sign * value

    best = minimize(population, loss, parameters, iterations, optimizer)
    return dataclasses.replace(best, value=sign * best.value, history=sign * best.history)


def _deterministic_outcome(
    population: DeterministicPopulation, start: Start, steps: int | None
) -> Callable[[Any], Any]:
    chart = population._chart
    first = chart.start_values(start)
    if steps is None:
        return lambda tuned: fixed_point(tuned, first).state
    count = checks.whole("steps", steps, 1, 10**6)

    def after_steps(tuned: DeterministicPopulation) -> Any:
        step = tuned._dynamics.step_function(first.dtype)
        entries = jnp.asarray(chart.entries(first))
        return chart.state(march(lambda _, entries: step(entries), entries, 0, count))

    return after_steps


def _exact_outcome(
    population: BirthDeath,
    parameters: Free,
    start: Start,
    steps: int | None,
    of: Of,
    until: Until | None,
) -> Callable[[Any], Any]:
    if steps is not None:
        raise InputError("a random run has no gradient; leave out steps, for an exact result")
    with backend.exact_arithmetic():
        result = ExactResult.checked(population, of, start, until)
    for name in checked_ranges(population, parameters):
        if result.ignores(population, name):
            raise InputError(
                f"{name} has no effect on {result.name}; give of='stationary_distribution'"
            )
    return result.shown
