"""How fast the dynamics are near one state, which may differ by 1e9 from their speed elsewhere."""

import jax
import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import Map

DISTANCES = (0.01, 0.02)  # two, since the drift may happen to be unchanged at one


def towards_each_vertex(drift: Map, state: Array) -> Array:
    """For each strategy, the slope of the drift on the way from `state` to a little more of it."""
    n = len(state)
    distances = jnp.asarray(DISTANCES, state.dtype)[:, None]
    ways = jnp.eye(n, dtype=state.dtype) - state[None]
    probes = (state[None, None] + distances[..., None] * ways[None]).reshape(-1, n)
    drifts = jax.vmap(drift)(jnp.concatenate([state[None], probes]))
    changes = jnp.abs(drifts[1:] - drifts[:1]).sum(axis=1).reshape(-1, n)
    return (changes / distances).max(axis=0)
