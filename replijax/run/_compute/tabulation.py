"""Giving a CPU's kernels the tables of a replicator map or flow, and not its game's code.

Only the small kernel in this file then holds that code, so no other is compiled again when the
game is edited. An accelerator computes faster than it reads, so its kernels keep the code.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from replijax._core import powers_of_two
from replijax._core.aliases import Columns
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.devices.profile import HOST
from replijax.populations import Population
from replijax.populations._mutating import Mutating
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.infinite._kernels.replicator_block import block_tables
from replijax.populations.infinite._kernels.tables import Tabulated
from replijax.run._compute.packing import block_by_block, by_block, by_point

LARGEST_TABLE = 4096  # past this many payoffs, the tables of one call would take too much memory
BYTES_A_CALL = 2**23  # of tables, so that the next kernel still finds them in the cache
MOST_POINTS_A_CALL = 4096


class Model(NamedTuple):
    """The first two arguments of a kernel: a population, and what differs from point to point."""

    population: Any
    columns: Columns


def applies(population: Population) -> bool:
    """Whether this thread's kernels take the tables of this population."""
    if not isinstance(population, DeterministicPopulation) or not backend.current_profile().on_cpu:
        return False
    dynamics = population._dynamics
    return dynamics.is_built_in and dynamics.table_size <= LARGEST_TABLE


def call_shape(table_size: int, dtype: np.dtype) -> tuple[int, int]:
    """The blocks and the lanes of the one shape in which tables are computed."""
    lanes = HOST.lanes(table_size, dtype)
    fitting = powers_of_two.round_down(BYTES_A_CALL // (table_size * dtype.itemsize))
    return min(fitting, MOST_POINTS_A_CALL) // lanes, lanes


def of_rows(population: Any, columns: Columns) -> Model:
    """For columns with one row a point: the same as tables, if those apply."""
    if not applies(population):
        return Model(population, columns)
    tables = _rows(population, columns, len(next(iter(columns.values()))))
    return _model(population, tables, first=0)


def of_blocks(population: Any, columns: Columns, used: int) -> Model:
    """For columns with the axes (block, lane): tables with the axes (block, ..., lane)."""
    example = next(iter(columns.values()))
    lanes = example.shape[1]
    filled = -(-used // lanes)
    if example.shape == call_shape(population._dynamics.table_size, example.dtype):
        tables = tables_kernel.on_device(population, columns, np.int32(filled))
    else:
        flat = {name: it.ravel() for name, it in columns.items()}
        rows = np.minimum(np.arange(filled * lanes), used - 1).reshape(filled, lanes)
        tables = {}
        for name, values in _rows(population, flat, used).items():
            tables[name] = np.empty((len(example), *values.shape[1:], lanes), values.dtype)
            tables[name][:filled] = by_block(values, rows)
    return _model(population, tables, first=(0, ..., 0))


def _rows(population: Any, columns: Columns, count: int) -> Columns:
    """The tables of the first `count` points, one a row."""
    dtype = next(iter(columns.values())).dtype
    blocks, lanes = call_shape(population._dynamics.table_size, dtype)
    parts = []
    for rows in backend.padded_rows(count, blocks * lanes):
        used = int(rows[-1] - rows[0] + 1)
        shaped = {name: it[rows].reshape(blocks, lanes) for name, it in columns.items()}
        tables = tables_kernel(population, shaped, np.int32(-(-used // lanes)))
        parts.append({name: by_point(it, used) for name, it in tables.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _model(population: DeterministicPopulation, tables: Columns, first: Any) -> Model:
    """The population itself gets the numbers at the index of the `first` point."""
    tabulated = Tabulated(
        **{name: np.asarray(it)[first] for name, it in tables.items()},
        kind=type(population._dynamics),
        size=len(population.strategies),
        players=population.players,
    )
    return Model(tabulated, tables)


@Kernel.tuned
def tables_kernel(population: Mutating, columns: dict[str, Array], filled: Array) -> Columns:
    """The arrays of a `Tabulated`, for each of the first `filled` blocks."""

    def tabulate(values: dict[str, Array]) -> dict[str, Array]:
        return block_tables(population._unchecked(**values), next(iter(values.values())).dtype)

    return block_by_block(tabulate, (columns,), filled)
