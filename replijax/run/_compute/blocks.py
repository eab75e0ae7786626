"""Running a task at many points of a map or a flow, side by side in the lanes of blocks.

On the host, every array has one row a point. A kernel gets them as (block, ..., lane).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import DeviceProfile
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute import tabulation
from replijax.run._compute.batches import Batch, joined
from replijax.run._compute.packing import block_by_block, by_block, by_point

POINTS_A_CALL = 4096
LOG_POINTS_A_CALL = 256
TERMS_A_CALL = 10**10  # about a second, so that little work is left running after Ctrl-C
# A long run is cut at multiples of this, where the loops of the solvers make a pause anyway.
SHORTEST_PIECE = 192
LOG_LANES = 4  # on a CPU, more are no faster a lane, and all of them wait for the slowest
LARGE_TABLE = 200  # from here on, one point's table fills the vectors by itself
NARROWING = 16  # an accelerator's narrow blocks against its wide ones
TILE = 128  # a TPU's register holds rows of this many lanes, and wastes less on several rows

# The work of a step is counted in terms of the tuned map's polynomial. Every step has this many
# beyond its table, and any other way to step is this many times slower.
FIXED_TERMS = 100
MAP_SLOWDOWN, FLOW_SLOWDOWN = 30, 300

Points = Batch[DeterministicPopulation]


class Task(NamedTuple):
    """What a kernel does: `function(dynamics, profile, states, *settings, **options)`.

    The function gives a tuple of arrays. A task is a static argument, so it must be hashable.
    """

    function: Callable[..., tuple]
    # Whether it takes a whole block, on plain frequencies. Otherwise it takes one point's logs.
    takes_block: bool = False
    options: tuple[tuple[str, object], ...] = ()
    needs_game: bool = False  # as an observable may; for any other task, its tables will do
    may_be_brief: bool = False  # whether a point may take only a few steps, each of them cheap

    def __call__(self, *arguments: object) -> tuple:
        """Run the function, with its options."""
        return self.function(*arguments, **dict(self.options))


class Layout(NamedTuple):
    """How points are packed into calls of a kernel."""

    lanes: int  # in a block
    capacity: int  # the points that a call has room for; this sets the shape that is compiled
    width: int  # the points that a call is given


def run_task(
    batch: Points, states: object, task: Task, settings: tuple, steps: int, in_step: bool = False
) -> Any:
    """Run a task of about `steps` steps. Its states and its outcome have one row a point.

    If all the lanes take the same number of steps, say so with `in_step`.
    """
    profile = backend.current_profile()
    dynamics = batch.population._dynamics
    lanes = profile.lanes(dynamics.table_size, batch.dtype, in_step)
    if profile.on_cpu:
        capacity = max(POINTS_A_CALL, 128 * lanes)
        if _takes_tables(batch, task):
            shape_of_tables = tabulation.call_shape(dynamics.table_size, batch.dtype)
            capacity = max(math.prod(shape_of_tables), lanes)
        if not task.takes_block:
            lanes = log_lanes(dynamics)
            capacity = LOG_POINTS_A_CALL
        work = (steps + 1) * terms_a_step(dynamics, task.takes_block)
        return run_in_layout(batch, states, task, settings, cpu_layout(lanes, capacity, work))

    if layout := accelerator_layout(batch, in_step):
        return run_in_layout(batch, states, task, settings, layout)
    with backend.on_host():
        return run_task(batch, states, task, settings, steps, in_step)


def accelerator_layout(batch: Points, in_step: bool = False) -> Layout | None:
    """Idle lanes cost as much as busy ones, so a few points get narrower blocks, or else None."""
    table_size = batch.population._dynamics.table_size
    capacity = backend.current_profile().lanes(table_size, batch.dtype, in_step)
    lanes = capacity if batch.size >= capacity // 2 else max(capacity // NARROWING, 1)
    return Layout(lanes, capacity, capacity) if batch.size >= lanes // 8 else None


def log_lanes(dynamics: Deterministic) -> int:
    """How many points in logarithms a CPU steps side by side."""
    return LOG_LANES if dynamics.table_size < LARGE_TABLE else 1


def cpu_layout(lanes: int, capacity: int, terms_a_point: int) -> Layout:
    """As many blocks in a call as take about a second."""
    blocks = max(TERMS_A_CALL // terms_a_point // lanes, 1)
    return Layout(lanes, capacity, min(blocks * lanes, capacity))


def run_in_layout(
    batch: Points, states: object, task: Task, settings: tuple, layout: Layout
) -> Any:
    """As `run_task`, for a caller that chooses the layout."""
    kernel = block_kernel if task.takes_block else point_kernel
    shape = (layout.capacity // layout.lanes, layout.lanes)
    profile = backend.current_profile()
    parts = []
    for rows, used, columns in batch.calls(layout.width, shape):
        blocks = jax.tree.map(functools.partial(by_block, rows=rows), states)
        filled = np.int32(-(-used // layout.lanes))
        with backend.precision(batch.dtype):
            model = tabulation.Model(batch.population, columns)
            if _takes_tables(batch, task):
                model = tabulation.of_blocks(*model, used)
            outputs = kernel(*model, blocks, filled, settings, task=task, profile=profile)
        parts.append(jax.tree.map(functools.partial(by_point, used=used), outputs))
    return joined(parts)


def _takes_tables(batch: Points, task: Task) -> bool:
    population = batch.population
    if task.needs_game or not tabulation.applies(population):
        return False
    # Where points settle in a few steps, passing a large table through memory costs a third of the
    # time. A built-in game is never edited, so its code stays in that kernel.
    is_large = population._dynamics.table_size >= LARGE_TABLE
    return not (task.may_be_brief and is_large and not population._digest)


def pieces(batch: Points, first: int, last: int, tuned: bool) -> list[tuple[int, int]]:
    """The steps from `first` to `last`, cut into stretches that take a block about a second."""
    length = piece_length(LOG_LANES * terms_a_step(batch.population._dynamics, tuned))
    return [(begin, min(begin + length, last)) for begin in range(first, last, length)]


def piece_length(terms_a_block: int) -> int:
    """How many steps take about a second, if each is this much work."""
    return max(TERMS_A_CALL // terms_a_block // SHORTEST_PIECE, 1) * SHORTEST_PIECE


def terms_a_step(dynamics: Deterministic, tuned: bool) -> int:
    """Roughly the work of one step at one point."""
    terms = dynamics.table_size + FIXED_TERMS
    if tuned and dynamics.settles_tuned:
        return terms
    return terms * (FLOW_SLOWDOWN if dynamics.is_flow else MAP_SLOWDOWN)


def as_one_kernel(
    dynamics: Deterministic, profile: DeviceProfile, function: Callable[..., tuple]
) -> Callable[..., tuple]:
    """`function` as a single piece of machine code, unless its arrays are too large to gain."""
    is_small = dynamics.is_built_in or dynamics.table_size <= LARGE_TABLE
    is_allowed = is_small and dynamics.space.size <= backend.FEW_TERMS
    return profile.single_kernel(function) if is_allowed else function


@Kernel.tuned
def block_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: object,
    filled: Array,
    settings: tuple[Array, ...],
    *,
    task: Task,
    profile: DeviceProfile,
) -> tuple:
    """Run `task` on each of the first `filled` blocks."""

    def solve(values: dict[str, Array], states: object) -> tuple:
        return task(population._unchecked(**values)._dynamics, profile, states, *settings)

    def solve_in_tiles(*inputs: object) -> tuple:
        tiles = jax.tree.map(lambda it: it.reshape(*it.shape[:-1], lanes // TILE, TILE), inputs)
        return jax.tree.map(lambda it: it.reshape(*it.shape[:-2], lanes), solve(*tiles))

    lanes = jax.tree.leaves(states)[0].shape[-1]
    is_tiled = not profile.on_cpu and not population._dynamics.is_flow and lanes % TILE == 0
    return block_by_block(solve_in_tiles if is_tiled else solve, (columns, states), filled)


@Kernel
def point_kernel(
    population: DeterministicPopulation,
    columns: dict[str, Array],
    states: object,
    filled: Array,
    settings: tuple[Array, ...],
    *,
    task: Task,
    profile: DeviceProfile,
) -> tuple:
    """Run `task` on each lane of the first `filled` blocks."""

    def solve(values: dict[str, Array], state: object) -> tuple:
        return task(population._unchecked(**values)._dynamics, profile, state, *settings)

    return block_by_block(jax.vmap(solve, -1, -1), (columns, states), filled)
