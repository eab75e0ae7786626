"""A slow scan of one parameter, up and then down."""

import numpy as np
import xarray as xr

from replijax._core.aliases import Numbers, Start
from replijax._core.devices import backend
from replijax._core.progress import progress_bar
from replijax._core.status import STATUS_NAMES, Code, tally, warn_of_failures
from replijax._solvers.long_run.convergence import checked_limits
from replijax.analysis._spans import real_parameter
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results import provenance
from replijax.results.blocks import by_block
from replijax.results.kinds import KINDS
from replijax.results.phases import Phases
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import along, with_units
from replijax.spaces import logs as lg

KIND = KINDS["hysteresis"]


def hysteresis(
    population: DeterministicPopulation,
    parameter: str,
    values: Numbers,
    start: Start = None,
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Move a parameter slowly up and then down, converging each time from where the last ended.

    Where the two directions differ, the outcome depends on history.

    Args:
        population: A map or a flow.
        parameter: The name of a real parameter.
        values: Its values, in any order.
        start: The state at the lowest value; by default uniform.
        tolerance: As for `sweep`.
        max_steps: As for `sweep`.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        A Dataset of `frequency(direction, parameter, strategy)`, `phase` and `status`. The
        directions are "up" and "down".

    Example:
        >>> import replijax as rx
        >>> hunt = rx.Replicator(rx.games.StagHunt(threshold=2, group_size=2))
        >>> rx.hysteresis(hunt, "F", [0.5, 3], start="D").phase.values.tolist()
        [['D', 'D'], ['D', 'D']]
    """
    require_deterministic(population, "hysteresis")
    name = real_parameter(population, parameter)
    values = np.sort(population._spec(name).check_axis(values))
    dtype = backend.driver_dtype()
    tolerance, max_steps = checked_limits(tolerance, max_steps, dtype)
    population = with_units(population, start, along(name, values))
    chart = population._chart
    start = chart.start_values(start)

    batch = Batch.of(population, {name: values}, len(values), dtype)
    frequency = np.empty((2, len(values), len(start)), dtype)
    codes = np.empty((2, len(values)), np.int32)
    # The state is handed on as logarithms. In those a strategy that has lost is only very rare, and
    # not absent, so it can come back.
    logs = lg.log_on_host(chart.entries(start)[None], float)
    upwards = range(len(values))
    with progress_bar(codes.size, "point", progress) as bar:
        for direction, order in enumerate((upwards, reversed(upwards))):
            for i in order:
                long_run = find_long_run(batch.select(np.array([i])), logs, tolerance, max_steps)
                frequency[direction, i] = chart.values(long_run.frequency[0])
                codes[direction, i] = long_run.code[0]
                if long_run.code[0] not in (Code.INVALID, Code.UNBOUNDED):
                    logs = long_run.logs
                bar.update()
    warn_of_failures(tally(codes), "points")

    axis = KIND.name_for(population, name)
    dims = ("direction", axis)
    strategies = np.array(population.strategies)
    settings = {"start": start, "tolerance": tolerance, "max_steps": max_steps}
    result = xr.Dataset(
        {
            "frequency": ((*dims, "strategy"), frequency),
            "phase": (dims, Phases(chart.coordinates).of(frequency)),
            "status": (dims, STATUS_NAMES[codes]),
        },
        {"direction": ["up", "down"], axis: values, "strategy": strategies},
        provenance.describe(population, **settings) | KIND.tag,
    )
    return by_block(result, chart.coordinates)
