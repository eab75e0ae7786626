"""How a fixed point moves when the dynamics are pushed: the implicit function theorem.

The theorem needs a force that restores every direction. On a line of fixed points there is none
along the line, and where a start ends on it depends on the whole way there. At a fold there is no
derivative at all. This module tells the three cases apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Map
from replijax._core.devices.backend import matmul
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel


class Response(NamedTuple):
    """What a steady push on the drift does to a fixed point. Each matrix acts on such a push."""

    shift: Array  # the move in the directions that are restored
    neutral: Array  # projects on the others, along which the point slides for ever
    unopposed: Array  # the same, and on the absent strategies that would invade
    slowest: Array  # a rate below this is rounding
    is_smooth: Array  # the point is isolated and simple, or lies on a continuum


def response(drift: Map, model: LogModel, state: Array, never_present: Array) -> Response:
    """The `Response` at `state`, where `drift` is zero. Pure JAX, and without eigenvalues."""
    n, precision = len(state), jnp.finfo(state.dtype)
    identity, held = jnp.eye(n, dtype=state.dtype), lax.stop_gradient(state)
    logs = lg.log_of(held)
    noise = lax.stop_gradient(lg.total_noise(model, logs, lg.with_slopes(model.rates, logs)[1]))
    noise = jnp.where(held > 0, held * noise, 0)
    is_leader = jnp.arange(n) == held.argmax()
    # From the others' moves to all, with the leader making up the sum.
    complete = jnp.where(is_leader[:, None], -1, identity) * ~is_leader[None]

    def slopes_at(state: Array) -> Array:
        return matmul(jax.jacfwd(drift)(state), complete)

    slopes = slopes_at(state)
    slowest = jnp.maximum(8 * noise.sum(), precision.tiny**0.25)
    invades = never_present & (held == 0) & (jnp.diagonal(slopes) >= -slowest)
    free = ~is_leader & ~invades
    scale = slowest / precision.eps

    def restricted(slopes: Array) -> Array:
        return jnp.where(free[:, None] & free[None], slopes, -scale * jnp.diag(~free))

    slopes = restricted(slopes)
    # This has the eigenvalue 1 where nothing restores, and is near 0 elsewhere. McWeeny's
    # iteration then makes that exact.
    neutral = slowest * jnp.linalg.inv(slowest * identity - lax.stop_gradient(slopes))
    neutral = lax.fori_loop(0, 12, lambda _, p: matmul(matmul(p, p), 3 * identity - 2 * p), neutral)
    neutral = jnp.where(jnp.trace(neutral) > 0.5, neutral, 0) * free[None]
    restored = matmul(jnp.linalg.inv(scale * neutral - slopes), identity - neutral) * free[None]
    shift, neutral = matmul(complete, restored), matmul(complete, neutral)

    # Beside a fold, the slopes change out of all proportion within the rounding of the point.
    steady = lax.stop_gradient(shift)
    worst = jnp.sign(steady[(jnp.abs(steady) * noise[None]).sum(axis=1).argmax()])
    change = restricted(slopes_at(held + 4 * matmul(steady, worst * noise))) - slopes
    is_simple = jnp.abs(jnp.trace(matmul(restored, change))) < 0.5
    on_continuum = _stays_at_rest(drift, held, steady, neutral, slowest)
    return Response(shift, neutral, neutral + jnp.diag(invades), slowest, is_simple & on_continuum)


def _stays_at_rest(drift: Map, state: Array, shift: Array, neutral: Array, slowest: Array) -> Array:
    """Whether there are more fixed points along the neutral directions, if there are any."""
    way = matmul(neutral, np.random.default_rng(0).normal(size=len(state)).astype(state.dtype))
    way *= jnp.finfo(state.dtype).eps ** 0.2 / jnp.maximum(jnp.abs(way).max(), 1e-20)
    probe = jnp.where((state + way).min() >= (state - way).min(), state + way, state - way)

    def restore(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        force = lax.stop_gradient(drift(carry[0]))
        return carry[0] + matmul(shift, force), force

    force = lax.fori_loop(0, 16, restore, (probe, probe))[1]
    return jnp.abs(matmul(neutral, force)).max() <= 16 * slowest


def along_the_way(
    model_at: Callable[[Array], LogModel],
    values: Array,
    logs: Array,
    arrived: Callable[[Array], Array],
    max_steps: Array | int,
) -> tuple[Array, Array]:
    """The derivatives of the frequencies in `values` and in `logs`, once they have `arrived`.

    They are carried through every step, and are NaN if that takes more than `max_steps`.
    """
    model, count = model_at(values), len(values)
    tolerance = rosenbrock.long_run_tolerance(logs) / 10

    def step(inputs: Array, span: Array) -> Array:
        model, logs = model_at(inputs[:count]), inputs[count:]
        if model.step is not None:
            return model.step(logs)
        return lg.moved(logs, rosenbrock.increments(model, logs, span)[0])

    # Forward mode costs a step for each input, and reverse mode one for each strategy.
    slopes_of = (jax.jacfwd if count <= 64 else jax.jacrev)(step)

    def body(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        logs, span, derivatives, done = carry
        if model.step is not None:
            after, elapsed = model.step(logs), span
        else:
            after, span, elapsed = rosenbrock.attempt(model, logs, span, tolerance)
        slopes = slopes_of(jnp.concatenate([values, logs]), elapsed)
        direct = jnp.pad(slopes[:, :count], ((0, 0), (0, len(logs))))
        return after, span, matmul(slopes[:, count:], derivatives) + direct, done + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return ~arrived(jnp.exp(carry[0])) & (carry[3] < max_steps) & jnp.isfinite(carry[0]).all()

    n = len(logs)
    centring = jnp.eye(n, dtype=logs.dtype) - jnp.exp(logs)[None]
    first: tuple[Array, ...] = (
        logs,
        rosenbrock.first_span(model, logs),
        jnp.pad(centring, ((0, 0), (count, 0))),
        jnp.int32(0),
    )
    logs, _, derivatives, _ = lax.while_loop(unfinished, body, first)
    derivatives = jnp.where(arrived(jnp.exp(logs)), jnp.exp(logs)[:, None] * derivatives, jnp.nan)
    return derivatives[:, :count], derivatives[:, count:]


def guarded(tangent: Array, slides: Array, slack: Array, refused: Array) -> Array:
    """`tangent`, or NaN if it makes the point slide: if `slides @ tangent` exceeds its `slack`.

    Reverse mode never sees the tangent, so there the entries that are `refused` get NaN.
    """

    def forwards(_: object, tangent: Array) -> Array:
        sliding = jnp.abs(matmul(slides, tangent)) > matmul(slack, jnp.abs(tangent))
        return jnp.where(sliding.any(), jnp.nan, tangent)

    # This is the one linear operation of JAX whose transpose can be given apart from it.
    return lax.custom_linear_solve(
        lambda same: same, tangent, forwards, lambda _, back: jnp.where(refused, jnp.nan, back)
    )
