import numpy as np
import pytest

import replijax as rx
from tests import oracle
from tests.models import matrix_map, mixed, plain_matrix_step

PAYOFFS = np.random.default_rng(3).normal(size=(3, 3))


def stepped(payoffs, start=None, steps=5):
    state = np.full(len(payoffs), 1 / len(payoffs)) if start is None else np.array(start, float)
    for _ in range(steps):
        state = plain_matrix_step(np.asarray(payoffs), 0.01, state)
    return state


def test_entries_of_a_matrix_are_axes():
    grid = {"matrix[1,0]": [-1, 2], "matrix[0, -1]": [0, 1, 3]}
    result = rx.sweep(matrix_map(PAYOFFS, nu=0.01), grid, steps=5)
    for i, j in np.ndindex(2, 3):
        changed = PAYOFFS.copy()
        changed[1, 0], changed[0, 2] = [-1, 2][i], [0, 1, 3][j]
        np.testing.assert_allclose(result.frequency[i, j], stepped(changed), rtol=1e-12)


def test_parameters_move_together_and_the_start_is_an_axis():
    grid = {("r", "rho"): [(2, 5), (6, 3)], "start": ["D", [0.1, 0.2, 0.3, 0.4]]}
    result = rx.sweep(mixed(), grid, steps=3)
    assert result.frequency.dims == ("point", "start", "strategy")
    assert (result.r.values.tolist(), result.rho.values.tolist()) == ([2, 6], [5, 3])
    for point, (r, rho) in enumerate(grid["r", "rho"]):
        for place, start in enumerate([np.eye(4)[3], np.array(grid["start"][1])]):
            expected = oracle.iterate(3, start, r=r, rho=rho)
            np.testing.assert_allclose(result.frequency[point, place], expected, rtol=1e-11)


def test_the_t_s_plane_has_the_four_classic_games():
    flow = rx.ContinuousReplicator(rx.games.SocialDilemma())
    grid = {"T": [0.5, 1.5], "S": [-0.25, 0.25], "start": [[0.1, 0.9], [0.9, 0.1]]}
    cooperators = rx.sweep(flow, grid).frequency.sel(strategy="C")
    stag_hunt, harmony, prisoners, snowdrift = [0, 1], [1, 1], [0, 0], [1 / 3, 1 / 3]
    expected = [[stag_hunt, harmony], [prisoners, snowdrift]]
    np.testing.assert_allclose(cooperators, expected, atol=1e-8)


def test_a_social_dilemma_is_its_matrix_on_a_lattice():
    games = rx.games.SocialDilemma(1.2, -0.1), rx.games.Matrix([[1, -0.1], [1.2, 0]], ["C", "D"])
    first, second = (rx.simulate(rx.Lattice(it, 12), 9).final_state for it in games)
    np.testing.assert_array_equal(first, second)


def test_two_hundred_strategies_run():
    payoffs = np.random.default_rng(0).normal(size=(200, 200))
    run = rx.simulate(matrix_map(payoffs, nu=0.01), 5)
    np.testing.assert_allclose(run.frequency[-1], stepped(payoffs), rtol=1e-10)


@pytest.mark.parametrize(
    ("grid", "settings", "message"),
    [
        ({"matrix[3,0]": [1]}, {}, r"matrix\[3,0\]"),
        ({"matrix[0]": [1]}, {}, r"matrix\[0\]"),
        ({"nu[0]": [1]}, {}, "nu"),
        ({("nu", "beta"): [(0.1, 1), (0.1,)]}, {}, "nu"),
        ({("nu", "beta"): [(0.1, 1)], "nu": [0.1]}, {}, "nu"),
        ({"start": [[1, 0, 0]]}, {"start": [0, 1, 0]}, "start"),
    ],
)
def test_bad_axes(grid, settings, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(matrix_map(PAYOFFS), grid, **settings)
