"""Integrating a flow in log-frequencies, with the Rosenbrock method RODAS (Hairer and Wanner).

It is implicit, so its steps follow the slow motion, however much faster a hopeless strategy dies,
and they grow without bound as a flow comes to rest. Diffrax's implicit methods iterate at each
stage, whereas this one needs a single small inverse a step.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from replijax._core.devices.backend import unrolled_sum
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel

GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
POSITIONS = (
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
COUPLINGS = (
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
MAX_ATTEMPTS = 100_000  # in one call of `integrate`


class Attempt(NamedTuple):
    """The outcome of trying one step."""

    logs: Array  # as before, if the step was too long
    span: Array  # the length to try next
    elapsed: Array  # 0, if the step was too long


def long_run_tolerance(logs: Array) -> float:
    """The error a step that is allowed where only the long run matters."""
    return max(1e-8, 200 * float(jnp.finfo(logs.dtype).eps))


def first_span(model: LogModel, logs: Array) -> Array:
    """A step that is short for any flow. Each step may be six times as long as the last."""
    return jnp.asarray(0.01 / model.fastest_rate, logs.dtype)


def increments(model: LogModel, logs: Array, span: Array) -> tuple[Array, Array, Array]:
    """The change of the logarithms in the time `span`, its error, and the rates before it."""
    own, slopes = lg.with_slopes(model.rates, logs)
    rates, slopes = lg.against_leader(logs, own, slopes)
    inverse = jnp.linalg.inv(jnp.eye(len(logs), dtype=logs.dtype) - GAMMA * span * slopes)

    def solved(side: Array) -> Array:
        return GAMMA * (inverse * side[None]).sum(axis=1)

    # One loop body serves all the stages, which keeps the compiled program small.
    positions, couplings = (
        jnp.asarray([[*row, *[0] * (6 - len(row))] for row in table], logs.dtype)
        for table in (POSITIONS, COUPLINGS)
    )

    def stage(stages: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        number, position, coupling = row
        there = logs + (position[:, None] * stages).sum(axis=0)
        pull = lg.against_leader(logs, model.rates(there), slopes)[0]
        latest = solved(span * pull + (coupling[:, None] * stages).sum(axis=0))
        return jnp.where((jnp.arange(6) == number)[:, None], latest[None], stages), None

    first = jnp.zeros((6, len(logs)), logs.dtype).at[0].set(solved(span * rates))
    stages = lax.scan(stage, first, (jnp.arange(1, 6), positions, couplings))[0]
    weights = (*POSITIONS[-1], 1.0)
    return unrolled_sum(w * it for w, it in zip(weights, stages, strict=True)), stages[-1], own


def attempt(model: LogModel, logs: Array, span: Array, tolerance: Array | float) -> Attempt:
    """Try a step of about `span`, and take it if its error is within `tolerance`."""
    return attempt_with(model, logs, span, tolerance, None)[0]


def attempt_with(
    model: LogModel, logs: Array, span: Array, tolerance: Array | float, offsets: Array | None
) -> tuple[Attempt, Array | None]:
    """As `attempt`. Also gives what the same step makes of some small `offsets`, one a row."""
    assert model.inflow is not None
    precision = jnp.finfo(logs.dtype)
    instant = precision.eps ** (3 / 4) / model.fastest_rate
    # A logarithm cannot rise from minus infinity, so a strategy gets an instant's inflow at once.
    fed = model.inflow(logs) + jnp.log(instant)
    lifted = (fed > logs + 1) & (fed > lg.lost(logs.dtype) / 2)
    logs = jnp.where(lifted, fed, logs).astype(logs.dtype)
    span = jnp.where(lifted.any(), jnp.minimum(span, instant / 10), span).astype(logs.dtype)

    if offsets is None:
        (change, error, rates), later = increments(model, logs, span), None
    else:
        points = logs[None] + jnp.pad(offsets, ((1, 0), (0, 0)))
        together = jax.vmap(lambda point: increments(model, point, span))(points)
        change, error, rates = (it[0] for it in together)
        later = offsets + (together[0][1:] - change[None])
    # A small spiral must be followed as well as a large one, or the method would damp it.
    motion = jnp.maximum((jnp.exp(logs) * jnp.abs(change)).sum(), jnp.abs(change))
    allowed = jnp.minimum(tolerance, 1e-4 * motion) + 1e-3 * tolerance * (1 + jnp.abs(logs))
    # A strategy that inflow is lifting faster than anything else moves forgets its errors.
    allowed += jnp.clip(tolerance * rates / model.fastest_rate, 0, 0.05) + 8 * precision.eps
    excess = jnp.nan_to_num(jnp.abs(error / allowed).max(), nan=jnp.inf, posinf=jnp.inf)
    # The shortest step is taken whatever its error, to get past a kink in a user's flow.
    forced = span <= instant / 100
    taken = (excess <= 1) | forced
    change = jnp.where(excess <= 1, change, jnp.clip(span * rates, -1, 1))
    after = jnp.where(taken, lg.moved(logs, change), logs)
    following = span * jnp.clip(0.9 * lax.stop_gradient(excess) ** -0.25, 0.1, 6)
    longest = precision.max ** (1 / 2) / model.fastest_rate
    outcome = Attempt(
        jnp.where(jnp.isfinite(rates).all(), after, jnp.nan),
        jnp.clip(following, instant / 100, longest).astype(logs.dtype),
        jnp.where(taken, span, 0),
    )
    return outcome, None if later is None else jnp.where(excess <= 1, later, cast(Array, offsets))


def integrate(model: LogModel, logs: Array, duration: Array, tolerance: Array) -> Array:
    """The logarithms after `duration`, or NaN if that takes too many steps."""

    def unfinished(carry: tuple[Array, ...]) -> Array:
        logs, _, left, attempts = carry
        return (left > 0) & (attempts < MAX_ATTEMPTS) & ~jnp.isnan(logs).any()

    def body(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        logs, span, left, attempts = carry
        outcome = attempt(model, logs, jnp.minimum(span, left), tolerance)
        return outcome.logs, outcome.span, left - outcome.elapsed, attempts + 1

    first: tuple[Array, ...] = (logs, duration, duration, jnp.int32(0))
    logs, _, left, _ = lax.while_loop(unfinished, body, first)
    return jnp.where(left > 0, jnp.nan, logs)


def between(
    ends: tuple[Array, Array], rates: tuple[Array, Array], span: Array, at: Array | float
) -> Array:
    """The logarithms at the share `at` of a step, on the cubic with these ends and rates."""
    gap = ends[1] - ends[0]
    bend = (1 - at) * (span * rates[0] - gap) + at * (gap - span * rates[1])
    return jnp.where(lg.is_present(ends[0]), ends[0] + at * (gap + (1 - at) * bend), ends[0])
