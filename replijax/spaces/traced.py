"""A state by block as JAX arrays, checked as far as tracing allows."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks
from replijax._core.devices.backend import as_float
from replijax._core.errors import InputError
from replijax.spaces.coordinates import Coordinates


def checked_state(coordinates: Coordinates, state: object) -> dict[str, Array]:
    """The argument of a pure function. Its sums are not checked, so a difference may step off."""
    blocks = checked_blocks(coordinates, state, "the state must be")
    if not checks.is_traced(blocks):
        for name, values in blocks.items():
            checks.real_array(f"{name} in the state", values)
    dtype = jnp.result_type(*blocks.values())
    return {name: values.astype(dtype) for name, values in blocks.items()}


def checked_blocks(
    coordinates: Coordinates, given: object, must: str, dtype: DTypeLike | None = None
) -> dict[str, Array]:
    """A dict with an array of the right shape for each block. `must` opens any error."""
    wanted = f"{must} a dict with the keys {', '.join(coordinates.space)}"
    if not isinstance(given, Mapping):
        raise InputError(f"{wanted}, not {'None' if given is None else type(given).__name__}")
    for name in (*coordinates.space, *given):
        if (name in given) != (name in coordinates.space):
            problem = "is no block" if name in given else "is missing"
            raise InputError(f"{wanted}, but {name!r} {problem}")
    blocks = {}
    for name in coordinates.space:
        simplex = coordinates.simplices.get(name)
        shape = (len(simplex.strategies),) if simplex else ()
        need = (
            f"one number for each of {', '.join(simplex.strategies)}" if simplex else "one number"
        )
        try:
            blocks[name] = jnp.asarray(given[name], dtype) if dtype else as_float(given[name])
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, with {need} in {name}; got {given[name]!r:.60}") from None
        if blocks[name].shape != shape:
            raise InputError(f"{wanted}, with {need} in {name}; got shape {blocks[name].shape}")
    return blocks
