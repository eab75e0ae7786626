"""Where a run in log-frequencies stands, and what it has noted of its way there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from replijax._core.aliases import Field
from replijax._solvers.stepping.extrapolation import FEWEST_DOUBLINGS
from replijax.spaces import logs as lg
from replijax.spaces.partition import Values, namespace_of

# A strategy makes a *comeback* if its log-frequency falls below -COMEBACK_DEPTH, and then rises
# to a tenth of its lowest value: from -50 to -5, say.
COMEBACK_DEPTH = 20
# An orbit is heteroclinic after this many comebacks that were each twice as deep as the last. A
# passage along a few saddles has fewer, and a cycle that is merely deep stops getting deeper.
HETEROCLINIC_COMEBACKS = 14
# This many will do if the run cannot go on. It has no result either way, and this names the cause.
FEWEST_COMEBACKS = 4
LONGEST_MOVE = 1e9  # a fall to an unknown depth counts as this far

# A logarithm oscillates if its path is this many times as long as its range. One rise and one fall
# make it at most twice as long.
OSCILLATING_PATH = 3
SHORTEST_PATH = 1e-4  # well above all that rounding adds up to


class RunState(NamedTuple):
    """One run, or on the host one a row."""

    logs: Field
    step_size: Field  # of a flow's next step, or 0 before its first
    doublings: Field  # a map's next jump covers 2 ** doublings steps

    # Of each logarithm since `with_new_path`: the distance that it has covered, and its range.
    path: Field
    top: Field
    bottom: Field

    trough: Field  # each logarithm's lowest, since that strategy last came back
    record_depth: Field  # of the last comeback that counted
    comebacks: Field  # how many were twice as deep as the record before


def begin(logs: Values) -> RunState:
    """A run that has not moved yet. On the host, `logs` has one row a run."""
    xp = namespace_of(logs)
    runs = logs.shape[:-1]
    return RunState(
        logs=logs,
        step_size=xp.zeros(runs, logs.dtype),
        doublings=xp.full(runs, FEWEST_DOUBLINGS, np.int32),
        path=xp.zeros_like(logs),
        top=logs.copy(),
        bottom=logs.copy(),
        trough=xp.zeros_like(logs),
        record_depth=xp.full(runs, COMEBACK_DEPTH / 2, logs.dtype),
        comebacks=xp.zeros(runs, np.int32),
    )


def with_new_path(run: RunState) -> RunState:
    """The same runs, on the host, with their paths measured afresh from here."""
    return run._replace(path=np.zeros_like(run.logs), top=run.logs.copy(), bottom=run.logs.copy())


def moved_to(run: RunState, logs: Array) -> RunState:
    """The run after a move to `logs`, with any comeback noted."""
    trough = jnp.where(lg.is_known(logs), jnp.minimum(run.trough, logs), 0)
    is_back = (trough < -COMEBACK_DEPTH) & (logs > trough / 10)
    depth = jnp.max(-trough, where=is_back, initial=0)
    is_record = depth >= 2 * run.record_depth
    return run._replace(
        logs=logs,
        path=run.path + jnp.minimum(jnp.abs(logs - run.logs), LONGEST_MOVE),
        top=jnp.maximum(run.top, logs),
        bottom=jnp.minimum(run.bottom, logs),
        trough=jnp.where(is_back, 0, trough),
        record_depth=jnp.where(is_record, depth, run.record_depth),
        comebacks=run.comebacks + is_record,
    )


def oscillates(run: RunState) -> np.ndarray:
    """For each row on the host, whether some logarithm has kept turning back."""
    return (run.path > OSCILLATING_PATH * (run.top - run.bottom) + SHORTEST_PATH).any(axis=1)


def is_heteroclinic(run: RunState, out_of_steps: bool) -> Field:
    """Whether strategies keep coming back from ever greater depths."""
    is_nearly_lost = run.record_depth > (-lg.lost(run.logs.dtype)) ** 0.5
    is_deep = run.record_depth > 10 * COMEBACK_DEPTH
    cannot_go_on = is_nearly_lost | (out_of_steps & is_deep)
    enough = run.comebacks >= HETEROCLINIC_COMEBACKS
    return enough | (cannot_go_on & (run.comebacks >= FEWEST_COMEBACKS))
