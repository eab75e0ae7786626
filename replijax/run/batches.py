"""Running the map from many (parameters, start) pairs: packing, and the exact fallback."""

import dataclasses
import functools
import operator
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import backend
from replijax._core.backend import Form, Kernel
from replijax._core.status import Code
from replijax._solvers.convergence import Progress
from replijax.populations import Replicator
from replijax.populations._kernels.replicator_blocks import (
    Advance,
    general_advance,
    polynomial_advance,
)
from replijax.populations.deterministic import DeterministicPopulation

POINTS_A_CALL = 4096
TERMS_A_CALL = 10**10  # about a second, so that Ctrl-C is answered promptly
LAP = 12  # rounding leaves a settled state in a cycle of 1, 2, 3, 4 or 6 steps

Columns = dict[str, np.ndarray]
Task = Callable[..., Any]


def run_steps(advance: Advance, state: Array, steps: Any, average_last: Any) -> Progress:
    """The task of exactly `steps` steps, which gives the mean of the last states."""

    def stride(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, mean, _, lead_in, averaged = carry
        averaging = lead_in == 0
        length = jnp.where(averaging, jnp.minimum(steps, 1), (lead_in - 1) % LAP + 1)
        before, after = advance(state, length)
        # A lap that ends on its first state to the bit repeats for ever, so the rest is known.
        repeats = (length == LAP) & ((after == state) | jnp.isnan(after)).all()
        lead_in = jnp.where(averaging | repeats, 0, lead_in - length)
        averaged += averaging
        mean = jnp.where(averaging, mean + (after - mean) / averaged.astype(mean.dtype), mean)
        return after, mean, jnp.abs(after - before).max(axis=0), lead_in, averaged

    zeros = jnp.zeros_like(state)
    first: Any = (state, zeros, zeros[0], jnp.maximum(steps - average_last, 0), jnp.int32(0))
    _, mean, residual, *_ = lax.while_loop(lambda carry: carry[-1] < average_last, stride, first)
    code = jnp.where(jnp.isfinite(mean).all(axis=0), Code.COMPLETED.value, Code.INVALID.value)
    return Progress(mean, code.astype(jnp.int32), jnp.full(code.shape, steps), residual)


@Kernel
def map_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: Array,
    blocks: Array,
    settings: tuple[Any, ...],
    *,
    task: Task,
    method: str | None,
    form: Form,
) -> Any:
    """Run `task` on the first `blocks` blocks. The rest is padding, so one shape serves all.

    `method` names the population's map to iterate; None is the tuned form of the replicator map.
    """

    def solve(index: Any) -> Any:
        block = population.unchecked(**{name: values[index] for name, values in columns.items()})
        if method is not None:
            step_of = operator.methodcaller(method, states.dtype)
            return task(general_advance(block, step_of), states[index], *settings)
        assert isinstance(block, Replicator)
        advance = polynomial_advance(block, states.dtype, form)
        return form.single_kernel(functools.partial(task, advance))(states[index], *settings)

    solve = jax.jit(solve)  # traced once, for its shapes and for the loop
    blank = jax.tree.map(
        lambda field: jnp.zeros((len(states), *field.shape), field.dtype),
        jax.eval_shape(solve, blocks),
    )

    def store(index: Array, outputs: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, solve(index))

    return lax.fori_loop(np.int32(0), blocks, store, blank)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Points of one population: row k of `columns` and `states` is the k-th."""

    population: DeterministicPopulation
    columns: Columns
    states: np.ndarray
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)

    def select(self, rows: Any, states: np.ndarray | None = None) -> "Batch":
        """Some of the points, optionally with their rows of other `states`."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        chosen = (self.states if states is None else states)[rows]
        return dataclasses.replace(self, columns=columns, states=chosen)

    def iterate(self, steps: int, average_last: int = 1, method: str = "stepper") -> Progress:
        """Take exactly `steps` steps, by default of the true dynamics."""
        return self.run(run_steps, (np.int32(steps), np.int32(average_last)), steps, method)

    def run(
        self, task: Task, settings: tuple[Any, ...], steps: int, method: str = "relaxer"
    ) -> Any:
        """Run `task` on the map that `method` makes; the long run needs only the `relaxer`.

        The replicator map runs fast, and again in log space where that would lose digits.
        """
        if not isinstance(self.population, Replicator):
            return self._run(task, settings, steps, method)
        outcome = self._run(task, settings, steps, None)
        failed = np.flatnonzero(outcome.code == Code.INVALID)
        if len(failed):
            overwrite(outcome, failed, self.select(failed)._run(task, settings, steps, method))
        return outcome

    def _run(self, task: Task, settings: tuple[Any, ...], steps: int, method: str | None) -> Any:
        form, dtype = backend.current_form(), self.states.dtype
        terms = self.population.mates().size
        lanes = form.lanes(terms, dtype)
        capacity = max(POINTS_A_CALL, lanes)
        work = (steps + 1) * (terms + 100) * (30 if method else 1)
        width = min(max(TERMS_A_CALL // work // lanes, 1) * lanes, capacity)
        population, parts = self.population.on_host(dtype), []
        kernel = functools.partial(map_kernel, task=task, method=method, form=form)
        for rows in backend.padded_rows(len(self.states), width, capacity):
            if self.cancelled.is_set():
                raise CancelledError
            count, rows = rows[-1] - rows[0] + 1, rows.reshape(-1, lanes)
            columns = population.scalar_columns(self.columns, rows, dtype)
            states, blocks = self.states[rows].swapaxes(1, 2), np.int32(-(-count // lanes))
            with backend.precision(dtype):
                outputs = kernel(population, columns, states, blocks, settings)
            parts.append(type(outputs)(*(_by_point(field)[:count] for field in outputs)))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _by_point(field: np.ndarray) -> np.ndarray:
    """(block, ..., lane) to (point, ...)."""
    return np.moveaxis(field, -1, 1).reshape(-1, *field.shape[1:-1])


def overwrite(outcome: Any, rows: Any, newer: Any) -> None:
    """Put newer values into some rows of each field."""
    for field, values in zip(outcome, newer, strict=True):
        field[rows] = values
