"""`simulate`: the trajectory of one population."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from replijax._core import checks, threefry
from replijax._core.aliases import Precision, Start, Starts
from replijax._core.devices import backend
from replijax._core.devices.interrupts import interruptibly
from replijax._core.devices.profile import NANOSECONDS_A_CALL
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax.populations import Network, Population
from replijax.populations._dynamics.base import State
from replijax.populations.base import require
from replijax.populations.deterministic import DeterministicPopulation
from replijax.populations.structured.graphs.complete import CompleteGraph
from replijax.populations.structured.rules._checked import STRATEGY
from replijax.results import blocks, provenance
from replijax.results.kinds import KINDS
from replijax.run import _run_states
from replijax.run._compute import birth_death_runs, runs, tabulation
from replijax.run._compute.batches import Batch
from replijax.run._compute.observables import Observe, Observers, warn_of_gaps
from replijax.run._compute.pacing import Pace
from replijax.run._compute.probe import check_dynamics, failure_after
from replijax.run._compute.units import with_units
from replijax.spaces import logs as lg
from replijax.spaces.starts import is_several

# One call of the kernel returns at most this many records, and about this many numbers in all.
RECORDS_A_CALL = 256
NUMBERS_A_CALL = 2**16
KIND = KINDS["simulation"]
RESERVED_BESIDE_BLOCKS = ("time", "start", "entry", "final_log_state")


class _Origin(NamedTuple):
    """Where a run begins: at a checked start, or where an earlier run ended."""

    start: State
    seed: int
    # The rest is set only for a run that continues an earlier one, whose state may be its start.
    state: State = None
    step: int = 0
    lag: float = 0  # how much longer the earlier steps took than they would with the present `dt`


class _Recording(NamedTuple):
    readings: np.ndarray
    snapshots: dict[str, np.ndarray]  # by the name of their variable
    last: State


def simulate(
    population: Population,
    steps: int,
    *,
    seed: int | None = None,
    start: Start | Starts | xr.Dataset = None,
    record_every: int = 1,
    snapshots: int | Sequence[int] | np.ndarray | None = None,
    observe: Observe = None,
    dtype: Precision = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run one population for some steps, and record its frequencies on the way.

    Args:
        population: Any population.
        steps: How many steps to take.
        seed: Fixes the random numbers. By default 0, or that of the run being continued.
        start: Frequencies, a strategy's name, a state (counts or an array of sites), or an
            earlier result, which is continued as if it had never stopped. By default uniform.
            A lattice or a network also takes a prepared start, such as "stripes", and memories,
            as in `{"strategy": "C", "aspiration": 2}`.
            A deterministic population also takes one start a row, which adds a dimension `start`.
            With a space, a start is a dict by block, and several are a list of those.
        record_every: Steps between records. The first and last states are always recorded.
        snapshots: Times at which to keep the sites and memories of a lattice or a network.
        observe: More to record: "mean_payoff"; a memory's name, for its mean over the nodes; or a
            `function(population, state)` in JAX that gives a number or an array. Several are a
            list, or a dict that names them. The state is as `step` takes it.
        dtype: "float64" (the default where the device has it) or "float32".
        progress: Show a progress bar; by default only on long runs.

    Returns:
        A Dataset of `frequency(time, strategy)`, `final_state` and, if they were asked for,
        `snapshot(snapshot_time, y, x)`. A network has the axis `node` there, and adds its
        `edges`. A map or a flow also gives `final_log_state`, which holds
        the logarithm of a frequency even if that is too small for a float. Each observable
        has a variable of its name. With a space, each block has one in place of `frequency`.
        Each memory, or key of a state that is a dict, adds `final_state_NAME` and `snapshot_NAME`.

    Example:
        >>> import replijax as rx
        >>> run = rx.simulate(rx.Replicator(rx.games.PublicGoods(group_size=2)), 2)
        >>> run.frequency.sel(strategy="C").values.round(3).tolist()
        [0.5, 0.622, 0.73]
    """
    require(population, Population, "simulate")
    coordinates = population._coordinates
    blocks.check_names(coordinates, RESERVED_BESIDE_BLOCKS)
    if isinstance(start, xr.Dataset):
        start = blocks.flattened(start)
    population = _with_units(population, start)
    graph_seed = _graph_seed(start, seed)
    given = population
    if given._is_drawn_afresh:  # identified before the draw, so that all seeds share a kernel
        population = given._identified()
    population = population.for_run(graph_seed, 0)
    dynamics = population._dynamics
    dtype = backend.driver_dtype(dtype)
    steps = checks.step_count("steps", steps)
    record_every = checks.step_count("record_every", record_every, low=1)
    with backend.precision(dtype):
        origin = _origin(population, start, seed)
        end = checks.step_count("the last time", origin.step + steps)
        snapshot_times = _run_states.snapshot_times(
            snapshots, population, origin.start, origin.state, (origin.step, end)
        )
        recorded_start = _recorded_start(population, start, origin)
    has_starts = isinstance(population, DeterministicPopulation) and np.ndim(origin.start) == 2
    taken = {*KIND.reserved, *_run_states.numbered_names(population)}
    observers = Observers.of(observe, [population], taken)
    starts = len(origin.start) if has_starts else 1
    numbers = (dynamics.size + observers.size) * starts
    size = (steps // record_every + 2) * 8 * (2 * numbers + 4)
    checks.fits_in_memory("the recording", size, "raise record_every")
    batch = Batch.of(population, {}, 1, dtype)
    times = np.append(np.arange(origin.step, end, record_every), end)
    check_dynamics([population], origin.start)

    def run(bar: tqdm) -> _Recording:
        keys = threefry.run_keys(origin.seed, np.zeros(1), np.zeros(1))
        state, first = _begin(batch, keys, origin)
        if observers:
            seen = runs.readings(batch.population, state, backend.current_profile(), observers)
            first = np.concatenate([first, seen[..., first.shape[-1] :]], axis=-1)
        return _record(batch, keys, state, first, times, snapshot_times, bar, observers)

    with backend.precision(dtype), progress_bar(steps, "step", progress) as bar:
        # A JAX kernel answers Ctrl-C by itself, but Numba's loops do not.
        recording = interruptibly(lambda: run(bar)) if population._has_loops else run(bar)

    series = observers.split(recording.readings)
    chart = population._chart
    series["frequency"] = chart.values(series["frequency"]).astype(dtype, copy=False)
    outer = ("time", "start") if has_starts else ("time",)
    inner = {"frequency": ("strategy",)} | observers.dims(coordinates)
    warn_of_gaps(observers.count_gaps(series), "records")
    settings = {
        "steps": steps,
        "seed": origin.seed,
        "start": recorded_start,
        "record_every": record_every,
    }
    if given._is_drawn_afresh:
        settings["graph_seed"] = graph_seed
    if observers:
        settings["observe"] = observers.names
    attributes = provenance.describe(given, {}, **settings, dtype=dtype.name)
    last = recording.readings[-1, ..., : dynamics.size]
    final = _run_states.final_state(population, recording.last, last, (*outer[1:], "strategy"), end)
    variables = {name: ((*outer, *inner[name]), values) for name, values in series.items()}
    result = xr.Dataset(
        variables | {name: it for name, it in final.items() if name not in variables},
        {"time": dynamics.clock(times) + origin.lag, "strategy": list(population.strategies)},
        attributes | KIND.tag | observers.attributes(),
    )
    # A random graph's source is its generator, but its size and hash are those of this run.
    result.attrs["parameters"] = provenance.to_json(population.parameters)
    for name, (axes, _) in _run_states.in_snapshot(population, recording.last).items():
        if name in recording.snapshots and name not in variables:
            result["snapshot_time"] = snapshot_times
            result[name] = (("snapshot_time", *axes), recording.snapshots[name])
    if isinstance(population, Network):
        graph = population._topology
        result["node"] = graph.labels
        if not isinstance(graph, CompleteGraph):
            result["edges"] = (("edge", "end"), graph.edges())
    return blocks.by_block(result, coordinates)


def _with_units(population: Population, start: Start | Starts | xr.Dataset) -> Population:
    """A run that goes on keeps its units, to give the same bits as if it had not stopped."""
    if not isinstance(population, DeterministicPopulation) or not population._chart.unscaled:
        return population
    if not isinstance(start, xr.Dataset):
        return with_units(population, start)
    saved = provenance.entries(start.get("final_log_state", start).attrs, "units")
    if set(saved) == set(population._chart.unscaled):
        return population._in_units(saved)
    return with_units(population)


def _graph_seed(start: Start | Starts | xr.Dataset, seed: int | None) -> int:
    """A run that goes on keeps its random graph, even with other random numbers."""
    settings = provenance.entries(start.attrs, "settings") if isinstance(start, xr.Dataset) else {}
    return settings.get("graph_seed", checks.seed(seed))


def _origin(
    population: Population, start: Start | Starts | xr.Dataset, seed: int | None
) -> _Origin:
    dynamics = population._dynamics
    deterministic = isinstance(population, DeterministicPopulation)
    if not isinstance(start, xr.Dataset):
        if deterministic and is_several(population._coordinates, start):
            return _Origin(population._chart.checked_rows(start), checks.seed(seed))
        return _Origin(dynamics.checked_start(cast(Start, start)), checks.seed(seed))
    if "final_state" not in start:
        raise InputError("this Dataset has no final_state to go on from; pass one from simulate")
    names = tuple(start.strategy.values.tolist())
    if names != population.strategies:
        raise InputError(f"the earlier run has strategies {names}, not {population.strategies}")
    saved = [start[it] for it in _run_states.numbered_names(population) if it in start]
    state = dynamics.restored([_run_states.as_saved(it) for it in saved])
    seed = json.loads(start.attrs["settings"])["seed"] if seed is None else seed
    step = int(start.final_state.attrs["time"])
    lag = start.time.values[-1] - dynamics.clock(np.array(step))
    if population._site_dims and dynamics.part_names:
        # As a start, so that the rule makes any memory that the earlier run did not have.
        both = dynamics.checked_start(
            {STRATEGY: state, **_run_states.saved_parts(population, start)}
        )
        return _Origin(both, checks.seed(seed), None, step, lag)
    if edited := _run_states.edited_parts(population, start):
        state = dynamics.with_parts(state, edited)
    first = population._chart.entries(start.final_state.values) if deterministic else state
    return _Origin(first, checks.seed(seed), state, step, lag)


def _recorded_start(population: Population, given: Any, origin: _Origin) -> Any:
    """The start as the result's settings hold it."""
    if isinstance(population, DeterministicPopulation):
        chart = population._chart
        return chart.values(origin.start) if chart.coordinates.intervals else origin.start
    if isinstance(given, xr.Dataset):
        return population._dynamics.sites(origin.start)
    return population._dynamics.recorded_start(given)


def _begin(batch: Batch[Population], keys: np.ndarray, origin: _Origin) -> tuple[State, np.ndarray]:
    """The first state and its frequencies."""
    population = batch.population
    deterministic = isinstance(population, DeterministicPopulation)
    if origin.state is not None:
        state = lg.cast_on_host(origin.state, batch.dtype) if deterministic else origin.state
        state = jax.tree.map(lambda leaf: np.asarray(jax.numpy.asarray(leaf)), state)
        return state, runs.readings(population, state, backend.current_profile(), Observers())
    if deterministic:  # on the host, so that a frequency too small for the dtype is kept
        return lg.log_on_host(origin.start, batch.dtype), origin.start.astype(batch.dtype)
    [call] = batch.calls(1)
    outputs = runs.first_states(
        population, call.columns, keys, origin.start, backend.current_profile()
    )
    return _only(outputs)


def _record(
    batch: Batch[Population],
    keys: np.ndarray,
    state: State,
    first: np.ndarray,
    times: np.ndarray,
    snapshot_times: np.ndarray,
    bar: tqdm,
    observers: Observers,
) -> _Recording:
    """The readings at `times`, which begin with `first`, and the states at `snapshot_times`."""
    population = batch.population
    [call] = batch.calls(1)
    model = population
    if not observers:  # which may read the game
        model, columns = tabulation.of_rows(population, call.columns)
        call = call._replace(columns=columns)
    n = population._dynamics.size
    readings = np.empty((len(times), *first.shape), batch.dtype)
    readings[0] = first
    snapshots = {
        name: np.empty((len(snapshot_times), *array.shape), array.dtype)
        for name, (_, array) in _run_states.in_snapshot(population, state).items()
        if len(snapshot_times)
    }
    now = int(times[0])
    recorded = 1
    snapshots_taken = 0
    starts = first.size // first.shape[-1]
    steps_a_call = max(NANOSECONDS_A_CALL // (2 * population._dynamics.step_cost * starts), 1)
    records_a_call = int(np.clip(NUMBERS_A_CALL // first.size, 1, RECORDS_A_CALL))
    states = jax.tree.map(lambda leaf: leaf[None], state)
    before = states
    records = first
    profile = backend.current_profile()
    may_fall_back = getattr(population._dynamics, "is_flow", False)
    # Calls are cut to their measured pace, so that Ctrl-C is answered soon. Numba's loops need no
    # such cuts, since they can be stopped within a call. A flow gets none, since its rounding
    # may depend on where a call ends.
    is_paced = not may_fall_back and not (profile.on_cpu and population._has_loops)
    if birth_death_runs.applies(population, profile, observers):
        # This loop is not compiled for one shape, and is so quick that only long calls pay.
        steps_a_call = birth_death_runs.steps_a_call(population)
        records_a_call = int(np.clip(NUMBERS_A_CALL // first.size, 1, len(times)))
        is_paced = False
    pace = Pace(population, observers)
    over = False  # whether the state can no longer change, so that further steps cost nothing
    while np.isfinite(records[..., :n]).all():
        batch.stop_if_cancelled()
        if snapshots_taken < len(snapshot_times) and snapshot_times[snapshots_taken] == now:
            for name, (_, array) in _run_states.in_snapshot(population, _only(states)).items():
                snapshots[name][snapshots_taken] = array
            snapshots_taken += 1
        if now == times[-1]:
            return _Recording(readings, snapshots, _only(states))
        due = times[recorded : recorded + records_a_call]
        next_snapshot = snapshot_times[snapshots_taken : snapshots_taken + 1]  # if any is left
        pause = int(min(now + steps_a_call, due[-1], *next_snapshot))
        if is_paced and not over:
            pause = min(pause, now + pace.begin_call())
        due = due[due <= pause]
        # A segment ends at each record, and empty segments pad the call to its one compiled length.
        ends = np.full(records_a_call + 1, pause, np.int32)
        ends[0] = now
        ends[1 : len(due) + 1] = due
        segments = runs.Segments(ends[:-1], ends[1:], ends[1:])
        before = states
        arguments = (model, call, keys, states, segments)
        states, [records], [over] = runs.advance(*arguments, profile, observers)
        if np.isnan(records[..., :n]).any() and may_fall_back and not profile.fallbacks:
            profile = dataclasses.replace(profile, fallbacks=True)
            states, [records], [over] = runs.advance(*arguments, profile, observers)
        pace.end_call(pause - now)
        readings[recorded : recorded + len(due)] = records[: len(due)]
        bar.update(pause - now)
        now = pause
        recorded += len(due)
        if over:
            steps_a_call = int(times[-1])
    cause = failure_after(batch.exact, _only(before))
    raise InputError(f"the run failed by step {now}: {cause}")


def _only(runs: Any) -> Any:
    """The arrays of the one run of a call."""
    return jax.tree.map(lambda rows: rows[0, ...], runs)
