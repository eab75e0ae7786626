"""How fast the orbits beside one orbit approach it or leave it."""

import warnings

import numpy as np
from jax import Array

from replijax._core import backend, checks
from replijax._core.aliases import Start
from replijax._core.backend import Kernel
from replijax._core.errors import ConvergenceWarning, InputError
from replijax._core.progress import progress_bar
from replijax._solvers import logs as lg
from replijax._solvers.lyapunov import Tangents, carry_tangents
from replijax.populations.deterministic import DeterministicPopulation
from replijax.run.probe import require_deterministic

LEGS, WARM_UP_LEGS = 100, 10
STEPS_A_CALL = 20_000
MAX_SOLVER_STEPS = 10**8
NEGLIGIBLE = np.log(1e-3)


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
    or in chaos as the square root of that.

    Args:
        population: A map or a flow.
        start: Where to start; by default uniform.
        steps: How many steps to average over. A tenth as many go before, to let the start fade.
        progress: Show a progress bar; by default only on long runs.

    Returns:
        One exponent for each direction within the simplex, the largest first. They are rates a
        step for a map, and a unit of time for a flow. A strategy that is absent or dies out gives
        the mean rate at which a trace of it grows.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.Matrix([[0, 1], [3, 0]], group_size=20)
        >>> rx.lyapunov_exponents(rx.Replicator(game, beta=3.7)).round(3).tolist()
        [-0.781]
    """
    require_deterministic(population, "lyapunov_exponents")
    logs = lg.log_on_host(checks.frequencies(start, population.strategies), float)
    steps, dynamics = checks.step_count("steps", steps, low=1), population.dynamics
    tick = float(population.step_duration)
    warm_up = _legs(-(-steps // 10), WARM_UP_LEGS)
    lengths = np.concatenate([warm_up, _legs(steps, LEGS)]) * (tick if dynamics.is_flow else 1.0)
    hosted, n = population.on_host(float), len(logs)

    with backend.exact_arithmetic(), progress_bar(2 * len(lengths), "leg", progress) as bar:

        def travel(followed: np.ndarray) -> list[Tangents]:
            """The run at the end of the warm-up, and of each leg after it."""
            zero, ends = np.float64(0), []
            run = Tangents(logs, zero, zero, _first_frame(followed), np.zeros(n), np.zeros(n))
            for leg, length in enumerate(lengths, start=1):
                run = _travel_one_leg(hosted, run._replace(left=length), followed, len(lengths))
                if leg == len(warm_up):
                    run = run._replace(stretch=np.zeros(n), growth=np.zeros(n))
                ends.append(run)
                bar.update()
            return ends[len(warm_up) - 1 :]

        # In logarithms a strategy that dies out is a neutral direction, so a first run finds those.
        path = np.array([it.logs for it in travel(np.zeros(n, bool))])
        early, late = path[: max(len(path) // 4, 1)], path[-max(len(path) // 4, 1) :]
        dying = (late.max(axis=0) < early.min(axis=0) - 1e-6) & (path[-1] < NEGLIGIBLE)
        followed = ~dying & (path[-1] > lg.lost(float))
        end = travel(followed)[-1]

    if path[:, followed].min() < 100 * min(path[0, followed].min(), -10):
        warnings.warn(
            "the orbit keeps nearing the boundary, as on a heteroclinic cycle, so its exponents "
            "have no limit; add mutation",
            ConvergenceWarning,
            stacklevel=2,
        )
    sums = np.concatenate([end.stretch[followed][1:], end.growth[~followed]])
    return np.sort(sums / (steps * tick))[::-1]


def _legs(steps: int, count: int) -> np.ndarray:
    """`steps` in at most `count` whole parts."""
    return np.diff(np.linspace(0, steps, min(count, steps) + 1).round())


def _first_frame(followed: np.ndarray) -> np.ndarray:
    """Directions that no symmetry of the game singles out."""
    frame, free = np.eye(len(followed)), np.flatnonzero(followed)[1:]
    random = np.random.default_rng(0).normal(size=(len(free), len(free)))
    frame[np.ix_(free, free)] = np.linalg.qr(random)[0]
    return frame


def _travel_one_leg(
    population: DeterministicPopulation, run: Tangents, followed: np.ndarray, legs: int
) -> Tangents:
    length, calls = run.left, 0
    while run.left > 0:
        run, calls = _tangents_kernel(population, run, followed), calls + 1
        if not np.isfinite(run.logs).all() or np.isnan(run.stretch).any():
            raise InputError(f"the run failed: {population.dynamics.failure}")
        needed = calls * STEPS_A_CALL * legs * length / max(length - run.left, 1e-100)
        if run.left > 0 and population.dynamics.is_flow and needed > MAX_SOLVER_STEPS:
            raise InputError(
                f"this flow is so fast that it would take {needed:.1g} steps of the integrator, "
                f"past the limit of {MAX_SOLVER_STEPS:,}; lower steps or dt"
            )
    return run


@Kernel
def _tangents_kernel(
    population: DeterministicPopulation, run: Tangents, followed: Array
) -> Tangents:
    model = population.dynamics.log_model(np.float64)
    return carry_tangents(model, run, followed, STEPS_A_CALL)
