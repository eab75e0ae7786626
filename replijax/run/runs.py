"""Runs through time, each with its own random key: one for `simulate`, many for `sweep`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import backend
from replijax._core.backend import Form, Kernel
from replijax._solvers.stepping import march
from replijax.populations import Population
from replijax.populations._dynamics.base import State
from replijax.run.batches import Batch

NANOSECONDS_A_CALL = 10**9  # so that Ctrl-C is answered promptly


class Legs(NamedTuple):
    """Stretches of a run. Each goes from `begin` to `end`, and sums frequencies from `since` on."""

    begin: np.ndarray
    end: np.ndarray
    since: np.ndarray


@Kernel.tuned
def first_states_kernel(
    population: Population, columns: dict[str, Array], keys: Array, start: Array | None
) -> tuple[State, Array]:
    """The state of each run at time 0, and its frequencies."""

    def first(run: tuple[dict[str, Array], Array]) -> tuple[State, Array]:
        dynamics = population.unchecked(**run[0]).dynamics
        state = dynamics.first_state(run[1], start)
        return state, dynamics.frequencies(state)

    return lax.map(first, (columns, keys))


@Kernel
def frequencies_kernel(population: Population, state: State) -> Array:
    """The frequencies in one state."""
    return population.dynamics.frequencies(state)


@Kernel.tuned
def runs_kernel(
    population: Population,
    columns: dict[str, Array],
    keys: Array,
    states: State,
    used: Array,
    legs: Legs,
    *,
    form: Form,
) -> tuple[State, Array]:
    """Take the first `used` runs through all the legs. Gives their states, and each leg's sum."""
    dtype = jnp.result_type(float)

    def run(values: dict[str, Array], key: Array, state: State) -> tuple[State, Array]:
        dynamics = population.unchecked(**values).dynamics
        step = dynamics.timed_stepper(key, dtype, form)
        zeros = jnp.zeros(jax.eval_shape(dynamics.frequencies, state).shape, dtype)

        def travel(state: State, leg: Legs) -> tuple[State, Array]:
            def step_and_count(time: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
                state = step(time, carry[0])
                # Counting a lattice costs a good part of a step, so it is done only when asked.
                shares = lax.cond(
                    time + 1 >= leg.since, dynamics.frequencies, lambda _: zeros, state
                )
                return state, carry[1] + shares

            return march(step_and_count, (state, zeros), leg.begin, leg.end)  # type: ignore[arg-type]

        return lax.scan(travel, state, legs)

    def run_number(i: Array | int) -> tuple[State, Array]:
        return run(*jax.tree.map(lambda rows: rows[i], (columns, keys, states)))

    if len(keys) == 1:
        return jax.tree.map(lambda row: row[None], run_number(0))
    if not form.on_cpu:
        return jax.vmap(run)(columns, keys, states)

    # Under vmap a conditional runs both its branches, so on a CPU the runs take turns.
    def in_turn(i: Array, outputs: tuple[State, Array]) -> tuple[State, Array]:
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), outputs, run_number(i))

    sums = jnp.zeros((len(keys), len(legs.begin), len(population.strategies)), dtype)
    return lax.fori_loop(np.int32(0), used, in_turn, (states, sums))


def runs_a_call(step_cost: int, form: Form) -> int:
    """Enough runs to hide the cost of a call, or to fill an accelerator."""
    work, most = (10**6, 64) if form.on_cpu else (10**8, 4096)
    return min(max(work // step_cost, 1), most)


def mean_frequencies(
    batch: Batch[Population],
    keys: np.ndarray,
    start: np.ndarray | None,
    steps: int,
    average_last: int,
) -> np.ndarray:
    """Each run's frequencies, averaged over its last states. Row k has the k-th key."""
    population, form, since = batch.population, backend.current_form(), steps + 1 - average_last
    # Neither size depends on the chunk, so the order of the sums, and every bit, is fixed.
    cost = population.dynamics.step_cost
    width, cpu_width = runs_a_call(cost, form), runs_a_call(cost, Form(on_cpu=True))
    stretch = int(np.clip(NANOSECONDS_A_CALL // (cost * cpu_width), 1, 4096))
    totals = np.zeros((batch.size, len(population.strategies)))
    with backend.precision(batch.dtype):
        for rows, used, columns in batch.calls(width):
            states, first = first_states_kernel(population, columns, keys[rows], start)
            if not steps:
                totals[rows[:used]] = first[:used]
            for begin in range(-1, steps, stretch):
                batch.stop_if_cancelled()
                times = [[max(begin, 0)], [min(begin + stretch, steps)], [since]]
                leg = Legs(*np.array(times, np.int32))
                states, sums = runs_kernel(
                    population, columns, keys[rows], states, np.int32(used), leg, form=form
                )
                totals[rows[:used]] += sums[:used, 0]
    return (totals / average_last).astype(batch.dtype)
