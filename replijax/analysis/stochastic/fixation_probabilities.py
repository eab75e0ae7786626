"""The chance that one invader takes over a finite population."""

import itertools

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from replijax._core import checks, threefry
from replijax._core.devices.interrupts import interruptibly
from replijax._core.errors import InputError
from replijax._core.progress import progress_bar
from replijax._core.status import Code
from replijax.analysis.stochastic._fixation_times import fixation_times
from replijax.analysis.stochastic._graph_chain import MAX_NODES, exact_fixation
from replijax.analysis.stochastic._invasions import invasions
from replijax.populations.base import require
from replijax.populations.finite.birth_death import BirthDeath
from replijax.populations.structured._base import Structured
from replijax.results import provenance
from replijax.results.kinds import KINDS
from replijax.results.phases import Phases
from replijax.run._compute.rare_mutation import log_fixation, one_limit, require_limit

DEFAULT_SAMPLES = 10_000
DEFAULT_MAX_STEPS = 100_000
DIMS = ("resident", "invader")


def fixation_probabilities(
    population: BirthDeath | Structured,
    *,
    log: bool = False,
    samples: int | None = None,
    seed: int | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
) -> xr.DataArray | Array:
    """Compute the chance that one invader takes over, for each resident and each invader.

    On a graph, the invader starts on a node drawn at random. With roles, residents and invaders
    are pure states such as "comply/check", and the chance is 0 unless they differ in one role.

    Args:
        population: A `Moran`, `PairwiseComparison`, `Network` or `Lattice`. Its mutation plays no
            part. The first two are exact, and so is a graph of up to 16 nodes.
        log: Give natural logarithms. For the first two, these keep a chance below 1e-308 from
            becoming 0.
        samples: On a graph, simulate this many runs for each pair. By default 10,000 if the graph
            is too large to be exact.
        seed: Fixes the random numbers, and which graph a random one is. By default 0.
        max_steps: The most steps that a simulated run may take. By default 100,000.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        `DataArray(resident, invader)`, whose diagonal holds the neutral chance, `1 / size`. Under
        `jit`, `vmap` or `grad` it is a plain array. If it is well mixed or simulated, it has the
        coordinates `fixation_time` (the mean steps of the runs that the invader wins) and
        `absorption_time` (of all runs). A simulated one also has the chance's `standard_error`.

    Example:
        >>> import replijax as rx
        >>> moran = rx.Moran(rx.games.PublicGoods(r=1, group_size=2), size=10)
        >>> round(rx.fixation_probabilities(moran).sel(resident="C", invader="D").item(), 3)
        0.428
    """
    require(population, (BirthDeath, Structured), "fixation_probabilities")
    names = Phases(population._coordinates).names.tolist()
    coordinates: dict[str, object] = dict.fromkeys(DIMS, names)
    if isinstance(population, Structured):
        seed = checks.seed(seed)
        population = population.for_run(seed, 0)
        if samples is not None or population.individuals > MAX_NODES:
            samples = checks.whole(
                "samples", DEFAULT_SAMPLES if samples is None else samples, 1, 10**8
            )
            most = checks.step_count(
                "max_steps", DEFAULT_MAX_STEPS if max_steps is None else max_steps, 1
            )
            settings = (_unmutating(population), samples, seed, most, progress)
            chances, extras = interruptibly(lambda: _simulated(*settings))
            coordinates |= {name: (DIMS, values) for name, values in extras.items()}
        else:
            chances = _exact(_unmutating(population))
        with np.errstate(divide="ignore"):
            values = np.log(chances) if log else chances
        attributes = provenance.describe(population, log=log, samples=samples, seed=seed)
    else:
        if samples is not None or max_steps is not None:
            raise InputError(
                f"a {type(population).__name__} is exact; leave out samples and max_steps"
            )
        require_limit(population, "fixation_probabilities")
        if checks.is_traced(population):
            logs = log_fixation(population, jnp.result_type(float))
            return logs if log else jnp.exp(logs)
        logs = one_limit(population, [Code.INVALID]).log_fixation[0]
        values = logs if log else np.exp(logs)
        coordinates |= {name: (DIMS, it) for name, it in fixation_times(population, logs).items()}
        attributes = provenance.describe(population, log=log)
    attributes |= KINDS["fixation_probabilities"].tag
    return xr.DataArray(values, coordinates, DIMS, name="fixation", attrs=attributes)


def _unmutating(population: Structured) -> Structured:
    """The population without mutation, ready for a kernel."""
    population._topology.require_connected()
    faithful = {"population.mutation": np.eye(len(population.strategies))}
    return population._unchecked(**faithful)._on_host(float)


def _exact(population: Structured) -> np.ndarray:
    if population._options.update_rule._has_memory:
        raise InputError("an exact answer cannot follow a rule's memory; give samples to simulate")
    if population._own_methods:
        raise InputError(
            f"{type(population).__name__} has methods of its own, which an exact answer would not "
            "see; give samples to simulate"
        )
    n = len(population.strategies)
    chances = np.full((n, n), 1 / population.individuals)
    for first, second in itertools.combinations(range(n), 2):
        chances[first, second], chances[second, first] = exact_fixation(population, first, second)
    return chances


def _simulated(
    population: Structured, samples: int, seed: int, max_steps: int, progress: bool | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    n = len(population.strategies)
    chances = np.full((n, n), 1 / population.individuals)
    errors = np.zeros((n, n))
    won_in = np.full((n, n), np.nan)
    ended_in = np.full((n, n), np.nan)
    with progress_bar(n * (n - 1) * samples, "run", progress) as bar:
        for pair in itertools.permutations(range(n), 2):
            keys = threefry.run_keys(seed, np.array([pair[0] * n + pair[1]]), np.arange(samples))
            won = np.zeros(samples, bool)
            times = np.zeros(samples)
            for run, outcome in enumerate(invasions(population, pair[0], pair[1], keys, max_steps)):
                won[run], times[run] = outcome
                bar.update()
            # With no success the usual standard error would be 0. So it is computed as if there
            # were one more run of each outcome, which is Laplace's rule of succession.
            smoothed = (won.sum() + 1) / (samples + 2)
            chances[pair] = won.mean()
            errors[pair] = np.sqrt(smoothed * (1 - smoothed) / samples)
            won_in[pair] = times[won].mean() if won.any() else np.nan
            ended_in[pair] = times.mean()
    return chances, {"standard_error": errors, "fixation_time": won_in, "absorption_time": ended_in}
