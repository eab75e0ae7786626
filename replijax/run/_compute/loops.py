"""The counterparts of the kernels in `runs`, for a population that has compiled loops instead."""

import numpy as np

from replijax._core.aliases import Columns
from replijax.populations.structured._base import Structured
from replijax.populations.structured._kernels.runs import Runs
from replijax.run._compute.graph_kernels import payoffs_on_random_graph
from replijax.run._compute.observables import NONE, Observers, readings_kernel


def first_states(
    population: Structured, keys: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The state of each run at time 0, and its frequencies."""
    states = np.stack([population._first_state_on_host(key, start) for key in keys])
    return states, np.stack([readings(population, state, NONE) for state in states])


def readings(population: Structured, state: np.ndarray, observers: Observers) -> np.ndarray:
    """The readings of one state. Only observables need JAX."""
    if observers.has_own_code or (observers and not population._has_generated_graph):
        return readings_kernel(population, state, observers=observers)
    frequencies = np.bincount(state.ravel(), minlength=len(population.strategies)) / state.size
    if not observers:
        return frequencies
    mean_payoff = payoffs_on_random_graph(population, state).mean()
    return np.append(frequencies, np.full(observers.size, mean_payoff))


def advance(
    population: Structured,
    columns: Columns,
    keys: np.ndarray,
    states: np.ndarray,
    used: int,
    segments: tuple[np.ndarray, ...],
    observers: Observers,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the first `used` runs through all the segments: their states, sums, and which are over.

    `segments` holds the fields of a `runs.Segments`.
    """
    states = states.copy()
    over = np.ones(len(keys), bool)
    sums = np.zeros((len(keys), len(segments[0]), len(population.strategies) + observers.size))
    built_for = None
    for i in range(used):
        values = {name: column[i] for name, column in columns.items()}
        if values != built_for:  # replicates share their tables
            own = population._unchecked(**values)
            run = own._quickest_loops()
            built_for = values
        run.begin(keys[i], states[i])
        sums[i] = _run_segments(own, run, segments, observers, states.shape[1:])
        states[i] = run.sites.reshape(states.shape[1:])
        over[i] = run.is_final
    return states, sums, over


def _run_segments(
    population: Structured,
    run: Runs,
    segments: tuple[np.ndarray, ...],
    observers: Observers,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Take one run through the segments, and give the sum of its readings in each."""
    begins, ends, first_recorded = segments
    n = len(population.strategies)
    sums = np.zeros((len(ends), n + observers.size))
    frequency_sums = np.zeros((len(ends), n))
    start = begins[0]
    now = start
    # Once all runs are final, the segments may have more steps than an array could hold.
    if not run.is_final:
        times = np.arange(start, ends[-1]) + 1
        segment_of_time = np.searchsorted(ends, times)
        records = np.where(times >= first_recorded[segment_of_time], segment_of_time, -1)
        # The loops count the strategies themselves, but must pause for an observable.
        pauses = times[records >= 0] if observers else times[:0]
        for until in np.union1d(pauses, ends[-1:]):
            taken = records[now - start : until - start]
            run.advance(now, until, taken, frequency_sums)
            if observers and len(taken) and taken[-1] >= 0:
                sums[taken[-1]] += readings(population, run.sites.reshape(shape), observers)
            now = until
            if run.is_final:
                break
    sums[:, :n] = frequency_sums
    # A final state stands for all the recorded steps that were not taken.
    skipped_from = np.maximum(np.maximum(begins, first_recorded - 1), now)
    skipped = np.maximum(ends - skipped_from, 0)
    if skipped.any() and not run.failed:
        sums += skipped[:, None] * readings(population, run.sites.reshape(shape), observers)
    return sums + (np.nan if run.failed else 0)
