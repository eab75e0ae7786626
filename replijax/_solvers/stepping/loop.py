"""The loop that takes steps, for every population and every analysis."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Field, Map
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax._core.status import Code

Carry = TypeVar("Carry")

LAP = 12  # rounding leaves a settled state in a cycle of 1, 2, 3, 4 or 6 steps


class Stride(NamedTuple):
    """The last two states of a run, each (strategy, lane). NaN marks a lane that failed."""

    before: Array
    after: Array


class Progress(NamedTuple):
    """Where each lane stands. The lanes are the last axis of every field."""

    state: Field
    code: Field
    steps: Field
    residual: Field  # the largest change of a frequency in the last step


Advance = Callable[[Array, Array | int], Stride]
"""`advance(state, steps)`: some steps of every lane of a block."""


class Tuned(NamedTuple):
    """A block's tuned kernel. It steps plain frequencies, and gives NaN where that is unsafe."""

    step: Map
    advance: Advance
    profile: DeviceProfile
    negligible: Array | float = 0  # for each lane, a frequency too low to affect any other
    velocity: Map | None = None  # of a flow

    @staticmethod
    def of(step: Map, profile: DeviceProfile, negligible: Array | float = 0) -> "Tuned":
        """The kernel that just repeats `step`."""
        return Tuned(step, repeated(step, profile), profile, negligible)


def march(
    step: Callable[[Array, Carry], Carry],
    state: Carry,
    begin: Array | int,
    end: Array | int,
    profile: DeviceProfile = HOST,
) -> Carry:
    """Apply `step(time, state)` at each time from `begin` up to `end`, which is left out.

    Traced ends let one compilation serve any number of steps. Plain integers make the loop
    differentiable in reverse mode.
    """
    if profile.on_cpu:
        return lax.fori_loop(begin, end, step, state)
    return profile.while_loop(
        lambda it: it[0] < end, lambda it: (it[0] + 1, step(*it)), (jnp.int32(begin), state)
    )[1]


def repeated(step: Map, profile: DeviceProfile) -> Advance:
    """`advance(state, steps)` from a single step."""

    def advance(state: Array, steps: Array | int) -> Stride:
        first = Stride(state, state)
        return march(lambda _, last: Stride(last.after, step(last.after)), first, 0, steps, profile)

    return advance


class _Averaging(NamedTuple):
    state: Array
    mean: Array
    residual: Array
    lead_in: Array  # steps left before the averaging begins
    averaged: Array


def run_steps(
    kernel: Tuned, state: Array, steps: Array, average_last: Array, shares: Map = jnp.asarray
) -> Progress:
    """Take exactly `steps` steps, and give the mean `shares` of the last `average_last` states.

    Those may have more rows than a state: its frequencies, and then anything else.
    """

    def stride(so_far: _Averaging) -> _Averaging:
        state, mean, _, lead_in, averaged = so_far
        averaging = lead_in == 0
        if kernel.profile.on_cpu:
            length = jnp.where(averaging, jnp.minimum(steps, 1), (lead_in - 1) % LAP + 1)
            before, after = kernel.advance(state, length)
        else:  # a wide block hardly ever repeats, and this needs no inner loop
            length, before = jnp.int32(1), state
            after = jnp.where(steps > 0, kernel.step(state), state)
        # A lap that ends on its first state to the bit repeats for ever, so the rest is known.
        repeats = (length == LAP) & ((after == state) | jnp.isnan(after)).all()
        lead_in = jnp.where(averaging | repeats, 0, lead_in - length)
        averaged += averaging
        now = shares(after)
        mean = jnp.where(averaging, mean + (now - mean) / averaged.astype(mean.dtype), mean)
        change = jnp.abs(now - shares(before))[: len(state)]
        return _Averaging(after, mean, change.max(axis=0), lead_in, averaged)

    zeros = jnp.zeros_like(jax.eval_shape(shares, state))
    first = _Averaging(state, zeros, zeros[0], jnp.maximum(steps - average_last, 0), jnp.int32(0))
    end = kernel.profile.while_loop(lambda so_far: so_far.averaged < average_last, stride, first)
    finite = jnp.isfinite(end.mean[: len(state)]).all(axis=0)
    code = jnp.where(finite, Code.COMPLETED.value, Code.INVALID.value)
    return Progress(end.mean, code.astype(jnp.int32), jnp.full(code.shape, steps), end.residual)
