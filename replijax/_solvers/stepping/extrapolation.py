"""Taking very many steps of a map at once, where it moves too slowly to be iterated.

That is so under weak selection, beside a tie, and while a very rare strategy climbs back. A leap
follows the linearised map, and counts only if the true rates where it lands agree with that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.linear import powers
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import Linearised, LogModel
from replijax._solvers.stepping.loop import march

SHORTEST = 6  # a leap covers 2 ** length steps
RARE = -7


class Leap(NamedTuple):
    """A leap as the linearised map foresees it."""

    change: Array
    landing_rates: Array  # against the leader
    sums: Array  # what a steady push adds up to, over the leap
    noise: Array


def aim(logs: Array, here: Linearised, length: Array, profile: DeviceProfile) -> Leap:
    """Where `2 ** length` steps would lead."""
    noise = here.noise + here.noise[logs.argmax()]
    rates, slopes = lg.against_leader(logs, here.rates, here.slopes)
    sums = powers.squared(
        slopes, powers.identity_like(slopes), length.astype(jnp.int32), profile
    ).total
    change = (sums * lg.denoised(rates, noise)[None]).sum(axis=1)
    return Leap(change, rates + (slopes * change[None]).sum(axis=1), sums, noise)


def land(logs: Array, leap: Leap, there: Linearised, length: Array) -> tuple[Array, Array]:
    """The logarithms after `leap`, if the model `there` bears it out, and the next length."""
    precision = jnp.finfo(logs.dtype)
    missed = lg.against_leader(logs, there.rates, there.slopes)[0] - leap.landing_rates
    # What the linear map misses grows as the square of time, so its mean is a third of its last.
    correction = (leap.sums * lg.denoised(missed, leap.noise)[None]).sum(axis=1) / 3
    # Where a rare strategy is only becoming rarer, an error decides nothing.
    fading = (logs < RARE) & (leap.change < 0)
    tolerance = jnp.where(fading, 1e-3, max(3e-6, 1000 * float(precision.eps)))
    excess = jnp.abs(correction / (tolerance * (1 + 1e-3 * jnp.abs(logs)))).max()
    # Halving the depth at most, a rising strategy cannot pass unseen through a time of plenty.
    taken = (excess <= 1) & (leap.change <= jnp.maximum(-logs, 1) / 2).all()
    following = length + jnp.where(taken, excess < 1 / 8, -1)
    following = jnp.clip(following, SHORTEST, precision.maxexp // 2).astype(length.dtype)
    return jnp.where(taken, lg.moved(logs, leap.change + correction), logs), following


def hasten(model: LogModel, logs: Array, period: Array, leaps: int = 400) -> Array:
    """The logarithms far along an orbit that nearly repeats after `period` steps.

    Seen once a period, such an orbit is a slow map, so it can leap too.
    """
    assert model.step is not None
    step = model.step

    def lap_rates(logs: Array) -> Array:
        def body(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return step(carry[0]), carry[1] + model.rates(carry[0])

        return march(body, (lg.normalised(logs), jnp.zeros_like(logs)), 0, period)[1]

    rounding = 16 * jnp.finfo(logs.dtype).eps * period.astype(logs.dtype)
    laps = LogModel(lap_rates, lambda logs: rounding + period * model.noise(logs), step)

    def body(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        settled = march(lambda _, logs: step(logs), carry[0], 0, 8 * period)
        leap = aim(settled, lg.linearised(laps, settled), carry[1], model.profile)
        return land(settled, leap, lg.linearised(laps, lg.moved(settled, leap.change)), carry[1])

    return march(body, (logs, jnp.asarray(SHORTEST, logs.dtype)), 0, leaps)[0]
