"""One battery over all four steppers, against SciPy and plain iteration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import log_softmax, softmax

from replijax._solvers.stepping.dormand_prince import ExplicitFlow
from replijax._solvers.stepping.log_model import LogModel
from replijax._solvers.stepping.maps import LogMap, PlainMap
from replijax._solvers.stepping.rosenbrock import StiffFlow
from replijax.spaces import logs as lg
from replijax.spaces.flat import FlatSpace

SPACE = FlatSpace.of_strategies(("R", "P", "S"))
PAYOFFS = np.array([[0, -2, 1], [1, 0, -2], [-2, 1.5, 0]])
START = np.log([0.5, 0.3, 0.2])
TANGENT = np.array([1.0, -2, 0.5])

pytestmark = pytest.mark.usefixtures("x64")


def rates(logs):
    shares = jnp.exp(SPACE.centred(logs))
    return PAYOFFS @ shares - shares @ PAYOFFS @ shares


def velocity(shares):
    payoffs = PAYOFFS @ shares
    total = shares.sum(axis=0, keepdims=True)
    # The last term is 0 on the simplex, so no tangent may feel it.
    selection = shares * (payoffs - (shares * payoffs).sum(axis=0, keepdims=True) / total)
    return selection + (total - 1) * (shares - total / 3)


def plain_step(shares):
    return SPACE.rescaled(shares * jnp.exp(PAYOFFS @ shares))


def no_inflow(logs):
    return jnp.full_like(logs, lg.absent(float))


STEPPERS = {
    "map in logarithms": LogMap(
        LogModel(SPACE, rates, jnp.zeros_like, step=lambda logs: SPACE.moved(logs, rates(logs)))
    ),
    "plain map": PlainMap(SPACE, plain_step),
    "stiff flow": StiffFlow(LogModel(SPACE, rates, jnp.zeros_like, inflow=no_inflow), 1e-8),
    "explicit flow": ExplicitFlow(SPACE, velocity, 1e-6),
}


def exact(is_flow, logs, time):
    if is_flow:
        path = solve_ivp(
            lambda _, y: PAYOFFS @ softmax(y), (0, time), logs, "DOP853", rtol=1e-13, atol=1e-14
        )
        return log_softmax(path.y[:, -1])
    for _ in range(round(time)):
        logs = log_softmax(logs + PAYOFFS @ softmax(logs))
    return logs


@functools.cache
def thirty_steps(name):
    """Every step, with the one lane of a plain stepper taken out."""
    stepper = STEPPERS[name]
    lane = (..., None) if isinstance(stepper, PlainMap | ExplicitFlow) else ...
    first = stepper.init(jnp.asarray(START)[lane], tangents=jnp.asarray(TANGENT)[None][lane])

    def take_step(position, _):
        step = stepper.step(position)
        return step.position, step

    steps = jax.lax.scan(take_step, first, length=30 if stepper.is_flow else 5)[1]
    return steps if lane is ... else jax.tree.map(lambda it: it[..., 0], steps)


@pytest.mark.parametrize("name", STEPPERS)
def test_the_orbit_and_its_tangent(name):
    stepper, steps = STEPPERS[name], thirty_steps(name)
    time = float(steps.elapsed.sum())
    assert time > 0.5
    end = stepper.logs(steps.position.state[-1])
    np.testing.assert_allclose(end, exact(stepper.is_flow, START, time), atol=1e-7)
    beside = [exact(stepper.is_flow, START + sign * 1e-5 * TANGENT, time) for sign in (1, -1)]
    expected = (beside[0] - beside[1]) / 2e-5
    # A tangent is known only up to a common shift of the logarithms.
    np.testing.assert_allclose(np.diff(steps.position.tangents[-1, 0]), np.diff(expected), 1e-5)


@pytest.mark.parametrize("name", ["stiff flow", "explicit flow"])
def test_a_flows_interpolant_is_nearly_as_accurate_as_its_steps(name):
    stepper, steps = STEPPERS[name], thirty_steps(name)
    last = np.flatnonzero(steps.elapsed)[-1]
    path = jax.tree.map(lambda it: it[last], steps.interpolant)
    expected = exact(True, np.asarray(stepper.logs(path.start)), 0.4 * float(steps.elapsed[last]))
    np.testing.assert_allclose(stepper.logs(path.at(0.4)), expected, atol=1e-7)


def test_the_explicit_stepper_gives_up_only_the_lane_that_is_too_rare():
    stepper = STEPPERS["explicit flow"]
    logs = lg.log_of(jnp.array([[0.5, 0.5, 0.5], [0.5, 0.5, 0.5], [1e-100, 1e-220, 0]]))
    after = stepper.step(stepper.init(logs)).position.state
    assert np.isnan(after).any(axis=0).tolist() == [False, True, False]
    assert after[2, 2] == 0
