"""A solution of a Markov chain as a function that JAX can trace and differentiate.

JAX computes the moves and their derivatives. The solver runs on the host, in a callback, and is
differentiated by the complex step of Squire and Trapp (1998), "Using complex variables to estimate
derivatives of real functions". That takes no difference of large numbers, so the derivative of a
time of 1e46 steps keeps its digits, as it would not from an adjoint system. It costs one solution
for each parameter, and gives first derivatives only.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from replijax._core.devices.backend import matmul
from replijax.populations.finite.birth_death import BirthDeath
from replijax.run._compute import chain

Solver = Callable[[np.ndarray], np.ndarray]
"""A vector of results from the moves, which may be complex."""

# The imaginary step changes no move by more than this share. Its square is lost in rounding, and a
# smaller step would underflow sooner.
RELATIVE_STEP = 1e-14


def traced_solution(population: BirthDeath, counts: np.ndarray, solve: Solver, size: int) -> Array:
    """The `size` results of `solve`, for the moves in the states `counts`."""
    dtype = jnp.result_type(float)
    parameters, structure = jax.tree.flatten(population._astype(dtype))

    def moves_at(values: list[Array]) -> Array:
        chances = jax.tree.unflatten(structure, values)._transition_function(dtype)
        return lax.map(chances, counts.astype(dtype), batch_size=chain.states_a_call(population))

    def jacobian(values: list[Array], index: int) -> Array:
        """The results' derivatives in each entry of one parameter, one entry a row."""
        value = values[index]

        def moves_with(changed: Array) -> Array:
            return moves_at([*values[:index], changed, *values[index + 1 :]])

        def derivative(direction: Array) -> Array:
            moves, change = jax.jvp(moves_with, (value,), (direction.reshape(value.shape),))
            return _on_host(functools.partial(_complex_step, solve), size, moves, change)

        return lax.map(derivative, jnp.eye(value.size, dtype=dtype))

    @jax.custom_jvp
    def solution(*values: Array) -> Array:
        return _on_host(solve, size, moves_at(list(values)))

    def with_change(values: tuple, changes: tuple) -> tuple[Array, Array]:
        total = jnp.zeros(size, dtype)
        for index, change in enumerate(changes):
            if not isinstance(change, SymbolicZero):
                total += matmul(change.ravel(), jacobian(list(values), index))
        return solution(*values), total

    solution.defjvp(with_change, symbolic_zeros=True)
    return jax.jit(solution)(*parameters)


def _complex_step(solve: Solver, moves: np.ndarray, change: np.ndarray) -> np.ndarray:
    possible = moves > 0
    step = RELATIVE_STEP / (np.abs(change[possible] / moves[possible]).max(initial=0) or 1)
    solution = solve(moves + 1j * step * change)
    return np.where(np.isnan(solution), np.nan, solution.imag / step)


def _on_host(function: Callable[..., np.ndarray], size: int, *arrays: Array) -> Array:
    """Call a NumPy function in float64.

    The numbers travel as their bytes. A callback's thread knows nothing of `jax.enable_x64`, and
    would round them to float32.
    """
    dtype = arrays[0].dtype

    def call(*raw: np.ndarray) -> np.ndarray:
        numbers = [np.ascontiguousarray(it).view(dtype)[..., 0].astype(float) for it in raw]
        with np.errstate(all="ignore"):
            return function(*numbers).astype(dtype)[:, None].view(np.uint8)

    layout = jax.ShapeDtypeStruct((size, dtype.itemsize), np.uint8)
    raw = [lax.bitcast_convert_type(it, np.uint8) for it in arrays]
    result = jax.pure_callback(call, layout, *raw, vmap_method="sequential")
    return lax.bitcast_convert_type(result, dtype)
