"""`simulate`: the trajectory of one population."""

import dataclasses
import json
from collections.abc import Sequence, Sized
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
from replijax.results import blocks, provenance
from replijax.results.kinds import KINDS
from replijax.run._compute import runs, tabulation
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
    # The rest is set only for a run that continues an earlier one.
    state: State = None
    step: int = 0
    lag: float = 0  # how much longer the earlier steps took than they would with the present `dt`


class _Recording(NamedTuple):
    readings: np.ndarray
    snapshots: np.ndarray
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
            A deterministic population also takes one start a row, which adds a dimension `start`.
            With a space, a start is a dict by block, and several are a list of those.
        record_every: Steps between records. The first and last states are always recorded.
        snapshots: Times at which to keep the sites of a lattice or a network.
        observe: More to record: "mean_payoff", or a `function(population, state)` in JAX that gives
            a number or an array; or a list of these, or a dict that names them. The state is as
            `step` takes it: frequencies, counts, sites or a dict by block.
        dtype: "float64" (the default where the device has it) or "float32".
        progress: Show a progress bar; by default only on long runs.

    Returns:
        A Dataset of `frequency(time, strategy)`, `final_state` and, if they were asked for,
        `snapshot(snapshot_time, y, x)`. A network has the axis `node` there, and adds its
        `edges`. A map or a flow also gives `final_log_state`, which holds
        the logarithm of a frequency even if that is too small for a float. Each observable
        has a variable of its name. With a space, each block has one in place of `frequency`.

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
        snapshot_times = _snapshot_times(snapshots, population, origin, end)
    has_starts = isinstance(population, DeterministicPopulation) and np.ndim(origin.start) == 2
    observers = Observers.of(observe, [population], {*KIND.reserved, *_state_names(population)})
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
        "start": chart.values(origin.start) if coordinates.intervals else origin.start,
        "record_every": record_every,
    }
    if given._is_drawn_afresh:
        settings["graph_seed"] = graph_seed
    if observers:
        settings["observe"] = observers.names
    attributes = provenance.describe(given, {}, **settings, dtype=dtype.name)
    result = xr.Dataset(
        {
            **{name: ((*outer, *inner[name]), values) for name, values in series.items()},
            **_final_state(population, recording, (*outer[1:], "strategy"), end),
        },
        {"time": dynamics.clock(times) + origin.lag, "strategy": list(population.strategies)},
        attributes | KIND.tag | observers.attributes(),
    )
    # A random graph's source is its generator, but its size and hash are those of this run.
    result.attrs["parameters"] = provenance.to_json(population.parameters)
    if len(snapshot_times):
        axes = ("snapshot_time", *_site_dims(population, recording.last))
        result["snapshot"] = xr.DataArray(
            recording.snapshots, {"snapshot_time": snapshot_times}, axes
        )
    if isinstance(population, Network):
        graph = population._topology
        result["node"] = graph.labels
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
    leaves: list[Any] = [start[it] for it in _state_names(population) if it in start]
    # A network puts a state in its own order by the names of the nodes.
    state = dynamics.restored([it if "node" in it.dims else it.values for it in leaves])
    seed = json.loads(start.attrs["settings"])["seed"] if seed is None else seed
    step = int(start.final_state.attrs["time"])
    lag = start.time.values[-1] - dynamics.clock(np.array(step))
    first = population._chart.entries(start.final_state.values) if deterministic else state
    return _Origin(first, checks.seed(seed), state, step, lag)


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
    return jax.tree.map(lambda rows: rows[0, ...], outputs)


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
    snapshots = np.empty(0)
    if len(snapshot_times):
        snapshots = np.empty((len(snapshot_times), *state.shape), state.dtype)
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
    pace = Pace(population, observers)
    over = False  # whether the state can no longer change, so that further steps cost nothing
    while np.isfinite(records[..., :n]).all():
        batch.stop_if_cancelled()
        if snapshots_taken < len(snapshot_times) and snapshot_times[snapshots_taken] == now:
            snapshots[snapshots_taken] = states[0]
            snapshots_taken += 1
        if now == times[-1]:
            return _Recording(readings, snapshots, jax.tree.map(lambda it: it[0, ...], states))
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
    cause = failure_after(batch.exact, jax.tree.map(lambda it: it[0, ...], before))
    raise InputError(f"the run failed by step {now}: {cause}")


def _state_names(population: Population) -> list[str]:
    """The variables that may hold the arrays of a final state."""
    if isinstance(population, DeterministicPopulation):
        return ["final_state", "final_log_state"]
    return ["final_state", *(f"final_state_{number}" for number in range(1, 1000))]


def _final_state(
    population: Population, recording: _Recording, dims: tuple[str, ...], step: int
) -> dict[str, xr.Variable]:
    """The variables from which a later run goes on. `dims` are those of one record."""
    leaves = population._dynamics.saved(recording.last)
    last = recording.readings[-1, ..., : population._dynamics.size]
    if isinstance(population, DeterministicPopulation):
        chart = population._chart
        leaves[0] = chart.values(last).astype(last.dtype)  # the same but for rounding
        if chart.coordinates.by_block:
            units = {"units": provenance.to_json(chart.units)}
            return {
                "final_state": xr.Variable(dims, leaves[0], {"time": step}),
                "final_log_state": xr.Variable((*dims[:-1], "entry"), leaves[1], units),
            }
    variables = {}
    for name, leaf in zip(_state_names(population), leaves, strict=False):
        own = tuple(f"{name}_axis_{axis}" for axis in range(leaf.ndim))
        axes = _site_dims(population, recording.last) or (dims if leaf.shape == last.shape else own)
        variables[name] = xr.Variable(axes, leaf.copy(), {"time": step})
    return variables


def _site_dims(population: Population, state: State) -> tuple[str, ...]:
    """The axes of a state that holds one strategy a site. A user's table of numbers is one."""
    is_table = getattr(state, "ndim", 0) == 2 and state.dtype.kind in "biu"
    return population._site_dims or (("y", "x") if is_table else ())


def _snapshot_times(given: object, population: Population, origin: _Origin, end: int) -> np.ndarray:
    if given is None:
        return np.zeros(0, int)
    # Only the shape, so that too many snapshots are refused before even one state is made.
    first_state = population._dynamics.first_state
    key = np.zeros(2, np.uint32)
    sites = origin.state
    if sites is None:
        sites = jax.eval_shape(lambda key, start: first_state(key, start), key, origin.start)
    if not _site_dims(population, sites):
        raise InputError(
            "snapshots show a Lattice, a Network, or another state that is a table of strategy "
            "numbers; leave them out for this population"
        )
    count = len(given) if isinstance(given, Sized) else 1
    checks.fits_in_memory(
        f"{count:,} snapshots", count * sites.size * sites.dtype.itemsize, "take fewer"
    )
    snapshot_times = checks.real_array("a snapshot time", given, origin.step, end).ravel()
    return np.unique([checks.whole("a snapshot time", time) for time in snapshot_times]).astype(int)
