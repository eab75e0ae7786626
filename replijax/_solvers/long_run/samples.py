"""States that outline an attractor, for an orbit diagram."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._solvers.stepping.loop import where_in_lanes
from replijax._solvers.stepping.stepper import Position, Stepper

SAMPLES = 64
SAME_EXTREMUM = 1e-5  # as a share of its value; that is how well one is interpolated


class Outline(NamedTuple):
    """Where an orbit stands, and the frequencies noted so far. On the host, one row an orbit."""

    logs: Field
    step_size: Field
    samples: Field  # (sample, strategy): a map's states, or each strategy's extrema in a flow
    count: Field  # how many of them each strategy has


def begin(logs: np.ndarray) -> Outline:
    """Outlines with no sample yet, from the rows of `logs`."""
    count, size = logs.shape
    samples = np.zeros((count, SAMPLES, size))
    return Outline(logs.copy(), np.zeros(count), samples, np.zeros(logs.shape, np.int32))


def extend(stepper: Stepper, outline: Outline, most_steps: Array) -> Outline:
    """Go on until some strategy has all its samples, or for `most_steps` steps. Pure JAX."""

    def is_open(carry: tuple[Position, Array, Array]) -> Array:
        position, _, count = carry
        return (count < SAMPLES).all(axis=0) & jnp.isfinite(position.state).all(axis=0)

    def take_step(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        position, samples, count = carry
        step = stepper.step(position)
        state = step.position.state
        is_noted = jnp.ones(state.shape, bool)
        if (path := step.interpolant) is not None:
            is_noted = jnp.sign(path.start_slope) * jnp.sign(path.end_slope) < 0
            state = path.at(path.start_slope / (path.start_slope - path.end_slope))
        is_next = lax.broadcasted_iota(count.dtype, samples.shape, 0) == count[None]
        samples = jnp.where(is_next & is_noted[None], stepper.frequencies(state)[None], samples)
        return step.position, samples, count + is_noted

    def body(loop: tuple[tuple, Array]) -> tuple[tuple, Array]:
        carry, done = loop
        return where_in_lanes(is_open(carry), take_step(carry), carry), done + 1

    def unfinished(loop: tuple[tuple, Array]) -> Array:
        carry, done = loop
        return is_open(carry).any() & (done < most_steps)

    first = (stepper.init(outline.logs, outline.step_size), outline.samples, outline.count)
    (position, samples, count), _ = lax.while_loop(unfinished, body, (first, jnp.int32(0)))
    return Outline(stepper.logs(position.state), position.step_size, samples, count)


def repeat_lengths(outline: Outline) -> np.ndarray:
    """For a flow: after how many extrema each strategy's repeat, or 0 if they have not done so."""
    lengths = np.zeros_like(outline.count)
    # Peaks and troughs alternate, so a repetition has an even length.
    for length in reversed(range(2, outline.count.max(initial=0) // 2 + 1, 2)):
        first, later = outline.samples[:, :-length], outline.samples[:, length:]
        is_noted = np.arange(length, SAMPLES)[None, :, None] < outline.count[:, None]
        agrees = (np.abs(later - first) <= SAME_EXTREMUM * first) | ~is_noted
        lengths[agrees.all(axis=1) & (outline.count >= 2 * length)] = length
    return lengths


def has_repeated(outline: Outline) -> np.ndarray:
    """Which flows have twice shown all their extrema, so that more steps would add none."""
    repeats = repeat_lengths(outline) > 0
    return repeats.any(axis=1) & (repeats | (outline.count == 0)).all(axis=1)


def filled(outline: Outline) -> np.ndarray:
    """The samples. A strategy with too few repeats them, and one with none its last frequency."""
    count = outline.count[:, None]
    again = np.arange(SAMPLES)[None, :, None] % np.maximum(count, 1)
    samples = np.take_along_axis(outline.samples, again, axis=1)
    return np.where(count > 0, samples, np.exp(outline.logs)[:, None])
