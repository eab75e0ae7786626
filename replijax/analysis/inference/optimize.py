"""Tuning parameters towards a chosen outcome."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import InputError
from replijax._solvers.stepping.loop import march
from replijax.analysis.deterministic.fixed_point import fixed_point
from replijax.analysis.inference._descent import Free, minimize
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.optimum import Optimum
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units

if TYPE_CHECKING:
    from optax import GradientTransformation


def optimize(
    population: DeterministicPopulation,
    objective: Callable[..., Array | float],
    parameters: Free,
    *,
    start: Start = None,
    steps: int | None = None,
    maximize: bool = False,
    iterations: int = 200,
    optimizer: "GradientTransformation | None" = None,
) -> Optimum:
    """Minimise (or maximise) an objective of the outcome, from the population's own values.

    The search is local. The gradient of a fixed point does not see a jump between basins; to move
    a basin's boundary, take the outcome after a few `steps`, while the race is still open.

    Args:
        population: A deterministic population.
        objective: `objective(state)` or `objective(state, population)`, in JAX.
        parameters: The names to tune, or a mapping from names to `(low, high)`.
        start: Where the dynamics start; by default uniform.
        steps: The outcome is the state after this many steps; by default the fixed point.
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
    require_deterministic(population, "optimize")
    population = with_units(population, start)
    chart = population._chart
    first = chart.start_values(start)
    steps = None if steps is None else checks.whole("steps", steps, 1, 10**6)
    arguments = inspect.signature(objective).parameters.values()
    arity = sum(it.default is it.empty and it.kind <= it.POSITIONAL_OR_KEYWORD for it in arguments)
    sign = -1 if checks.flag("maximize", maximize) else 1

    def loss(tuned: DeterministicPopulation) -> Array:
        if steps is None:
            state = fixed_point(tuned, first).state
        else:
            step = tuned._dynamics.step_function(first.dtype)
            entries = jnp.asarray(chart.entries(first))
            state = chart.state(march(lambda _, entries: step(entries), entries, 0, steps))
        value = jnp.asarray(objective(state, tuned) if arity > 1 else objective(state))
        if value.ndim:
            raise InputError(f"the objective must return one number, not shape {value.shape}")
        return sign * value

    best = minimize(population, loss, parameters, iterations, optimizer)
    return dataclasses.replace(best, value=sign * best.value, history=sign * best.history)
