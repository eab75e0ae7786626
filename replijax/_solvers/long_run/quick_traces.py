"""The traces of a whole block, in plain frequencies. A lane for which that is unsafe gets NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from scipy.integrate import RK45

from replijax._core.devices.backend import unrolled_sum
from replijax._solvers.long_run.convergence_test import tuned_floor
from replijax._solvers.long_run.traces import KEPT, Trace, first_direction
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.loop import Tuned

TOLERANCE, RAREST = 1e-8, 1e-200  # of a flow: the relative error a step, and the least frequency


def _first_tangent(state: Array) -> Array:
    direction = first_direction(len(state))
    return jnp.zeros_like(state) + (direction - direction.mean())[:, None]


def _rise(state: Array, floor: float = 0) -> Array:
    return -jnp.log(jnp.where(state > floor, state, 1).min(axis=0))


def trace_map(kernel: Tuned, state: Array, lead_in: Array, steps: Array) -> Trace:
    """Take `lead_in` steps, which need no tangent, and then legs of `steps`."""
    floor, length = tuned_floor(state.dtype), steps // KEPT * KEPT

    def body(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, tangent, kept, stretches, stretch, total = carry
        state, tangent = jax.jvp(kernel.step, (state,), (tangent,))
        gain = jnp.log(size := unrolled_sum(jnp.abs(tangent)))
        kept, stretches = (
            lax.dynamic_update_index_in_dim(ring, new, number % KEPT, 0)
            for ring, new in ((kept, state), (stretches, gain))
        )
        return state, tangent / size[None], kept, stretches, stretch + gain, total + state

    def leg(carry: tuple[Array, ...], count: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        sums = jnp.zeros_like(state[0]), jnp.zeros_like(state)
        *after, stretch, total = lax.fori_loop(0, count, body, (*carry, *sums))
        return tuple(after), (stretch, _rise(carry[0], floor), total)

    state, blank = kernel.advance(state, lead_in).after, jnp.zeros((KEPT, *state.shape))
    first: tuple[Array, ...] = state, _first_tangent(state), blank, blank[:, 0]
    (state, _, kept, stretches), legs = lax.scan(leg, first, jnp.array([KEPT, length, length]))
    stretch, rise, total = (it[1:] for it in legs)
    # A strategy that is held at the floor may be dying more slowly than the others settle.
    exponent = unrolled_sum(stretch) / (2 * length)
    exponent = jnp.where((state == floor).any(axis=0) & (exponent < 0), jnp.nan, exponent)
    mean = unrolled_sum(total) / (2 * length)
    return Trace(lg.log_of(state), kept, mean, stretch, rise, exponent, stretches)


class _Run(NamedTuple):
    pair: Array  # the state and the tangent
    rates: Array  # of both
    span: Array
    kept: Array
    sums: tuple[Array, ...]  # of the time, the stretch, the weights and the weighted frequencies


def trace_flow(kernel: Tuned, state: Array, lead_in: Array, steps: Array) -> Trace:
    """Dormand and Prince's method, with a length of step for each lane.

    All lanes make the same number of attempts, so none waits for another, as it would in Diffrax.
    """

    @jax.jit  # traced once for all the stages
    def rates_of(pair: Array) -> Array:
        assert kernel.velocity is not None
        return jnp.stack(jax.jvp(kernel.velocity, (pair[0],), (pair[1],)))

    def attempt(share: Array, run: _Run) -> _Run:
        span, stages = run.span[None, None], [run.rates]
        for weights in (*RK45.A[1:], RK45.B):
            pair = run.pair + span * unrolled_sum(
                w * it for w, it in zip(weights, stages, strict=False)
            )
            stages.append(rates_of(pair))
        before, after = run.pair[0], pair[0]
        error = span[0] * unrolled_sum(w * it[0] for w, it in zip(RK45.E, stages, strict=True))
        excess = (jnp.abs(error) / (TOLERANCE * jnp.maximum(before, after) + RAREST**1.2)).max(
            axis=0
        )
        excess = jnp.where((after >= 0).all(axis=0) & (excess >= 0), excess, jnp.inf)
        taken, ends = excess <= 1, (run.rates[0], stages[-1][0])

        def at(place: Array | float) -> Array:
            return rosenbrock.between((before, after), ends, span[0], place)

        turns = taken[None] & (jnp.sign(ends[0]) * jnp.sign(ends[1]) < 0)
        marks = at(ends[0] / (ends[0] - ends[1]))
        kept = jnp.where(turns[None], jnp.concatenate([run.kept[1:], marks[None]]), run.kept)
        tangent = pair[1] - after * unrolled_sum(pair[1])[None]
        size, elapsed = unrolled_sum(jnp.abs(tangent)), jnp.where(taken, run.span, 0)
        # Under a smooth bump, the mean of a cycle needs no whole number of laps.
        weight = elapsed * (share * (1 - share)) ** 3
        shares = jnp.where(taken[None], (before + 4 * at(0.5) + after) / 6, 0)
        terms = elapsed, jnp.where(taken, jnp.log(size), 0), weight, weight[None] * shares
        after = jnp.where((after > 0) & (after < RAREST), jnp.nan, after)
        rates = jnp.stack([ends[1], stages[-1][1] / size[None]])
        return _Run(
            jnp.where(taken[None, None], jnp.stack([after, tangent / size[None]]), run.pair),
            jnp.where(taken[None, None], rates, run.rates),
            run.span * jnp.clip(0.9 * excess**-0.2, 0.2, 4),
            kept,
            tuple(map(jnp.add, run.sums, terms)),
        )

    def leg(run: _Run, count: Array) -> tuple[_Run, tuple[Array, ...]]:
        end = lax.fori_loop(0, count, lambda i, it: attempt(i / count, it), run._replace(sums=sums))
        return end, (*end.sums, _rise(run.pair[0]))

    pair, zero = jnp.stack([state, _first_tangent(state)]), jnp.zeros_like(state[0])
    sums = zero, zero, zero, jnp.zeros_like(state)
    first = _Run(pair, rates_of(pair), zero + 1e-6, jnp.full((KEPT, *state.shape), jnp.nan), sums)
    end, legs = lax.scan(leg, first, jnp.array([lead_in, steps, steps]))
    time, stretch, weight, total, rise = (it[1:] for it in legs)
    exponent, mean = stretch.sum(axis=0) / time.sum(axis=0), total[1] / weight[1][None]
    unknown = jnp.full_like(end.kept[:, 0], jnp.nan)
    return Trace(lg.log_of(end.pair[0]), end.kept, mean, stretch, rise, exponent, unknown)
