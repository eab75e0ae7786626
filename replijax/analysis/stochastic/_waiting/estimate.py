"""A waiting time by simulation: a pilot of plain runs, and then more of them or splitting.

Once the runs that still wait have forgotten their start, they arrive at a steady rate. So with the
share `S` of them left at the pilot's last time `H`:

    mean time = mean of min(time, H) + S / rate
"""

import numpy as np

from replijax._core.devices import backend
from replijax._core.errors import InputError
from replijax.analysis.stochastic._waiting import direct, splitting
from replijax.analysis.stochastic._waiting.direct import Runs
from replijax.analysis.stochastic._waiting.outcome import Outcome
from replijax.analysis.stochastic._waiting.walkers import RunFailedError, Walkers
from replijax.populations import Population
from replijax.populations._mutating import Mutating
from replijax.run._compute.rare_mutation import pure_states

PILOT_RUNS = 64
PILOT_SHARE = 0.2  # of the steps that may be taken
FIRST_HORIZON = 256
MOST_RUNS = 100_000
LEGS_A_WAIT = 8  # once its length is roughly known, since each leg has a cost of its own

# The runs have settled if their means over the later half of their time vary by less than this
# share of the variance of a single state. They then forget within a twentieth of that half.
SETTLED = 0.1
FEWEST_WAITING = 8  # of the pilot's runs, by which to judge that
FEWEST_PLAIN_RUNS = 128  # if the budget pays for these, they are preferred, since they assume less

INTERVALS_A_MEMORY = 8  # of the splitting, in the time that the runs take to forget
PROBES = 4  # runs from each pure state
FARTHEST_PROBE = 5  # standard deviations from the pilot's mean


def estimate(walkers: Walkers, start: object, method: str, precision: float) -> Outcome:
    """`method` is "direct", "splitting" or "auto"."""
    budget = walkers.budget
    try:
        pilot = Runs(walkers, walkers.first(start, PILOT_RUNS))
        if method != "direct" and _needs_splitting(pilot, walkers, method):
            return _by_splitting(pilot, walkers, precision, budget)
        pilot.go_on(budget, shortest=pilot.now / LEGS_A_WAIT)
        return direct.outcome_of([pilot, *_more_runs(pilot, walkers, start, precision, budget)])
    except RunFailedError:
        return Outcome("invalid", "direct" if method == "auto" else method)


def _needs_splitting(pilot: Runs, walkers: Walkers, method: str) -> bool:
    """Take the pilot on until its runs have settled, with too few arrivals for plain runs."""
    horizon = FIRST_HORIZON
    while True:
        pilot.go_on(PILOT_SHARE * walkers.budget, horizon)
        if pilot.stuck or len(pilot.waiting) < FEWEST_WAITING or not pilot.now:
            return False
        # Early arrivals tell nothing of the others, which may have fallen into a deep basin.
        late = np.count_nonzero(pilot.arrived & (2 * pilot.times > pilot.now))
        wait = len(pilot.waiting) * pilot.now / 2 / late if late else np.inf
        is_rare = method == "splitting" or FEWEST_PLAIN_RUNS * wait > walkers.budget
        if is_rare and _variance_between_runs(pilot.recent()) <= SETTLED:
            return True
        if pilot.now < horizon:
            return False
        horizon *= 2


def _variance_between_runs(recent: np.ndarray) -> float:
    """The largest share of a strategy's variance that lies between the runs, or in a drift."""
    total = recent.var(axis=(0, 1))
    varies = total > np.finfo(float).eps ** 2
    if not varies.any():
        return np.inf
    between = recent.mean(axis=0).var(axis=0)
    drift = recent.mean(axis=1).var(axis=0)
    return float((np.maximum(between, drift)[varies] / total[varies]).max())


def _more_runs(
    pilot: Runs, walkers: Walkers, start: object, precision: float, budget: int
) -> list[Runs]:
    """As many as the precision needs. Their number is fixed first, and all of them are finished."""
    if len(pilot.waiting):
        return []
    affordable = (budget - walkers.steps_taken) / (pilot.times.mean() + direct.FEWEST_STEPS)
    count = int(min(direct.runs_needed(pilot, precision) - PILOT_RUNS, affordable, MOST_RUNS))
    if count < 1:
        return []
    walkers.check_room(walkers.first(start, 1).states, count)
    more = Runs(walkers, walkers.first(start, count))
    more.go_on(2 * budget, shortest=pilot.times.mean() / LEGS_A_WAIT)
    return [more]


def _by_splitting(pilot: Runs, walkers: Walkers, precision: float, budget: int) -> Outcome:
    recent = pilot.recent()
    interval = max(int(_memory(pilot) / INTERVALS_A_MEMORY), 1)
    has_trap = _has_trap(walkers, recent, pilot.now)
    count = len(pilot.waiting)
    rate = splitting.rate_of_arrival(walkers, pilot.states, count, interval, precision, budget)
    if not rate.is_certain:
        return Outcome("not_certain", "splitting", np.inf, lower_bound=np.inf)
    if np.isnan(rate.value):
        return direct.outcome_of([pilot])._replace(method="splitting")
    times = pilot.times.copy()
    times[pilot.waiting] += 1 / rate.value
    time = times.mean()
    of_pilot = (times / time).std(ddof=1) / np.sqrt(PILOT_RUNS)
    of_rate = rate.relative_error * count / PILOT_RUNS / (rate.value * time)
    found = Outcome.found("estimated", "splitting", time, time * np.hypot(of_pilot, of_rate))
    if rate.is_trusted and not has_trap:
        return found
    least = direct.outcome_of([pilot]).lower_bound
    return found._replace(status="doubtful", probability=np.nan, lower_bound=least)


def _memory(pilot: Runs) -> float:
    """Roughly the steps in which a settled run forgets its state.

    The pilot may have taken far longer to settle, and its records then lie too far apart to tell.
    """
    horizon = FIRST_HORIZON
    runs = pilot.copied()
    while horizon <= pilot.now // 4:
        runs.go_on(np.inf, horizon)
        if len(runs.waiting) < FEWEST_WAITING:
            break
        if (share := _variance_between_runs(runs.recent())) <= SETTLED:
            return share * horizon / 4
        horizon *= 2
    return _variance_between_runs(pilot.recent()) * pilot.now / 4


def _has_trap(walkers: Walkers, recent: np.ndarray, steps: int) -> bool:
    """Whether a run from some pure state neither arrives nor joins the pilot's in so many steps.

    The splitting looks only towards the target. It would miss a rare turn to another lasting state,
    though the time that is spent there may be most of the mean.
    """
    population = walkers.population
    middle = recent.mean(axis=(0, 1))
    widest = FARTHEST_PROBE * recent.std(axis=(0, 1)).max()
    can_occur = (middle > 0) | _may_arise(population)
    for pure in pure_states(population).astype(float):  # type: ignore[arg-type]
        if not can_occur[pure > 0].all():
            continue
        try:
            start = population._dynamics.checked_start(population._coordinates.state(pure))
            probes = Runs(walkers, walkers.first(start, PROBES))
        except InputError:  # a user's population that takes another kind of start
            return False
        probes.go_on(np.inf, steps)
        if probes.stuck or (np.abs(probes.recent().mean(axis=0) - middle) > widest).any():
            return True
    return False


def _may_arise(population: Population) -> np.ndarray:
    """For each strategy, whether it might appear where nobody plays it."""
    n = len(population.strategies)
    if not isinstance(population, Mutating) or population._has_own_code:
        return np.ones(n, bool)
    with backend.exact_arithmetic():
        mutation = np.asarray(population.mutation_matrix(np.float64))
    return (mutation - np.diag(mutation.diagonal())).sum(axis=0) > 0
