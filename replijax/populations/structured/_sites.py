"""A state that holds each individual's strategy number: reading a user's, and drawing one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import threefry
from replijax._core.aliases import Numbers
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.threefry import START

MAX_STRATEGIES = 127  # a site is one signed byte


def checked_sites(
    state: Numbers, strategies: tuple[str, ...], shape: tuple[int, ...], extent: str
) -> np.ndarray:
    """Strategy numbers, from an array of numbers or names. `extent` is the `shape` in words."""
    try:
        sites = np.asarray(state)
    except ValueError:
        raise InputError("the rows of the start array differ in length") from None
    if sites.shape != shape:
        raise InputError(f"the array of sites has shape {sites.shape}, but {extent} needs {shape}")
    named = sites.dtype.kind in "UT" or isinstance(sites.flat[0], str)
    labels = strategies if named else range(len(strategies))
    numbers = np.full(sites.shape, -1, np.int8)
    for number, label in enumerate(labels):
        numbers[sites == label] = number
    if (numbers < 0).any():
        known = ", ".join(f"{i} or {name!r}" for i, name in enumerate(strategies))
        raise InputError(
            f"unknown strategy {sites[numbers < 0][:1].tolist()[0]!r} at site "
            f"{tuple(np.argwhere(numbers < 0)[0].tolist())}; use {known}"
        )
    return numbers


def is_flat_state(start: object, strategies: tuple[str, ...], shape: tuple[int, ...]) -> bool:
    """Whether a start is a state with one axis, and not the frequencies of the strategies.

    With as many individuals as strategies, only whole numbers or names make a state.
    """
    given = np.asarray(start)
    if given.ndim != 1 or len(shape) != 1:
        return False
    is_ambiguous = len(given) == len(strategies)
    return not is_ambiguous or (given.shape == shape and given.dtype.kind != "f")


def drawn_sites(key: Array, frequencies: Array, *, shape: tuple[int, ...]) -> Array:
    """Give each site a strategy at random, independently of the others."""
    cumulative = jnp.cumsum(frequencies)
    draws = threefry.uniform(key, int(np.prod(shape)), frequencies.dtype) * cumulative[-1]
    passed = ((draws > bound).astype(jnp.int8) for bound in cumulative[:-1])
    return sum(passed, jnp.int8(0)).reshape(shape)


@Kernel
def first_sites_kernel(key: Array, frequencies: Array, *, shape: tuple[int, ...]) -> Array:
    """The state at time 0 of the run with this key."""
    return drawn_sites(threefry.derive(key, 0, START), frequencies, shape=shape)


def prepared_sites(key: Array, regions: Any, chances: Any) -> Array:
    """Give each site a strategy at random, with the chances of its region."""
    cumulative = jnp.cumsum(chances, axis=1)
    draws = threefry.uniform(key, regions.size, cumulative.dtype).reshape(regions.shape)
    draws *= cumulative[regions, -1]
    passed = ((draws > bounds[regions]).astype(jnp.int8) for bounds in cumulative.T[:-1])
    return sum(passed, jnp.zeros(regions.shape, jnp.int8))


@Kernel
def first_prepared_kernel(key: Array, regions: Array, chances: Array) -> Array:
    """The state at time 0 of the run with this key, from a prepared start."""
    return prepared_sites(threefry.derive(key, 0, START), regions, chances)
