"""A stretch of an orbit: some of its states, their mean, and how fast its neighbours part from it.

A trace has three legs, and carries one tangent along. The first leg only lets the start fade and
turns the tangent towards the direction that grows fastest. This file traces in logarithms, which is
always safe; `quick_traces` does so in plain frequencies.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.aliases import Field
from replijax._solvers.long_run.classifier import NEGLIGIBLE
from replijax._solvers.roots import fixed_points as roots
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel

KEPT = 64
SHADOW, FLOW_TOLERANCE = 1e-7, 1e-7


class Trace(NamedTuple):
    """What the last two legs showed."""

    logs: Field  # of the last state
    kept: Field  # a map's last states; or each strategy's last turning points in a flow, else NaN
    mean: Field
    stretch: Field  # the e-folds by which the tangent grew in each leg
    # The most of that which could come from a strategy's rise alone, and is no sign of chaos.
    rise: Field
    exponent: Field  # the largest, which may be a dying strategy's; NaN if that is out of sight
    last_stretches: Field  # for a map, in each of the kept steps, if that is known


def first_direction(n: int) -> np.ndarray:
    """One that no symmetry of the game singles out."""
    return np.random.default_rng(0).normal(size=n)


class _Move(NamedTuple):
    logs: Array
    span: Array  # the length of a flow's next step
    tangent: Array
    elapsed: Array
    mean: Array  # the frequencies on the way
    growth: Array  # the e-folds that each strategy gained, or would have if it were present
    marks: Array  # what to keep for each strategy, or NaN


def _mover(model: LogModel) -> Callable[[Array, Array, Array], _Move]:
    def of_map(logs: Array, span: Array, tangent: Array) -> _Move:
        assert model.step is not None
        after, tangent = jax.jvp(model.step, (logs,), (tangent,))
        growth, shares = model.rates(lg.as_invaders(logs)), jnp.exp(after)
        return _Move(after, span, tangent, jnp.ones_like(span), shares, growth, shares)

    def of_flow(logs: Array, span: Array, tangent: Array) -> _Move:
        (after, span, elapsed), shadow = rosenbrock.attempt_with(
            model, logs, span, FLOW_TOLERANCE, SHADOW * tangent[None]
        )
        assert shadow is not None
        first, last = jax.vmap(model.rates)(lg.as_invaders(jnp.stack([logs, after])))

        def at(share: Array | float) -> Array:
            return jnp.exp(rosenbrock.between((logs, after), (first, last), elapsed, share))

        turns = (first * last < 0) & lg.is_present(logs)
        marks = jnp.where(turns, at(first / jnp.where(turns, first - last, 1)), jnp.nan)
        mean = (jnp.exp(logs) + 4 * at(0.5) + jnp.exp(after)) / 6
        growth = elapsed * (first + last) / 2
        return _Move(after, span, shadow[0] / SHADOW, elapsed, mean, growth, marks)

    return of_flow if model.is_flow else of_map


class _Leg(NamedTuple):
    logs: Array
    span: Array
    tangent: Array
    kept: Array
    highest: Array
    sums: tuple[Array, ...]  # of the time, the stretch, the frequencies and the growth


def trace_in_logs(model: LogModel, logs: Array, steps: Array) -> Trace:
    """Trace one point of any map or flow. A flow's `steps` are those of its integrator."""
    move, zero = _mover(model), jnp.zeros((), logs.dtype)

    def leg(carry: tuple[_Leg, Array], _: None) -> tuple[tuple[_Leg, Array], tuple[Array, ...]]:
        begun, followed = carry

        def body(_: Array, run: _Leg) -> _Leg:
            step = move(run.logs, run.span, run.tangent)
            # Adding a constant to all the logarithms is no change.
            tangent = jnp.where(followed, step.tangent - step.tangent[followed.argmax()], 0)
            size = jnp.abs(tangent).sum()
            tangent = jnp.where(size > 0, tangent / size, run.tangent)
            shifted = jnp.concatenate([run.kept[1:], step.marks[None]])
            kept = jnp.where(jnp.isnan(step.marks)[None], run.kept, shifted)
            terms = step.elapsed, jnp.log(size), step.elapsed * step.mean, step.growth
            sums = tuple(map(jnp.add, run.sums, terms))
            return _Leg(
                step.logs, step.span, tangent, kept, jnp.maximum(run.highest, step.logs), sums
            )

        end = lax.fori_loop(0, steps, body, begun._replace(highest=begun.logs, sums=first.sums))
        # In logarithms a strategy that dies out is a neutral direction, so it is left out.
        faint = jnp.where(end.highest < NEGLIGIBLE, lg.absent(logs.dtype), end.logs)
        return (end, lg.is_present(roots.fed(model, faint))), (*end.sums, followed)

    blank, tangent = jnp.full((KEPT, len(logs)), jnp.nan), jnp.asarray(first_direction(len(logs)))
    sums = zero, zero, jnp.zeros_like(logs), jnp.zeros_like(logs)
    first = _Leg(logs, rosenbrock.first_span(model, logs), tangent, blank, logs, sums)
    (end, _), legs = lax.scan(leg, (first, lg.is_present(logs)), length=3)
    time, stretch, total, growth, followed = (it[1:] for it in legs)
    invasion = jnp.where(followed[-1], -jnp.inf, growth.sum(axis=0)).max()
    exponent = jnp.maximum(stretch.sum(), invasion) / time.sum()
    mean = total.sum(axis=0) / time.sum()
    return Trace(end.logs, end.kept, mean, stretch, 0 * time, exponent, blank[:, 0])
