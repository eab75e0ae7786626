"""Naming an orbit that does not converge: a cycle, a quasi-periodic motion, or chaos.

The orbit is summarised over a warm-up and then over two windows. The warm-up shows which strategies
are dying out, and turns the tangents towards the directions that grow fastest. In the windows:

- a cycle returns to its anchor after one period, and again after every further one;
- on a torus the two windows' weighted averages agree closely, and no tangent grows or shrinks;
- in chaos a tangent grows at a steady exponential rate, and no strategy has a trend.

An orbit that passes no test is undecided, and may be summarised again over longer windows. All of
this runs on the host, with one row an orbit.
"""

from typing import NamedTuple

import numpy as np

from replijax._core.status import UNDECIDED, Code
from replijax._solvers.long_run.summary import FLOW_CLOSE, MAP_CLOSE, Summary, Sums, Window
from replijax.spaces.flat import FlatSpace

# A strategy that stays below this logarithm moves the others by less than a cycle's returns show.
NEGLIGIBLE = np.log(1e-9)
SMALLEST_REACH = 1e-5  # an orbit that stays nearer than this to its anchor is not named
# The errors that rounding alone leaves in the averages of logarithms and of frequencies.
LOG_ROUNDING, SHARE_ROUNDING = 1e-9, 1e-14
LEVEL = 0.3  # a logarithm has no trend if its mean moves by less than this share of its scatter

# On a torus two windows' averages agree to this share of the orbit's spread. A slow orbit makes too
# few turns for six digits, but over a long window three are enough to rule out a drift.
AGREEMENT = 1e-6
LONG_WINDOW, LONG_AGREEMENT = 2**14, 1e-3
# In a shorter window than this, a tangent that is not seen to shrink may yet be growing or
# shrinking slowly. So such a window can name only a cycle that attracts.
NEUTRAL_WINDOW = 1024

# A map's cycle must close this well over a window of that length or more. Near a period doubling,
# rounding stops the approach early, which shows in a multiple of the period that returns exactly.
MAP_CLOSED = 1e-9
EXACT_RETURN, MAP_CLOSED_BESIDE_FLIP = 1e-12, 1e-7
FEWEST_PERIODS = 3

# A tangent's growth, in e-folds a window. Shear, which is no chaos, gives fewer than one.
NEUTRAL_GROWTH = 2
CLEAR_GROWTH = 5
CHAOTIC_GROWTH = 25
# In fewer steps than these, a chaotic transient would too often pass for the end.
STEPS_FOR_CHAOS = 8192
# The lead-in was on the same attractor as the windows if their means differ by less than this
# share of its spread. That is several times the sampling error of a window.
SAME_ATTRACTOR = 0.15

NEAR_RETURN = 0.05  # of the reach: a map that comes back this near may be nearing a cycle
ROUND = 1e-3  # of the reach: a map that comes back this near, and late, has gone round its torus
STEADY_SHRINKAGE = 0.5  # the least ratio of what a tangent loses in the two windows
SAME_EXPONENT = 1e-4  # a cycle's exponent is exact if two ways to average it agree this well
SMALL_RANGE = 0.02  # of the logarithms; the centre of a spiral this small is worth solving for


class Stretch(NamedTuple):
    """The part of an orbit that is summarised."""

    window: int  # the steps in each of its two windows
    lead_in: int = 0  # the steps of a map that go before the warm-up
    tangents: int = 1  # a second one tells a family of tori from one torus

    @property
    def steps(self) -> int:
        """Those of the lead-in and of both windows."""
        return self.lead_in + 2 * self.window


class Orbit(NamedTuple):
    """What an orbit is. Its code may be `UNDECIDED`."""

    code: np.ndarray
    logs: np.ndarray  # of its last state
    counted: np.ndarray  # the strategies that are not dying out
    mean: np.ndarray  # the time average of the frequencies
    readings: np.ndarray  # that of any further readings
    spread: np.ndarray  # the root mean square distance from the mean
    period: np.ndarray  # of a map's cycle, or else 0
    neutral: np.ndarray  # whether it is one of a family of orbits, which neither attract nor repel
    exponent: np.ndarray  # the largest Lyapunov exponent across the orbit, of counted strategies
    exponent_steps: np.ndarray  # how many steps that averages over; infinite if it is exact

    # What tells how to go on with an undecided orbit.
    near_period: np.ndarray  # after which a map nearly repeats, or else 0
    oscillates: np.ndarray  # whether it keeps turning back, rather than drifting or resting
    has_stopped: np.ndarray  # whether the counted strategies have stayed at the anchor
    returns: np.ndarray  # how many steps of a map, or turns of a flow, were seen
    spiral_rate: np.ndarray  # if it is small and shrinking on, its tangent's exponent; or else NaN


class _Averages(NamedTuple):
    """The weighted averages of one window."""

    mean: np.ndarray
    spread: np.ndarray
    log_mean: np.ndarray
    log_scatter: np.ndarray
    growth: np.ndarray  # of each tangent over the whole window; NaN if that was cut short


def is_dying_out(first_logs: np.ndarray, warmed_up: Summary) -> np.ndarray:
    """Which strategies have stayed negligible in the warm-up, and fallen more than they swing."""
    window = warmed_up.window
    fall = first_logs - warmed_up.logs
    swing = window.highest - window.lowest
    return (window.highest < NEGLIGIBLE) & (fall > 0.9 * swing + 1000 * LOG_ROUNDING)


@np.errstate(all="ignore")  # an orbit that has failed is NaN throughout
def classify(
    space: FlatSpace, is_flow: bool, stretch: Stretch, early: Window, summary: Summary
) -> Orbit:
    """Name each orbit from its `early` window, and its `summary` at the end of the late one."""
    steps = stretch.window
    late = summary.window
    returns = summary.returns
    counted = summary.counted
    first = _averages(early)
    second = _averages(late)
    growth = second.growth[:, 0]

    trend = np.abs(second.log_mean - first.log_mean)
    scatter = np.minimum(first.log_scatter, second.log_scatter)
    is_falling = first.log_mean - second.log_mean > 2 * second.log_scatter
    is_dying = (late.highest < NEGLIGIBLE) & is_falling
    # A strategy that was left out as dying, but is not, must at least be going nowhere.
    is_level = trend <= LEVEL * scatter + LOG_ROUNDING
    recurs = (returns.reach > SMALLEST_REACH) & (is_dying | is_level).all(axis=1)

    agreement = LONG_AGREEMENT if steps >= LONG_WINDOW else AGREEMENT
    change = np.maximum(
        np.abs(second.mean - first.mean).max(axis=1), np.abs(second.spread - first.spread)
    )
    has_steady_log = trend <= 10 * agreement * scatter + LOG_ROUNDING
    is_steady = change <= agreement * second.spread + SHARE_ROUNDING
    is_steady &= (has_steady_log | ~counted).all(axis=1)

    nearly_closes, closes = _closure(summary, is_flow, is_steady, steps)
    repels = growth > CLEAR_GROWTH
    if is_flow:  # chaos in thin bands comes back nearly as well as a cycle that repels
        closes &= ~repels | (returns.worst <= AGREEMENT * returns.reach)
    # A cycle that attracts too slowly to have closed yet still shrinks its tangent.
    attracts = growth < -(FLOW_CLOSE if is_flow else MAP_CLOSE) * returns.count / 2
    # Beside a resonance, a tangent on a torus swells and shrinks so slowly that its average is
    # mostly noise. But once the orbit has drifted all the way round, it has its first length again.
    has_gone_round = returns.closest_count > steps // 8
    has_gone_round &= returns.closest < ROUND * returns.reach
    has_gone_round &= np.abs(returns.closest_growth) < MAP_CLOSE * returns.closest_count
    is_neutral = ~repels & np.isfinite(growth)
    is_neutral &= ~attracts | (has_gone_round & (steps >= LONG_WINDOW))
    if steps < NEUTRAL_WINDOW:
        closes &= attracts | repels
    # A torus needs two dimensions across the orbit. A map of an interval has no such motion, and
    # nor has a flow in a plane, by the theorem of Poincaré and Bendixson.
    has_room = space.dimension_of_face(counted) - is_flow >= 2
    is_torus = is_steady & ~nearly_closes & is_neutral & has_room & (steps >= NEUTRAL_WINDOW)
    both = np.stack([first.growth[:, 0], growth])
    is_chaotic = both.min(axis=0) > np.maximum(CHAOTIC_GROWTH, both.max(axis=0) / 2)
    is_chaotic &= stretch.steps >= STEPS_FOR_CHAOS

    names = [
        (~np.isfinite(summary.logs).all(axis=1), Code.INVALID),
        (~recurs, UNDECIDED),
        (closes & repels, Code.UNSTABLE),
        (closes, Code.CYCLE),
        (is_torus, Code.QUASIPERIODIC),
        (is_chaotic, Code.CHAOTIC),
    ]
    conditions, codes = zip(*names, strict=True)
    code = np.select(conditions, codes, UNDECIDED).astype(np.int32)

    weighted_sums = Sums(*map(np.add, early.weighted, late.weighted))
    sums = _chosen(closes, returns.over_periods, weighted_sums)
    offset, spread = _mean_and_spread(sums)
    mean = space.linear(np.exp(summary.anchor), axis=1) + offset
    if stretch.lead_in:
        # The mean of a chaotic orbit is a sample, and the lead-in makes that much larger.
        pooled = (summary.lead_in + 2 * steps * mean) / stretch.steps
        is_same = np.abs(pooled - mean).max(axis=1) < SAME_ATTRACTOR * spread
        mean = np.where(((code == Code.CHAOTIC) & is_same)[:, None], pooled, mean)
    # A density that is dying out has the time average 0, however slowly it falls.
    mean = np.where((is_dying | ~counted) & ~space.is_share & ~space.is_line, 0, mean)
    unweighted = _chosen(closes, returns.over_periods, returns.total)
    exponent = unweighted.growth[:, 0] / unweighted.time
    is_exact = closes & (np.abs(exponent - growth / late.duration) < SAME_EXPONENT)

    # If the nearest return is the very next step, the orbit is merely slow.
    nears_cycle = (returns.near_period > 1) & (returns.nearest < NEAR_RETURN * returns.reach)
    # A torus comes back as near. But its tangent does not shrink, or not at a steady rate.
    nears_cycle &= ~has_room | (both.max(axis=0) < STEADY_SHRINKAGE * both.min(axis=0))
    nears_cycle &= ~(has_room & has_gone_round)
    swing = np.where(counted, late.highest - late.lowest, 0)
    is_shrinking = (growth < 0) & (second.spread < first.spread)
    is_spent_spiral = (swing.max(axis=1) < SMALL_RANGE) & is_shrinking
    is_family = np.abs(second.growth[:, 1:]).min(axis=1, initial=np.inf) < NEUTRAL_GROWTH
    return Orbit(
        code=code,
        logs=summary.logs,
        counted=counted,
        mean=space.from_linear(mean, axis=1),
        readings=sums.readings / sums.time[:, None],
        spread=spread,
        period=np.where((code == Code.CYCLE) & (not is_flow), returns.period, 0),
        neutral=np.where(closes, ~attracts, is_family),
        exponent=exponent,
        exponent_steps=np.where(is_exact, np.inf, early.steps + late.steps),
        near_period=np.where(nears_cycle & ~repels & (not is_flow), returns.near_period, 0),
        oscillates=((swing > LOG_ROUNDING) & (trend < first.log_scatter)).any(axis=1),
        has_stopped=(code == UNDECIDED) & (returns.reach <= SMALLEST_REACH),
        returns=returns.count,
        spiral_rate=np.where(is_spent_spiral, growth / late.duration, np.nan),
    )


@np.errstate(all="ignore")
def classify_turn(space: FlatSpace, summary: Summary) -> Orbit:
    """Name each orbit of a flow in a plane that is known to close, from a summary of one turn.

    Only one direction leads across such a cycle, so a tangent needs no warm-up, and its growth in
    one turn is the logarithm of the Floquet multiplier. A cycle that repels is left undecided.
    """
    returns = summary.returns
    sums = returns.total
    growth = sums.growth[:, 0]
    misses = np.abs(summary.logs - summary.anchor) / (1 + np.abs(summary.anchor))
    closes = misses.max(axis=1) <= FLOW_CLOSE * returns.reach
    is_cycle = closes & (returns.reach > SMALLEST_REACH) & (growth < FLOW_CLOSE)
    offset, spread = _mean_and_spread(sums)
    no = np.zeros(len(growth), bool)
    return Orbit(
        code=np.where(is_cycle, Code.CYCLE, UNDECIDED).astype(np.int32),
        logs=summary.logs,
        counted=summary.counted,
        mean=space.from_linear(space.linear(np.exp(summary.anchor), axis=1) + offset, axis=1),
        readings=sums.readings,
        spread=spread,
        period=np.zeros_like(returns.period),
        neutral=growth > -FLOW_CLOSE,
        exponent=growth / sums.time,
        exponent_steps=np.full(len(growth), np.inf),
        near_period=np.zeros_like(returns.period),
        oscillates=~no,
        has_stopped=no,
        returns=returns.count,
        spiral_rate=np.full(len(growth), np.nan),
    )


def _closure(
    summary: Summary, is_flow: bool, is_steady: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each orbit has come near its anchor after every period, and whether it has closed."""
    returns = summary.returns
    repeats = (returns.period > 0) & (returns.count >= FEWEST_PERIODS * returns.period)
    if is_flow:
        nearly = repeats & (returns.worst <= FLOW_CLOSE * returns.reach)
        return nearly, nearly & (is_steady | (returns.worst <= AGREEMENT * returns.reach))
    allowed = np.where(returns.nearest < EXACT_RETURN, MAP_CLOSED_BESIDE_FLIP, MAP_CLOSED)
    # A drift shows less in a short window, so there it must be smaller in proportion.
    allowed *= min(steps / NEUTRAL_WINDOW, 1)
    return repeats & (returns.worst <= MAP_CLOSE), repeats & (returns.worst <= allowed)


def _averages(window: Window) -> _Averages:
    weight = window.weighted.time[:, None]
    log_mean = window.logs / weight
    log_variance = window.log_squares / weight - log_mean**2
    duration = np.where(window.time >= window.duration, window.duration, np.nan)
    return _Averages(
        *_mean_and_spread(window.weighted),
        log_mean,
        np.sqrt(np.maximum(log_variance, 0)),
        window.weighted.growth / weight * duration[:, None],
    )


def _mean_and_spread(sums: Sums) -> tuple[np.ndarray, np.ndarray]:
    """The mean frequencies less those of the anchor, and the root mean square distance from it."""
    mean = sums.shares / sums.time[:, None]
    variance = sums.squares / sums.time[:, None] - mean**2
    return mean, np.sqrt(np.maximum(variance, 0).sum(axis=1))


def _chosen(condition: np.ndarray, chosen: Sums, other: Sums) -> Sums:
    """Row by row, the one sums or the other."""
    return Sums(*(np.where(condition, a.T, b.T).T for a, b in zip(chosen, other, strict=True)))
