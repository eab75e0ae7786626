"""Iterating a map or a flow at many points, side by side in the lanes of blocks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import backend
from replijax._core.backend import Form, Kernel
from replijax._core.status import Code
from replijax._solvers.stepping import Advance, Stride, repeated, run_steps
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.batches import Batch, joined, overwrite

POINTS_A_CALL = 4096
TERMS_A_CALL = 10**10  # about a second, so that Ctrl-C is answered promptly
PLAIN_SLOWDOWN = 30  # of a plain step against a tuned one

Task = Callable[..., tuple]
"""`task(advance, state, *settings)`: what to do with a block. Its outcome has a field `code`."""

Points = Batch[DeterministicPopulation]


def iterate(batch: Points, states: np.ndarray, steps: int, average_last: int = 1) -> Any:
    """Take exactly `steps` steps from each row of `states`, and give their `Progress`."""
    settings = (np.int32(steps), np.int32(average_last))
    return run_task(batch, states, run_steps, settings, steps, "stepper")


def run_task(
    batch: Points, states: np.ndarray, task: Task, settings: tuple, steps: int, method: str
) -> Any:
    """Run `task`, of about `steps` steps, on the map that the dynamics' `method` makes.

    A tuned kernel goes first, if there is one. The points that it declines are done plainly.
    """
    if not batch.population.dynamics.has_tuned_kernel:
        return _in_calls(batch, states, task, settings, steps, method)
    outcome = _in_calls(batch, states, task, settings, steps, None)
    rows = np.flatnonzero(outcome.code == Code.INVALID)
    if len(rows):
        plain = _in_calls(batch.select(rows), states[rows], task, settings, steps, method)
        overwrite(outcome, rows, plain)
    return outcome


def _in_calls(
    batch: Points, states: np.ndarray, task: Task, settings: tuple, steps: int, method: str | None
) -> Any:
    form, terms = backend.current_form(), batch.population.dynamics.table_size
    lanes = form.lanes(terms, batch.dtype)
    capacity = max(POINTS_A_CALL, lanes)
    work = (steps + 1) * (terms + 100) * (PLAIN_SLOWDOWN if method else 1)
    width = min(max(TERMS_A_CALL // work // lanes, 1) * lanes, capacity)
    kernel, parts = functools.partial(map_kernel, task=task, method=method, form=form), []
    for rows, used, columns in batch.calls(width, (capacity // lanes, lanes)):
        blocks, filled = states[rows].swapaxes(1, 2), np.int32(-(-used // lanes))
        with backend.precision(batch.dtype):
            outputs = kernel(batch.population, columns, blocks, filled, settings)
        parts.append(type(outputs)(*(_by_point(field)[:used] for field in outputs)))
    return joined(parts)


def _by_point(field: np.ndarray) -> np.ndarray:
    """From the axes (block, ..., lane) to (point, ...)."""
    return np.moveaxis(field, -1, 1).reshape(-1, *field.shape[1:-1])


@Kernel
def map_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: Array,
    filled: Array,
    settings: tuple[Array, ...],
    *,
    task: Task,
    method: str | None,
    form: Form,
) -> tuple:
    """Run `task` on the first `filled` blocks. The rest is padding, so one shape serves all.

    `method` names the map of the dynamics to iterate; None is its tuned kernel.
    """

    @jax.jit  # traced once, for its shapes and for the loop
    def solve(index: Array) -> tuple:
        block = population.unchecked(**{name: values[index] for name, values in columns.items()})
        if method is not None:
            return task(_plain_advance(block, method), states[index], *settings)
        advance = block.dynamics.tuned_advance(states.dtype, form)
        return form.single_kernel(functools.partial(task, advance))(states[index], *settings)

    blank = jax.tree.map(
        lambda field: jnp.zeros((len(states), *field.shape), field.dtype),
        jax.eval_shape(solve, filled),
    )

    def store(index: Array, outputs: tuple) -> tuple:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, solve(index))

    return lax.fori_loop(np.int32(0), filled, store, blank)


def _plain_advance(block: DeterministicPopulation, method: str) -> Advance:
    def one_lane(population: DeterministicPopulation, state: Array, steps: Array | int) -> Stride:
        return repeated(getattr(population.dynamics, method)(state.dtype))(state, steps)

    lanes = jax.vmap(one_lane, (block.lane_axes(), 1, None), out_axes=1)
    return lambda state, steps: lanes(block, state, steps)
