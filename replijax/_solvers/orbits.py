"""Recognising an orbit that never comes to rest: a cycle, or a quasi-periodic motion.

A cycle returns to its first state. On a quasi-periodic orbit, time averages under a smooth bump
converge faster than any power of the window (weighted Birkhoff averages), so two windows agree
closely in mean and variance; a spiral that is still shrinking or growing fails that test.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.status import Code
from replijax._solvers.stepping import Advance


class Orbit(NamedTuple):
    """The time average and root mean square spread of each lane, with a verdict."""

    mean: Array
    code: Array
    period: Array
    spread: Array


def observe(advance: Advance, state: Array, window: Array) -> Orbit:
    """The task of watching two windows of `window` steps. MAX_STEPS means undecided."""
    dtype, lanes = state.dtype, state.shape[1]
    eps = float(jnp.finfo(dtype).eps)
    agreement = 1e-6 if dtype == np.float64 else 1e-3

    def watch(time: Array, seen: dict[str, Array]) -> dict[str, Array]:
        now = advance(seen["now"], jnp.minimum(window, 1)).after
        offset = now - state
        distance = jnp.abs(offset).max(axis=0)
        reach = jnp.maximum(seen["reach"], distance)
        searching = seen["period"] == 0
        closes = searching & (distance <= 4 * eps + agreement**1.5 * reach) & (reach > eps**0.4)
        phase = ((time % window).astype(dtype) + 0.5) / window.astype(dtype)
        bump = jnp.exp(-1 / (phase * (1 - phase))) * (jnp.arange(2) == time // window)
        moments = jnp.concatenate([offset, offset**2, jnp.ones_like(offset[:1])])
        return {
            "now": now,
            "reach": reach,
            "period": jnp.where(closes, time + 1, seen["period"]),
            "lap": seen["lap"] + jnp.where(searching[None], moments, 0),
            "windows": seen["windows"] + bump[:, None, None] * moments[None],
        }

    sums = jnp.zeros((2 * len(state) + 1, lanes), dtype)
    first = {
        "now": state,
        "reach": sums[0],
        "period": jnp.zeros(lanes, jnp.int32),
        "lap": sums,
        "windows": jnp.stack([sums, sums]),
    }
    seen = lax.fori_loop(np.int32(0), 2 * window, watch, first)
    (early, early_spread), (late, late_spread) = map(_mean_and_spread, seen["windows"])
    change = jnp.maximum(jnp.abs(late - early).max(axis=0), jnp.abs(late_spread - early_spread))
    steady = (change <= agreement * late_spread) & (late_spread > eps**0.4)
    cycle = seen["period"] > 0
    code = jnp.where(steady, Code.QUASIPERIODIC.value, Code.MAX_STEPS.value)
    code = jnp.where(cycle, Code.CYCLE.value, code)
    code = jnp.where(jnp.isfinite(seen["now"]).all(axis=0), code, Code.INVALID.value)
    mean, spread = _mean_and_spread(jnp.where(cycle[None], seen["lap"], seen["windows"][1]))
    return Orbit(state + mean, code.astype(jnp.int32), seen["period"], spread)


def _mean_and_spread(sums: Array) -> tuple[Array, Array]:
    mean, square = jnp.split(sums[:-1] / sums[-1:], 2)
    return mean, jnp.sqrt(jnp.maximum(square - mean**2, 0).sum(axis=0))
