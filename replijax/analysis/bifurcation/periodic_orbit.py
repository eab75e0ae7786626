"""The cycle that a start leads to, solved for exactly."""

from collections.abc import Iterator

import numpy as np
from jax import Array, lax
from scipy.interpolate import CubicHermiteSpline

from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, WORDS, Code
from replijax._solvers.continuation.arclength import Point
from replijax._solvers.continuation.collocation import FEWEST_INTERVALS, MOST_INTERVALS, Mesh
from replijax._solvers.continuation.cycles import Chart, Lap
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax._solvers.stepping.stepper import Position
from replijax.analysis.bifurcation._cycles import growth, orbit_of
from replijax.analysis.bifurcation._cycles.model import Ratios, supported
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import PeriodicOrbit
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg

STEPS_A_CALL, MOST_CALLS, MOST_RETURNS = 1024, 64, 8
DYING = 1e-9  # a strategy that stays below this, and that no other feeds, is taken for absent
NEAR = 1e-2  # of an orbit's extent, for a return that is worth solving from
LEAP = 0.1  # a solution this far from its guess, in logarithms, is some other cycle


def periodic_orbit(
    population: DeterministicPopulation, start: Start = None, *, max_steps: int | None = None
) -> PeriodicOrbit:
    """Solve for the cycle that `start` leads to. A start that leads elsewhere is refused.

    Args:
        population: A map or a flow.
        start: Where to start; by default uniform, or beside that if it is a point that repels.
        max_steps: When to give up waiting for the cycle. By default a million.

    Returns:
        The `period`, in steps of a map or in the time of a flow; the `states` at evenly spaced
        `times` over one period; the Floquet `multipliers` within the simplex, the largest first,
        of which a flow has one that is 1; and the `stability`, which is "nonhyperbolic" for one of
        a family of cycles. `continue_cycle` and `sensitivity` take the result.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20), beta=3.7)
        >>> orbit = rx.periodic_orbit(crowded)
        >>> orbit.period, orbit.stability
        (4, 'stable')
    """
    require_deterministic(population, "periodic_orbit")
    logs = lg.log_on_host(population._space.checked(start)[None], float)
    with backend.exact_arithmetic():
        batch = Batch.of(population, {}, 1, float)
        fate = find_long_run(batch, logs, *checked_limits(None, max_steps, float))
    if start is None and fate.code[0] == Code.UNSTABLE:
        return periodic_orbit(population, population._space.off_centre(), max_steps=max_steps)
    if fate.code[0] != Code.CYCLE:
        raise InputError(
            f"this start leads to no cycle, but is {MESSAGES[WORDS[fate.code[0]]]}. "
            "rx.basins shows where other starts lead"
        )
    # Within a family, the integrator's errors add up to a drift, so the start itself goes first.
    for end in [logs[0]] * bool(fate.neutral[0]) + [fate.logs[0]]:
        if orbit := cycle_near(population, end, int(fate.period[0]), bool(fate.neutral[0])):
            return orbit
    raise InputError(
        "this start leads to a cycle, but Newton's method fails on it, as it may where the "
        "dynamics jump; use rx.simulate"
    )


def cycle_near(
    population: DeterministicPopulation, logs: np.ndarray, period: int, neutral: bool = False
) -> PeriodicOrbit | None:
    """The cycle that attracts these log-frequencies, which are near it. A `period` of 0 is open."""
    with backend.exact_arithmetic():
        for ratios, guess in _guesses(population, logs, period):
            lap, point = _solved(ratios, guess, neutral)
            if not point.found or (not lap.mesh and np.abs(lap.ratios - guess.ratios).max() > LEAP):
                continue
            if (laps := _laps_in(lap)) > 1 and not lap.mesh:
                return cycle_near(
                    population, ratios.face.to_logs(lap.ratios)[0], len(lap.ratios) // laps
                )
            # Just past a flip, the first return is to the cycle that has begun to repel.
            if laps == 1 and growth(point.linearised, lap).max() <= 0:
                return orbit_of(ratios, lap, point.linearised)
    return None


def _solved(ratios: Ratios, guess: Lap, neutral: bool) -> tuple[Lap, Point]:
    """A flow's mesh is then halved until the period stays, which it does at once but for kinks."""
    chart = Chart.around(ratios.motion, guess)
    chart, point = chart.settled(chart.pack(guess), chart.body(), singular=neutral)
    lap, change = chart.unpack(point.at), np.inf
    while point.found and lap.mesh and change > 1e-7 and len(lap.mesh.widths) < MOST_INTERVALS / 2:
        mesh = lap.mesh.halved()
        guess = lap._replace(ratios=lap.at(mesh.times), mesh=mesh)
        chart = Chart.around(ratios.motion, guess)
        point = chart.correct(chart.pack(guess), chart.body(), steps=30, singular=neutral)
        lap = chart.unpack(point.at)
        change = abs(lap.period / guess.period - 1)
    return lap, point


def _laps_in(lap: Lap) -> int:
    """How many times a solution goes round its cycle."""
    if lap.mesh:
        counts, slack = range(MOST_RETURNS, 1, -1), 3e-5 * np.ptp(lap.ratios, axis=0).max()
    else:
        counts, slack = range(len(lap.ratios), 1, -1), 1e-7
    for laps in (it for it in counts if lap.mesh or len(lap.ratios) % it == 0):
        if np.abs(lap.at(lap.times + 1 / laps) - lap.ratios).max() < slack:
            return laps
    return 1


def _guesses(
    population: DeterministicPopulation, logs: np.ndarray, period: int
) -> Iterator[tuple[Ratios, Lap]]:
    """The orbit from `logs` up to each of its first returns."""
    hosted, path, times, span, tried = population._on_host(float), logs[None], np.zeros(1), 0.0, 0
    for _ in range(MOST_CALLS):
        span, (later, elapsed) = _path_kernel(hosted, path[-1], np.float64(span))
        path = np.concatenate([path, later[elapsed > 0]])
        times = np.append(times, times[-1] + np.cumsum(elapsed[elapsed > 0]))
        if not np.isfinite(path).all():
            return
        kept = supported(population, path, DYING)
        ratios = Ratios.of(population, kept)
        nodes, zero = ratios.face.from_logs(kept), np.zeros(1)
        if len(path) < period:
            continue
        if not population._dynamics.is_flow:
            if steps := period or _nearest_return(nodes):
                yield ratios, Lap(nodes[:steps], None, steps, zero)
            return
        velocity = ratios.motion(nodes, zero).rates
        curve, extent = CubicHermiteSpline(times, nodes, velocity), np.ptp(nodes, axis=0).max()
        ahead = CubicHermiteSpline(times, (nodes - nodes[0]) @ velocity[0], velocity @ velocity[0])
        passes = [
            time
            for time in ahead.roots(extrapolate=False)
            if time > times[1]
            and ahead(time, 1) > 0
            and np.abs(curve(time) - nodes[0]).max() < NEAR * extent
        ]
        for time in passes[tried:MOST_RETURNS]:
            steps = np.append(times[times < time], time) / time
            places = np.linspace(0, len(steps) - 1, max(len(steps) // 4, FEWEST_INTERVALS) + 1)
            mesh = Mesh(np.interp(places, np.arange(len(steps)), steps))
            yield ratios, Lap(curve(time * mesh.times), mesh, time, zero)
        if (tried := len(passes)) >= MOST_RETURNS:
            return


def _nearest_return(nodes: np.ndarray) -> int:
    """The steps after which a map's path all but repeats, or 0."""
    gaps = np.abs(nodes[1 : len(nodes) // 2] - nodes[0]).max(axis=1)
    steps = 1 + int((gaps <= 2 * gaps.min() + 1e-12).argmax())
    return steps * bool(np.abs(nodes[steps:] - nodes[:-steps]).max() < NEAR / 10)


@Kernel
def _path_kernel(
    population: DeterministicPopulation, logs: Array, span: Array
) -> tuple[Array, tuple[Array, Array]]:
    """A flow's next length of step; and the state after each step, with the time that it took."""
    dynamics = population._dynamics
    stepper = dynamics.log_stepper(dynamics.log_model(logs.dtype), long_run_tolerance(logs.dtype))

    def take_step(position: Position, _: None) -> tuple[Position, tuple[Array, Array]]:
        step = stepper.step(position)
        return step.position, (step.position.state, step.elapsed)

    end, path = lax.scan(take_step, stepper.init(logs, span), length=STEPS_A_CALL)
    return end.step_size, path
