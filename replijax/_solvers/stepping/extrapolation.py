"""Jumping over very many steps of a map, where it moves too slowly to be iterated.

That is so under weak selection, beside a tie, and while a very rare strategy climbs back. A jump
extrapolates by the linearised map, as an exponential integrator does for a flow. It is kept only
if the true rates where it lands agree with that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._solvers.linear import powers
from replijax._solvers.stepping.log_model import (
    Linearised,
    LogModel,
    denoised,
    linearised,
    relative_jacobian,
    relative_rates,
)
from replijax._solvers.stepping.loop import march

# A jump covers 2 ** doublings steps. One of fewer than 64 would cost more than the steps do.
FEWEST_DOUBLINGS = 6
# The error that a jump may make in a logarithm. It shifts the timing of an orbit, but is too small
# to change where that ends.
TOLERANCE = 3e-6
# Below this logarithm, the error of a strategy that is only becoming rarer decides nothing, and
# may be larger.
RARE, FADING_TOLERANCE = -7, 1e-3
LOG_ALLOWANCE = 1e-3  # the share by which the tolerance grows with each unit of a logarithm's size
# The error grows as the cube of a jump's length. So one below this share of the tolerance leaves
# room for a jump that is twice as long.
ROOM_TO_DOUBLE = 1 / 8

MOST_CYCLE_JUMPS = 400
MOST_REFUSALS = 12  # jumps in a row; an orbit that refuses more is not near a cycle after all
# A cycle that allows a jump over 2 ** 40 periods has been reached to rounding.
DOUBLINGS_AT_A_CYCLE = 40
SETTLING_PERIODS = 8  # before each jump, so that the fast directions have died down


class Jump(NamedTuple):
    """A jump as the linearised map predicts it."""

    change: Array
    landing_rates: Array  # relative ones
    response: Array  # what a constant error in the rates would add up to, over the jump
    noise: Array


def predict(model: LogModel, logs: Array, here: Linearised, doublings: Array) -> Jump:
    """Where `2 ** doublings` steps would lead."""
    noise = here.noise + model.space.references(logs).value_in(here.noise)
    rates = relative_rates(model.space, logs, here.rates)
    jacobian = relative_jacobian(model.space, logs, here.jacobian)
    identity = powers.identity_like(jacobian)
    response = powers.squared(jacobian, identity, doublings, model.profile).total
    change = (response * denoised(rates, noise)[None]).sum(axis=1)
    landing_rates = rates + (jacobian * change[None]).sum(axis=1)
    return Jump(change, landing_rates, response, noise)


def correct(
    model: LogModel, logs: Array, jump: Jump, rates_there: Array, doublings: Array
) -> tuple[Array, Array]:
    """The logarithms after `jump` if the true rates there bear it out, and the next `doublings`."""
    precision = jnp.finfo(logs.dtype)
    missed = relative_rates(model.space, logs, rates_there) - jump.landing_rates
    # What the linear map misses grows as the square of time, so its mean is a third of its last.
    correction = (jump.response * denoised(missed, jump.noise)[None]).sum(axis=1) / 3

    is_fading = (logs < RARE) & (jump.change < 0)
    tolerance = jnp.where(is_fading, FADING_TOLERANCE, max(TOLERANCE, 1000 * float(precision.eps)))
    excess = jnp.abs(correction / (tolerance * (1 + LOG_ALLOWANCE * jnp.abs(logs)))).max()
    # A log-frequency may rise at most halfway to 0 in one jump, so that the jump cannot skip a
    # time when that strategy is common.
    is_cautious = (jump.change <= jnp.maximum(-logs, 1) / 2).all()
    is_taken = (excess <= 1) & is_cautious

    following = doublings + jnp.where(is_taken, excess < ROOM_TO_DOUBLE, -1)
    following = jnp.clip(following, FEWEST_DOUBLINGS, precision.maxexp // 2)
    landed = model.space.moved(logs, jump.change + correction)
    return jnp.where(is_taken, landed, logs), following.astype(doublings.dtype)


def towards_cycle(model: LogModel, logs: Array, period: Array) -> Array:
    """The logarithms far along an orbit that nearly repeats after `period` steps.

    Seen once a period, such an orbit is that of a slow map, so it can be extrapolated too.
    """
    assert model.step is not None
    step = model.step
    space = model.space

    def rates_of_period(logs: Array) -> Array:
        def add_step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            logs, total = carry
            return step(logs), total + model.rates(logs)

        return march(add_step, (space.normalised(logs), jnp.zeros_like(logs)), 0, period)[1]

    def noise_of_period(logs: Array) -> Array:
        rounding = 16 * jnp.finfo(logs.dtype).eps * period.astype(logs.dtype)
        return rounding + period * model.noise(logs)

    return_map = model._replace(rates=rates_of_period, noise=noise_of_period)

    def take_jump(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        logs, doublings, jumps, refusals = carry
        logs = march(lambda _, logs: step(logs), logs, 0, SETTLING_PERIODS * period)
        jump = predict(return_map, logs, linearised(return_map, logs), doublings)
        rates_there = rates_of_period(space.moved(logs, jump.change))
        landed, following = correct(return_map, logs, jump, rates_there, doublings)
        is_refused = (landed == logs).all() & (following <= doublings)
        return landed, following, jumps + 1, jnp.where(is_refused, refusals + 1, 0)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        _, doublings, jumps, refusals = carry
        has_hope = (jumps < MOST_CYCLE_JUMPS) & (refusals < MOST_REFUSALS)
        return has_hope & (doublings < DOUBLINGS_AT_A_CYCLE)

    first: tuple[Array, ...] = (logs, jnp.int32(FEWEST_DOUBLINGS), jnp.int32(0), jnp.int32(0))
    return lax.while_loop(unfinished, take_jump, first)[0]
