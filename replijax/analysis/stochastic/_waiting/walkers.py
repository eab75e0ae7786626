"""Many runs of one population, which can be stopped, copied and continued. Each is a *walker*."""

import contextlib
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks, progress, threefry
from replijax._core.devices import backend, interrupts
from replijax._core.devices.profile import DeviceProfile
from replijax._core.devices.threads import run_on_threads
from replijax.analysis.stochastic._waiting.conditions import Condition
from replijax.populations import Population
from replijax.populations._dynamics.base import State
from replijax.run._compute import birth_death_runs, runs
from replijax.run._compute.batches import Batch, joined, rows_of
from replijax.run._compute.graph_kernels import GraphKernel
from replijax.run._compute.observables import NONE

# The frequencies after each step are kept until they are tested. The kernel fills so many in every
# call, and a loop, which fills only those that it uses, may have some times more.
MOST_READINGS = 2**15
LOOPS_ROOM = 16
# A call takes as many walkers as make one step in this time, but no more than `MOST_WALKERS`.
NANOSECONDS_A_STEP = 4 * 10**6
MOST_WALKERS = 512
NANOSECONDS_A_CALL = 5 * 10**8
# Rough costs in nanoseconds: of testing one state, of any leg, and of stopping one walker.
COST_OF_A_TEST = 60
COST_OF_A_LEG = 3 * 10**6
COST_OF_A_PAUSE = 1000
COST_OF_A_GRAPHS_PAUSE = 100_000
# The work that a cell gets unless the user says otherwise. It is counted in steps, by their rough
# cost, since a result must not depend on the clock.
DEFAULT_NANOSECONDS = 5 * 10**10
FEWEST_DEFAULT_STEPS = 10_000

NEXT_PART = np.uint32(2)  # what a key is derived for, beside a run's start and its steps


class RunFailedError(Exception):
    """A run has stopped giving frequencies."""


class Leg(NamedTuple):
    """Some steps of each walker."""

    states: State
    frequencies: np.ndarray  # after the last step
    arrival: np.ndarray  # the first step after which the condition held, or 0 if there was none
    absorbed: np.ndarray  # whether the state can never change again


@GraphKernel.tuned
def paths_kernel(
    population: Population,
    keys: Array,
    states: State,
    used: Array,
    steps: Array,
    *,
    longest: int,
    profile: DeviceProfile,
) -> runs.Outcome:
    """The first `used` runs after `steps`, with their frequencies after each as the `sums`."""
    dynamics = population._dynamics
    dtype = jnp.result_type(float)
    is_absorbing = dynamics.final_test(dtype) or (lambda _: jnp.array(False))

    def run(key: Array, state: State) -> runs.Outcome:
        step = dynamics.timed_stepper(key, dtype, profile)

        def record(time: Array, before: tuple[State, Array]) -> tuple[State, Array]:
            after = step(time, before[0])
            return after, before[1].at[time].set(dynamics.frequencies(after))

        path = jnp.zeros((longest, dynamics.size), dtype)
        state, path = lax.fori_loop(np.int32(0), steps, record, (state, path))
        return runs.Outcome(state, path, is_absorbing(state))

    if not profile.on_cpu:
        return jax.vmap(run)(keys, states)

    # Under vmap a conditional runs both its branches, so on a CPU the runs take turns.
    def in_turn(i: Array, outputs: runs.Outcome) -> runs.Outcome:
        outcome = run(*jax.tree.map(lambda rows: rows[i], (keys, states)))
        return jax.tree.map(lambda rows, row: rows.at[i].set(row), outputs, outcome)

    paths = jnp.zeros((len(keys), longest, dynamics.size), dtype)
    unstarted = runs.Outcome(states, paths, jnp.zeros(len(keys), bool))
    return lax.fori_loop(np.int32(0), used, in_turn, unstarted)


class Walkers:
    """Steps walkers, watches for the condition, and counts the work.

    Every leg of every walker gets a new key, by its number alone. So copies of a walker part at
    once, and no result depends on the number of threads.
    """

    def __init__(
        self,
        population: Population,
        condition: Condition,
        seed: int,
        position: int,
        threads: int,
        max_steps: int | None,
    ) -> None:
        self.condition = condition
        self.steps_taken = 0.0
        self._seed = seed
        self._position = np.array([position])
        self._keys_used = 0
        self._threads = threads
        self._profile = backend.current_profile()
        dtype = backend.driver_dtype()
        self.population = population._on_host(dtype)
        self._readings = population._dynamics.size
        cost = population._dynamics.step_cost
        most_walkers = MOST_WALKERS
        with backend.precision(dtype):
            self._has_loops = runs.has_compiled_loops(self.population, self._profile, NONE)
            if birth_death_runs.applies(population, self._profile, NONE):
                cost = COST_OF_A_TEST + birth_death_runs.step_cost(population)
                most_walkers *= LOOPS_ROOM
        self._cost = cost
        self.budget = max_steps or max(DEFAULT_NANOSECONDS // cost, FEWEST_DEFAULT_STEPS)
        is_graph_loop = self._has_loops and bool(population._site_dims)
        pause = (COST_OF_A_GRAPHS_PAUSE if is_graph_loop else COST_OF_A_PAUSE) / cost
        # The default stands for a length of time, so there the pauses count as steps too.
        self._charges = (0, 0) if max_steps else (COST_OF_A_LEG / cost, pause)
        self._width = int(np.clip(NANOSECONDS_A_STEP // cost, 1, most_walkers))
        self._batch = Batch.of(population, {}, self._width, dtype)
        self._call = next(self._batch.calls(self._width))
        room = MOST_READINGS * (LOOPS_ROOM if self._has_loops else 1) // self._readings
        self._steps_a_call = min(NANOSECONDS_A_CALL // cost, room)  # of all its walkers

    def first(self, start: object, count: int) -> Leg:
        """New walkers at time 0. `arrival` is 1 for those in which the condition holds already."""
        keys = self._new_keys(count)
        parts = []
        with backend.precision(self._batch.dtype):
            for rows in backend.padded_rows(count, self._width):
                used = rows[-1] - rows[0] + 1
                columns = self._call.columns
                made = runs.first_states(self.population, columns, keys[rows], start, self._profile)  # type: ignore[arg-type]
                parts.append(rows_of(made, np.arange(used)))
        states, frequencies = joined(parts)
        if np.isnan(frequencies).any():
            raise RunFailedError
        arrival = self.condition.holds(frequencies).astype(int)
        return Leg(states, frequencies, arrival, np.zeros(count, bool))

    def check_room(self, states: State, count: int) -> None:
        """Refuse so many walkers like these, with the copies that are made on the way."""
        size = sum(leaf[0].nbytes for leaf in jax.tree.leaves(states))
        checks.fits_in_memory(f"{count:,} runs", 4 * count * size, "use a smaller population")

    def advance(self, states: State, steps: int) -> Leg:
        """Take each walker through so many steps, or until it arrives."""
        count = len(jax.tree.leaves(states)[0])
        keys = self._new_keys(count)
        threads = int(np.clip(count * steps * self._cost // COST_OF_A_LEG, 1, self._threads))
        width = min(self._width, -(-count // threads))
        # This must not depend on the threads, since each part of a leg has its own keys.
        side_by_side = min(self._width, count) if self._has_loops else self._width
        longest = max(self._steps_a_call // side_by_side, 1)
        pieces = [np.arange(first, min(first + width, count)) for first in range(0, count, width)]

        def work(piece: int, _: threading.Event | None = None) -> Leg:
            return self._leg(keys[pieces[piece]], rows_of(states, pieces[piece]), steps, longest)

        if threads == 1:
            legs = {piece: work(piece) for piece in range(len(pieces))}
        else:
            with contextlib.closing(run_on_threads(work, range(len(pieces)), threads)) as done:
                legs = dict(done)
        of_leg, of_each = self._charges
        charged = of_leg + count * (steps + of_each)
        self.steps_taken += charged
        progress.advance(charged / self.budget)
        return joined([legs[piece] for piece in range(len(pieces))])

    def _leg(self, keys: np.ndarray, states: State, steps: int, longest: int) -> Leg:
        count = len(keys)
        arrival = np.zeros(count, int)
        for done in range(0, steps, longest):
            interrupts.stop_if_interrupted()
            if done:
                keys = np.stack(threefry.threefry(keys.T, np.uint32(0), NEXT_PART), axis=-1)
            states, paths, absorbed = self._paths(keys, states, min(longest, steps - done), longest)
            holds = self.condition.holds(paths.reshape(-1, self._readings)).reshape(count, -1)
            holds = holds & ~np.isnan(paths[..., 0])  # a user's function may say anything of a NaN
            is_new = holds.any(axis=1) & (arrival == 0)
            arrival[is_new] = done + 1 + holds[is_new].argmax(axis=1)
            if np.isnan(paths[arrival == 0, -1]).any():
                raise RunFailedError
        return Leg(states, paths[:, -1], arrival, absorbed)

    def _paths(self, keys: np.ndarray, states: State, steps: int, longest: int) -> runs.Outcome:
        used = len(keys)
        with backend.precision(self._batch.dtype):
            if self._has_loops:
                times = np.arange(steps)
                each_step = runs.Segments(times, times + 1, times + 1)
                call = self._call._replace(used=used)
                return runs.advance(self.population, call, keys, states, each_step, self._profile)
            padded = np.minimum(np.arange(self._width), used - 1)
            arguments = (keys[padded], rows_of(states, padded), np.int32(used), np.int32(steps))
            states, paths, absorbed = paths_kernel(
                self.population, *arguments, longest=longest, profile=self._profile
            )
        return runs.Outcome(rows_of(states, np.arange(used)), paths[:used, :steps], absorbed[:used])

    def _new_keys(self, count: int) -> np.ndarray:
        self._keys_used += count
        numbers = np.arange(self._keys_used - count, self._keys_used)
        return threefry.run_keys(self._seed, self._position, numbers)

    def generator(self) -> np.random.Generator:
        """Random numbers for the host, which the seed fixes too."""
        return np.random.default_rng(self._new_keys(1)[0])
