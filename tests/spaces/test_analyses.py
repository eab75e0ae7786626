"""The analyses of maps and flows, on two simplices and a half-line."""

import jax
import numpy as np
import pytest

import replijax as rx
from tests.spaces.models import START, Commons, Seasons

pytestmark = pytest.mark.slow


def state_of(x, n, density):
    return np.array([x, 1 - x, n, 1 - n, density])


def test_equilibria_finds_the_focus_and_every_fixed_point_on_a_face():
    """The density feeds back on nothing, so the Jacobian is block triangular."""
    n = 3 / 11
    jacobian = [[4 / 9 * -n, 4 / 9 * -11 / 6], [3 * n * (1 - n), 0]]  # in x and n, at the focus
    spiral = np.linalg.eigvals(jacobian).tolist()
    expected = [
        ("stable", (1 / 3, n, 3), [*spiral, -1]),
        ("saddle", (1, 1, 9), [4, -2, -3]),
        ("saddle", (1, 1, 0), [4, -2, 3]),
        ("saddle", (1, 0, 9), [-1, 2, -3]),
        ("saddle", (1, 0, 0), [-1, 2, 3]),
        ("saddle", (1 / 3, n, 0), [*spiral, 1]),
        ("nonhyperbolic", (0, 1, 0), [-2, 1, 0]),
        ("nonhyperbolic", (0, 0, 0), [1, -1, 0]),
    ]
    found = rx.equilibria(Commons(), starts=100)
    for point, (stability, place, eigenvalues) in zip(found, expected, strict=True):
        assert (point.stability, point.degenerate) == (stability, False)
        np.testing.assert_allclose(point.state, state_of(*place), atol=1e-12)
        np.testing.assert_allclose(np.sort(point.eigenvalues), np.sort(eigenvalues), atol=1e-9)


@pytest.mark.usefixtures("x64")
def test_a_fixed_point_and_its_derivative():
    def limit(reward):
        return rx.fixed_point(Commons(reward=reward), START).state

    state, derivative = jax.jvp(limit, (1.5,), (1.0,))
    np.testing.assert_allclose(state, state_of(1 / 3, 3 / 11, 3), atol=1e-9)
    by_reward = 4 / (1.5 + 4) ** 2  # n is reward / (reward + 4)
    np.testing.assert_allclose(derivative, [0, 0, by_reward, -by_reward, 0], atol=1e-9)


def test_basins_draws_its_starts_in_each_block():
    result = rx.basins(Seasons(), starts=32)
    x, d, n, poor, density = result.start.values.T
    np.testing.assert_allclose([x + d, n + poor], 1)
    assert 0 < density.min() < 1 < density.max()
    assert result.fraction.values.tolist() == [1]
    np.testing.assert_allclose(result.state[0], state_of(0.25, 0.6, 3), atol=1e-9)


@pytest.mark.parametrize(
    ("density", "multiplier"), [(1, 0.3), pytest.param(0, np.exp(1.3), marks=pytest.mark.slow)]
)
def test_there_is_one_exponent_for_each_free_direction(density, multiplier):
    """Ricker's map has the multiplier 1 - growth at its capacity, and exp(growth) at zero."""
    found = rx.lyapunov_exponents(Seasons(growth=1.3), state_of(0.3, 0.5, density), steps=1000)
    expected = np.sort(np.log([0.5, 0.8, multiplier]))[::-1]
    np.testing.assert_allclose(found, expected, atol=1e-6)
