"""Every branch, cycle and attractor along one parameter, from the model and a range alone."""

import warnings

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Starts
from replijax._core.errors import ConvergenceWarning
from replijax._core.status import MESSAGES, RESULTS, tally
from replijax.analysis._by_block import shown
from replijax.analysis._spans import checked_span, real_parameter
from replijax.analysis.bifurcation._survey import Survey
from replijax.analysis.bifurcation.orbit_diagram import STEPS, sample_orbits
from replijax.analysis.deterministic.equilibria import check_faces
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.scan import Scan
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import along, with_units

# Ties and continua occur at round numbers. So the inner samples are shifted by about this share of
# their spacing.
OFF_CENTRE = 0.0618
WIDE_RANGE = 100  # a positive range whose ends have a greater ratio is sampled in equal ratios


def bifurcation_scan(
    population: DeterministicPopulation,
    parameter: str,
    span: tuple[float, float],
    *,
    samples: int = 9,
    max_period: int = 8,
    resolution: int = 201,
    starts: int | Starts | None = None,
    seed: int = 0,
    max_step: float = 0.05,
    threads: int | None = None,
    progress: bool | None = None,
) -> Scan:
    """Find the branches of fixed points and of cycles over `span`, and sample the attractors.

    The equilibria at a few values, and those that the orbits end at, are continued both ways and
    across branch points. So are the cycles born at Hopf points and flips, and those that attract
    at a sampled value. This is a search, not a proof: `notes` says what it may have missed.

    Args:
        population: A map or a flow, of a size that `equilibria` takes.
        parameter: Any real parameter of it or its game.
        span: The range, in either order. One over two powers of ten is sampled in equal ratios.
        samples: At how many values to solve for all the equilibria.
        max_period: The longest cycle to follow through flips, in periods of the first one.
        resolution: At how many values to sample the attractors.
        starts: As for `orbit_diagram`.
        seed: Fixes the random starts.
        max_step: As for `continuation`.
        threads: Worker threads; by default one a core.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        A scan. Its `branches` are as from `continuation`, and then as from `continue_cycle`. Its
        `bifurcations` come once each, in order of the parameter, with their `period`. `orbits` is
        an `orbit_diagram`. `notes` says where branches stopped, and what may be missing.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
        >>> scan = rx.bifurcation_scan(crowded, "beta", (2, 3.7), resolution=20)
        >>> [(it.kind, it.period, round(it.parameters["beta"], 6)) for it in scan.bifurcations]
        [('flip', 1, 2.682871), ('flip', 2, 3.568349)]
    """
    require_deterministic(population, "bifurcation_scan")
    check_faces(population)
    name = real_parameter(population, parameter)
    ends = checked_span(population, parameter, span)
    samples = checks.whole("samples", samples, 2, 10**4)
    max_period = checks.whole("max_period", max_period, 1, 1024)
    resolution = checks.whole("resolution", resolution, 2, 10**6)
    max_step = checks.positive("max_step", max_step)

    low, high = sorted(ends)
    population = with_units(population, None if np.isscalar(starts) else starts, along(name, ends))
    values = _values_at(low, high, np.linspace(0, 1, resolution))
    orbits, attractors = sample_orbits(
        population, name, values, starts, seed, STEPS, None, threads, progress
    )
    shares = np.linspace(0, 1, samples)
    shares[1:-1] += OFF_CENTRE / samples
    # The unit of the rates is measured in the middle of the range, where it is most likely typical.
    middle = population.replace(**{name: values[len(values) // 2]})
    survey = Survey(middle, name, (low, high), max_step, max_period)
    survey.find_fixed_points(_values_at(low, high, shares), seed, values, attractors)
    survey.find_cycles(np.rint(shares * (resolution - 1)).astype(int), values, attractors)

    if survey.failures:
        message = f"the scan is incomplete: {'; '.join(survey.failures)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    caveat = (
        f"It may have missed an unstable branch that crosses none of the {samples} sampled values, "
        f"a cycle that is tied to no branch, and an attractor that none of {orbits.sizes['start']} "
        f"starts reaches at any of {resolution} values"
    )
    notes = [*survey.failures, *survey.notes, *_notes_on_undecided(attractors.code), caveat]
    settings = {
        "parameter": name,
        "span": ends,
        "scan": True,
        "starts": starts,
        "seed": seed,
        "samples": samples,
        "max_period": max_period,
        "resolution": resolution,
        "max_step": max_step,
    }
    return Scan(
        population._in_units(None),
        name,
        [shown(it, population) for it in (*survey.branches, *survey.cycles)],
        [shown(it, population) for it in sorted(survey.points, key=lambda it: it.parameters[name])],
        orbits,
        [f"{it[0].upper()}{it[1:]}." for it in notes],
        settings,
    )


def _values_at(low: float, high: float, shares: np.ndarray) -> np.ndarray:
    """The values at these shares of a range."""
    is_wide = 0 < WIDE_RANGE * low < high
    values = low * (high / low) ** shares if is_wide else low + (high - low) * shares
    return np.where(shares == 1, high, values)


def _notes_on_undecided(codes: np.ndarray) -> list[str]:
    """One note for each status of the orbits that is no result."""
    reasons = {**MESSAGES, "max_steps": "still moving; see orbit_diagram's max_steps"}
    return [
        f"{count:,} of {len(codes):,} orbits have the status {status}: {reasons[status]}"
        for status, count in tally(codes).items()
        if count and status not in RESULTS
    ]
