"""Lyapunov exponents along a run in log-frequencies, by Benettin's method of repeated QR."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import expm

from replijax._core.aliases import Field
from replijax._core.backend import matmul
from replijax._solvers import logs as lg
from replijax._solvers import rosenbrock
from replijax._solvers.logs import LogModel

MOST_STRETCH = 8  # e-folds in one step of a flow; QR loses a direction that shrinks much faster


class Tangents(NamedTuple):
    """A run with a frame of directions that it carries along."""

    logs: Field
    span: Field  # the length of a flow's next step
    left: Field  # the time still to go
    frame: Field
    stretch: Field  # the e-folds by which each direction has grown
    growth: Field  # those by which each strategy has, or would have if it were present


def carry_tangents(model: LogModel, run: Tangents, followed: Array, most_steps: int) -> Tangents:
    """Go on until no time is left, or for `most_steps` steps.

    The frame spans the ratios of the `followed` strategies to the first of them. Its other
    directions stand still.
    """
    n, first = len(run.logs), followed.argmax()
    free, identity = followed & (jnp.arange(n) != first), jnp.eye(n, dtype=run.logs.dtype)

    def restricted(slopes: Array) -> Array:
        return jnp.where(free[:, None] & free[None], slopes - slopes[first][None], 0)

    def of_map(run: Tangents) -> tuple[Array, ...]:
        assert model.step is not None
        step = model.step
        after, slopes = lg.with_slopes(lambda logs: step(lg.centred(logs)), run.logs)
        passage = restricted(slopes) + jnp.diag(~free)
        return (
            after,
            run.span,
            jnp.ones_like(run.left),
            passage,
            model.rates(lg.as_invaders(run.logs)),
        )

    def of_flow(run: Tangents) -> tuple[Array, ...]:
        tolerance = rosenbrock.long_run_tolerance(run.logs)
        after, span, elapsed = rosenbrock.attempt(
            model, run.logs, jnp.minimum(run.span, run.left), tolerance
        )
        ends = model.rates(run.logs), model.rates(after)
        middle = rosenbrock.between((run.logs, after), ends, elapsed, 0.5)
        points = lg.as_invaders(jnp.stack([run.logs, middle, after]))
        rates, slopes = jax.vmap(lambda logs: lg.with_slopes(model.rates, logs))(points)
        a, b, c = (restricted(it) for it in slopes)
        # Magnus's expansion of fourth order, which is exact while the slopes are constant.
        exponent = elapsed * (a + 4 * b + c) / 6 + elapsed**2 * (matmul(c, a) - matmul(a, c)) / 12
        longest = MOST_STRETCH / jnp.abs(c).sum(axis=1).max()
        # Inflow into a strategy that has only just appeared makes slopes without bound.
        exponent /= jnp.maximum(jnp.abs(exponent).sum(axis=1).max() / (4 * MOST_STRETCH), 1)
        growth = elapsed * (rates[0] + 4 * rates[1] + rates[2]) / 6
        return after, jnp.minimum(span, longest), elapsed, expm(exponent), growth

    def onwards(carry: tuple[Tangents, Array]) -> tuple[Tangents, Array]:
        run, done = carry
        after, span, elapsed, passage, growth = (of_flow if model.is_flow else of_map)(run)
        frame, triangle = jnp.linalg.qr(matmul(passage, run.frame))
        stretch = run.stretch + jnp.log(jnp.abs(jnp.diagonal(triangle)))
        frame = jnp.where(free[:, None] & free[None], frame, identity)
        return Tangents(
            after, span, run.left - elapsed, frame, stretch, run.growth + growth
        ), done + 1

    def unfinished(carry: tuple[Tangents, Array]) -> Array:
        return (carry[0].left > 0) & (carry[1] < most_steps) & jnp.isfinite(carry[0].logs).all()

    span = jnp.where(run.span > 0, run.span, rosenbrock.first_span(model, run.logs))
    return lax.while_loop(unfinished, onwards, (run._replace(span=span), jnp.int32(0)))[0]
