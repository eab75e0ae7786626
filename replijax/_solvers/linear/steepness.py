"""How fast the dynamics are near one state, which may differ by 1e9 from their speed elsewhere."""

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import Map
from replijax.spaces.flat import FlatSpace

DISTANCES = (0.01, 0.02)  # two, since the rate of change may happen to be the same at one


def towards_each_entry(space: FlatSpace, rate_of_change: Map, state: Array) -> Array:
    """For each strategy, how steeply the rate changes from `state` to a little more of it."""
    distances = jnp.asarray(DISTANCES, state.dtype)[:, None]
    # An entry far above 1 is moved, and its rate is measured, in proportion to itself.
    sizes = jnp.where(space.is_share, 1, jnp.where(space.is_line, state, jnp.maximum(state, 1)))
    directions = space.directions(state) * sizes[None]
    probes = state[None, None] + distances[..., None] * directions[None]
    rates = jax.vmap(rate_of_change)(jnp.concatenate([state[None], probes.reshape(-1, space.size)]))
    changes = (jnp.abs(rates[1:] - rates[:1]) / sizes[None]).sum(axis=1).reshape(-1, space.size)
    return (changes / distances).max(axis=0)
