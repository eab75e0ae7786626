"""One look at a user's dynamics before the work starts, so that a mistake gets a clear error."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks, user_code
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax._solvers.stepping.stepper import Position
from replijax.games.base import all_payoffs
from replijax.populations._dynamics.base import State
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.base import Population, require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.spaces import logs as lg
from replijax.spaces.flat import UNBOUNDED

MOST_STEPS_TO_FAILURE = 10**5  # after these, the search for its cause is given up


def require_deterministic(population: DeterministicPopulation, caller: str) -> None:
    """Refuse anything but a map or a flow, and one that leaves its space."""
    require(population, DeterministicPopulation, caller)
    check_dynamics([population])


def check_dynamics(variants: Sequence[Population], start: np.ndarray | None = None) -> None:
    """Refuse a map or a flow that leaves its space at once, in every one of these variants.

    One that does so only at some parameters, or later, gets the status `invalid` there.
    """
    complaints = []
    for population in variants:
        if not isinstance(population, DeterministicPopulation) or checks.is_traced(population):
            return
        if user_code.is_built_in(type(population)):
            return
        # Equal shares would hide too much, by symmetry.
        state = population._space.off_centre() if start is None else np.atleast_2d(start)[0]
        with backend.exact_arithmetic():
            outcome = _definition_kernel(population._on_host(float), state)
        complaint = population._dynamics.complaint(state, outcome)
        if complaint is None:
            return
        complaints.append(complaint)
    raise InputError(complaints[0])


@Kernel.brief
def _definition_kernel(population: DeterministicPopulation, state: Array) -> Array:
    return population._dynamics.definition(state)


@Kernel.brief
def all_payoffs_kernel(population: Population) -> Array:
    """Every payoff of the population's game, in float64."""
    return all_payoffs(population.game, np.float64)


def failure_after(population: Population, state: State) -> str:
    """Why a run that was last seen in this state has failed. With a space, it names the block."""
    dynamics = population._dynamics
    if not isinstance(dynamics, Deterministic) or not population._coordinates.by_block:
        return dynamics.failure
    hosted = population._on_host(float)
    for logs in np.atleast_2d(lg.cast_on_host(np.asarray(state), float)):
        with backend.exact_arithmetic():
            last, has_failed = _last_state_kernel(hosted, logs)
            entries = np.exp(last)
            outcome = _definition_kernel(hosted, entries)
        if not has_failed:
            continue
        chart = population._chart
        at = dynamics.in_words(entries)
        if chart.flat.is_beyond(last, UNBOUNDED):
            entry = np.where(chart.flat.is_line, np.abs(last), last).argmax()
            block = chart.coordinates.block_of(chart.column_of_entry[entry])
            return f"{block} grows without bound, and has reached {at}; take fewer steps"
        if np.isfinite(outcome).all():
            return dynamics.complaint(entries, outcome) or dynamics.failure
        block = chart.coordinates.block_of(chart.column_of_entry[np.isfinite(outcome).argmin()])
        return f"{dynamics.name} is not finite in the block {block}, at {at}; check it there"
    return dynamics.failure


@Kernel
def _last_state_kernel(population: DeterministicPopulation, logs: Array) -> tuple[Array, Array]:
    """The last logarithms before the orbit fails or escapes, and whether it has done so."""
    dynamics = population._dynamics
    stepper = dynamics.log_stepper(dynamics.log_model(logs.dtype), long_run_tolerance(logs.dtype))

    def has_failed(position: Position) -> Array:
        return ~jnp.isfinite(position.state).all()

    def goes_on(carry: tuple[Array, Position, Array]) -> Array:
        last, position, steps = carry
        has_escaped = dynamics.space.is_beyond(last, UNBOUNDED)
        return ~has_failed(position) & ~has_escaped & (steps < MOST_STEPS_TO_FAILURE)

    def take_step(carry: tuple[Array, Position, Array]) -> tuple[Array, Position, Array]:
        _, position, steps = carry
        return position.state, stepper.step(position).position, steps + 1

    last, _, steps = lax.while_loop(goes_on, take_step, (logs, stepper.init(logs), jnp.int32(0)))
    return last, steps < MOST_STEPS_TO_FAILURE
