"""How fast the orbits beside one orbit approach it or leave it."""

import warnings

import numpy as np

from replijax._core import checks
from replijax._core.aliases import Start
from replijax._core.errors import ConvergenceWarning
from replijax._core.progress import progress_bar
from replijax.analysis._exponents import cut_into_segments, exponents_along
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run._compute.probe import require_deterministic
from replijax.run._compute.units import with_units
from replijax.spaces import logs as lg

SEGMENTS = 100  # the state is recorded this many times, to see which strategies die out
NO_LIMIT = (
    "the orbit keeps nearing the boundary, as on a heteroclinic cycle, so its exponents "
    "have no limit; add mutation"
)
UNRESOLVED = (
    "in some steps a direction shrinks by more than rounding can measure, as under very strong "
    "selection, so the lowest exponents are known only to be far below zero; weaken the selection"
)


def lyapunov_exponents(
    population: DeterministicPopulation,
    start: Start = None,
    steps: int = 10_000,
    *,
    progress: bool | None = None,
) -> np.ndarray:
    """Compute the mean rates at which small differences grow along the orbit from one start.

    A positive exponent on an orbit that keeps moving means chaos. At a fixed point the exponents
    are the growth rates of its eigenvalues. Each is an average, whose error falls as `1 / steps`,
    or in chaos as the square root of that. The method is that of Benettin, Galgani, Giorgilli and
    Strelcyn (1980).

    Args:
        population: A map or a flow.
        start: Where to start; by default uniform.
        steps: How many steps to average over. A tenth as many go before, to skip the transient.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        One exponent for each free direction of the state, the largest first. They are rates a
        step for a map, and a unit of time for a flow. Strategies that are absent or die out give
        the mean rates at which they grow while rare, counting any mutation between them.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.Matrix([[0, 1], [3, 0]], group_size=20)
        >>> rx.lyapunov_exponents(rx.Replicator(game, beta=3.7)).round(3).tolist()
        [-0.781]
    """
    require_deterministic(population, "lyapunov_exponents")
    population = with_units(population, start)
    logs = lg.log_on_host(population._chart.checked(start), float)
    segments = cut_into_segments(checks.step_count("steps", steps, low=1), SEGMENTS)
    with progress_bar(segments.number, "segment", progress) as bar:

        def count_segment() -> None:
            if bar.n >= bar.total:  # another run has begun, because some strategies die out
                bar.total += segments.number
            bar.update()

        found = exponents_along(population, logs[None], segments, after_segment=count_segment)
    if found.nears_boundary[0]:
        warnings.warn(NO_LIMIT, ConvergenceWarning, stacklevel=2)
    elif found.is_unresolved.any():
        warnings.warn(UNRESOLVED, ConvergenceWarning, stacklevel=2)
    return found.values[0]
