import jax
import numpy as np
import pytest

import replijax as rx
from tests import oracle
from tests.models import Snowdrift, central_difference, mixed

pytestmark = pytest.mark.usefixtures("x64")

REFERENCE = {
    (3, 2): [0.000003225736, 0.002035940146, 0.001579198659, 0.996381635460],
    (10, 2): [0.001568272799, 0.989488075318, 0.000014142589, 0.008929509295],
    (2, 5): [0.000999000868, 0.000001000005, 0.998000995136, 0.000999003990],
    (6, 5): [0.998000995047, 0.000999003958, 0.000999000990, 0.000001000005],
}


@pytest.mark.parametrize(("r", "rho"), REFERENCE)
def test_reference_fixed_points(r, rho):
    point = rx.fixed_point(mixed(r=r, rho=rho))
    assert point.status == "converged"
    assert str(point.status) == "converged"
    np.testing.assert_allclose(point.state, REFERENCE[r, rho], atol=1e-12, rtol=0)
    swept = rx.sweep(mixed(r=r, rho=rho), {})
    np.testing.assert_allclose(swept.frequency, REFERENCE[r, rho], atol=1e-12, rtol=0)


def test_pd_stays_stable_above_the_group_size():
    assert rx.fixed_point(mixed(r=10, rho=5), "PD").state[2] == pytest.approx(0.998, abs=1e-4)


def test_it_works_under_jit_and_vmap():
    points = jax.jit(jax.vmap(lambda r: rx.fixed_point(mixed(r=r, rho=2))))(np.array([3.0, 10.0]))
    assert (points.status == "converged").all()
    np.testing.assert_allclose(points.state, [REFERENCE[3, 2], REFERENCE[10, 2]], atol=1e-12)


derivatives = jax.jit(jax.jacrev(lambda population: rx.fixed_point(population).state))


@pytest.mark.slow
def test_the_implicit_gradient_matches_differences_of_plain_iteration():
    model = {"r": 8.5, "rho": 2.0, "alpha": 0.4, "c": 1.1, "nu": 0.002, "beta": 0.9}
    actual = derivatives(mixed(**model))
    for name, value in model.items():
        expected = central_difference(
            lambda v, n=name: oracle.iterate(800, **model | {n: v}), value
        )
        np.testing.assert_allclose(actual.value(name), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_gradient_at_a_vertex_without_mutation():
    actual = derivatives(mixed(r=3, rho=2, nu=0))
    np.testing.assert_allclose(actual.game.r, 0, atol=1e-12)
    expected = (oracle.iterate(500, r=3, rho=2, nu=1e-9) - [0, 0, 0, 1]) / 1e-9
    np.testing.assert_allclose(actual.nu, expected, atol=1e-5)


def test_a_users_game_reaches_its_closed_form():
    # Equal fitness: x exp(b - c/2) + (1 - x) exp(b - c) = x exp(b) + (1 - x).
    alone, together = np.exp(1) - 1, np.exp(3) - np.exp(2)
    point = rx.fixed_point(rx.Replicator(Snowdrift(b=3, c=2), nu=0))
    assert point.state[0] == pytest.approx(alone / (alone + together), abs=1e-12)


def test_running_out_of_steps_is_said():
    with pytest.warns(rx.ConvergenceWarning, match="raise max_steps"):
        point = rx.fixed_point(mixed(r=8.98, rho=1.8), max_steps=50)
    assert (point.status, point.steps) == ("max_steps", 50)


def test_a_rare_invader_is_not_overlooked():
    point = rx.fixed_point(rx.Replicator(rx.games.PublicGoods(r=8), nu=0), [1, 1e-200])
    np.testing.assert_allclose(point.state, [0, 1], atol=1e-12)


def test_every_state_of_a_neutral_game_is_fixed():
    point = rx.fixed_point(rx.Replicator(rx.games.PublicGoods(), nu=0, beta=0), [0.3, 0.7])
    assert point.status == "converged"
    np.testing.assert_allclose(point.state, [0.3, 0.7], atol=1e-12)
