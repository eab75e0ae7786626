"""The cycle that a start leads to, solved for exactly."""

from collections.abc import Iterator

import numpy as np
from jax import Array, lax
from scipy.interpolate import CubicHermiteSpline

from replijax._core.aliases import Start
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax._core.status import MESSAGES, STATUS_NAMES, Code
from replijax._solvers.continuation.collocation import FEWEST_INTERVALS, MOST_INTERVALS, Mesh
from replijax._solvers.continuation.corrector import Point
from replijax._solvers.continuation.cycles import STEPS_FROM_ROUGH_GUESS, Cycle, CycleSystem
from replijax._solvers.long_run.convergence import checked_limits
from replijax._solvers.stepping.rosenbrock import long_run_tolerance
from replijax._solvers.stepping.stepper import Position
from replijax.analysis._by_block import for_start, shown
from replijax.analysis.bifurcation._cycles.model import RatioModel, without_negligible
from replijax.analysis.bifurcation._cycles.orbits import orbit_of, significant_growth
from replijax.populations.deterministic import DeterministicPopulation
from replijax.results.solutions import PeriodicOrbit
from replijax.run._compute.batches import Batch
from replijax.run._compute.long_run import find_long_run
from replijax.run._compute.probe import require_deterministic
from replijax.spaces import logs as lg

# Guessing a cycle from an orbit.
STEPS_A_CALL = 1024
MOST_CALLS = 64
MOST_RETURNS = 8  # of a flow to its start, each of which is tried as the period
DYING = 1e-9  # a strategy that stays below this, and that no other feeds, is taken for absent
FLOW_RETURN = 1e-2  # a flow has returned if it is within this share of its extent from its start
MAP_RETURN = 1e-3  # a map's orbit repeats if its log-ratios do so to within this
ROUNDING = 1e-12  # two returns of a map that differ by less are equally close
STEPS_AN_INTERVAL = 4  # of the integrator, in each interval of the first mesh

# Judging a solution.
OTHER_CYCLE = 0.1  # a map's solution this far from its guess, in log-ratios, is some other cycle
SAME_PERIOD = 1e-7  # relative; the mesh is fine enough if bisecting it changes the period less
# A solution goes round a shorter cycle if its log-ratios repeat to within these.
MAP_REPEAT = 1e-7
FLOW_REPEAT = 3e-5  # of its extent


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
        `times` over one period; the Floquet `multipliers` in the free directions, the largest
        first, of which a flow has one that is 1; and the `stability`, which is "nonhyperbolic" for
        one of a family of cycles. `continue_cycle` and `sensitivity` take the result.

    Example:
        >>> import replijax as rx
        >>> crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20), beta=3.7)
        >>> orbit = rx.periodic_orbit(crowded)
        >>> orbit.period, orbit.stability
        (4, 'stable')
    """
    require_deterministic(population, "periodic_orbit")
    population, _ = for_start(population, start)
    chart = population._chart
    logs = lg.log_on_host(chart.checked(start)[None], float)
    with backend.exact_arithmetic():
        batch = Batch.of(population, {}, 1, float)
        long_run = find_long_run(batch, logs, *checked_limits(None, max_steps, float))
    if start is None and long_run.code[0] == Code.UNSTABLE:
        return periodic_orbit(
            population, chart.values(chart.flat.off_centre()), max_steps=max_steps
        )
    if long_run.code[0] != Code.CYCLE:
        raise InputError(
            f"this start leads to no cycle, but is {MESSAGES[STATUS_NAMES[long_run.code[0]]]}. "
            "rx.basins shows where other starts lead"
        )
    # In a family of neutral cycles, the integrator's errors carry the orbit to a neighbouring one.
    # So the cycle through the start itself is tried first.
    neutral = bool(long_run.neutral[0])
    for near in [logs[0], long_run.logs[0]] if neutral else [long_run.logs[0]]:
        orbit = cycle_near(population, near, int(long_run.period[0]), neutral)
        if orbit:
            return shown(orbit, population)
    raise InputError(
        "this start leads to a cycle, but Newton's method fails on it, as it may where the "
        "dynamics jump; use rx.simulate"
    )


def cycle_near(
    population: DeterministicPopulation, logs: np.ndarray, period: int, neutral: bool = False
) -> PeriodicOrbit | None:
    """The cycle that attracts these log-frequencies, which are near it.

    `period` is a map's number of steps, or 0 if that is not known. A `neutral` cycle is one of a
    family.
    """
    with backend.exact_arithmetic():
        for model, guess in _guesses(population, logs, period):
            cycle, point = _solved(model, guess, neutral)
            if not point.found:
                continue
            if not cycle.mesh and np.abs(cycle.ratios - guess.ratios).max() > OTHER_CYCLE:
                continue
            repeats = _repeats_in(cycle)
            if repeats > 1 and not cycle.mesh:
                on_cycle = model.face.to_logs(cycle.ratios)[0]
                return cycle_near(population, on_cycle, len(cycle.ratios) // repeats)
            # Just past a flip, the first return is to the cycle that has begun to repel.
            if repeats == 1 and significant_growth(point.linearised, cycle).max() <= 0:
                return orbit_of(model, cycle, point.linearised)
    return None


def _solved(model: RatioModel, guess: Cycle, neutral: bool) -> tuple[Cycle, Point]:
    """Solve from a guess, and then bisect a flow's mesh until the period stays the same.

    One bisection is enough, unless the dynamics have kinks.
    """
    system = CycleSystem.around(model.evaluate, guess)
    system, point = system.correct_adaptively(
        system.pack(guess), system.parameter_direction(), singular=neutral
    )
    cycle = system.unpack(point.at)
    while point.found and cycle.mesh and len(cycle.mesh.widths) < MOST_INTERVALS / 2:
        guess = cycle.on_mesh(cycle.mesh.bisected())
        system = CycleSystem.around(model.evaluate, guess)
        direction = system.parameter_direction()
        point = system.correct(
            system.pack(guess), direction, steps=STEPS_FROM_ROUGH_GUESS, singular=neutral
        )
        cycle = system.unpack(point.at)
        if abs(cycle.period / guess.period - 1) <= SAME_PERIOD:
            break
    return cycle, point


def _repeats_in(cycle: Cycle) -> int:
    """How many times a solution goes round the shortest cycle that it is made of."""
    if cycle.mesh:
        candidates = list(range(MOST_RETURNS, 1, -1))
        tolerance = FLOW_REPEAT * np.ptp(cycle.ratios, axis=0).max()
    else:
        steps = len(cycle.ratios)
        candidates = [it for it in range(steps, 1, -1) if steps % it == 0]
        tolerance = MAP_REPEAT
    for repeats in candidates:
        if np.abs(cycle.at(cycle.times + 1 / repeats) - cycle.ratios).max() < tolerance:
            return repeats
    return 1


def _guesses(
    population: DeterministicPopulation, logs: np.ndarray, period: int
) -> Iterator[tuple[RatioModel, Cycle]]:
    """The orbit from `logs` up to each of its first returns, as guesses at a cycle."""
    tried = 0
    for orbit, times in ever_longer_orbits(population, logs):
        if len(orbit) < period:
            continue
        kept = without_negligible(population, orbit, DYING)
        model = RatioModel.of(population, kept)
        ratios = model.face.from_logs(kept)
        if not population._dynamics.is_flow:
            steps = period or _nearest_return(ratios)
            if steps:
                yield model, Cycle(ratios[:steps], None, steps, model.coordinates)
            return
        velocities = model.evaluate(ratios, model.coordinates).rates
        spline = CubicHermiteSpline(times, ratios, velocities)
        returns = _return_times(spline, ratios, velocities)
        for time in returns[tried:MOST_RETURNS]:
            mesh = _mesh_of_steps(times, time)
            yield model, Cycle(spline(time * mesh.times), mesh, time, model.coordinates)
        tried = len(returns)
        if tried >= MOST_RETURNS:
            return


def ever_longer_orbits(
    population: DeterministicPopulation, logs: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The logarithms and the times of the orbit from `logs`, extended by one call at a time."""
    hosted = population._on_host(float)
    orbit = logs[None]
    times = np.zeros(1)
    step_size = 0.0
    for _ in range(MOST_CALLS):
        step_size, (later, elapsed) = _orbit_kernel(hosted, orbit[-1], np.float64(step_size))
        is_accepted = elapsed > 0
        orbit = np.concatenate([orbit, later[is_accepted]])
        times = np.append(times, times[-1] + np.cumsum(elapsed[is_accepted]))
        if not np.isfinite(orbit).all():
            return
        yield orbit, times


def _return_times(
    spline: CubicHermiteSpline, ratios: np.ndarray, velocities: np.ndarray
) -> list[float]:
    """When a flow's orbit crosses a Poincaré section through its start, close to the start.

    The section is at right angles to the first velocity. `spline` interpolates the `ratios`.
    """
    times = spline.x
    normal = velocities[0]
    height = CubicHermiteSpline(times, (ratios - ratios[0]) @ normal, velocities @ normal)
    extent = np.ptp(ratios, axis=0).max()
    return [
        time
        for time in height.roots(extrapolate=False)
        if time > times[1]
        and height(time, 1) > 0
        and np.abs(spline(time) - ratios[0]).max() < FLOW_RETURN * extent
    ]


def _mesh_of_steps(times: np.ndarray, period: float) -> Mesh:
    """A mesh for one period, which is fine where the integrator took short steps."""
    shares = np.append(times[times < period], period) / period
    intervals = max(len(shares) // STEPS_AN_INTERVAL, FEWEST_INTERVALS)
    positions = np.linspace(0, len(shares) - 1, intervals + 1)
    return Mesh(np.interp(positions, np.arange(len(shares)), shares))


def _nearest_return(ratios: np.ndarray) -> int:
    """The steps after which a map's orbit all but repeats, or 0."""
    gaps = np.abs(ratios[1 : len(ratios) // 2] - ratios[0]).max(axis=1)
    # The closest return may be after several periods, so take the first that is nearly as close.
    steps = 1 + int((gaps <= 2 * gaps.min() + ROUNDING).argmax())
    return steps if np.abs(ratios[steps:] - ratios[:-steps]).max() < MAP_RETURN else 0


@Kernel
def _orbit_kernel(
    population: DeterministicPopulation, logs: Array, step_size: Array
) -> tuple[Array, tuple[Array, Array]]:
    """A flow's next step size; and the state after each step, with the time that it took."""
    dynamics = population._dynamics
    stepper = dynamics.log_stepper(dynamics.log_model(logs.dtype), long_run_tolerance(logs.dtype))

    def take_step(position: Position, _: None) -> tuple[Position, tuple[Array, Array]]:
        step = stepper.step(position)
        return step.position, (step.position.state, step.elapsed)

    end, orbit = lax.scan(take_step, stepper.init(logs, step_size), length=STEPS_A_CALL)
    return end.step_size, orbit
