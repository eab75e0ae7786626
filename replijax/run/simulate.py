"""Trajectories of one population."""

import json
from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from replijax._core import backend, checks, provenance, threefry
from replijax._core.backend import Form, Kernel
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import MESSAGES
from replijax.populations import ContinuousReplicator, Lattice, Population
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.stochastic import StochasticPopulation

RECORDS_A_CALL, NUMBERS_A_CALL = 256, 2**16
NANOSECONDS_A_CALL = 5 * 10**8


@Kernel
def record_kernel(
    population: Population, key: Array, state: Array, times: Array, *, form: Form
) -> tuple[Array, Array]:
    """Go from each time to the next, and record the frequencies there."""
    dtype = jnp.result_type(float)
    step = population.timed_stepper(key, dtype, form)

    def leg(state: Array, span: tuple[Array, Array]) -> tuple[Array, Array]:
        state = lax.fori_loop(*span, step, state)
        blank = jnp.zeros(jax.eval_shape(population.frequencies, state).shape, dtype)
        # Empty legs pad the last call; counting a lattice for each would cost more than a step.
        return state, lax.cond(span[0] < span[1], population.frequencies, lambda _: blank, state)

    return lax.scan(leg, state, (times[:-1], times[1:]))


@Kernel
def start_kernel(population: Population, key: Array, start: Any) -> tuple[Array, Array]:
    """The first state and its frequencies."""
    state = population.first_state(key, start)
    return state, population.frequencies(state)


def simulate(
    population: Population,
    steps: int,
    *,
    seed: int | None = None,
    start: Any = None,
    record_every: int = 1,
    snapshots: Any = None,
    dtype: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `steps` steps and return `frequency(time, strategy)` and `final_state`.

    Args:
        population: Any population with dynamics.
        steps: How many steps to take.
        seed: Fixes the random numbers. By default 0, or that of the run being continued.
        start: Frequencies, a strategy's name, a state (counts or an array of sites), or an
            earlier result, which is continued as if it had never stopped. By default uniform.
            A deterministic population also takes one start a row, which adds a dimension `start`.
        record_every: Steps between records. The first and last states are always recorded.
        snapshots: Times at which to keep a lattice's sites, as `snapshot(snapshot_time, y, x)`.
        dtype: "float64" (the default where the device has it) or "float32".
        progress: Show a progress bar; by default only on long runs.
    """
    require(population, (DeterministicPopulation, StochasticPopulation), "simulate")
    steps = checks.step_count("steps", steps)
    record_every = checks.step_count("record_every", record_every, low=1)
    dtype = backend.driver_dtype(dtype)
    began, lag = 0, 0
    if isinstance(start, xr.Dataset):
        earlier = start
        start, began, seed = _end_of(earlier, population, seed)
        lag = earlier.time.values[-1] - population.clock(np.array(began))  # if dt has changed
    elif isinstance(population, DeterministicPopulation) and checks.has_rows(start):
        start = checks.frequency_rows(start, population.strategies)
    else:
        start = population.checked_start(start)
    seed, end = checks.seed(seed), checks.step_count("the last time", began + steps)
    moments = _snapshot_times(population, snapshots, began, end)
    many = isinstance(population, DeterministicPopulation) and np.ndim(start) == 2
    numbers = max(len(population.strategies), np.size(start) if many else 0)
    size = (steps // record_every + 2) * 8 * (2 * numbers + 4)
    checks.fits_in_memory("the recording", size, "raise record_every")
    times = np.append(np.arange(began, end, record_every), end)

    with backend.precision(dtype), progress_bar(steps, "step", progress) as bar:
        key = threefry.run_keys(seed, np.zeros(1), np.zeros(1))[0]
        frequency, pictures, state = _record(
            population.on_host(dtype), key, start, times, moments, bar
        )

    shares = ("start", "strategy") if many else ("strategy",)
    sites = ("y", "x") if isinstance(population, Lattice) else shares
    settings = {"steps": steps, "seed": seed, "start": start, "record_every": record_every}
    result = xr.Dataset(
        {
            "frequency": (("time", *shares), frequency),
            "final_state": (sites, state.copy(), {"time": end}),
        },
        {"time": population.clock(times) + lag, "strategy": list(population.strategies)},
        provenance.describe(population, **settings, dtype=dtype.name),
    )
    if len(moments):
        result["snapshot"] = xr.DataArray(
            pictures, {"snapshot_time": moments}, ("snapshot_time", *sites)
        )
    return result


def _record(
    population: Population,
    key: np.ndarray,
    start: Any,
    times: np.ndarray,
    moments: np.ndarray,
    bar: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies at `times`, the states at `moments`, and the last state."""
    state, first = start_kernel(population, key, start)
    frequency = np.empty((len(times), *first.shape), first.dtype)
    pictures = np.empty((len(moments), *state.shape), state.dtype)
    frequency[0], now, recorded, pictured = first, int(times[0]), 1, 0
    runs = first.size // len(population.strategies)
    stretch = max(NANOSECONDS_A_CALL // (population.step_cost * runs), 1)
    records_a_call = int(np.clip(NUMBERS_A_CALL // first.size, 1, RECORDS_A_CALL))
    while True:
        if pictured < len(moments) and moments[pictured] == now:
            pictures[pictured] = state
            pictured += 1
        if now == times[-1]:
            return frequency, pictures, state
        due = times[recorded : recorded + records_a_call]
        pause = int(min(now + stretch, due[-1], *moments[pictured : pictured + 1]))
        due = due[due <= pause]
        legs = np.full(records_a_call + 1, pause, np.int32)
        legs[0], legs[1 : len(due) + 1] = now, due
        state, records = record_kernel(population, key, state, legs, form=backend.current_form())
        if np.isnan(records).any():
            cause = MESSAGES["invalid"]
            if isinstance(population, ContinuousReplicator):
                cause = f"dt may be too long for payoffs this large, so lower it. Otherwise {cause}"
            raise InputError(f"the run failed by step {pause}: {cause}")
        frequency[recorded : recorded + len(due)] = records[: len(due)]
        bar.update(pause - now)
        now, recorded = pause, recorded + len(due)


def _end_of(earlier: xr.Dataset, population: Population, seed: int | None) -> tuple[Any, int, int]:
    """The state, time and seed with which an earlier run goes on."""
    if "final_state" not in earlier:
        raise InputError("this Dataset has no final_state to go on from; pass one from simulate")
    names = tuple(earlier.strategy.values.tolist())
    if names != population.strategies:
        raise InputError(f"the earlier run has strategies {names}, not {population.strategies}")
    state = population.checked_state(earlier.final_state.values)
    seed = json.loads(earlier.attrs["settings"])["seed"] if seed is None else seed
    return state, int(earlier.final_state.attrs["time"]), seed


def _snapshot_times(population: Population, given: Any, began: int, end: int) -> np.ndarray:
    if given is None:
        return np.zeros(0, int)
    if not isinstance(population, Lattice):
        raise InputError(f"snapshots show a Lattice, not a {type(population).__name__}")
    count = len(given) if isinstance(given, Sized) else 1
    checks.fits_in_memory(f"{count:,} snapshots", count * population.individuals, "take fewer")
    moments = checks.real_array("a snapshot time", given, began, end).ravel()
    return np.unique([checks.whole("a snapshot time", moment) for moment in moments]).astype(int)
