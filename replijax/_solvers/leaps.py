"""Taking very many steps of a map at once, where it moves too slowly to be iterated.

That is so under weak selection, beside a tie, and while a very rare strategy climbs back. A leap
follows the linearised map, and counts only if the true rates where it lands agree with that.
"""

import jax.numpy as jnp
from jax import Array

from replijax._solvers import logs as lg
from replijax._solvers import powers
from replijax._solvers.logs import LogModel
from replijax._solvers.stepping import march

SHORTEST = 6  # a leap covers 2 ** length steps


def leap(model: LogModel, logs: Array, length: Array, wanted: Array) -> tuple[Array, Array]:
    """If `wanted`, try `2 ** length` steps. Gives the logarithms, and the length to try next."""
    precision = jnp.finfo(logs.dtype)
    own, own_slopes = lg.with_slopes(model.rates, logs)
    noise = lg.total_noise(model, logs, own_slopes)
    noise += noise[logs.argmax()]
    rates, slopes = lg.against_leader(logs, own, own_slopes)
    doublings = jnp.where(wanted, length, 0).astype(jnp.int32)
    sums = powers.squared(slopes, powers.identity_like(slopes), doublings).total

    def summed(push: Array) -> Array:
        return (sums * lg.denoised(push, noise)[None]).sum(axis=1)

    change = summed(rates)
    there = lg.against_leader(logs, model.rates(lg.moved(logs, change)), slopes)[0]
    # What the linear map misses grows as the square of time, so its mean is a third of its last.
    correction = summed(there - rates - (slopes * change[None]).sum(axis=1)) / 3
    tolerance = max(1e-6, 1000 * float(precision.eps))
    excess = jnp.abs(correction / (tolerance * (1 + 1e-3 * jnp.abs(logs)))).max()
    # Halving the depth at most, a rising strategy cannot pass unseen through a time of plenty.
    taken = wanted & (excess <= 1) & (change <= jnp.maximum(-logs, 1) / 2).all()
    following = length + jnp.where(taken, excess < 1 / 8, -1 * wanted)
    following = jnp.clip(following, SHORTEST, precision.maxexp // 2).astype(length.dtype)
    return jnp.where(taken, lg.moved(logs, change + correction), logs), following


def hasten(model: LogModel, logs: Array, period: Array, leaps: int = 400) -> Array:
    """The logarithms far along an orbit that nearly repeats after `period` steps.

    Seen once a period, such an orbit is a slow map, so it can leap too.
    """
    assert model.step is not None
    step = model.step

    def lap_rates(logs: Array) -> Array:
        def onwards(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return step(carry[0]), carry[1] + model.rates(carry[0])

        return march(onwards, (lg.normalised(logs), jnp.zeros_like(logs)), 0, period)[1]

    rounding = 16 * jnp.finfo(logs.dtype).eps * period.astype(logs.dtype)
    laps = LogModel(lap_rates, lambda logs: rounding + period * model.noise(logs), step)

    def onwards(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        settled = march(lambda _, logs: step(logs), carry[0], 0, 8 * period)
        return leap(laps, settled, carry[1], jnp.array(True))

    return march(onwards, (logs, jnp.asarray(SHORTEST, logs.dtype)), 0, leaps)[0]
