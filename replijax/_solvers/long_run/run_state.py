"""A run in log-frequencies towards its long run: its steps, and what is noted on the way."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.aliases import Field
from replijax._solvers.stepping import extrapolation as leaps
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel

SHALLOW = 20  # a strategy has been away once its logarithm was below minus this
DOUBLINGS = 14
LONGEST_STRIDE = 1e9  # a fall to an unknown depth counts as this far


class Walk(NamedTuple):
    """Where a run stands."""

    logs: Field
    pace: Field  # the length of a flow's next step, or of a map's next leap
    path: Field  # the distance that each logarithm has covered
    lowest: Field  # each logarithm's least, since that strategy last came back
    record: Field  # the depth of the last comeback that counted
    doublings: Field  # how many comebacks were twice as deep as the record before


def begin(logs: Array) -> Walk:
    """A walk that has not moved yet. Its pace is 0, until the model sets it."""
    zero = jnp.zeros((), logs.dtype)
    return Walk(
        logs, zero, jnp.zeros_like(logs), jnp.zeros_like(logs), zero + SHALLOW / 2, jnp.int32(0)
    )


def begin_on_host(logs: np.ndarray) -> Walk:
    """As `begin`, in NumPy, with one row a point."""
    zeros, counts = np.zeros(len(logs), logs.dtype), np.zeros(len(logs), np.int32)
    return Walk(logs, zeros, np.zeros_like(logs), np.zeros_like(logs), zeros + SHALLOW / 2, counts)


def paced(model: LogModel, walk: Walk) -> Walk:
    """The walk with a first pace, if it has none yet."""
    first = rosenbrock.first_span(model, walk.logs) if model.is_flow else leaps.SHORTEST
    return walk._replace(pace=jnp.where(walk.pace > 0, walk.pace, first))


def step(model: LogModel, walk: Walk) -> Walk:
    """One step of a map, or one attempt of a flow's integrator."""
    if model.step is not None:
        return arrived(walk, model.step(walk.logs), walk.pace)
    tried = rosenbrock.attempt(
        model, walk.logs, walk.pace, rosenbrock.long_run_tolerance(walk.logs)
    )
    return arrived(walk, tried.logs, tried.span)


def arrived(walk: Walk, logs: Array, pace: Array) -> Walk:
    """The walk after a move to `logs`, with any comeback noted."""
    known = logs > lg.lost(logs.dtype) / 2
    lowest = jnp.where(known, jnp.minimum(walk.lowest, logs), 0)
    back = (lowest < -SHALLOW) & (logs > lowest / 10)
    depth = jnp.max(-lowest, where=back, initial=0)
    counts = depth >= 2 * walk.record
    return Walk(
        logs,
        pace,
        walk.path + jnp.minimum(jnp.abs(logs - walk.logs), LONGEST_STRIDE),
        jnp.where(back, 0, lowest),
        jnp.where(counts, depth, walk.record),
        walk.doublings + counts,
    )


def is_heteroclinic(walk: Walk, out_of_steps: Array | bool) -> Array:
    """Whether strategies keep coming back from ever greater depths.

    A passage along a few saddles does so a few times, and a cycle that is merely deep stops
    getting deeper. If the steps have run out, fewer doublings will do: either status says that
    there is no result, and this one names the cause.
    """
    near_the_bottom = walk.record > (-lg.lost(walk.logs.dtype)) ** 0.5
    deep = near_the_bottom | (out_of_steps & (walk.record > 10 * SHALLOW))
    return (walk.doublings >= DOUBLINGS) | (deep & (walk.doublings >= 4))
