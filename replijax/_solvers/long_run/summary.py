"""The summary of a stretch of an orbit: its time averages, its returns, and its tangents' growth.

Any stepper can feed it, and `classifier` names the orbit from it. The stretch is cut into
*windows*. The averages of a window are weighted by a smooth bump, which makes them converge faster
than any power of its length on a cycle or a torus: see Das, Sander, Saiki and Yorke (2017),
"Quantitative quasiperiodicity".

A summary holds all that is needed to go on, so a long window can be taken in several calls.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field, Map
from replijax._core.devices.backend import largest, unrolled_sum
from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.long_run.tangents import orthonormalised, seeds
from replijax._solvers.stepping.loop import march, where_in_lanes
from replijax._solvers.stepping.stepper import Interpolant, Position, Step, Stepper, within

LOWEST_LOG = -1e9  # any lower logarithm counts as this, so that its square is finite
# A return this near may mark a period. A map's distance is absolute. A flow's is a share of the
# orbit's reach, and larger, since its integrator makes errors.
MAP_CLOSE, FLOW_CLOSE = 1e-6, 1e-4
LONGEST_NEAR_PERIOD = 64
CROSSING_ITERATIONS = 5  # of the chord method; a step is so nearly straight that each gains digits
BUMP_MARGIN = 1e-3  # this near to a window's end the bump has underflowed to zero


class Sums(NamedTuple):
    """Integrals over time.

    Frequencies are measured from the anchor, or a small orbit's spread would be lost to rounding.
    """

    time: Field
    shares: Field
    squares: Field
    readings: Field  # of whatever else was asked for
    growth: Field  # the e-folds by which each tangent has grown


class Window(NamedTuple):
    """What has been seen in the present window."""

    duration: Field  # the time that it is to last
    most_steps: Field  # it ends after these even if that time is not over
    time: Field
    steps: Field
    weighted: Sums  # under the bump, as are the next two
    logs: Field  # measured from the anchor
    log_squares: Field
    highest: Field  # of each logarithm
    lowest: Field


class Returns(NamedTuple):
    """How the orbit comes back to its anchor: after each step of a map, or each turn of a flow.

    A flow turns when it crosses the Poincaré section through the anchor.
    """

    count: Field
    reach: Field  # the farthest that the orbit has been from the anchor
    period: Field  # the number of the first return that came close, or 0
    due: Field  # the number of the return that ends the present period
    worst: Field  # the largest distance at the end of any period
    total: Sums  # since the anchor
    over_periods: Sums  # the same, up to the end of the last whole period
    nearest: Field  # the distance of the nearest early return
    near_period: Field  # its number
    closest: Field  # the distance of a map's nearest return of all
    closest_count: Field  # its number
    closest_growth: Field  # of the first tangent, up to that return


class Summary(NamedTuple):
    """Where an orbit stands, and all that has been noted of it. On the host, one row an orbit."""

    logs: Field
    step_size: Field
    tangents: Field
    anchor: Field  # the logarithms that it may return to
    counted: Field  # the strategies that are not dying out
    lead_in: Field  # the sum of a map's frequencies over the steps that `lead_in` has taken
    window: Window
    returns: Returns


def begin(
    logs: np.ndarray, step_size: np.ndarray, counted: np.ndarray, tangents: int, readings: int
) -> Summary:
    """Empty summaries that are anchored at the rows of `logs`, each with a window of no length."""
    count, size = logs.shape

    def zeros(*shape: int, dtype: type = float) -> np.ndarray:
        return np.zeros((count, *shape), dtype)

    def sums() -> Sums:
        return Sums(zeros(), zeros(size), zeros(size), zeros(readings), zeros(tangents))

    window = Window(
        duration=zeros(),
        most_steps=zeros(dtype=np.int32),
        time=zeros(),
        steps=zeros(dtype=np.int32),
        weighted=sums(),
        logs=zeros(size),
        log_squares=zeros(size),
        highest=logs.copy(),
        lowest=logs.copy(),
    )
    returns = Returns(
        count=zeros(dtype=np.int32),
        reach=zeros(),
        period=zeros(dtype=np.int32),
        due=zeros(dtype=np.int32),
        worst=zeros(),
        total=sums(),
        over_periods=sums(),
        nearest=np.full(count, np.inf),
        near_period=zeros(dtype=np.int32),
        closest=np.full(count, np.inf),
        closest_count=zeros(dtype=np.int32),
        closest_growth=zeros(),
    )
    directions = np.tile(seeds(tangents, size), (count, 1, 1))
    position = (logs.copy(), step_size.copy(), directions)
    return Summary(*position, logs.copy(), counted, zeros(size), window, returns)


def with_new_window(summary: Summary, duration: np.ndarray | float, most_steps: int) -> Summary:
    """The same summaries, on the host, at the start of another window."""
    window = jax.tree.map(np.zeros_like, summary.window)
    window.duration[:] = duration
    window.most_steps[:] = most_steps
    window.highest[:] = summary.logs
    window.lowest[:] = summary.logs
    return summary._replace(window=window)


def is_open(window: Window) -> Field:
    """Whether a window has more steps to take. That of an orbit which has failed has none."""
    return (window.time < window.duration) & (window.steps < window.most_steps)


def lead_in(stepper: Stepper, profile: DeviceProfile, summary: Summary, steps: Array) -> Summary:
    """Take steps of a map and only sum its frequencies, which is much faster. Pure JAX."""

    def take_step(_: Array, carry: tuple[Position, Array]) -> tuple[Position, Array]:
        position, total = carry
        after = stepper.step(position).position
        return after, total + _averaged(stepper, after.state)

    end, total = march(take_step, (stepper.init(summary.logs), summary.lead_in), 0, steps, profile)
    return summary._replace(
        logs=jnp.where(steps > 0, stepper.logs(end.state), summary.logs), lead_in=total
    )


def extend(
    stepper: Stepper, profile: DeviceProfile, summary: Summary, most_steps: Array, read: Map | None
) -> Summary:
    """Follow the orbit to the end of its window, or for `most_steps` steps. Pure JAX.

    `read(logs)` gives any further readings that are to be averaged.
    """
    recorder = _Recorder.of(stepper, profile, summary, read)

    def unfinished(carry: tuple[Position, Window, Returns, Array]) -> Array:
        _, window, _, done = carry
        return is_open(window).any() & (done < most_steps)

    def body(carry: tuple[Position, Window, Returns, Array]) -> tuple:
        position, window, returns, done = carry
        if stepper.is_flow:
            position = within(position, window.duration - window.time)
        after = recorder.take_step(position, window, returns)
        if stepper.is_flow:  # the lanes of a map all end at the same step
            after = where_in_lanes(is_open(window), after, carry[:3])
        return *after, done + 1

    position = stepper.init(summary.logs, summary.step_size, summary.tangents)
    first = (position, summary.window, summary.returns, jnp.int32(0))
    position, window, returns, _ = profile.while_loop(unfinished, body, first)
    return summary._replace(
        logs=stepper.logs(position.state),
        step_size=position.step_size,
        tangents=position.tangents,
        window=window,
        returns=returns,
    )


@dataclasses.dataclass(frozen=True)
class _Recorder:
    """Notes each step in a summary. It holds what stays the same during a window."""

    stepper: Stepper
    profile: DeviceProfile
    read: Map | None
    counted: Array
    anchor_state: Array  # in the stepper's coordinates
    anchor_logs: Array
    anchor_shares: Array
    # What each logarithm counts for in a distance. A low one has fewer digits, so it counts less.
    importance: Array
    normal: Array  # of a flow's Poincaré section, in the stepper's coordinates

    @classmethod
    def of(
        cls, stepper: Stepper, profile: DeviceProfile, summary: Summary, read: Map | None
    ) -> "_Recorder":
        at_anchor = stepper.init(summary.anchor)
        state = at_anchor.state
        logs = jnp.maximum(stepper.logs(state), LOWEST_LOG)
        importance = jnp.where(summary.counted, 1 / (1 + jnp.abs(logs)), 0)
        normal = jnp.zeros_like(state)
        if stepper.is_flow:
            heading = jnp.where(summary.counted, stepper.log_velocity(state), 0)
            normal = stepper.log_change(state, heading * importance**2)
        shares = _averaged(stepper, state)
        return cls(stepper, profile, read, summary.counted, state, logs, shares, importance, normal)

    def take_step(
        self, position: Position, window: Window, returns: Returns
    ) -> tuple[Position, Window, Returns]:
        step = self.stepper.step(position)
        tangents, growth = orthonormalised(self.stepper, step, self.counted)
        logs = self.stepper.logs(step.position.state)
        distance = self._distance(logs)
        gained = jax.tree.map(jnp.zeros_like, returns.total)
        for fraction, weight, state in self._nodes(step, 1.0):
            sums = self._sums_at(state, weight * step.elapsed, weight * growth)
            gained = _added(gained, sums)
            phase = (window.time + fraction * step.elapsed) / window.duration
            # The lanes of a map keep time together, so one exponential serves them all.
            bump = _bump(phase if self.stepper.is_flow else phase.ravel()[0])
            window = self._with_node(window, state, sums, bump)

        if step.interpolant is None:
            returns = _with_return_of_map(self.profile, returns, distance, gained)
        else:
            returns = self._with_any_crossing(returns, step, step.interpolant, growth)
        returns = returns._replace(
            reach=jnp.maximum(returns.reach, distance), total=_added(returns.total, gained)
        )
        # A failure makes the time NaN, which closes a flow's window.
        elapsed = jnp.where(jnp.isnan(distance) & self.stepper.is_flow, jnp.nan, step.elapsed)
        window = window._replace(
            time=window.time + elapsed,
            steps=window.steps + 1,
            highest=jnp.maximum(window.highest, logs),
            lowest=jnp.minimum(window.lowest, logs),
        )
        return step.position._replace(tangents=tangents), window, returns

    def _nodes(self, step: Step, part: Array | float) -> list[tuple[float, float, Array]]:
        """The quadrature over the first `part` of a step: each node's fraction, weight and state.

        A map's step counts as its new state, and a flow's by Simpson's rule.
        """
        path = step.interpolant
        if path is None:
            return [(0.5, 1.0, step.position.state)]
        end = path.end if isinstance(part, float) else path.at(part)
        return [(0.0, 1 / 6, path.start), (0.5, 4 / 6, path.at(part / 2)), (1.0, 1 / 6, end)]

    def _sums_at(self, state: Array, time: Array, growth: Array) -> Sums:
        """What a node that stands for this much time adds to the sums."""
        shares = _averaged(self.stepper, state) - self.anchor_shares
        readings = self.read(self.stepper.logs(state)) if self.read else state[:0]
        weight = time[None]
        return Sums(time, weight * shares, weight * shares**2, weight * readings, growth)

    def _with_node(self, window: Window, state: Array, sums: Sums, bump: Array) -> Window:
        logs = jnp.maximum(self.stepper.logs(state), LOWEST_LOG) - self.anchor_logs
        weight = (bump * sums.time)[None]
        weighted = jax.tree.map(lambda it: jnp.broadcast_to(bump, it.shape) * it, sums)
        return window._replace(
            weighted=_added(window.weighted, weighted),
            logs=window.logs + weight * logs,
            log_squares=window.log_squares + weight * logs**2,
        )

    def _distance(self, logs: Array) -> Array:
        """From the anchor, in the logarithm that is farthest from it."""
        offsets = (jnp.maximum(logs, LOWEST_LOG) - self.anchor_logs) * self.importance
        return largest(offsets)

    def _with_any_crossing(
        self, returns: Returns, step: Step, path: Interpolant, growth: Array
    ) -> Returns:
        """Note a return in each lane whose step crosses the section in the anchor's direction."""

        def along_normal(change: Array) -> Array:
            return unrolled_sum(jnp.where(self.counted, self.normal * change, 0))

        height = Interpolant(
            along_normal(path.start - self.anchor_state),
            along_normal(path.end - self.anchor_state),
            *map(along_normal, (path.start_slope, path.end_slope, path.quartic)),
        )
        crosses = (height.start < 0) & (height.end >= 0)

        def note(returns: Returns) -> Returns:
            part = jnp.zeros_like(step.elapsed)
            slope = height.end - height.start
            part = lax.fori_loop(
                0, CROSSING_ITERATIONS, lambda _, part: part - height.at(part) / slope, part
            ).clip(0, 1)
            nodes = self._nodes(step, part[None])
            pieces = [
                self._sums_at(state, weight * part * step.elapsed, weight * part[None] * growth)
                for _, weight, state in nodes
            ]
            distance = self._distance(self.stepper.logs(nodes[-1][2]))
            gained = functools.reduce(_added, pieces)
            noted = _with_return(returns, distance, gained, FLOW_CLOSE * returns.reach)
            return where_in_lanes(crosses, noted._replace(count=returns.count + 1), returns)

        return _only_if(self.profile, crosses.any(), note, returns)


def _with_return_of_map(
    profile: DeviceProfile, returns: Returns, distance: Array, gained: Sums
) -> Returns:
    """Every step of a map is a return, but most of them need only be counted."""
    count = returns.count + 1
    is_closest = distance < returns.closest
    growth = returns.total.growth[0] + gained.growth[0]
    returns = returns._replace(
        closest=jnp.where(is_closest, distance, returns.closest),
        closest_count=jnp.where(is_closest, count, returns.closest_count),
        closest_growth=jnp.where(is_closest, growth, returns.closest_growth),
    )
    may_matter = (count <= LONGEST_NEAR_PERIOD) | (count == returns.due) | (distance <= MAP_CLOSE)
    note = functools.partial(_with_return, distance=distance, gained=gained, close=MAP_CLOSE)
    return _only_if(profile, may_matter.any(), note, returns)._replace(count=count)


def _only_if(
    profile: DeviceProfile, condition: Array, change: Callable[[Returns], Returns], returns: Returns
) -> Returns:
    """A loop of one turn or none, since under `vmap` a conditional would run at every step."""

    def once(carry: tuple[Array, Returns]) -> tuple[Array, Returns]:
        return jnp.array(False), change(carry[1])

    return profile.bounded_loop(lambda carry: carry[0], once, (condition, returns), most=1)[1]


def _with_return(returns: Returns, distance: Array, gained: Sums, close: Array | float) -> Returns:
    """Note a return at this `distance`, but leave it to the caller to count it.

    The present step has `gained` these sums up to that return.
    """
    count = returns.count + 1
    # The period is picked loosely here, and confirmed strictly by the classifier. Picked strictly,
    # a cycle that attracts from alternate sides would close first at twice its period.
    is_first_close = (returns.period == 0) & (distance <= close)
    period = jnp.where(is_first_close, count, returns.period)
    ends_period = is_first_close | (count == returns.due)
    # A multiple of a period comes about as near as the period does, so it must do clearly better.
    is_nearest = (count <= LONGEST_NEAR_PERIOD) & (distance < returns.nearest / 4)
    return returns._replace(
        period=period,
        due=jnp.where(ends_period, count + period, returns.due),
        worst=jnp.where(ends_period, jnp.maximum(returns.worst, distance), returns.worst),
        over_periods=where_in_lanes(
            ends_period, _added(returns.total, gained), returns.over_periods
        ),
        nearest=jnp.where(is_nearest, distance, returns.nearest),
        near_period=jnp.where(is_nearest, count, returns.near_period),
    )


def _averaged(stepper: Stepper, state: Array) -> Array:
    """A state in the coordinates in which it is averaged."""
    return stepper.space.linear(stepper.frequencies(state))


def _bump(phase: Array) -> Array:
    """A weight that is smooth to every order, and zero at the phases 0 and 1."""
    phase = jnp.clip(phase, BUMP_MARGIN, 1 - BUMP_MARGIN)
    return jnp.exp(-1 / (phase * (1 - phase)))


def _added(first: Sums, second: Sums) -> Sums:
    return jax.tree.map(jnp.add, first, second)
