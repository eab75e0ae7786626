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
    legs: tuple[np.ndarray, ...],
    observers: Observers,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the first `used` runs through all the legs: their states, sums, and which are over."""
    states, over = states.copy(), np.ones(len(keys), bool)
    sums = np.zeros((len(keys), len(legs[0]), len(population.strategies) + observers.size))
    built_for = None
    for i in range(used):
        values = {name: column[i] for name, column in columns.items()}
        if values != built_for:  # replicates share their tables
            own = population._unchecked(**values)
            run, built_for = own._quickest_loops(), values
        run.begin(keys[i], states[i])
        sums[i] = _travel(own, run, legs, observers, states.shape[1:])
        states[i], over[i] = run.sites.reshape(states.shape[1:]), run.is_final
    return states, sums, over


def _travel(
    population: Structured,
    run: Runs,
    legs: tuple[np.ndarray, ...],
    observers: Observers,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Take one run through the legs, and give the sum of its readings in each."""
    (begins, ends, sinces), n = legs, len(population.strategies)
    sums, shares = np.zeros((len(ends), n + observers.size)), np.zeros((len(ends), n))
    now = begins[0]
    # Once all runs are final, the legs may have more steps than an array could hold.
    if not run.is_final:
        times = np.arange(now, ends[-1]) + 1
        legs_of = np.searchsorted(ends, times)
        records = np.where(times >= sinces[legs_of], legs_of, -1)
        # The loops count the strategies themselves, but must pause for an observable.
        pauses = times[records >= 0] if observers else times[:0]
        for until in np.union1d(pauses, ends[-1:]):
            run.advance(now, until, records[now - begins[0] : until - begins[0]], shares)
            if observers and until > now and (leg := records[until - begins[0] - 1]) >= 0:
                sums[leg] += readings(population, run.sites.reshape(shape), observers)
            now = until
            if run.is_final:
                break
    sums[:, :n] = shares
    left = np.maximum(ends - np.maximum(np.maximum(begins, sinces - 1), now), 0)
    if left.any() and not run.failed:
        sums += left[:, None] * readings(population, run.sites.reshape(shape), observers)
    return sums + (np.nan if run.failed else 0)
