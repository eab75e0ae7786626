"""All the Lyapunov exponents along a run in log-frequencies, from a frame that is carried along.

This is the method of Benettin, Galgani, Giorgilli and Strelcyn (1980). In logarithms a strategy
that dies out is a neutral direction. So such strategies are set apart, in the groups that `frames`
describes, and their exponents are the rates at which a tiny share of each group grows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import expm

from replijax._core.aliases import Field
from replijax._core.devices.backend import matmul
from replijax._solvers.linear.frames import Carried, Factor, Linearisation, TangentMap, carried
from replijax._solvers.stepping.log_model import NO_FEEDING, LogModel, with_jacobian
from replijax._solvers.stepping.stepper import LogStepper, Step, within
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

MOST_GROWTH = 8  # e-folds in one step of a flow; `expm` loses a direction that shrinks much faster
# A rare strategy that grows this many times faster than any rate is fed by one that lasts.
FED = 1e8


class FrameRun(NamedTuple):
    """A run with a frame of directions that it carries along."""

    logs: Field
    groups: Field  # 0 for the strategies that last
    step_size: Field  # of a flow's next step, or 0 before its first
    time_left: Field
    frame: Field
    growth: Field  # the e-folds by which each direction has grown
    is_unresolved: Field  # whether rounding hid that in any step
    feeds: Field  # as in `TangentMap`, in any step


def carry_frame(
    stepper: LogStepper, linearise: Linearisation | None, run: FrameRun, most_steps: int
) -> FrameRun:
    """Go on until no time is left, or for `most_steps` steps. Only a map needs `linearise`."""
    space = stepper.space
    groups = run.groups

    def through(frame: Array, factor: Factor) -> tuple[Array, Carried]:
        outcome = carried(space, frame, factor, groups)
        return outcome.frame, outcome

    def body(carry: tuple[FrameRun, Array]) -> tuple[FrameRun, Array]:
        run, done = carry
        step = stepper.step(within(stepper.init(run.logs, run.step_size), run.time_left))
        step_size = step.position.step_size
        if linearise is None:
            tangent_map, longest = _tangent_map_of_flow(stepper.model, step, groups)
            step_size = jnp.minimum(step_size, longest)
        else:
            tangent_map = linearise(_only_lasting(space, run.logs, groups), groups)
        factors = jax.tree.map(lambda *parts: jnp.stack(parts), *tangent_map.factors)
        frame, outcomes = lax.scan(through, run.frame, factors)
        following = FrameRun(
            step.position.state,
            groups,
            step_size,
            run.time_left - step.elapsed,
            frame,
            run.growth + outcomes.growth.sum(axis=0),
            run.is_unresolved | outcomes.is_unresolved.any(axis=0),
            run.feeds | tangent_map.feeds,
        )
        return following, done + 1

    def unfinished(carry: tuple[FrameRun, Array]) -> Array:
        run, done = carry
        return (run.time_left > 0) & (done < most_steps) & jnp.isfinite(run.logs).all()

    return lax.while_loop(unfinished, body, (run, jnp.int32(0)))[0]


def _only_lasting(space: FlatSpace, logs: Array, groups: Array) -> Array:
    """The strategies that last, with each other one infinitely rare."""
    return lg.as_invaders(space.centred(jnp.where(groups == 0, logs, lg.absent(logs.dtype))))


def _tangent_map_of_flow(model: LogModel, step: Step, groups: Array) -> tuple[TangentMap, Array]:
    """That of a step which has been taken, and the longest that the next step may be."""
    lasts = groups == 0
    is_together = groups[:, None] == groups[None]
    references = model.space.references(lasts)

    def linearised(logs: Array) -> tuple[Array, Array, Array]:
        """The Jacobian less each group's fastest own rate, those rates, and who feeds whom."""
        rates, in_logs = with_jacobian(model.rates, _only_lasting(model.space, logs, groups))
        is_unfed = jnp.abs(rates)[:, None] < FED * model.fastest_rate
        of_rare = jnp.where(is_unfed, in_logs + jnp.diag(rates), 0)
        # Taking this rate out keeps a hopeless strategy from shortening the steps.
        own = jnp.where(is_together, jnp.diagonal(of_rare)[None], -jnp.inf).max(axis=1)
        own = jnp.where(lasts, 0, own)
        jacobian = jnp.where(lasts[:, None], references.relative(in_logs), of_rare - jnp.diag(own))
        return jnp.where(is_together, jacobian, 0), own, jnp.abs(of_rare) > NO_FEEDING

    assert step.interpolant is not None
    nodes = jnp.stack([step.interpolant.start, step.interpolant.at(0.5), step.position.state])
    (first, middle, last), own, feeds = jax.vmap(linearised)(nodes)
    # The expansion of Magnus (1954) to fourth order, which is exact while the Jacobian is constant.
    commutator = matmul(last, first) - matmul(first, last)
    exponent = step.elapsed * (first + 4 * middle + last) / 6 + step.elapsed**2 * commutator / 12
    # Inflow into a strategy that has only just appeared makes the Jacobian grow without bound.
    exponent /= jnp.maximum(jnp.abs(exponent).sum(axis=1).max() / (4 * MOST_GROWTH), 1)
    growth = step.elapsed * (own[0] + 4 * own[1] + own[2]) / 6
    # Rounding in a reference's row would grow into a common shift, whose exponent is 0.
    is_moved = is_together & ~references.mask[:, None]
    factor = Factor(growth, jnp.where(is_moved, expm(exponent), 0), jnp.zeros_like(exponent))
    longest = MOST_GROWTH / jnp.abs(last).sum(axis=1).max()
    return TangentMap([factor], feeds.any(axis=0)), longest
