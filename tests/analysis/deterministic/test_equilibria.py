from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from tests import oracle
from tests import own_dynamics as own
from tests.models import central_difference, matrix_map, mixed


def test_a_diagonal_game_has_three_sinks_three_saddles_and_a_source():
    found = rx.equilibria(matrix_map(np.diag([1, 2, 3]), nu=0))
    assert [it.stability for it in found] == ["stable"] * 3 + ["saddle"] * 3 + ["source"]
    weights = 1 / np.expm1([1, 2, 3])
    np.testing.assert_allclose(found[-1].state, weights / weights.sum(), atol=1e-13)
    np.testing.assert_allclose(found[0].eigenvalues, [np.exp(-1)] * 2, atol=1e-13)


@given(st.integers(0, 10**6))
def test_every_fixed_point_of_a_random_matrix_game_is_found(seed):
    payoffs = np.random.default_rng(seed).normal(size=(3, 3))
    expected = []
    for face in ([0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2]):
        weights = np.zeros(3)
        weights[face] = np.linalg.solve(np.exp(payoffs)[np.ix_(face, face)], np.ones(len(face)))
        if (weights / weights.sum()).min() >= 0:
            expected.append(weights / weights.sum())
    found = [it.state for it in rx.equilibria(matrix_map(payoffs, nu=0), starts=50)]
    np.testing.assert_allclose(
        sorted(np.round(found, 9).tolist()), sorted(np.round(expected, 9).tolist()), atol=2e-9
    )


def test_the_papers_game_with_eigenvalues_from_differences():
    found = rx.equilibria(mixed(r=4, rho=5))
    assert [it.state.argmax() for it in found if it.stability == "stable"] == [0, 2, 3]
    # The fixed point indices of a map of the simplex into itself sum to 1.
    assert sum(np.sign(np.prod(1 - it.eigenvalues).real) for it in found) == 1
    for it in found:
        jacobian = central_difference(
            lambda t, x=it.state: oracle.iterate(1, x + t * np.eye(4), r=4, rho=5), 0, 1e-7
        )
        expected = np.sort(np.abs(np.linalg.eigvals(jacobian)))[:0:-1]
        np.testing.assert_allclose(np.abs(it.eigenvalues), expected, atol=1e-6)


@pytest.mark.slow
def test_the_saddle_in_the_narrow_bistable_window_is_found():
    found = rx.equilibria(mixed(r=8.9814, rho=1.8))
    unpunished = Counter(it.stability for it in found if it.state[[1, 3]].sum() > 0.98)
    assert unpunished == {"stable": 2, "saddle": 1}


@pytest.mark.parametrize(
    ("payoffs", "isolated", "continua"),
    [([[1, 1], [1, 1]], 0, 1), ([[1, 1, 0], [1, 1, 0], [0, 0, 2]], 1, 2), (np.zeros((4, 4)), 0, 1)],
)
def test_a_continuum_is_one_degenerate_entry(payoffs, isolated, continua):
    found = rx.equilibria(matrix_map(payoffs, nu=0))
    assert Counter(it.degenerate for it in found) == Counter({False: isolated, True: continua})
    assert all(it.stability == "nonhyperbolic" for it in found if it.degenerate)


def test_a_multiple_root_is_one_point_and_no_continuum():
    [found] = rx.equilibria(matrix_map(np.eye(2), nu=(1 - 1 / (1 + np.tanh(0.5))) / 2))
    assert (found.stability, found.degenerate) == ("nonhyperbolic", False)


def test_twins_that_tie_for_the_lead_are_no_sign_of_doubt():
    [found] = rx.equilibria(matrix_map([[1, 1, 0], [1, 1, 0], [0, 0, 0]], nu=0.3), starts=20)
    assert found.state[0] == pytest.approx(found.state[1])
    assert found.stability == "stable"


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoffs",
    [
        [[-1, 0, 0], [0, 1, 0], [1, 1, 0]],  # the rates on one edge cancel exactly
        [[-1, 0, 0], [-1, 0, 0], [-1, 1, -1]],  # and here they also vanish towards a vertex
        [[0.3, -1.2, 0.3], [-0.4, 0.7, -0.4], [0.3, -1.2, 0.3]],
    ],
)
def test_no_point_on_a_line_of_a_users_flow_is_isolated(payoffs):
    game = rx.games.Matrix(payoffs)
    own_flow, built_in = own.Imitation(game), rx.ContinuousReplicator(game)
    isolated, expected = (
        [(it.stability, *it.state.round(6)) for it in rx.equilibria(flow) if not it.degenerate]
        for flow in (own_flow, built_in)
    )
    assert isolated == expected
    assert len(isolated) <= 1


@pytest.mark.parametrize("gain", [2e-4, 1.5e-3, 0.1])
def test_a_short_line_across_a_corner_is_one_continuum(gain):
    """Every state is fixed in which the twins 0 and 2 have gain / (1 + gain) together."""
    twins = rx.ContinuousReplicator(rx.games.Matrix([[-1, gain, -1], [0, 0, 0], [-1, gain, -1]]))
    [line] = [it for it in rx.equilibria(twins) if 0.5 < it.state[1] < 1]
    assert line.degenerate
    np.testing.assert_allclose(line.points[:, 1], 1 / (1 + gain))
