"""Tuning parameters by gradient descent, inside their ranges."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import checks
from replijax._core.devices import backend
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import progress_bar
from replijax.analysis._spans import checked_span, real_parameter
from replijax.populations import Population
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.optimum import Optimum

if TYPE_CHECKING:
    from optax import GradientTransformation

Free = str | Sequence[str] | Mapping[str, tuple[float, float] | None]

MARGIN = 1e-3  # a start on a limit moves this far inside, where it still has a gradient
PATIENCE = 3  # L-BFGS stops after this many updates without a gain
PATIENCE_OF_OTHERS = 60  # another optimizer may climb for a while, so it gets more
LINE_SEARCH_STEPS = 12
SMALL_GAME = 1000  # entries in the table of payoffs, below which compiling takes most of the time
# The search ends once the gradient has shrunk by this factor, or the loss has stopped falling by
# more than this share of itself.
VANISHED_GRADIENT = 1e-9
NO_GAIN = 1e-12
# It has then converged, and not stalled at a jump, if the gradient at the best point is within this
# share of the first one, or within this absolute size.
LEVEL_RELATIVE = 1e-3
LEVEL_ABSOLUTE = 1e-6
CAUSES = {
    "stalled": "the objective jumps here, as at the edge of a basin; optimise with steps= instead",
    "max_steps": "raise iterations",
    "invalid": "the objective or its gradient stopped being finite, as at a fold",
}


def minimize(
    population: Population,
    loss: Callable[[Any], Array],
    parameters: Free,
    iterations: int,
    optimizer: "GradientTransformation | None",
) -> Optimum:
    """Descend `loss` in unbounded coordinates that map onto the parameters' ranges.

    The default is L-BFGS with a line search for the strong Wolfe conditions (Nocedal and Wright
    2006, Numerical Optimization, chapters 3 and 7), as Optax has it.
    """
    import optax  # slow to import, and needed nowhere else

    ranges = checked_ranges(population, parameters)
    iterations = checks.whole("iterations", iterations, 1)
    patience = PATIENCE if optimizer is None else PATIENCE_OF_OTHERS
    if optimizer is None:
        search = optax.scale_by_zoom_linesearch(LINE_SEARCH_STEPS, initial_guess_strategy="one")
        optimizer = optax.lbfgs(linesearch=search)
    optimizer = optax.with_extra_args_support(optimizer)

    def values(free: Array) -> dict[str, Array]:
        return {
            name: _bounded(x, *ends) for x, (name, ends) in zip(free, ranges.items(), strict=True)
        }

    # For a small game, optimising the program would take longer than the whole search.
    optimization = None
    if isinstance(population, DeterministicPopulation):
        optimization = 0 if population._dynamics.table_size < SMALL_GAME else None

    @jax.jit
    def cost(free: Array) -> Array:
        return loss(population._unchecked(**values(free)))

    def update(
        free: Array, optimizer_state: optax.OptState, unit: Array
    ) -> tuple[Array, optax.OptState, Array, Array]:
        # The loss is divided by the size of its first gradient, so that its scale does not matter.
        value, gradient = jax.value_and_grad(cost)(free)
        gradient_norm = jnp.abs(gradient).max()
        unit = jnp.where(unit > 0, unit, gradient_norm)
        extras = {
            "value": value / unit,
            "grad": gradient / unit,
            "value_fn": lambda x: cost(x) / unit,
        }
        change, optimizer_state = optimizer.update(gradient / unit, optimizer_state, free, **extras)
        return free + change, optimizer_state, value, gradient_norm

    with backend.exact_arithmetic(), progress_bar(iterations, "update", None) as bar:
        free = jnp.array(
            [_unbounded(name, population.value(name), *ranges[name]) for name in ranges]
        )
        # Without weak types the first update has the signature of all the others.
        optimizer_state = jax.tree.map(np.asarray, optimizer.init(free))
        visited = []
        history = []
        status = "max_steps"
        unit = np.float64(0)  # until the first gradient is known
        # It serves this search alone, so it is not kept among the other kernels.
        compiled = backend.Kernel(update, optimization).for_platform("cpu")
        backend.compile_ahead(compiled, free, optimizer_state, unit)
        for _ in range(iterations):
            outcome = jax.block_until_ready(compiled(free, optimizer_state, unit))
            following, optimizer_state, value, gradient_norm = outcome
            unit = unit or np.float64(gradient_norm)
            if not np.isfinite([value, gradient_norm]).all():
                status = "invalid"
                break
            visited.append((free, gradient_norm))
            history.append(float(value))
            earlier = min(history[:-patience], default=np.inf)
            has_stopped_falling = min(history) >= earlier - NO_GAIN * abs(history[-1])
            if gradient_norm <= VANISHED_GRADIENT * unit or has_stopped_falling:
                _, norm_at_best = visited[np.argmin(history)]
                is_level = norm_at_best <= max(LEVEL_RELATIVE * unit, LEVEL_ABSOLUTE)
                status = "converged" if is_level else "stalled"
                break
            bar.update()
            free = following
        if not visited:
            raise InputError(
                "the objective or its gradient is not finite at the first values; check that the "
                "start reaches a fixed point there, and not one at a fold or on a line of fixed "
                "points that these parameters would break"
            )
        free_at_best, _ = visited[np.argmin(history)]
        best = {name: float(x) for name, x in values(free_at_best).items()}
    warn_unless_converged(status, stacklevel=4)
    return Optimum(best, min(history), status, with_values(population, best), np.array(history))


def warn_unless_converged(status: str, stacklevel: int) -> None:
    """Say why a search has ended."""
    if status != "converged":
        message = f"no optimum reached, so the best point is kept: {CAUSES[status]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def with_values(population: Population, values: dict[str, float]) -> Population:
    """The tuned population, without the units that the search has given it."""
    tuned = population.replace(**values)
    return tuned._in_units(None) if isinstance(tuned, DeterministicPopulation) else tuned


def checked_ranges(population: Population, parameters: Free) -> dict[str, tuple[float, float]]:
    """The limits of each parameter that is to be tuned."""
    names = [parameters] if isinstance(parameters, str) else parameters
    given = parameters if isinstance(parameters, Mapping) else dict.fromkeys(names)
    if not given:
        raise InputError("parameters is empty; name at least one to tune")
    population._canonical_names(names)
    ranges = {}
    for name, span in given.items():
        spec = population._spec(name)
        ends = (spec.low, spec.high) if span is None else checked_span(population, name, span)
        ranges[real_parameter(population, name)] = (min(ends), max(ends))
    return ranges


def _bounded(free: Array, low: float, high: float) -> Array:
    """A parameter from its unbounded coordinate: by a sigmoid between two limits, or by exp."""
    if math.isfinite(high - low):
        return jnp.minimum(low + (high - low) * jax.nn.sigmoid(free), high)
    if math.isfinite(low):
        return low + jnp.exp(free)
    return high - jnp.exp(free) if math.isfinite(high) else free


def _unbounded(name: str, value: float, low: float, high: float) -> float:
    """The inverse of `_bounded`."""
    checks.real(f"the first value of {name}", value, low, high)
    above = value - low or MARGIN * min(high - low, 1)
    below = high - value or MARGIN * min(high - low, 1)
    if math.isfinite(high - low):
        return math.log(above / below)
    return math.log(min(above, below)) if math.isfinite(min(above, below)) else value
