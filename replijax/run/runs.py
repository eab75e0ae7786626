"""Many independent runs of a stochastic population."""

import threading
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import backend
from replijax._core.backend import Form, Kernel
from replijax.populations.stochastic import StochasticPopulation

NANOSECONDS_A_CALL = 10**9  # so that Ctrl-C is answered promptly


@Kernel
def first_states_kernel(population: StochasticPopulation, keys: Array, start: Any) -> Array:
    """The state of each run at time 0."""
    return lax.map(lambda key: population.first_state(key, start), keys)


@Kernel
def runs_kernel(
    population: StochasticPopulation,
    columns: dict[str, Array],
    keys: Array,
    states: Array,
    span: Array,
    *,
    form: Form,
) -> tuple[Array, Array]:
    """Advance the first `count` runs from `now` to `until`, summing frequencies from `since` on."""
    count, now, until, since = span
    dtype = jnp.result_type(float)
    zeros = jnp.zeros(len(population.strategies), dtype)

    def run(values: dict[str, Array], key: Array, state: Array) -> tuple[Array, Array]:
        step = population.unchecked(**values).timed_stepper(key, dtype, form)

        def tally(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # Counting before the step keeps one copy of it in the program, and serves time 0.
            state, total = carry
            total += lax.cond(time >= since, population.frequencies, lambda _: zeros, state)
            return step(time, state), total

        return lax.fori_loop(now, until, tally, (state, zeros))

    if not form.on_cpu:
        return jax.vmap(run)(columns, keys, states)

    def in_turn(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, total = run(
            {name: values[i] for name, values in columns.items()}, keys[i], carry[0][i]
        )
        return carry[0].at[i].set(state), carry[1].at[i].set(total)

    return lax.fori_loop(np.int32(0), count, in_turn, (states, jnp.tile(zeros, (len(keys), 1))))


def runs_a_call(step_cost: int, form: Form) -> int:
    """Enough runs to hide the cost of a call, or to fill an accelerator."""
    work, most = (10**6, 64) if form.on_cpu else (10**8, 4096)
    return min(max(work // step_cost, 1), most)


def mean_frequencies(
    population: StochasticPopulation,
    columns: dict[str, np.ndarray],
    keys: np.ndarray,
    start: Any,
    steps: int,
    average_last: int,
    dtype: np.dtype,
    cancelled: threading.Event,
) -> np.ndarray:
    """Each run's frequencies, averaged over its last states. Row k has the k-th key."""
    form = backend.current_form()
    # Neither size depends on the chunk, so the order of the sums, and every bit, is fixed.
    width = runs_a_call(population.step_cost, form)
    cpu_width = runs_a_call(population.step_cost, Form(on_cpu=True))
    stretch = int(np.clip(NANOSECONDS_A_CALL // (population.step_cost * cpu_width), 1, 4096))
    population = population.on_host(dtype)
    totals = np.zeros((len(keys), len(population.strategies)))
    with backend.precision(dtype):
        for rows in backend.padded_rows(len(keys), width):
            count = rows[-1] - rows[0] + 1
            values = population.scalar_columns(columns, rows, dtype)
            states = first_states_kernel(population, keys[rows], start)
            for now in range(0, steps + 1, stretch):
                if cancelled.is_set():
                    raise CancelledError
                span = np.array(
                    [count, now, min(now + stretch, steps + 1), steps + 1 - average_last], np.int32
                )
                states, sums = runs_kernel(population, values, keys[rows], states, span, form=form)
                totals[rows[:count]] += sums[:count]
    return (totals / average_last).astype(dtype)
