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
from replijax._solvers.stepping.log_model import LogModel, linearised
from replijax._solvers.stepping.stepper import LogStepper, Position
from replijax.spaces import logs as lg

# Each of McWeeny's iterations doubles the digits of a projection, once its eigenvalues are clear of
# one half. These are enough from anywhere but very near that.
PURIFICATIONS = 12
RESTORING_STEPS = 16  # of the chord method, which take a probe back to a continuum
MOST_FORWARD_INPUTS = 64  # for more, reverse mode is the cheaper way to a Jacobian


class Response(NamedTuple):
    """What a steady push on the rates does to a fixed point. Each matrix acts on such a push."""

    shift: Array  # the move in the directions that are restored
    neutral: Array  # projects on the others, along which the point slides for ever
    unopposed: Array  # the same, and on the absent strategies that would invade
    slowest: Array  # a rate below this is rounding
    is_smooth: Array  # the point is isolated and simple, or lies on a continuum


def response(rate_of_change: Map, model: LogModel, state: Array, never_present: Array) -> Response:
    """The `Response` at a fixed point. Pure JAX, and without eigenvalues."""
    precision = jnp.finfo(state.dtype)
    identity = jnp.eye(len(state), dtype=state.dtype)
    held = lax.stop_gradient(state)
    noise = lax.stop_gradient(linearised(model, lg.log_of(held)).noise)
    noise = jnp.where(held > 0, held * noise, 0)
    slowest = jnp.maximum(8 * noise.sum(), precision.tiny**0.25)
    references = model.space.references(held)
    completion = references.completion(state.dtype)

    def jacobian_at(state: Array) -> Array:
        return matmul(jax.jacfwd(rate_of_change)(state), completion)

    jacobian = jacobian_at(state)
    invades = never_present & (held == 0) & (jnp.diagonal(jacobian) >= -slowest)
    free = ~references.mask & ~invades
    fast_rate = slowest / precision.eps

    def restricted(jacobian: Array) -> Array:
        """To the free directions. Each other one is given a fast decay, which keeps it out."""
        return jnp.where(free[:, None] & free[None], jacobian, -fast_rate * jnp.diag(~free))

    jacobian = restricted(jacobian)
    neutral = _neutral_projection(lax.stop_gradient(jacobian), slowest) * free[None]
    inverse = jnp.linalg.inv(fast_rate * neutral - jacobian)
    restored = matmul(inverse, identity - neutral) * free[None]
    shift = matmul(completion, restored)
    neutral = matmul(completion, neutral)

    # Beside a fold, the Jacobian changes out of all proportion within the rounding of the point.
    # So move the point as far as the worst signs of the rounding errors could.
    held_shift = lax.stop_gradient(shift)
    worst_signs = jnp.sign(held_shift[(jnp.abs(held_shift) * noise[None]).sum(axis=1).argmax()])
    nearby = held + 4 * matmul(held_shift, worst_signs * noise)
    change = restricted(jacobian_at(nearby)) - jacobian
    is_simple = jnp.abs(jnp.trace(matmul(restored, change))) < 0.5
    on_continuum = _has_neighbours(rate_of_change, held, held_shift, neutral, slowest)
    return Response(shift, neutral, neutral + jnp.diag(invades), slowest, is_simple & on_continuum)


def _neutral_projection(jacobian: Array, slowest: Array) -> Array:
    """The projection on the directions whose rates are below `slowest`, or 0 if there are none."""
    identity = jnp.eye(len(jacobian), dtype=jacobian.dtype)
    # This has the eigenvalue 1 where nothing restores, and is near 0 elsewhere. The iteration of
    # McWeeny (1960) then makes that exact.
    rough = slowest * jnp.linalg.inv(slowest * identity - jacobian)
    projection = lax.fori_loop(
        0, PURIFICATIONS, lambda _, p: matmul(matmul(p, p), 3 * identity - 2 * p), rough
    )
    return jnp.where(jnp.trace(projection) > 0.5, projection, 0)


def _has_neighbours(
    rate_of_change: Map, state: Array, shift: Array, neutral: Array, slowest: Array
) -> Array:
    """Whether there are more fixed points along the neutral directions, if there are any."""
    random = np.random.default_rng(0).normal(size=len(state)).astype(state.dtype)
    offset = matmul(neutral, random)
    # At this distance even a rate of fourth order stands clear of rounding.
    distance = jnp.finfo(state.dtype).eps ** 0.2
    offset *= distance / jnp.maximum(jnp.abs(offset).max(), 1e-20)
    is_further_inside = (state + offset).min() >= (state - offset).min()
    probe = jnp.where(is_further_inside, state + offset, state - offset)

    def restore(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        probe = carry[0]
        rate = lax.stop_gradient(rate_of_change(probe))
        return probe + matmul(shift, rate), rate

    _, rate = lax.fori_loop(0, RESTORING_STEPS, restore, (probe, probe))
    return jnp.abs(matmul(neutral, rate)).max() <= 16 * slowest


def along_the_orbit(
    stepper_at: Callable[[Array], LogStepper],
    values: Array,
    logs: Array,
    arrived: Callable[[Array], Array],
    max_steps: Array | int,
) -> tuple[Array, Array]:
    """The derivatives of the frequencies in `values` and in `logs`, once they have `arrived`.

    They are carried through every step, and are NaN if that takes more than `max_steps`.
    """
    stepper = stepper_at(values)
    count = len(values)

    def replay(inputs: Array, elapsed: Array) -> Array:
        return stepper_at(inputs[:count]).replay(inputs[count:], elapsed)

    jacobian_of = (jax.jacfwd if count <= MOST_FORWARD_INPUTS else jax.jacrev)(replay)

    def body(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        position, derivatives, done = carry
        step = stepper.step(position)
        jacobian = jacobian_of(jnp.concatenate([values, position.state]), step.elapsed)
        direct = jnp.pad(jacobian[:, :count], ((0, 0), (0, len(logs))))
        return step.position, matmul(jacobian[:, count:], derivatives) + direct, done + 1

    def unfinished(carry: tuple[Position, Array, Array]) -> Array:
        position, _, done = carry
        is_finite = jnp.isfinite(position.state).all()
        return ~arrived(jnp.exp(position.state)) & (done < max_steps) & is_finite

    # A change of the start is first centred, and the Jacobian of that is `directions`.
    by_start = stepper.space.directions(jnp.exp(logs))
    first = (stepper.init(logs), jnp.pad(by_start, ((0, 0), (count, 0))), jnp.int32(0))
    position, derivatives, _ = lax.while_loop(unfinished, body, first)
    shares = jnp.exp(position.state)
    derivatives = jnp.where(arrived(shares), shares[:, None] * derivatives, jnp.nan)
    return derivatives[:, :count], derivatives[:, count:]


def guarded(tangent: Array, slides: Array, slack: Array, refused: Array) -> Array:
    """`tangent`, or NaN if it makes the point slide: if `slides @ tangent` exceeds its `slack`.

    Reverse mode never sees the tangent, so there the entries that are `refused` get NaN.
    """

    def forwards(_: object, tangent: Array) -> Array:
        sliding = jnp.abs(matmul(slides, tangent)) > matmul(slack, jnp.abs(tangent))
        return jnp.where(sliding.any(), jnp.nan, tangent)

    def backwards(_: object, cotangent: Array) -> Array:
        return jnp.where(refused, jnp.nan, cotangent)

    # This is the one linear operation of JAX whose transpose can be given apart from it.
    return lax.custom_linear_solve(lambda same: same, tangent, forwards, backwards)
