"""The derivative is that of the limit which the start reaches, or else it says there is none."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import replijax as rx
from tests import own_dynamics as own
from tests.models import central_difference

pytestmark = pytest.mark.usefixtures("x64")

START = np.array([0.2, 0.7, 0.1])
KINDS = {
    "map": lambda game: rx.Replicator(game, beta=0.3, nu=0),
    "flow": rx.ContinuousReplicator,
    "own": own.Exponential,
}


def neutral_edge(t):
    return jnp.array([[3, 3, 0], [3, 3, 0.9], [t, 0.9 + t / 10, 1]])


def twin_hawks(t):
    return jnp.array([[-1, -1, t], [-1, -1, t], [0, 0, 2.0]])


def limit(kind, payoffs, start=START):
    return rx.fixed_point(KINDS[kind](rx.games.Matrix(payoffs)), start).state


def plain_limit(kind, payoffs, start=START):
    return rx.simulate(KINDS[kind](rx.games.Matrix(payoffs)), 600, start=start).final_state.values


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["map", "flow", "own"])
def test_both_modes_give_the_derivative_of_the_limit_on_a_line(kind):
    for payoffs in (neutral_edge, twin_hawks):
        expected = central_difference(lambda t, at=payoffs: plain_limit(kind, at(t)), 5.0, 1e-4)
        assert abs(expected[0]) > 1e-3
        for mode in (jax.jacfwd, jax.jacrev):
            actual = mode(lambda t, at=payoffs: limit(kind, at(t)))(5.0)
            np.testing.assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.slow
def test_the_limit_on_a_line_remembers_its_start_also_under_jit():
    def share(start):
        return limit("map", neutral_edge(5.0), start)[0]

    direction = np.array([1.0, -2, 1])
    expected = central_difference(
        lambda t: plain_limit("map", neutral_edge(5.0), START + t * direction)[0], 0
    )
    assert jax.jit(jax.grad(share))(START) @ direction == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_change_that_breaks_the_line_has_no_derivative():
    assert np.isnan(jax.jacfwd(lambda t: limit("map", twin_hawks(5.0).at[0, 2].add(t)))(0.0)).all()

    def share(population):
        return rx.fixed_point(population, START).state[0]

    with pytest.warns(rx.ConvergenceWarning, match="no derivative"):
        gradient = jax.grad(share)(KINDS["map"](rx.games.Matrix(twin_hawks(5.0))))
    assert np.isnan(gradient.nu)
    assert np.isfinite(gradient.beta)
    with pytest.raises(rx.InputError, match="singular"):
        rx.sensitivity(KINDS["map"](rx.games.Matrix(twin_hawks(5.0))), START)


@dataclass(frozen=True)
class NormalForm(rx.MapPopulation):
    """A fold at `shift = 0`, or if `crossing` is 1, two branches that cross there."""

    game: rx.Game
    shift: float = 0.0
    crossing: float = 0.0

    def step(self, x):
        u = x[0] - 0.5
        change = self.shift * (1 - self.crossing + self.crossing * u) - u**2
        return x + change * jnp.array([1, -1])


@pytest.mark.slow
def test_a_bifurcation_has_no_derivative_but_a_point_beside_it_has():
    def share(shift, crossing):
        population = NormalForm(rx.games.PublicGoods(group_size=2), shift, crossing)
        return rx.fixed_point(population, [0.7, 0.3]).state[0]

    assert jax.grad(share)(1e-8, 0.0) == pytest.approx(5000, rel=1e-4)
    for crossing in (0.0, 1.0):
        with pytest.warns(rx.ConvergenceWarning, match="no derivative"):
            assert np.isnan(jax.grad(share)(0.0, crossing))


@pytest.mark.slow
def test_optimize_finds_a_true_optimum_on_a_line():
    @dataclass(frozen=True)
    class Edge(rx.Game):
        t: float = 5.0
        group_size: int = 2
        strategies = ("a", "b", "c")

        def payoffs(self, counts):
            return neutral_edge(self.t) @ counts - jnp.diagonal(neutral_edge(self.t))

    target = plain_limit("map", neutral_edge(3.0))[0]
    best = rx.optimize(
        KINDS["map"](Edge()), lambda x: (x[0] - target) ** 2, {"t": (2, 6)}, start=START
    )
    assert (best.status, best.parameters["t"]) == ("converged", pytest.approx(3, abs=1e-3))


@pytest.mark.slow
def test_a_flows_step_has_both_modes():
    flow = rx.ContinuousReplicator(rx.games.PublicGoods(group_size=2))
    growth = np.exp(0.5)  # of the odds of C, in one unit of time
    for mode in (jax.jacfwd, jax.jacrev):
        derivative = mode(lambda x: flow.step(jnp.array([x, 1 - x]))[0])(0.3)
        assert derivative == pytest.approx(growth / (0.7 + 0.3 * growth) ** 2, rel=1e-7)
