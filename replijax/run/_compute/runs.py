"""Runs through time, each with its own random key: one for `simulate`, many for `sweep`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Columns, Field
from replijax._core.devices import backend
from replijax._core.devices.profile import NANOSECONDS_A_CALL, DeviceProfile
from replijax._solvers.stepping.loop import march
from replijax.populations import Population
from replijax.populations._dynamics.base import Dynamics, State
from replijax.populations.structured._base import Structured
from replijax.run._compute import loops
from replijax.run._compute.batches import Batch, Call, rows_of
from replijax.run._compute.graph_kernels import GraphKernel
from replijax.run._compute.observables import NONE, Observers, readings_kernel
from replijax.run._compute.pacing import Pace

STEPS_A_LOOK = 32  # between two looks at whether a run can still change
ACCELERATION = 50  # a guess at an accelerator's speed in cores, only for the length of a call
BYTES_A_NANOSECOND = 16  # a core touches no more, so a step's cost also bounds its memory
MOST_RUNS = 4096


class Legs(NamedTuple):
    """Stretches of a run. Each goes from `begin` to `end`, and sums frequencies from `since` on."""

    begin: np.ndarray
    end: np.ndarray
    since: np.ndarray


class Outcome(NamedTuple):
    """Where some legs have taken each run."""

    states: State
    sums: Field  # of the readings, for each leg
    over: Field  # whether nothing can change any more


class _Travel(NamedTuple):
    time: Array
    state: State
    sums: Array
    over: Array


@GraphKernel.tuned
def first_states_kernel(
    population: Population,
    columns: dict[str, Array],
    keys: Array,
    start: Array | None,
    *,
    profile: DeviceProfile,
) -> tuple[State, Array]:
    """The state of each run at time 0, and its frequencies."""

    def first(run: tuple[dict[str, Array], Array]) -> tuple[State, Array]:
        dynamics = population._unchecked(**run[0])._dynamics
        state = dynamics.first_state(run[1], start)
        return state, dynamics.frequencies(state)

    return lax.map(first, (columns, keys)) if profile.on_cpu else jax.vmap(first)((columns, keys))


@GraphKernel.tuned
def runs_kernel(
    population: Population,
    columns: dict[str, Array],
    keys: Array,
    states: State,
    used: Array,
    legs: Legs,
    carried: Array | None = None,
    *,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> Outcome:
    """Take the first `used` runs through all the legs.

    To go on with a leg that was cut short, give each run's sums so far as `carried`.
    """

    def run(
        values: dict[str, Array], key: Array, state: State, sums: Array | None, axis: str | None
    ) -> Outcome:
        own = population._unchecked(**values)
        return _run(own._dynamics, observers.reader(own), key, state, sums, legs, profile, axis)

    by_run = (columns, keys, states, carried)

    def run_number(i: Array | int) -> Outcome:
        values, key, state, sums = jax.tree.map(lambda rows: rows[i], by_run)
        return run(values, key, state, sums, None)

    if len(keys) == 1:
        return jax.tree.map(lambda row: row[None], run_number(0))
    if not profile.on_cpu:
        side_by_side = jax.vmap(functools.partial(run, axis="run"), axis_name="run")
        return side_by_side(*by_run)

    # Under vmap a conditional runs both its branches, so on a CPU the runs take turns.
    def in_turn(i: Array, outputs: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), outputs, run_number(i))

    sums = jnp.zeros(
        (len(keys), len(legs.begin), len(population.strategies) + observers.size), float
    )
    return lax.fori_loop(
        np.int32(0), used, in_turn, Outcome(states, sums, jnp.ones(len(keys), bool))
    )


def _run(
    dynamics: Dynamics,
    read: Callable[[State], Array],
    key: Array,
    state: State,
    carried: Array | None,
    legs: Legs,
    profile: DeviceProfile,
    axis: str | None,
) -> Outcome:
    """One run. If it is one of many along a mapped `axis`, they stop only together."""
    dtype = jnp.result_type(float)
    step, is_final = dynamics.timed_stepper(key, dtype, profile), dynamics.final_test(dtype)
    zeros = jnp.zeros(jax.eval_shape(read, state).shape, dtype)
    # A recording's legs may be single steps, which a stride would pad to many.
    loop_form = profile if len(legs.begin) == 1 else backend.HOST

    def shares_if(wanted: Array, state: State) -> Array:
        # Counting a lattice costs a good part of a step, so it is done only when asked.
        return lax.cond(wanted, read, lambda _: zeros, state)

    def travel(before: tuple[State, Array], leg: Legs) -> tuple[tuple[State, Array], Array]:
        def step_and_count(time: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state = step(time, carry[0])
            return state, carry[1] + shares_if(time + 1 >= leg.since, state)

        def go_on(so_far: _Travel, until: Array) -> tuple[State, Array]:
            first = (so_far.state, so_far.sums)
            return march(step_and_count, first, so_far.time, until, loop_form)

        first_sums = zeros if carried is None else carried
        start = _Travel(jnp.asarray(leg.begin), before[0], first_sums, before[1])
        if is_final is None:
            state, sums = go_on(start, jnp.asarray(leg.end))
            return (state, start.over), sums

        def stretch(so_far: _Travel) -> _Travel:
            over = is_final(so_far.state)
            over = over if axis is None else lax.pmin(over.astype(jnp.int32), axis) > 0
            # A final state takes one more step, which shows whether its payoffs are finite.
            length = jnp.minimum(jnp.where(over, 1, STEPS_A_LOOK), leg.end - so_far.time)
            until = so_far.time + length.astype(jnp.int32)
            return _Travel(until, *go_on(so_far, until), over)

        end = lax.while_loop(lambda it: (it.time < leg.end) & ~it.over, stretch, start)
        skipped = leg.end - jnp.maximum(end.time, leg.since - 1)
        shares = shares_if(skipped > 0, end.state)
        # One at a time, so that they round as they would have.
        sums = march(lambda _, sums: sums + shares, end.sums, 0, skipped, loop_form)
        return (end.state, end.over), sums

    (state, over), sums = lax.scan(travel, (state, jnp.array(False)), legs)
    return Outcome(state, sums, over)


def _uses_loops(population: Population, profile: DeviceProfile) -> TypeGuard[Structured]:
    """Whether compiled loops take the place of the kernels here."""
    return profile.on_cpu and population._has_loops


def first_states(
    population: Population,
    columns: Columns,
    keys: np.ndarray,
    start: np.ndarray | None,
    profile: DeviceProfile,
) -> tuple[State, np.ndarray]:
    """`first_states_kernel`, or its counterpart."""
    if _uses_loops(population, profile):
        return loops.first_states(population, keys, start)
    return first_states_kernel(population, columns, keys, start, profile=profile)


def readings(
    population: Population, state: State, profile: DeviceProfile, observers: Observers
) -> np.ndarray:
    """`readings_kernel`, or its counterpart."""
    if _uses_loops(population, profile):
        return loops.readings(population, state, observers)
    return readings_kernel(population, state, observers=observers)


def advance(
    population: Population,
    call: Call,
    keys: np.ndarray,
    states: State,
    legs: Legs,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> Outcome:
    """`runs_kernel`, or its counterpart."""
    if _uses_loops(population, profile):
        return Outcome(
            *loops.advance(population, call.columns, keys, states, call.used, legs, observers)
        )
    return runs_kernel(
        population,
        call.columns,
        keys,
        states,
        np.int32(call.used),
        legs,
        profile=profile,
        observers=observers,
    )


def _advance_in_pieces(
    batch: Batch[Population],
    call: Call,
    keys: np.ndarray,
    states: State,
    leg: Legs,
    observers: Observers,
    pace: Pace,
    over: np.ndarray,
) -> Outcome:
    """`advance` through one leg, to the same bits, in calls that are short enough for Ctrl-C.

    `over` tells of each run whether it is known to be final, and so costs nothing.
    """
    population = batch.population
    profile = backend.current_profile()
    if _uses_loops(population, profile):  # these can be stopped within a call
        return advance(population, call, keys, states, leg, profile, observers)
    sums = np.zeros((len(keys), 1, len(population.strategies) + observers.size), batch.dtype)
    now = int(leg.begin[0])
    end = int(leg.end[0])
    while True:
        batch.stop_if_cancelled()
        running = int((~over[: call.used]).sum())
        until = min(now + pace.begin_call(running), end) if running else end
        piece = Legs(np.array([now], np.int32), np.array([until], np.int32), leg.since)
        arguments = (call.columns, keys, states, np.int32(call.used), piece, sums[:, 0])
        states, sums, over = runs_kernel(
            population, *arguments, profile=profile, observers=observers
        )
        pace.end_call((until - now) * int((~over[: call.used]).sum()))
        if until == end:
            return Outcome(states, sums, over)
        now = until


def runs_a_call(step_cost: int, profile: DeviceProfile) -> int:
    """Enough runs to hide the cost of a call, or as many as an accelerator has room for."""
    if profile.on_cpu:
        return min(max(10**6 // step_cost, 1), 64)
    fitting = min(max(profile.room // (BYTES_A_NANOSECOND * step_cost), 1), MOST_RUNS)
    return 1 << (fitting.bit_length() - 1)


def mean_readings(
    batch: Batch[Population],
    keys: np.ndarray,
    start: np.ndarray | None,
    steps: int,
    average_last: int,
    observers: Observers = NONE,
) -> np.ndarray:
    """Each run's readings, averaged over its last states. Row k has the k-th key."""
    population, profile, since = (
        batch.population,
        backend.current_profile(),
        steps + 1 - average_last,
    )
    cost = population._dynamics.step_cost
    width = runs_a_call(cost, profile)
    # This does not depend on the chunk, so the order of the sums, and every bit, is fixed.
    nanoseconds = NANOSECONDS_A_CALL * (1 if profile.on_cpu else ACCELERATION)
    stretch = int(np.clip(nanoseconds // (cost * width), 1, 4096))
    if _uses_loops(population, profile):
        width = min(width, batch.size)
    elif not profile.on_cpu:  # there padding is computed too
        width = min(width, 1 << (batch.size - 1).bit_length())
    totals = np.zeros((batch.size, len(population.strategies) + observers.size))
    pace = Pace(population, observers)
    with backend.precision(batch.dtype):
        for call in batch.calls(width):
            rows, used, columns = call
            states, first = first_states(population, columns, keys[rows], start, profile)
            if not steps and not observers:
                totals[rows[:used]] = first[:used]
            for i in range(used) if observers and not steps else ():
                own = population._unchecked(**rows_of(columns, i))
                totals[rows[i]] = readings(own, rows_of(states, i), profile, observers)
            now = -1
            over = np.zeros(len(rows), bool)
            while now < steps:
                batch.stop_if_cancelled()
                if over.all():  # pass by the calls that would add nothing
                    now += max(since - 1 - now, 0) // stretch * stretch
                until = min(now + stretch, steps)
                leg = Legs(*np.array([[max(now, 0)], [until], [since]], np.int32))
                states, sums, over = _advance_in_pieces(
                    batch, call, keys[rows], states, leg, observers, pace, over
                )
                totals[rows[:used]] += sums[:used, 0]
                now = until
    return (totals / average_last).astype(batch.dtype)
