"""The pieces that the replicator map and flow share in log-frequencies."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core import compositions
from replijax.spaces import logs as lg

# A logarithm below this is so large that a rate which is added to it is mostly rounded away.
VANISHING_LOG = -1e12


def log_mate_chances(logs: Array, mates: np.ndarray) -> Array:
    """The logarithm of the chance of each composition of `mates`."""
    arrangements = compositions.log_multinomial(mates).astype(logs.dtype)
    return arrangements + (mates.astype(logs.dtype) * logs[None]).sum(axis=1)


def split_mutation(mutation: Array) -> tuple[Array, Array]:
    """Each strategy's chance of mutating, and the logarithm of that of each change.

    The chance is summed, since one less the diagonal would lose a tiny rate to rounding.
    """
    changes = jnp.where(np.eye(len(mutation), dtype=bool), 0, mutation)
    log_changes = jnp.where(changes > 0, lg.log_of(changes), lg.never(mutation.dtype))
    return changes.sum(axis=1), log_changes


def log_inflow(logs: Array, log_transfers: Array) -> Array:
    """The logarithm of what each strategy gains, if entry (i, j) says what one i gives to j."""
    return lg.log_sum(logs[:, None] + log_transfers, axis=0)


def log_inflow_per_head(logs: Array, log_transfers: Array) -> Array:
    """The same, divided by the strategy's own frequency.

    The logarithms are subtracted first, so that two very rare strategies keep their ratio's digits.
    """
    return lg.log_sum((logs[:, None] - logs[None]) + log_transfers, axis=0)


def own_kind(table: Array, mates: np.ndarray) -> Array:
    """Each strategy's entry for a group of its own kind."""
    return table[np.arange(len(table)), mates.argmax(axis=0)]


def payoff_rounding(dtype: np.dtype) -> float:
    """The relative error allowed for in a payoff. In float32 a generous one would cost too much."""
    return float(jnp.finfo(dtype).eps) * (16 if np.dtype(dtype) == np.float64 else 2)
