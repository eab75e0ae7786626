"""Fixed points by Newton's method in relative units, and how well each one is determined.

Each strategy's equation is measured in its own rounding error. So no unit of payoff matters, and
nor does a hopeless strategy whose rates dwarf all the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._solvers.long_run.convergence_test import relative_motion
from replijax._solvers.roots.newton import newton
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel

NEWTON_STEPS, LONGEST_MOVE = 80, 0.2
RESOLVED = 4  # in units of rounding, a slope below this may as well be zero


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
        woken = ~lg.is_present(logs) & (shares > lg.lost(logs.dtype) / 2)
        return jnp.where(
            woken.any(), lg.normalised(jnp.where(woken, shares, logs)), logs
        ), woken.any()

    # Two mutations in a row may be the only way to a strategy.
    def goes_on(carry: tuple[Array, Array]) -> Array:
        return carry[1] & ~lg.is_present(carry[0]).all()

    return lax.while_loop(goes_on, feed, (logs, jnp.array(True)))[0]


def _in_roundings(logs: Array, jacobian: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The Jacobian among the free strategies with each row over its noise, those, and the noise."""
    free = lg.is_present(logs) & (jnp.arange(len(logs)) != logs.argmax())
    noise = jnp.maximum(noise, jnp.finfo(logs.dtype).tiny ** 0.5)
    scaled = jnp.nan_to_num(jacobian / noise[:, None], posinf=0, neginf=0)
    fixed = jnp.diag(~free) / jnp.finfo(logs.dtype).eps / 16
    return jnp.where(free[:, None] & free[None], scaled, fixed), free, noise


def search(model: LogModel, guess: Array, in_logs: Array) -> Array:
    """Where Newton's method ends from the logarithms `guess`. `examine` tells if that is a root.

    It steps in the frequencies, which can take it to the boundary. Steps `in_logs` find the roots
    that strong selection puts within 1e-100 of it.
    """

    def solve(logs: Array, rates: Array, slopes: Array) -> Array:
        here = lg.Linearised(rates, slopes, lg.total_noise(model, logs, slopes))
        motion, jacobian, noise = relative_motion(model, logs, here, logs.argmax())
        logarithmic = lg.against_leader(logs, rates, slopes)[::-1]
        jacobian, motion, noise = jax.tree.map(
            lambda a, b: jnp.where(in_logs, a, b),
            (*logarithmic, here.noise),
            (jacobian, motion, noise),
        )
        scaled, free, noise = _in_roundings(logs, jacobian, noise)
        side = jnp.where(free, -motion / noise, 0)
        # The least-squares step stays short on a continuum, where the matrix is singular.
        left, sizes, right = jnp.linalg.svd(scaled)
        step = right.T @ (jnp.where(sizes > RESOLVED, 1 / sizes, 0) * (left.T @ side))
        return jnp.where(free & (jnp.abs(side).max() > 1 / 4), step, 0)

    def move(logs: Array, step: Array) -> Array:
        shares = jnp.exp(logs)
        by_logs = step / jnp.maximum((jnp.abs(step) / jnp.maximum(-logs, 1.5)).max(), 1)
        gain = jnp.where(
            jnp.arange(len(logs)) == logs.argmax(), -(shares @ step) / shares.max(), step
        )
        gain *= LONGEST_MOVE / jnp.maximum(jnp.abs(shares * gain).max(), LONGEST_MOVE)
        by_shares = jnp.where(gain > 1e-6 - 1, logs + jnp.log1p(gain), lg.absent(logs.dtype))
        after = jnp.where(in_logs, logs + by_logs, by_shares)
        after = lg.normalised(jnp.where(lg.is_present(logs), after, logs))
        return fed(model, jnp.where(step.any(), after, logs))

    root = newton(model.rates, guess, steps=NEWTON_STEPS, accuracy=1e-14, solve=solve, move=move)
    return root.at


def examine(model: LogModel, logs: Array) -> Examined:
    """Linearise at these logarithms, and again as far beside them as rounding leaves open."""
    model = model._replace(noise=model.thorough_noise or model.noise)
    logs = fed(model, logs)
    leader = logs.argmax()  # of two that tie, the same one throughout

    def linearised(logs: Array) -> tuple[Array, Array, Array]:
        logs = lg.as_invaders(logs)
        return relative_motion(model, logs, lg.linearised(model, logs), leader)

    def look(offset: Array, sign: Array) -> tuple[Array, tuple[Array, ...]]:
        motion, jacobian, noise = linearised(lg.moved(logs, sign * offset))
        scaled, free, floored = _in_roundings(logs, jacobian, noise)
        _, sizes, directions = jnp.linalg.svd(scaled)
        uncertainty = jnp.minimum(RESOLVED / sizes[-1], 1e-4)
        imbalance = jnp.abs(jnp.where(free, motion / (floored + noise[logs.argmax()]), 0)).max()
        # A vertex has no equation to fail, even where a user's dynamics are not defined.
        imbalance = jnp.where(jnp.isnan(noise[leader]), jnp.inf, imbalance)
        offset = jnp.where(sign == 0, uncertainty * directions[-1], offset)
        return offset, (jacobian, floored, uncertainty, imbalance)

    signs = jnp.array([0, 1, -1], logs.dtype)
    jacobians, noises, uncertainty, imbalance = lax.scan(look, jnp.zeros_like(logs), signs)[1]
    rounded = jacobians[:1] + signs[1:, None, None] * jnp.diag(noises[0])[None]
    return Examined(logs, jnp.concatenate([jacobians, rounded]), uncertainty[0], imbalance[0])
