"""Lyapunov exponents where rare strategies feed each other, and where a step shrinks by e^-200."""

import warnings

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import replijax as rx
from replijax.games import Matrix
from tests import own_dynamics as own

RANKED = Matrix([[2, 2, 2], [1.5, 1.5, 1.5], [0, 0, 0]])
ONE_WAY = np.array([[1, 0, 0], [0, 0.9, 0.1], [0, 0, 1]])
BOTH_WAYS = np.array([[1, 0, 0], [0, 0.7, 0.3], [0, 0.2, 0.8]])


@pytest.mark.slow
@pytest.mark.parametrize("mutation", [ONE_WAY, BOTH_WAYS])
@pytest.mark.parametrize("start", [None, "s0"])
def test_losers_that_feed_each_other_have_the_exponents_of_their_block(mutation, start):
    gaps, among_losers = np.array([-0.5, -2]), mutation[1:, 1:]
    flow = rx.ContinuousReplicator(RANKED, mutation=mutation)
    expected = np.linalg.eigvals(np.diag(gaps) + among_losers - np.eye(2))
    assert rx.lyapunov_exponents(flow, start, 300) == pytest.approx(-np.sort(-expected), abs=1e-6)
    steps = rx.Replicator(RANKED, mutation=mutation)
    expected = np.log(np.linalg.eigvals(np.exp(gaps)[:, None] * among_losers))
    assert rx.lyapunov_exponents(steps, start, 300) == pytest.approx(-np.sort(-expected), abs=1e-6)


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_an_interior_fixed_point_of_a_flow_has_the_real_parts_of_its_eigenvalues(seed):
    payoffs = np.random.default_rng(seed).normal(size=(3, 3)) - 6 * np.eye(3)
    point = np.linalg.solve(payoffs, np.ones(3))
    point /= point.sum()
    assume((point > 0).all())
    jacobian = (payoffs[:2] - payoffs[2]) @ (np.diag(point) - np.outer(point, point))[:, :2]
    expected = np.sort(np.linalg.eigvals(jacobian).real)[::-1]
    found = rx.lyapunov_exponents(rx.ContinuousReplicator(Matrix(payoffs)), point, 300)
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_smiths_flow_at_a_strict_nash_vertex():
    """Each loser leaves at the sum of its payoff gaps to the better strategies."""
    assert rx.lyapunov_exponents(own.Smith(RANKED), steps=2000) == pytest.approx([-0.5, -3.5])


def exact_exponents(step, n):
    """At the fixed point that `step` reaches, from differences in 600 digits; or None."""
    with mpmath.workdps(600):
        x = mpmath.ones(n, 1) / n
        for _ in range(12):
            earlier, x = x, step(x)
        if max(abs(a / b - 1) for a, b in zip(earlier, x, strict=True)) > 1e-20:
            return None
        nudge = mpmath.mpf(10) ** -300
        jacobian = mpmath.zeros(n - 1)
        for j in range(n - 1):
            direction = mpmath.eye(n)[:, j] - mpmath.eye(n)[:, n - 1]
            jacobian[:, j] = ((step(x + nudge * direction) - step(x)) / nudge)[: n - 1, 0]
        values = mpmath.eig(jacobian, right=False) if n > 2 else jacobian
        return sorted((float(mpmath.log(abs(it))) for it in values), reverse=True)


def replicator_step(payoffs, beta, nu):
    def step(x):
        fitness = (beta * mpmath.matrix(payoffs)).apply(mpmath.exp) * x
        born = mpmath.matrix([a * b for a, b in zip(x, fitness, strict=True)])
        born /= sum(born)
        return born + mpmath.mpf(nu) * (1 - len(x) * born) / (len(x) - 1)

    return step


@pytest.mark.slow
@given(st.integers(0, 1000), st.sampled_from([2, 3]), st.sampled_from([20.0, 60.0]))
def test_exponents_under_strong_selection_are_exact_or_flagged(seed, n, beta):
    payoffs = np.random.default_rng(seed).normal(size=(n, n)).round(2).tolist()
    expected = exact_exponents(replicator_step(payoffs, beta, 0.01), n)
    assume(expected is not None)
    with warnings.catch_warnings(record=True, action="always") as flags:
        found = rx.lyapunov_exponents(rx.Replicator(Matrix(payoffs), beta=beta, nu=0.01), steps=100)
    assert found[0] == pytest.approx(expected[0], abs=0.05)
    assert found[-1] < -30 if flags else found == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("payoffs", [[[3, 0], [5, 1]], [[0, 1], [3, 0]]])
def test_an_orbit_diagram_has_the_exponent_under_strong_selection(payoffs):
    orbits = rx.orbit_diagram(rx.Replicator(Matrix(payoffs), nu=0.01), "beta", [20, 50], starts=1)
    expected = [exact_exponents(replicator_step(payoffs, it, 0.01), 2)[0] for it in (20, 50)]
    assert orbits.exponent.values.ravel() == pytest.approx(expected, abs=1e-6)


def test_a_users_map_under_strong_selection():
    """Against defectors, logit response has the derivative beta x (1 - x) in the payoff gap."""
    share = 1 / (1 + np.exp(60))
    found = rx.lyapunov_exponents(own.Logit(Matrix([[3, 0], [5, 1]]), 60.0), steps=50)
    assert found == pytest.approx([np.log(60 * share)])


def test_an_exponent_that_rounding_hides_gets_a_warning():
    with pytest.warns(rx.ConvergenceWarning, match="rounding"):
        found = rx.lyapunov_exponents(rx.Replicator(Matrix([[0, 1], [3, 0]]), beta=900.0), steps=20)
    assert found < -600


@pytest.mark.slow
def test_absent_strategies_that_feed_each_other_have_the_multipliers_of_their_block():
    """The two extra strategies earn -0.6 and -0.8, and the cycle does not depend on them."""
    payoffs = np.zeros((5, 5))
    payoffs[:3, :3] = [[0, -1.9, 1], [1, 0, -1.9], [-1.9, 1, 0]]
    payoffs[3:] = [[-0.6], [-0.8]]
    mutation = np.zeros((5, 5))
    mutation[:3, :3] = 0.025 + 0.925 * np.eye(3)
    mutation[3:, 3:] = BOTH_WAYS[1:, 1:]
    flow = rx.ContinuousReplicator(Matrix(payoffs), mutation=mutation)
    orbit = rx.periodic_orbit(flow, [0.5, 0.3, 0.2, 0, 0])
    mean_payoff = np.einsum("ti,ij,tj->t", orbit.states, payoffs, orbit.states).mean()
    rates = np.linalg.eigvals(np.diag([-0.6, -0.8]) + mutation[3:, 3:] - np.eye(2)) - mean_payoff
    for expected in np.exp(rates * orbit.period):
        assert np.abs(orbit.multipliers / expected - 1).min() < 1e-6
