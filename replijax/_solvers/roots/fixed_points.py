"""Fixed points by Newton's method in relative units, and how well each one is determined.

Each strategy's equation is measured in its own rounding error. So no unit of payoff matters, and
nor does a hopeless strategy whose rates dwarf all the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._solvers.long_run.convergence_test import relative_motion
from replijax._solvers.roots.newton import newton
from replijax._solvers.stepping.log_model import (
    Linearised,
    LogModel,
    linearised,
    relative_jacobian,
    relative_rates,
    total_noise,
)
from replijax._solvers.stepping.loop import where_in_lanes
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

NEWTON_STEPS = 80  # at a multiple root each step only halves the error
ACCURACY = 1e-14  # of the logarithms; a shorter move is rounding
# One step changes a frequency by at most this. A longer one would often leave the basin of the root
# that is nearest, and the search would miss roots.
LONGEST_MOVE = 0.2
# One step in the logarithms changes each by at most its own size, or by this if that is more.
LONGEST_LOG_MOVE = 1.5
WHOLE_LOSS = 1 - 1e-6  # a step that takes this share of a strategy makes it absent
RESOLVED = 4  # in units of rounding, a rate or a singular value below this may as well be zero
MOST_UNCERTAINTY = 1e-4  # farther from a point than this, a linearisation says nothing about it


class Examined(NamedTuple):
    """The dynamics linearised at a point that may be a root."""

    logs: Field  # with a share for each absent strategy that others feed
    jacobians: Field  # in relative units: as it is, then with its uncertainty added in four ways
    uncertainty: Field  # relative, of the point's position
    imbalance: Field  # its largest rate, in units of rounding


def fed(model: LogModel, logs: Array) -> Array:
    """With a first share for each absent strategy that others feed, such as by mutation."""

    def feed(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        logs = carry[0]
        if model.step is not None:
            shares = model.step(logs)
        else:
            assert model.inflow is not None
            shares = model.inflow(logs) - jnp.log(model.fastest_rate)
        is_new = ~lg.is_present(logs) & lg.is_known(shares)
        with_new = model.space.normalised(jnp.where(is_new, shares, logs))
        return jnp.where(is_new.any(), with_new, logs), is_new.any()

    # Two mutations in a row may be the only way to a strategy.
    def goes_on(carry: tuple[Array, Array]) -> Array:
        logs, has_grown = carry
        return has_grown & ~lg.is_present(logs).all()

    return lax.while_loop(goes_on, feed, (logs, jnp.array(True)))[0]


def search(model: LogModel, guess: Array, in_logs: Array) -> Array:
    """Where Newton's method ends from the logarithms `guess`. `examine` tells if that is a root.

    It steps in the frequencies, which can take it to the boundary. Steps `in_logs` find the roots
    that strong selection puts within 1e-100 of it.
    """
    space = model.space

    def solve(logs: Array, rates: Array, jacobian: Array) -> Array:
        here = Linearised(rates, jacobian, total_noise(model, logs, jacobian))
        by_shares = relative_motion(model, logs, here, space.references(logs))
        by_logs = Linearised(
            relative_rates(space, logs, rates), relative_jacobian(space, logs, jacobian), here.noise
        )
        motion, jacobian, noise = where_in_lanes(in_logs, by_logs, by_shares)
        scaled, free, noise = _in_roundings(space, logs, jacobian, noise)
        side = jnp.where(free, -motion / noise, 0)
        # The least-squares step stays short on a continuum, where the matrix is singular.
        left, sizes, right = jnp.linalg.svd(scaled)
        step = right.T @ (jnp.where(sizes > RESOLVED, 1 / sizes, 0) * (left.T @ side))
        is_above_rounding = jnp.abs(side).max() > 1 / RESOLVED
        return jnp.where(free & is_above_rounding, step, 0)

    def move(logs: Array, step: Array) -> Array:
        after = jnp.where(in_logs, _moved_in_logs(logs, step), _moved_in_shares(space, logs, step))
        after = space.normalised(jnp.where(lg.is_present(logs), after, logs))
        return fed(model, jnp.where(step.any(), after, logs))

    root = newton(model.rates, guess, steps=NEWTON_STEPS, accuracy=ACCURACY, solve=solve, move=move)
    return root.at


def _moved_in_logs(logs: Array, step: Array) -> Array:
    excess = (jnp.abs(step) / jnp.maximum(-logs, LONGEST_LOG_MOVE)).max()
    return logs + step / jnp.maximum(excess, 1)


def _moved_in_shares(space: FlatSpace, logs: Array, step: Array) -> Array:
    shares = space.weights(logs)
    gain = space.references(logs).balanced(shares, step)
    gain *= LONGEST_MOVE / jnp.maximum(jnp.abs(shares * gain).max(), LONGEST_MOVE)
    return jnp.where(gain > -WHOLE_LOSS, logs + jnp.log1p(gain), lg.absent(logs.dtype))


def examine(model: LogModel, logs: Array) -> Examined:
    """Linearise at these logarithms, and again as far beside them as rounding leaves open."""
    model = model._replace(noise=model.thorough_noise or model.noise)
    space = model.space
    logs = fed(model, logs)
    references = space.references(logs)  # of two strategies that tie, the same one throughout

    def look(offset: Array, sign: Array) -> tuple[Array, tuple[Array, Array, Array, Array]]:
        there = lg.as_invaders(space.moved(logs, sign * offset))
        motion, jacobian, noise = relative_motion(
            model, there, linearised(model, there), references
        )
        scaled, free, floored = _in_roundings(space, logs, jacobian, noise)
        _, sizes, directions = jnp.linalg.svd(scaled)
        uncertainty = jnp.minimum(RESOLVED / sizes[-1], MOST_UNCERTAINTY)
        in_roundings = motion / (floored + references.value_in(noise))
        imbalance = jnp.abs(jnp.where(free, in_roundings, 0)).max()
        # A vertex has no equation to fail, even where a user's dynamics are not defined.
        is_undefined = jnp.isnan(references.value_in(noise)).any()
        imbalance = jnp.where(is_undefined, jnp.inf, imbalance)
        # The first look finds the least certain direction, and the other two go along it.
        offset = jnp.where(sign == 0, uncertainty * directions[-1], offset)
        return offset, (jacobian, floored, uncertainty, imbalance)

    signs = jnp.array([0, 1, -1], logs.dtype)
    looks = lax.scan(look, jnp.zeros_like(logs), signs)[1]
    jacobians, noises, uncertainty, imbalance = looks
    with_rounding = jacobians[:1] + signs[1:, None, None] * jnp.diag(noises[0])[None]
    return Examined(logs, jnp.concatenate([jacobians, with_rounding]), uncertainty[0], imbalance[0])


def _in_roundings(
    space: FlatSpace, logs: Array, jacobian: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The Jacobian with each row divided by its noise; the free strategies; and that noise.

    A strategy that is not free gets a large entry on the diagonal, so that it never looks singular.
    """
    free = space.references(logs).free(logs)
    noise = jnp.maximum(noise, jnp.finfo(logs.dtype).tiny ** 0.5)
    scaled = jnp.nan_to_num(jacobian / noise[:, None], posinf=0, neginf=0)
    held = jnp.diag(~free) / jnp.finfo(logs.dtype).eps / 16
    return jnp.where(free[:, None] & free[None], scaled, held), free, noise
