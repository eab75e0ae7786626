"""The counterparts of the kernels in `runs`, for a population that has compiled loops instead."""

import itertools

import numpy as np

from replijax._core.aliases import Columns
from replijax.populations._structured import Structured
from replijax.run.observables import NONE, Observers, readings_kernel


def first_states(
    population: Structured, keys: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The state of each run at time 0, and its frequencies."""
    states = np.stack([population.first_state_on_host(key, start) for key in keys])
    return states, np.stack([readings(population, state, NONE) for state in states])


def readings(population: Structured, state: np.ndarray, observers: Observers) -> np.ndarray:
    """The readings of one state. Only observables need JAX."""
    if observers:
        return readings_kernel(population, state, observers=observers)
    return np.bincount(state.ravel(), minlength=len(population.strategies)) / state.size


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
    n, built_for = len(population.strategies), None
    begins, ends, sinces = legs
    sums, shares = (
        np.zeros((len(keys), len(begins), n + observers.size)),
        np.zeros((len(begins), n)),
    )
    times = np.arange(begins[0], ends[-1]) + 1
    legs_of = np.searchsorted(ends, times)
    records = np.where(times >= sinces[legs_of], legs_of, -1)
    # The loops count the strategies themselves, but must pause for an observable.
    pauses = np.flatnonzero(records >= 0) + 1 if observers else np.zeros(0, int)
    for i in range(used):
        values = {name: column[i] for name, column in columns.items()}
        if values != built_for:  # replicates share their tables
            own = population.unchecked(**values)
            run, built_for = own.quickest_loops(), values
        run.begin(keys[i], states[i])
        shares[:] = 0
        for done, until in itertools.pairwise([0, *pauses, len(times)]):
            if run.is_final:
                counted = np.bincount(records[done:until] + 1, minlength=len(begins) + 1)[1:]
                shares += counted[:, None] * run.frequencies
            elif until > done or not observers:
                run.advance(begins[0] + done, begins[0] + until, records[done:until], shares)
            states[i] = run.sites.reshape(states.shape[1:])
            if observers and until > done and records[until - 1] >= 0:
                sums[i, records[until - 1]] += readings(own, states[i], observers)
        sums[i, :, :n] = shares + (np.nan if run.failed else 0)
        over[i] = run.is_final
    return states, sums, over
