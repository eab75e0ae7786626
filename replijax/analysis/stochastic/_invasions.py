"""Fixation on a graph by simulation: many runs, each from one invader until one side is gone."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import threefry
from replijax._core.devices import backend, interrupts
from replijax._core.devices.profile import NANOSECONDS_A_CALL
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES
from replijax.analysis.stochastic._graph_chain import NOTHING_FIXES, check_fixation_is_final
from replijax.populations._dynamics.base import State
from replijax.populations.structured._base import Structured
from replijax.run._compute.graph_kernels import GraphKernel
from replijax.run._compute.observables import NONE
from replijax.run._compute.pacing import Pace

# Most invaders die out at once, so a run's calls start short, and then double in length.
FEWEST_STEPS_A_CALL = 16
MOST_STEPS_A_CALL = 4096


def invasions(
    population: Structured, resident: int, invader: int, keys: np.ndarray, max_steps: int
) -> Iterator[tuple[bool, float]]:
    """For each key: whether the invader took over, and after how many steps one side was gone."""
    only_imitates = population._options.update_rule._only_imitates
    if not only_imitates and not population._own_methods:
        check_fixation_is_final(population, resident)
    has_loops = population._has_built_in_rule and only_imitates
    runs = population._loops() if has_loops else _PureRuns(population)
    longest = int(np.clip(NANOSECONDS_A_CALL // population._step_cost, 1, MOST_STEPS_A_CALL))
    # The invader's node comes from the counter (0, 0). The steps use only the counters (time, 1).
    high, low = threefry.threefry((keys[:, 0], keys[:, 1]), np.uint32(0), np.uint32(0))
    nodes = threefry.join_words(high, low) % np.uint64(population.individuals)
    for key, node in zip(keys, nodes, strict=True):
        sites = np.full(population._state_shape, resident, np.int8)
        sites.flat[node] = invader
        runs.begin(key, sites)
        now = 0
        elapsed = 0.0
        while not runs.is_final:
            if now == max_steps:
                raise InputError(
                    f"a run was still mixed after {max_steps:,} steps; raise max_steps, unless the "
                    "strategies coexist for ever, as they can under the rules best and linear, or "
                    "under synchronous death_birth on a bipartite graph"
                )
            until = min(now + min(max(now, FEWEST_STEPS_A_CALL), longest), max_steps)
            elapsed = now + runs.advance(now, until)
            now = until
        if np.isnan(runs.frequencies[0]):
            raise InputError(MESSAGES["invalid"])
        if runs.frequencies[[resident, invader]].max() < 1:
            raise InputError(NOTHING_FIXES)
        yield bool(runs.frequencies[invader] == 1), elapsed


@GraphKernel
def _until_final_kernel(
    population: Structured, key: Array, state: State, now: Array, until: Array
) -> tuple[Array, State, Array]:
    dynamics = population._dynamics
    step = dynamics.timed_stepper(key, jnp.result_type(float), backend.HOST)

    def goes_on(carry: tuple[Array, State]) -> Array:
        time, state = carry
        return (time < until) & (dynamics.frequencies(state).max() < 1)

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        time, state = carry
        return time + 1, step(time, state)

    now, state = lax.while_loop(goes_on, advance, (now, state))
    return now, state, dynamics.frequencies(state)


@GraphKernel
def _first_state_kernel(population: Structured, key: Array, sites: Array) -> State:
    return population._first_state(key, sites)


class _PureRuns:
    """What `invasions` uses of `GraphRuns`, by the pure step. Its times are whole steps."""

    def __init__(self, population: Structured) -> None:
        self._population = population
        self._pace = Pace(population, NONE)

    def begin(self, key: np.ndarray, sites: np.ndarray) -> None:
        self._key = key
        self._state = sites
        if self._population._options.update_rule._has_memory:
            with backend.exact_arithmetic():
                self._state = _first_state_kernel(self._population, key, sites)
        self.is_final = False

    def advance(self, now: int, until: int) -> float:
        reached = now
        while reached < until and not self.is_final:
            interrupts.stop_if_interrupted()
            segment = np.array([reached, min(reached + self._pace.begin_call(), until)], np.int32)
            with backend.exact_arithmetic():
                end, self._state, self.frequencies = _until_final_kernel(
                    self._population, self._key, self._state, *segment
                )
            self._pace.end_call(int(end) - reached)
            self.is_final = not self.frequencies.max() < 1
            reached = int(end)
        return float(reached - now)
