"""The logit, Smith and Brown-von Neumann-Nash dynamics, and what an equilibrium is in its game."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import softmax

import replijax as rx
from replijax.analysis.deterministic._nash import verdicts


def smith(x, payoffs):
    gains = np.maximum(payoffs[None] - payoffs[:, None], 0)
    return x @ gains - x * gains.sum(axis=1)


def brown(x, payoffs):
    excess = np.maximum(payoffs - x @ payoffs, 0)
    return excess - x * excess.sum()


DEFINITIONS = {
    rx.Logit: lambda x, payoffs: softmax(payoffs) - x,
    rx.Smith: smith,
    rx.BrownVonNeumannNash: brown,
}


def cyclic(loss):
    return rx.games.Matrix([[0, -loss, 1], [1, 0, -loss], [-loss, 1, 0]])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", DEFINITIONS)
def test_the_velocity_is_its_definition_for_one_population_and_for_two(kind):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(3, 3))
    row, column = random.normal(size=(2, 3, 2))
    x = np.array([0.2, 0, 0.8])
    y = np.array([0.7, 0.3])
    found = jax.jit(kind(rx.games.Matrix(matrix), beta=2).velocity)(x)
    np.testing.assert_allclose(found, DEFINITIONS[kind](x, 2 * matrix @ x), atol=1e-15)
    roles = kind(rx.games.NormalForm({"row": row, "column": column}), beta={"column": 3})
    found = jax.jit(roles.velocity)({"row": x, "column": y})
    np.testing.assert_allclose(found["row"], DEFINITIONS[kind](x, row @ y), atol=1e-15)
    np.testing.assert_allclose(found["column"], DEFINITIONS[kind](y, 3 * x @ column), atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rx.Smith, rx.BrownVonNeumannNash])
def test_the_stability_at_a_kink_is_that_of_scipys_orbits(kind):
    """These games have one equilibrium, which is mixed."""
    seen = set()
    for seed in range(10):
        matrix = cyclic(1).matrix + np.random.default_rng(seed).uniform(-0.35, 0.35, (3, 3))
        [point] = rx.equilibria(kind(rx.games.Matrix(matrix)), starts=60)
        start = point.state + 1e-7 * np.array([1, -1, 0])

        def velocity(_, x, matrix=matrix):
            return DEFINITIONS[kind](x, matrix @ x)

        end = solve_ivp(velocity, (0, 150), start, rtol=1e-12, atol=1e-14).y[:, -1]
        growth = np.abs(end - point.state).max() / 1e-7
        if not 0.2 < growth < 5:
            assert point.stability == ("stable" if growth < 1 else "source"), seed
            seen.add(point.stability)
    assert seen == {"stable", "source"}


@pytest.mark.slow
def test_a_mixed_equilibrium_is_continued_along_its_kink():
    flow = rx.BrownVonNeumannNash(cyclic(1))
    with pytest.warns(rx.ConvergenceWarning, match="no Jacobian at a mixed equilibrium"):
        branch = rx.continuation(flow, "matrix[0,1]", (-0.5, -2))
    assert branch.stability[[0, -1]].tolist() == ["stable", "source"]
    for entry, state in zip(branch.parameters["matrix[0,1]"], branch.states, strict=True):
        assert np.ptp(flow.replace(**{"matrix[0,1]": entry}).game.matrix @ state) < 1e-9


THIRDS = [1 / 3] * 3


@pytest.mark.parametrize(
    ("game", "state", "expected"),
    [
        (rx.games.Matrix([[3, 0], [5, 1]]), [0, 1], (True, True, True)),
        (rx.games.Matrix([[3, 0], [5, 1]]), [1, 0], (False, False, False)),
        (rx.games.Matrix([[-1, 4], [0, 2]]), [2 / 3, 1 / 3], (True, False, True)),
        (rx.games.Matrix([[1, 0], [0, 1]]), [0.5, 0.5], (True, False, False)),
        (rx.games.Matrix([[1, 1], [1, 0]]), [1, 0], (True, False, True)),
        (rx.games.Matrix([[1, 1], [1, 1]]), [1, 0], (True, False, False)),
        (cyclic(0.5), THIRDS, (True, False, True)),
        (cyclic(1), THIRDS, (True, False, False)),
        # Zeeman's game: its centre attracts in the replicator equation, and yet is no ESS.
        (rx.games.Matrix([[0, 6, -4], [-3, 0, 5], [-1, 3, 0]]), THIRDS, (True, False, False)),
        # The first strategy resists each other one alone, but not the two together.
        (rx.games.Matrix([[1, 1, 1], [1, 0, 3], [1, 3, 0]]), [1, 0, 0], (True, False, False)),
        # Here only a mixture with a negative share would invade.
        (rx.games.Matrix([[1, 1, 1], [1, 0, -3], [1, -3, 0]]), [1, 0, 0], (True, False, True)),
        # With three players, two invaders must meet before they lose or gain.
        (rx.games.Table([[0, 0, 0, 0], [0, 0, 0, -1]], 3), [1, 0], (True, False, True)),
        (rx.games.Table([[0, 0, 0, 0], [0, 0, 0, 1]], 3), [1, 0], (True, False, False)),
    ],
)
def test_nash_strict_and_evolutionarily_stable(game, state, expected):
    assert verdicts(rx.ContinuousReplicator(game), [np.array(state, float)]) == [expected]


@pytest.mark.slow
def test_of_the_two_mixed_equilibria_of_a_stag_hunt_the_upper_is_stable():
    found = rx.equilibria(rx.ContinuousReplicator(rx.games.StagHunt(F=12)), starts=50)
    by_share = {round(it.state[0], 3): (it.nash, it.strict, it.ess) for it in found}
    assert by_share == {
        0: (True, True, True),
        0.401: (True, False, False),
        0.617: (True, False, True),
        1: (False, False, False),
    }


@pytest.mark.slow
def test_a_strategy_comes_back_from_any_depth_once_it_is_a_better_reply():
    """For a time the column's first strategy falls at the rate 100, and then it takes over."""
    arrays = {"row": [[0, 0], [0.5, 0.5]], "column": [[-100, 0], [1, 0]]}
    flow = rx.Smith(rx.games.NormalForm(arrays))
    start = {"row": 0.9, "column": 0.5}

    def column(time, share):
        gain = 1 - 101 * 0.9 * np.exp(-time / 2)
        return max(gain, 0) * (1 - share) - max(-gain, 0) * share

    exact = solve_ivp(column, (0, 12), [0.5], rtol=1e-11, atol=1e-13).y[0, -1]
    assert rx.simulate(flow, 12, start=start).column[-1, 0] == pytest.approx(exact, abs=1e-7)
    end = rx.sweep(flow, {}, start=start)
    assert (end.status, end.phase) == ("converged", "s1/s0")
