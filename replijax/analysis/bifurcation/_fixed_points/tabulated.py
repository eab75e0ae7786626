"""Correcting a fixed point from a game's tables and their derivatives, and not from its code.

The corrector is then not compiled again when a user edits the game. It takes the tables to be
linear in the parameter, as most are. Where they are not, it is called again from the point that it
found.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.devices.backend import Kernel
from replijax._solvers.continuation.corrector import (
    ACCURACY,
    NEWTON_STEPS,
    Corrector,
    Point,
    corrector_on,
)
from replijax.analysis.bifurcation._scaling import Scaling
from replijax.populations._dynamics.deterministic import Deterministic
from replijax.populations._mutating import Mutating
from replijax.populations.infinite._kernels.tables import Tables, Tabulated
from replijax.spaces.flat import FlatSpace

ROUNDINGS = 8  # by which an entry may differ from its linear prediction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearTables:
    """A `Tabulated` near one value of a parameter, to first order."""

    # Two rows: the parameter, `beta`, the mutation matrix and the payoffs; and their derivatives.
    # They are one array, since each costs a short call as much as its work does.
    numbers: Array
    kind: type[Deterministic] = dataclasses.field(metadata={"static": True})
    size: int = dataclasses.field(metadata={"static": True})
    players: int = dataclasses.field(metadata={"static": True})

    def _unchecked(self, parameter: Array) -> Tabulated:
        values, derivatives = self.numbers
        _, beta, mutation, payoffs = jnp.split(
            values + (parameter - values[0]) * derivatives, [1, 2, 2 + self.size**2]
        )
        arrays = (payoffs.reshape(self.size, -1), mutation.reshape(self.size, -1), beta[0])
        unused = jnp.ones(())  # a fixed point depends on neither `dt` nor `rtol`
        return Tabulated(*arrays, unused, unused, self.kind, self.size, self.players)

    @property
    def _dynamics(self) -> Deterministic:
        return self._unchecked(self.numbers[0, 0])._dynamics

    @property
    def _space(self) -> FlatSpace:
        return self._dynamics.space


def tabulated_corrector(
    kernel: Kernel, population: Mutating, scaling: Scaling, constants: np.ndarray
) -> Corrector:
    """As `corrector_of`, for a replicator map or flow."""
    [name] = scaling.names
    hosted = jax.device_put(population)
    linearise = _linear_tables_kernel.compiled_for(hosted, np.float64(0), name=name)
    correct = corrector_on(kernel, constants, name="parameter")

    def tables_at(at: np.ndarray) -> LinearTables:
        return linearise(hosted, scaling.values(at)[name])

    def run(guess: np.ndarray, direction: np.ndarray) -> Point:
        tables = tables_at(guess)
        for _ in range(NEWTON_STEPS):
            point = correct(tables, guess, direction)
            if not point.found or abs(point.at[-1] - guess[-1]) < ACCURACY:
                return point
            before, tables = tables, tables_at(point.at)
            if _are_on_one_line(np.asarray(before.numbers), np.asarray(tables.numbers)):
                return point
            guess = point.at
        return dataclasses.replace(point, found=False)

    return run


@np.errstate(invalid="ignore")  # an infinite derivative is on no line
def _are_on_one_line(first: np.ndarray, second: np.ndarray) -> bool:
    predicted = first.copy()
    predicted[0] += (second[0, 0] - first[0, 0]) * first[1]
    rounding = ROUNDINGS * np.finfo(float).eps * np.abs(second)
    return bool((np.abs(predicted - second) <= rounding).all())


@Kernel.brief
def _linear_tables_kernel(population: Mutating, value: Array, *, name: str) -> LinearTables:
    def numbers(value: Array) -> Array:
        tables = Tables.of(population._unchecked(**{name: value}), value.dtype)
        return jnp.hstack([value, tables.beta, tables.mutation.ravel(), tables.payoffs.ravel()])

    both = jnp.stack(jax.jvp(numbers, (value,), (jnp.ones_like(value),)))
    kind = type(population._dynamics)
    assert issubclass(kind, Deterministic)
    return LinearTables(both, kind, len(population.strategies), population.players)
