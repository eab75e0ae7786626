"""Loops of steps, shaped for the device, and a run of a fixed number of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Field, Map
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax._core.status import Code
from replijax.spaces.flat import FlatSpace

Carry = TypeVar("Carry")

# Rounding leaves a settled state in a cycle of 1, 2, 3, 4 or 6 steps, so it repeats after 12.
ROUNDING_PERIOD = 12


class LastStep(NamedTuple):
    """The last two states of a run, each (strategy, lane). NaN marks a lane that failed."""

    before: Array
    after: Array


class Progress(NamedTuple):
    """Where each lane stands. The lanes are the last axis of every field."""

    state: Field
    code: Field
    steps: Field
    residual: Field  # the largest change of a frequency in the last step


Advance = Callable[[Array, Array | int], LastStep]
"""`advance(state, steps)`: some steps of every lane of a block."""


class TunedKernel(NamedTuple):
    """The quickest way to take whole steps of a block. It gives NaN where that is unsafe."""

    step: Map
    advance: Advance
    profile: DeviceProfile
    negligible: Array | float = 0  # for each lane, a frequency too low to affect any other

    @staticmethod
    def of(step: Map, profile: DeviceProfile, negligible: Array | float = 0) -> "TunedKernel":
        """The kernel that just repeats `step`."""
        return TunedKernel(step, repeated(step, profile), profile, negligible)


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

    def body(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        time, state = carry
        return time + 1, step(time, state)

    return profile.while_loop(lambda carry: carry[0] < end, body, (jnp.int32(begin), state))[1]


def repeated(step: Map, profile: DeviceProfile) -> Advance:
    """`advance(state, steps)` from a single step."""

    def take_step(_: Array, last: LastStep) -> LastStep:
        return LastStep(last.after, step(last.after))

    return lambda state, steps: march(take_step, LastStep(state, state), 0, steps, profile)


def where_in_lanes(condition: Array, chosen: Carry, other: Carry) -> Carry:
    """`jnp.where` for every field of two like records, with one condition a lane."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(condition, a.shape), a, b), chosen, other
    )


class _Averaging(NamedTuple):
    state: Array
    mean: Array
    residual: Array
    lead_in: Array  # steps left before the averaging begins
    averaged: Array


def run_steps(
    kernel: TunedKernel,
    state: Array,
    steps: Array,
    average_last: Array,
    read: Map = jnp.asarray,
    space: FlatSpace | None = None,
) -> Progress:
    """Take exactly `steps` steps, and give the mean readings of the last `average_last` states.

    `read(state)` gives the frequencies of a state, and then any observables. It needs the
    `space` only if that has no bound.
    """

    def measured(readings: Array) -> Array:
        return space.compressed(readings[: len(state)]) if space else readings[: len(state)]

    def take_steps(so_far: _Averaging) -> _Averaging:
        state, mean, _, lead_in, averaged = so_far
        is_averaging = lead_in == 0
        if kernel.profile.on_cpu:
            to_next_check = (lead_in - 1) % ROUNDING_PERIOD + 1
            length = jnp.where(is_averaging, jnp.minimum(steps, 1), to_next_check)
            before, after = kernel.advance(state, length)
        else:  # a wide block hardly ever repeats, and this needs no inner loop
            length = jnp.int32(1)
            before = state
            after = jnp.where(steps > 0, kernel.step(state), state)
        # A block that has come back to the same bits repeats for ever, so the rest is known.
        repeats = (length == ROUNDING_PERIOD) & ((after == state) | jnp.isnan(after)).all()
        lead_in = jnp.where(is_averaging | repeats, 0, lead_in - length)
        averaged += is_averaging
        now = read(after)
        gap = (space.linear(now) if space else now) - mean
        mean = jnp.where(is_averaging, mean + gap / averaged.astype(mean.dtype), mean)
        change = jnp.abs(measured(now) - measured(read(before)))
        return _Averaging(after, mean, change.max(axis=0), lead_in, averaged)

    zeros = jnp.zeros_like(jax.eval_shape(read, state))
    first = _Averaging(state, zeros, zeros[0], jnp.maximum(steps - average_last, 0), jnp.int32(0))
    end = kernel.profile.while_loop(lambda it: it.averaged < average_last, take_steps, first)
    is_finite = jnp.isfinite(end.mean[: len(state)]).all(axis=0)
    code = jnp.where(is_finite, Code.COMPLETED.value, Code.INVALID.value)
    mean = space.from_linear(end.mean) if space else end.mean
    return Progress(mean, code.astype(jnp.int32), jnp.full(code.shape, steps), end.residual)
