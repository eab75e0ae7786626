"""Lyapunov exponents along a run in log-frequencies, by Benettin's method of a carried frame.

In logarithms a strategy that dies out is a neutral direction. So such strategies are set apart, in
groups of those that feed each other, and their exponents are those of a trace of each group.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import expm

from replijax._core.aliases import Field
from replijax._core.devices.backend import matmul
from replijax._solvers.linear.frames import Carried, Factor, Linearisation, Passage, carried
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel

MOST_STRETCH = 8  # e-folds in one step of a flow; `expm` loses a direction that shrinks much faster
FED = 1e8  # a trace that grows this many times faster than any rate is fed by a strategy that lasts


class Tangents(NamedTuple):
    """A run with a frame of directions that it carries along."""

    logs: Field
    groups: Field  # 0 for the strategies that last
    span: Field  # the length of a flow's next step
    left: Field  # the time still to go
    frame: Field
    stretch: Field  # the e-folds by which each direction has grown
    is_unresolved: Field  # whether rounding hid that in any step
    feeds: Field  # as in `Passage`, in any step


def carry_tangents(
    model: LogModel, linearise: Linearisation | None, run: Tangents, most_steps: int
) -> Tangents:
    """Go on until no time is left, or for `most_steps` steps. Only a map needs `linearise`."""
    groups = run.groups

    def body(carry: tuple[Tangents, Array]) -> tuple[Tangents, Array]:
        run, done = carry
        if linearise is None:
            step, passage = _step_of_flow(model, run)
        else:
            assert model.step is not None
            step = rosenbrock.Attempt(model.step(run.logs), run.span, jnp.ones_like(run.left))
            passage = linearise(_with_traces(run.logs, groups), groups)

        def through(frame: Array, factor: Factor) -> tuple[Array, Carried]:
            outcome = carried(frame, factor, groups)
            return outcome.frame, outcome

        factors = jax.tree.map(lambda *parts: jnp.stack(parts), *passage.factors)
        frame, outcomes = lax.scan(through, run.frame, factors)
        following = Tangents(
            step.logs,
            groups,
            step.span,
            run.left - step.elapsed,
            frame,
            run.stretch + outcomes.stretch.sum(axis=0),
            run.is_unresolved | outcomes.is_unresolved.any(axis=0),
            run.feeds | passage.feeds,
        )
        return following, done + 1

    def unfinished(carry: tuple[Tangents, Array]) -> Array:
        return (carry[0].left > 0) & (carry[1] < most_steps) & jnp.isfinite(carry[0].logs).all()

    span = jnp.where(run.span > 0, run.span, rosenbrock.first_span(model, run.logs))
    return lax.while_loop(unfinished, body, (run._replace(span=span), jnp.int32(0)))[0]


def _with_traces(logs: Array, groups: Array) -> Array:
    """The strategies that last, and an equal trace of each other one."""
    return lg.as_invaders(lg.centred(jnp.where(groups == 0, logs, lg.absent(logs.dtype))))


def _step_of_flow(model: LogModel, run: Tangents) -> tuple[rosenbrock.Attempt, Passage]:
    groups = run.groups
    lasts = groups == 0
    is_together = groups[:, None] == groups[None]

    def linearised(logs: Array) -> tuple[Array, Array, Array]:
        """The Jacobian less each group's fastest own rate, those rates, and who feeds whom."""
        rates, slopes = lg.with_slopes(model.rates, _with_traces(logs, groups))
        of_traces = jnp.where(
            jnp.abs(rates)[:, None] < FED * model.fastest_rate, slopes + jnp.diag(rates), 0
        )
        own = jnp.where(is_together, jnp.diagonal(of_traces)[None], -jnp.inf).max(axis=1)
        # Taking this rate out keeps a hopeless strategy from shortening the steps.
        own = jnp.where(lasts, 0, own)
        relative = slopes - slopes[lasts.argmax()][None]
        jacobian = jnp.where(lasts[:, None], relative, of_traces - jnp.diag(own))
        return jnp.where(is_together, jacobian, 0), own, jnp.abs(of_traces) > lg.NO_FEEDING

    tolerance = rosenbrock.long_run_tolerance(run.logs)
    after, span, elapsed = rosenbrock.attempt(
        model, run.logs, jnp.minimum(run.span, run.left), tolerance
    )
    ends = model.rates(run.logs), model.rates(after)
    middle = rosenbrock.between((run.logs, after), ends, elapsed, 0.5)
    (a, b, c), own, feeds = jax.vmap(linearised)(jnp.stack([run.logs, middle, after]))
    # Magnus's expansion of fourth order, which is exact while the slopes are constant.
    exponent = elapsed * (a + 4 * b + c) / 6 + elapsed**2 * (matmul(c, a) - matmul(a, c)) / 12
    longest = MOST_STRETCH / jnp.abs(c).sum(axis=1).max()
    # Inflow into a strategy that has only just appeared makes slopes without bound.
    exponent /= jnp.maximum(jnp.abs(exponent).sum(axis=1).max() / (4 * MOST_STRETCH), 1)
    growth = elapsed * (own[0] + 4 * own[1] + own[2]) / 6
    # Rounding in the reference's row would grow into a common shift, whose exponent is 0.
    is_moved = is_together & (jnp.arange(len(groups)) != lasts.argmax())[:, None]
    factor = Factor(growth, jnp.where(is_moved, expm(exponent), 0), jnp.zeros_like(exponent))
    step = rosenbrock.Attempt(after, jnp.minimum(span, longest), elapsed)
    return step, Passage([factor], feeds.any(axis=0))
