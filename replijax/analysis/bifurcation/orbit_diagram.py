"""The attractors along one parameter, with their largest Lyapunov exponents."""

import contextlib
import threading

import numpy as np
import xarray as xr

from replijax._core import checks
from replijax._core.aliases import Numbers, Starts
from replijax._core.devices import backend
from replijax._core.devices.threads import run_on_threads, thread_count
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import STATUS_NAMES, tally, warn_of_failures
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.long_run.samples import SAMPLES
from replijax.analysis._spans import real_parameter
from replijax.analysis.bifurcation._attractors import Attractors, find_attractors
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.blocks import by_block
from replijax.results.kinds import KINDS
from replijax.run._compute import units
from replijax.run._compute.batches import Batch, joined, rows_of
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg
from replijax.spaces.chart import Chart

STEPS = 2048
POINTS_A_SHARE = 1024
# The default `max_steps`. A diagram has many starts, so it gives up sooner than a sweep does.
MAP_MAX_STEPS = 2**17
FLOW_MAX_STEPS = 2**15
BYTES_A_SAMPLE = 32  # for each strategy, since a few copies exist at once
INTERIOR_STARTS = 3
VERTEX_SHARE = 0.95  # of a start that is near a pure strategy
KIND = KINDS["orbit_diagram"]


def orbit_diagram(
    population: DeterministicPopulation,
    parameter: str,
    values: Numbers,
    *,
    starts: int | Starts | None = None,
    seed: int = 0,
    steps: int = STEPS,
    max_steps: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sample the attractors at many values of a parameter, each from several starts.

    Args:
        population: A map or a flow.
        parameter: Any real parameter of it or its game.
        values: Its values.
        starts: How many, or an array with one start a row. By default one near each pure strategy
            and three more. Every value gets the same ones.
        seed: Fixes the drawn starts.
        steps: How many steps an exponent averages over, at least.
        max_steps: When to give up on a start that is still undecided. By default after 131,072
            steps of a map, or 32,768 of a flow's integrator.
        threads: Worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        By value and start: the `status`, `period` and mean `frequency`, as from `sweep`; the
        largest Lyapunov `exponent`, which is NaN where the status is no result, and -inf where it
        is too low to measure; and 64 samples of the `state`. For a flow that oscillates, those are
        each strategy's own peaks and troughs. With a space, each block has its mean under its own
        name, and its samples as `state_NAME`.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> orbits = rx.orbit_diagram(crowded, "beta", [3.7, 4.8], starts=1).squeeze()
        >>> orbits.status.values.tolist(), orbits.exponent.values.round(1).tolist()
        (['cycle', 'chaotic'], [-0.8, 0.3])
    """
    require_deterministic(population, "orbit_diagram")
    result, found = sample_orbits(
        population, parameter, values, starts, seed, steps, max_steps, threads, progress
    )
    warn_of_failures(tally(found.code), "starts")
    return result


def sample_orbits(
    population: DeterministicPopulation,
    parameter: str,
    values: Numbers,
    starts: int | Starts | None,
    seed: int,
    steps: int,
    max_steps: int | None,
    threads: int | None,
    progress: bool | None,
) -> tuple[xr.Dataset, Attractors]:
    """`orbit_diagram` without its warning; and the same with one row for each value and start."""
    name = real_parameter(population, parameter)
    limits = population._spec(name)
    along = checks.real_array(f"the values of {parameter}", values, limits.low, limits.high)
    if along.ndim != 1 or not along.size:
        raise InputError(f"the values of {parameter} must be a list, not of shape {along.shape}")
    if max_steps is None:
        max_steps = FLOW_MAX_STEPS if population._dynamics.is_flow else MAP_MAX_STEPS
    steps = checks.step_count("steps", steps, STEPS)
    tolerance, max_steps = checked_limits(None, max_steps, float)
    if not population._units:
        given = None if np.isscalar(starts) else starts
        population = units.with_units(population, given, units.along(name, along))
    chart = population._chart
    points = _starts(starts, chart, checks.seed(seed))
    count = len(along) * len(points)
    threads = thread_count(threads)
    size = BYTES_A_SAMPLE * SAMPLES * points.shape[1] * count
    checks.fits_in_memory(f"{count:,} orbits", size, "use fewer values or starts")
    logs = np.tile(lg.log_on_host(points, float), (len(along), 1))
    # Slow orbits lie at neighbouring values, so the points are dealt out to the shares in turn.
    parts = min(-(-count // (POINTS_A_SHARE * threads)) * threads, count)
    shares = [np.arange(first, count, parts) for first in range(parts)]

    def work(share: int, cancelled: threading.Event) -> Attractors:
        rows = shares[share]
        batch = Batch.of(
            population, {name: along[rows // len(points)]}, len(rows), float, cancelled
        )
        with backend.exact_arithmetic(), bar.piece(len(rows)):
            return find_attractors(batch, logs[rows], steps, tolerance, max_steps)

    done = {}
    finished = run_on_threads(work, range(parts), threads)
    with contextlib.closing(finished), progress_bar(count, "orbit", progress) as bar:
        for share, outcome in finished:
            done[share] = outcome
            bar.update(len(outcome.code))
    found = rows_of(joined([done[it] for it in range(parts)]), np.argsort(np.concatenate(shares)))
    axis = KIND.name_for(population, name)

    def shaped(rows: np.ndarray, *inner: str) -> tuple[tuple[str, ...], np.ndarray]:
        return (axis, "start", *inner), rows.reshape(len(along), len(points), *rows.shape[1:])

    settings = {
        "parameter": name,
        "starts": chart.values(points),
        "steps": steps,
        "max_steps": max_steps,
    }
    result = xr.Dataset(
        {
            "state": shaped(chart.values(found.states), "sample", "strategy"),
            "frequency": shaped(chart.values(found.frequency), "strategy"),
            "status": shaped(STATUS_NAMES[found.code]),
            "period": shaped(found.period),
            "exponent": shaped(found.exponent),
        },
        {axis: along, "start": np.arange(len(points)), "strategy": list(population.strategies)},
        provenance.describe(population, **settings) | KIND.tag,
    )
    return by_block(result, chart.coordinates), found


def _starts(starts: int | Starts | None, chart: Chart, seed: int) -> np.ndarray:
    """Those given, or random ones. After the first three, one lies near each pure strategy."""
    if starts is not None and not np.isscalar(starts):
        return chart.checked_rows(starts)
    space = chart.flat
    count = INTERIOR_STARTS + space.size
    if starts is not None:
        count = checks.whole("starts", starts, 1, 10**6)
    points = space.sample(np.random.default_rng(seed), count)
    for entry, point in enumerate(points[INTERIOR_STARTS:][: space.size]):
        point += VERTEX_SHARE * space.directions(point)[entry]
    return points
