"""Telling, by explicit steps in logarithms, whether a flow circles ever nearer to the boundary.

The plain test waits until the comebacks have doubled in depth many times, which takes thousands of
turns if each is only a little deeper than the last. But near the boundary an orbit spends nearly
all its time at saddles, where each logarithm moves at a constant rate. So the depths of one turn
are an affine function of those of the turn before (Hofbauer 1994, "Heteroclinic cycles in
ecological differential equations"). If turns get deeper both here and at a vast depth, they also do
so at every depth in between. The orbit is therefore moved straight to that depth, and watched
there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field, Map
from replijax._core.devices.backend import largest
from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.long_run import run_state
from replijax._solvers.long_run.run_state import COMEBACK_DEPTH, RunState
from replijax._solvers.stepping.dormand_prince import FIRST_STEP_SIZE, explicit_step_in_logs
from replijax._solvers.stepping.loop import where_in_lanes
from replijax._solvers.stepping.stepper import Position
from replijax.spaces import logs as lg
from replijax.spaces.flat import UNBOUNDED, FlatSpace

PATIENCE = 2**15  # the steps within which the orbit must be seen to get deeper
SETTLED = 1e-6  # an orbit is given up once no logarithm rises at this share of the fastest fall

# A turn ends when a strategy comes back: its logarithm was below RARE, and rises past COMMON.
RARE, COMMON = -COMEBACK_DEPTH, -COMEBACK_DEPTH / 2
DEEPER_TURNS = 2  # in a row, before the orbit is moved
VAST_DEPTH = 2e5  # about what the plain test reaches
# A logarithm's extreme has moved if it has changed by more than this, plus this share of itself.
# Both are well above the errors of the integrator and of sampling an extreme at its steps.
LEAST_CHANGE, LEAST_SHARE = 0.02, 1e-5


class Extremes(NamedTuple):
    """Of each logarithm, in one turn."""

    lowest: Field
    highest: Field


class Circling(NamedTuple):
    """Where an orbit stands. On the host, one row an orbit."""

    run: RunState
    steps: Field
    progress_step: Field  # the last one at which it was seen to get deeper
    marker: Field  # 1 for the strategy whose comebacks end the turns, once there is one
    whole_turns: Field  # how many it has made since the marker was chosen, or it was moved
    deeper_turns: Field  # how many of those in a row were deeper than the one before
    this_turn: Extremes
    last_turn: Extremes
    is_moved: Field
    is_given_up: Field


def begin(logs: np.ndarray) -> Circling:
    """Orbits from the rows of `logs`."""
    run = run_state.begin(logs)._replace(step_size=np.full(len(logs), FIRST_STEP_SIZE))
    steps, progress_step, whole_turns, deeper_turns = np.zeros((4, len(logs)), np.int32)
    turns = [Extremes(logs.copy(), logs.copy()) for _ in range(2)]
    flags = np.zeros((2, len(logs)), bool)
    marker = np.zeros(logs.shape, bool)
    return Circling(run, steps, progress_step, marker, whole_turns, deeper_turns, *turns, *flags)


def is_heteroclinic(so_far: Circling) -> Field:
    """Whether an orbit has passed the plain test, or the short one."""
    passes_plainly = ~so_far.is_moved & run_state.is_heteroclinic(so_far.run, False)
    return ~so_far.is_given_up & (passes_plainly | (so_far.is_moved & (so_far.deeper_turns > 0)))


def is_open(so_far: Circling) -> Field:
    """Whether more steps may tell."""
    is_deepening = so_far.steps - so_far.progress_step < PATIENCE
    return is_deepening & ~so_far.is_given_up & ~is_heteroclinic(so_far)


def extend(
    space: FlatSpace, rates: Map, profile: DeviceProfile, so_far: Circling, most_steps: Array
) -> Circling:
    """Go on until every lane has its answer, or for `most_steps` steps. Pure JAX."""

    def unfinished(carry: tuple[Circling, Array]) -> Array:
        so_far, done = carry
        return is_open(so_far).any() & (done < most_steps)

    def take_step(carry: tuple[Circling, Array]) -> tuple[Circling, Array]:
        so_far, done = carry
        return where_in_lanes(is_open(so_far), _after_step(space, rates, so_far), so_far), done + 1

    return profile.while_loop(unfinished, take_step, (so_far, jnp.int32(0)))[0]


def _after_step(space: FlatSpace, rates: Map, so_far: Circling) -> Circling:
    before = so_far.run
    position = Position(before.logs, before.step_size, before.logs[:0, None])
    logs, step_size, _ = explicit_step_in_logs(space, rates, position)
    run = jax.vmap(run_state.moved_to, -1, -1)(before, logs)._replace(step_size=step_size)

    change = logs - before.logs
    has_ended = largest(jnp.maximum(change, 0)) < SETTLED * largest(change)
    has_ended |= jnp.isnan(logs).any(axis=0) | space.is_beyond(logs, UNBOUNDED)
    seen = so_far.this_turn
    so_far = so_far._replace(
        run=run,
        steps=so_far.steps + 1,
        progress_step=jnp.where(
            run.comebacks > before.comebacks, so_far.steps, so_far.progress_step
        ),
        this_turn=Extremes(jnp.minimum(seen.lowest, logs), jnp.maximum(seen.highest, logs)),
        is_given_up=has_ended,
    )

    is_back = (seen.lowest < RARE) & (before.logs <= COMMON) & (logs > COMMON)
    has_marker = so_far.marker.any(axis=0)
    marker = jnp.where(has_marker[None], so_far.marker, is_back)
    # Of several that come back at once, the first is taken.
    number = lax.broadcasted_iota(jnp.int32, marker.shape, 0)
    is_first = number == jnp.where(marker, number, len(marker)).min(axis=0, keepdims=True)
    with_marker = so_far._replace(marker=is_first)
    ends_turn = (is_back & is_first).any(axis=0)
    return where_in_lanes(ends_turn, _after_turn(space, with_marker, has_marker), with_marker)


def _after_turn(space: FlatSpace, so_far: Circling, is_whole: Array) -> Circling:
    """Compare the turn that has ended with the one before, and move the orbit if that is due."""
    logs = so_far.run.logs
    now = so_far.this_turn
    last = so_far.last_turn
    whole_turns = so_far.whole_turns + is_whole

    def has_fallen(new: Array, old: Array) -> Array:
        return new < old - (LEAST_CHANGE + LEAST_SHARE * jnp.abs(old))

    def is_level(new: Array, old: Array) -> Array:
        return ~has_fallen(new, old) & ~has_fallen(old, new)

    # A strategy that gets rare must sink lower than in the last turn, and must not be on its way up
    # to a first comeback. One that never gets rare must repeat its lowest and highest values.
    is_rare = now.lowest < RARE
    is_common_at_times = now.highest > COMMON
    is_sinking = has_fallen(now.lowest, last.lowest)
    stays_clear = is_common_at_times | has_fallen(now.highest, last.highest)
    is_bystander = is_level(now.lowest, last.lowest) & is_level(now.highest, last.highest)
    fits = jnp.where(is_rare, is_sinking & stays_clear, is_bystander) | ~lg.is_known(logs)
    is_compared = whole_turns >= 2
    is_deeper = is_compared & fits.all(axis=0)
    deeper_turns = jnp.where(is_deeper, so_far.deeper_turns + 1, 0)
    is_progress = is_compared & (is_sinking & so_far.marker).any(axis=0)
    after = so_far._replace(
        progress_step=jnp.where(is_progress, so_far.steps, so_far.progress_step),
        whole_turns=whole_turns,
        deeper_turns=deeper_turns,
        this_turn=Extremes(logs, logs),
        last_turn=now,
        is_given_up=so_far.is_given_up | (so_far.is_moved & is_compared & ~is_deeper),
    )

    cycles = is_rare & is_common_at_times
    factor = jnp.maximum(VAST_DEPTH / largest(jnp.where(cycles, now.lowest, 0)), 1)
    is_scaled = is_rare & lg.is_known(logs) & (logs < COMMON)
    deep = space.normalised(jnp.where(is_scaled, logs * factor[None], logs))
    moved = after._replace(
        run=after.run._replace(logs=deep, trough=jnp.zeros_like(logs)),
        marker=jnp.zeros_like(after.marker),
        whole_turns=0 * whole_turns,
        deeper_turns=0 * deeper_turns,
        is_moved=jnp.ones_like(after.is_moved),
    )
    return where_in_lanes((deeper_turns >= DEEPER_TURNS) & ~so_far.is_moved, moved, after)
