"""The counterparts of the kernels in `runs`, for a population that has compiled loops instead."""

import numpy as np

from replijax._core.aliases import Columns
from replijax.populations._structured import Structured


def first_states(
    population: Structured, keys: np.ndarray, start: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The state of each run at time 0, and its frequencies."""
    states = np.stack([population.first_state_on_host(key, start) for key in keys])
    return states, np.stack([frequencies(population, state) for state in states])


def frequencies(population: Structured, state: np.ndarray) -> np.ndarray:
    """The frequencies in one state."""
    return np.bincount(state.ravel(), minlength=len(population.strategies)) / state.size


def advance(
    population: Structured,
    columns: Columns,
    keys: np.ndarray,
    states: np.ndarray,
    used: int,
    legs: tuple[np.ndarray, ...],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the first `used` runs through all the legs: their states, sums, and which are over."""
    states, over = states.copy(), np.ones(len(keys), bool)
    sums, built_for = np.zeros((len(keys), len(legs[0]), len(population.strategies))), None
    begins, ends, sinces = legs
    counted = np.maximum(ends - np.maximum(begins, sinces - 1), 0)
    for i in range(used):
        values = {name: column[i] for name, column in columns.items()}
        if values != built_for:  # replicates share their tables
            run, built_for = population.unchecked(**values).loops(), values
        run.begin(keys[i], states[i])
        if run.is_final:
            sums[i] = counted[:, None] * run.frequencies
        else:
            times = np.arange(begins[0], ends[-1]) + 1
            legs_of = np.searchsorted(ends, times)
            run.advance(
                begins[0], ends[-1], np.where(times >= sinces[legs_of], legs_of, -1), sums[i]
            )
        sums[i] += np.nan if run.failed else 0
        states[i], over[i] = run.sites.reshape(states.shape[1:]), run.is_final
    return states, sums, over
