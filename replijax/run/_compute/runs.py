"""Runs through time, each with its own random key: one for `simulate`, many for `sweep`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import powers_of_two, progress
from replijax._core.aliases import Columns, Field
from replijax._core.devices import backend
from replijax._core.devices.profile import NANOSECONDS_A_CALL, DeviceProfile
from replijax._solvers.stepping.loop import march
from replijax.populations import Population
from replijax.populations._dynamics.base import Dynamics, State
from replijax.populations.structured._base import Structured
from replijax.run._compute import birth_death_runs, loops
from replijax.run._compute.batches import Batch, Call, rows_of
from replijax.run._compute.graph_kernels import GraphKernel
from replijax.run._compute.observables import NONE, Observers, readings_kernel
from replijax.run._compute.pacing import Pace

STEPS_BETWEEN_TESTS = 32  # of whether a run has reached an absorbing state
LONGEST_SEGMENT = (
    4096  # the most steps that a kernel sums, before the host adds that sum in float64
)

# A CPU steps several runs in one call: as many as take this long for one step together, but no more
# than `MOST_CPU_RUNS`.
NANOSECONDS_A_CPU_STEP = 10**6
MOST_CPU_RUNS = 64

ACCELERATOR_SPEEDUP = 50  # a guess at an accelerator's speed in cores, only for a call's length
# A core touches no more memory than this, so the time of a step also bounds the memory of a run.
BYTES_A_NANOSECOND = 16
MOST_ACCELERATOR_RUNS = 4096


class Segments(NamedTuple):
    """Consecutive intervals of a run's time, one an entry.

    Each segment steps from the time `begin` to `end`, and sums the readings (the frequencies, then
    any observables) of the states that it reaches at the time `since` or later.
    """

    begin: np.ndarray
    end: np.ndarray
    since: np.ndarray


class Outcome(NamedTuple):
    """Where some segments have taken each run."""

    states: State
    sums: Field  # of the readings, for each segment
    absorbed: Field  # whether the state can never change again


class _RunState(NamedTuple):
    """One run, partway through a segment."""

    time: Array
    state: State
    sums: Array
    absorbed: Array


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
        values, key = run
        dynamics = population._unchecked(**values)._dynamics
        state = dynamics.first_state(key, start)
        return state, dynamics.frequencies(state)

    return lax.map(first, (columns, keys)) if profile.on_cpu else jax.vmap(first)((columns, keys))


@GraphKernel.tuned
def runs_kernel(
    population: Population,
    columns: dict[str, Array],
    keys: Array,
    states: State,
    used: Array,
    segments: Segments,
    carried: Array | None = None,
    *,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> Outcome:
    """Take the first `used` runs through all the segments.

    To go on with a segment that was cut short, give each run's sums so far as `carried`.
    """

    def run(
        values: dict[str, Array], key: Array, state: State, sums: Array | None, axis: str | None
    ) -> Outcome:
        own = population._unchecked(**values)
        return _run(own._dynamics, observers.reader(own), key, state, sums, segments, profile, axis)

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

    readings_a_state = population._dynamics.size + observers.size
    sums = jnp.zeros((len(keys), len(segments.begin), readings_a_state), float)
    # The runs past `used` are padding. They keep these values, and so count as absorbed.
    unstarted = Outcome(states, sums, jnp.ones(len(keys), bool))
    return lax.fori_loop(np.int32(0), used, in_turn, unstarted)


def _run(
    dynamics: Dynamics,
    read: Callable[[State], Array],
    key: Array,
    state: State,
    carried: Array | None,
    segments: Segments,
    profile: DeviceProfile,
    axis: str | None,
) -> Outcome:
    """One run. If it is one of many along a mapped `axis`, they stop only together."""
    dtype = jnp.result_type(float)
    step = dynamics.timed_stepper(key, dtype, profile)
    is_absorbing = dynamics.final_test(dtype)
    zeros = jnp.zeros(jax.eval_shape(read, state).shape, dtype)
    # Several segments record a trajectory, and each may be a single step. An accelerator's loop
    # would pad that to a whole stride, so they use the plain loop of a CPU.
    loop_profile = profile if len(segments.begin) == 1 else backend.HOST

    def readings_if(wanted: Array, state: State) -> Array:
        # Counting a lattice costs a good part of a step, so it is done only when asked.
        return lax.cond(wanted, read, lambda _: zeros, state)

    def run_segment(
        before: tuple[State, Array], segment: Segments
    ) -> tuple[tuple[State, Array], Array]:
        def step_and_sum(time: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, sums = carry
            state = step(time, state)
            return state, sums + readings_if(time + 1 >= segment.since, state)

        def step_until(run: _RunState, until: Array) -> tuple[State, Array]:
            return march(step_and_sum, (run.state, run.sums), run.time, until, loop_profile)

        state, absorbed = before
        first_sums = zeros if carried is None else carried
        start = _RunState(jnp.asarray(segment.begin), state, first_sums, absorbed)
        if is_absorbing is None:
            state, sums = step_until(start, jnp.asarray(segment.end))
            return (state, absorbed), sums

        def test_and_step(run: _RunState) -> _RunState:
            absorbed = is_absorbing(run.state)
            if axis is not None:
                absorbed = lax.pmin(absorbed.astype(jnp.int32), axis) > 0
            # An absorbed run takes one more step, which shows whether its payoffs are finite.
            length = jnp.minimum(
                jnp.where(absorbed, 1, STEPS_BETWEEN_TESTS), segment.end - run.time
            )
            until = run.time + length.astype(jnp.int32)
            state, sums = step_until(run, until)
            return _RunState(until, state, sums, absorbed)

        def is_running(run: _RunState) -> Array:
            return (run.time < segment.end) & ~run.absorbed

        end = lax.while_loop(is_running, test_and_step, start)
        # An absorbed run has the same readings at each step that it skipped. They are added one at
        # a time, not multiplied, so that the sum rounds as it would have in a full run.
        skipped = segment.end - jnp.maximum(end.time, segment.since - 1)
        last = readings_if(skipped > 0, end.state)
        sums = march(lambda _, sums: sums + last, end.sums, 0, skipped, loop_profile)
        return (end.state, end.absorbed), sums

    (state, absorbed), sums = lax.scan(run_segment, (state, jnp.array(False)), segments)
    return Outcome(state, sums, absorbed)


def _uses_loops(population: Population, profile: DeviceProfile) -> TypeGuard[Structured]:
    """Whether Numba's loops take the place of the JAX kernels in this file."""
    return profile.on_cpu and population._has_loops


def has_compiled_loops(
    population: Population, profile: DeviceProfile, observers: Observers
) -> bool:
    """Whether `advance` runs in Numba's loops, which take any number of runs and segments."""
    is_birth_death = birth_death_runs.applies(population, profile, observers)
    return is_birth_death or _uses_loops(population, profile)


def first_states(
    population: Population,
    columns: Columns,
    keys: np.ndarray,
    start: np.ndarray | None,
    profile: DeviceProfile,
) -> tuple[State, np.ndarray]:
    """Each run's first state and its frequencies, from the JAX kernel or Numba's loops."""
    if _uses_loops(population, profile):
        return loops.first_states(population, keys, start)
    return first_states_kernel(population, columns, keys, start, profile=profile)


def readings(
    population: Population, state: State, profile: DeviceProfile, observers: Observers
) -> np.ndarray:
    """The frequencies and observables of one state, from the JAX kernel or Numba's loops."""
    if _uses_loops(population, profile):
        return loops.readings(population, state, observers)
    return readings_kernel(population, state, observers=observers)


def advance(
    population: Population,
    call: Call,
    keys: np.ndarray,
    states: State,
    segments: Segments,
    profile: DeviceProfile,
    observers: Observers = NONE,
) -> Outcome:
    """Take the runs of one call through all the segments, in the JAX kernel or Numba's loops."""
    if birth_death_runs.applies(population, profile, observers):
        return Outcome(
            *birth_death_runs.advance(population, call.columns, keys, states, call.used, segments)
        )
    if _uses_loops(population, profile):
        return Outcome(
            *loops.advance(population, call.columns, keys, states, call.used, segments, observers)
        )
    return runs_kernel(
        population,
        call.columns,
        keys,
        states,
        np.int32(call.used),
        segments,
        profile=profile,
        observers=observers,
    )


def _advance_in_pieces(
    batch: Batch[Population],
    call: Call,
    keys: np.ndarray,
    states: State,
    segment: Segments,
    observers: Observers,
    pace: Pace,
    absorbed: np.ndarray,
) -> Outcome:
    """`advance` through one segment, to the same bits, in calls that are short enough for Ctrl-C.

    `absorbed` tells of each run whether it is known to be absorbed, and so takes no time.
    """
    population = batch.population
    profile = backend.current_profile()
    # A graph's loops can be stopped within a call, and the calls of the other loop are short.
    if has_compiled_loops(population, profile, observers):
        return advance(population, call, keys, states, segment, profile, observers)
    sums = np.zeros((len(keys), 1, population._dynamics.size + observers.size), batch.dtype)
    now = int(segment.begin[0])
    end = int(segment.end[0])
    while True:
        batch.stop_if_cancelled()
        running = int((~absorbed[: call.used]).sum())
        until = min(now + pace.begin_call(running), end) if running else end
        piece = Segments(np.array([now], np.int32), np.array([until], np.int32), segment.since)
        arguments = (call.columns, keys, states, np.int32(call.used), piece, sums[:, 0])
        states, sums, absorbed = runs_kernel(
            population, *arguments, profile=profile, observers=observers
        )
        still_running = int((~absorbed[: call.used]).sum())
        pace.end_call((until - now) * still_running)
        if until == end:
            return Outcome(states, sums, absorbed)
        now = until


def runs_a_call(step_cost: int, profile: DeviceProfile) -> int:
    """Enough runs to hide the cost of a call, or as many as an accelerator has room for."""
    if profile.on_cpu:
        return min(max(NANOSECONDS_A_CPU_STEP // step_cost, 1), MOST_CPU_RUNS)
    fitting = profile.room // (BYTES_A_NANOSECOND * step_cost)
    return powers_of_two.round_down(min(max(fitting, 1), MOST_ACCELERATOR_RUNS))


def mean_readings(
    batch: Batch[Population],
    keys: np.ndarray,
    start: np.ndarray | None,
    steps: int,
    average_last: int,
    observers: Observers = NONE,
) -> np.ndarray:
    """Each run's readings, averaged over its last states. Row k has the k-th key."""
    population = batch.population
    profile = backend.current_profile()
    since = steps + 1 - average_last
    cost = population._dynamics.step_cost
    width = runs_a_call(cost, profile)
    # The length of a segment decides the order in which readings are summed. It is fixed before the
    # width is cut to the batch, so that no bit of a result depends on the size of a chunk.
    nanoseconds = NANOSECONDS_A_CALL * (1 if profile.on_cpu else ACCELERATOR_SPEEDUP)
    segment_length = int(np.clip(nanoseconds // (cost * width), 1, LONGEST_SEGMENT))
    if _uses_loops(population, profile):
        width = min(width, batch.size)
    elif not profile.on_cpu:  # an accelerator computes the padding too, which a CPU skips
        width = min(width, powers_of_two.round_up(batch.size))
    totals = np.zeros((batch.size, population._dynamics.size + observers.size))
    pace = Pace(population, observers)
    with backend.precision(batch.dtype):
        segments_a_call = 1
        if birth_death_runs.applies(population, profile, observers):
            steps_a_call = birth_death_runs.steps_a_call(population) // min(width, batch.size)
            segments_a_call = max(steps_a_call // segment_length, 1)
        for call in batch.calls(width):
            rows, used, columns = call
            states, first = first_states(population, columns, keys[rows], start, profile)
            if not steps and not observers:
                totals[rows[:used]] = first[:used]
            elif not steps:
                for i in range(used):
                    own = population._unchecked(**rows_of(columns, i))
                    totals[rows[i]] = readings(own, rows_of(states, i), profile, observers)
            now = -1  # so that even a run of no steps has one segment
            absorbed = np.zeros(len(rows), bool)
            while now < steps:
                batch.stop_if_cancelled()
                if absorbed.all():  # skip the whole segments that end before the averaging begins
                    now += max(since - 1 - now, 0) // segment_length * segment_length
                until = min(now + segments_a_call * segment_length, steps)
                begins = np.arange(now, until, segment_length)
                ends = np.append(begins[1:], until)
                times = [np.maximum(begins, 0), ends, np.full_like(ends, since)]
                segment = Segments(*np.array(times, np.int32))
                states, sums, absorbed = _advance_in_pieces(
                    batch, call, keys[rows], states, segment, observers, pace, absorbed
                )
                # A running sum adds the segments in turn, as it would if each had its own call.
                terms = np.concatenate([totals[rows[:used], None], sums[:used]], axis=1)
                totals[rows[:used]] = terms.cumsum(axis=1)[:, -1]
                progress.advance(used * (until - max(now, 0)) / max(steps, 1))
                now = until
    return (totals / average_last).astype(batch.dtype)
