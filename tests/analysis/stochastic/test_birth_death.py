import egttools
import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import replijax as rx
from tests.fit import ACCEPT, REJECT, p_value
from tests.models import RockPaperScissors, central_difference, random_table

COORDINATION = rx.games.Matrix([[3, 0], [0, 2]])


def dense_stationary(matrix):
    equations = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
    return np.linalg.lstsq(equations, np.eye(len(matrix) + 1)[-1])[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "group_size", "size"), [(2, 9, 30), (3, 2, 24), (4, 5, 11), (5, 3, 7)]
)
def test_random_games_agree_with_egttools(n, group_size, size):
    # The game is kept in a variable, since EGTtools crashes once it is collected.
    table, holders = random_table(n, group_size), egttools.games
    if group_size == 2:
        game = holders.Matrix2PlayerGameHolder(n, table[:, :n].copy())
    else:
        game = holders.MatrixNPlayerGameHolder(n, group_size, table)
    peer = egttools.analytical.PairwiseComparison(size, game)
    ours = rx.PairwiseComparison(rx.games.Table.from_egttools(game), size, beta=0.4, nu=0.03)
    transitions, fixation = peer.calculate_transition_and_fixation_matrix_sml(0.4)
    different = ~np.eye(n, dtype=bool)
    np.testing.assert_allclose(
        rx.fixation_probabilities(ours).values[different], fixation[different], rtol=1e-9
    )
    np.testing.assert_allclose(
        rx.rare_mutation_distribution(ours), dense_stationary(transitions), atol=1e-10
    )
    full = rx.stationary_distribution(ours)
    expected = dense_stationary(peer.calculate_transition_matrix(0.4, 0.03).toarray())
    np.testing.assert_allclose(full.probability, expected, atol=1e-10)
    counts = full.counts.values[len(expected) // 2]
    # EGTtools scales the expected change by 2 / n.
    expected = n / 2 * peer.calculate_gradient_of_selection(0.4, counts)
    np.testing.assert_allclose(
        rx.selection_gradient(ours, counts).gradient[0], expected, atol=1e-12
    )


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"beta": 0.249, "fitness": "linear"}, [0.1415, 0.0468, 0.0871, 0.7246]),
        ({}, [0.0473, 0.0259, 0.0613, 0.8655]),
    ],
)
def test_peer_punishment_reference_values(selection, expected):
    population = rx.Moran(rx.games.PeerPunishment(), size=100, **selection)
    np.testing.assert_allclose(rx.rare_mutation_distribution(population), expected, atol=5e-5)


@pytest.mark.parametrize("process", [rx.Moran, rx.PairwiseComparison])
def test_neutral_fixation_is_one_in_n(process):
    np.testing.assert_allclose(rx.fixation_probabilities(process(COORDINATION, 100, beta=0)), 0.01)


def precise_fixation(invader, resident, beta, size=100):
    """For a diagonal game, given the payoffs that the two earn among their own kind."""
    total = log_odds = 0
    for k in range(1, size):
        log_odds += mpmath.mpf(beta) * (resident * (size - k - 1) - invader * (k - 1)) / (size - 1)
        total += mpmath.exp(log_odds)
    return 1 / (1 + total)


@pytest.mark.parametrize("beta", [5, 50, 1000])
def test_strong_selection_against_mpmath(beta):
    population = rx.PairwiseComparison(COORDINATION, 100, beta=beta)
    first, second = precise_fixation(3, 2, beta), precise_fixation(2, 3, beta)
    logs = rx.fixation_probabilities(population, log=True).values
    np.testing.assert_allclose(
        [logs[1, 0], logs[0, 1]], [float(mpmath.log(it)) for it in (first, second)], rtol=1e-12
    )
    expected = [float(it / (first + second)) for it in (first, second)]
    np.testing.assert_allclose(rx.rare_mutation_distribution(population), expected, rtol=1e-9)
    assert rx.stationary_distribution(population).frequency[0] > 0.99


def test_a_metastable_chain_keeps_its_digits_and_meets_the_rare_mutation_limit():
    # The corners are left once in about 1e20 steps, far beyond what an LU solve resolves.
    population = rx.PairwiseComparison(
        rx.games.Matrix(np.diag([3.0, 2.9, 2.8])), 40, beta=0.6, nu=1e-14
    )
    full = rx.stationary_distribution(population).frequency
    np.testing.assert_allclose(full, rx.rare_mutation_distribution(population), rtol=1e-6)


def test_the_limit_follows_the_games_own_mutation_structure():
    population = rx.Moran(
        rx.games.PunishingInstitutions(r=2, rho=1.5, alpha=0.2, group_size=3), 8, nu=1e-10
    )
    limit = rx.rare_mutation_distribution(population)
    np.testing.assert_allclose(rx.stationary_distribution(population).frequency, limit, rtol=1e-6)
    even = rx.rare_mutation_distribution(population.replace(mutation=np.full((4, 4), 0.25)))
    assert abs(even / limit - 1).max() > 0.01


def test_fixation_and_the_limit_are_differentiable_and_sweep(x64, tmp_path):
    def both(r):
        population = rx.Moran(rx.games.PeerPunishment(r=r), size=100)
        return rx.rare_mutation_distribution(population), rx.fixation_probabilities(population)

    for i, slope in enumerate(jax.jit(jax.jacrev(both))(3.0)):
        np.testing.assert_allclose(
            slope, central_difference(lambda r, i=i: both(r)[i], 3.0), atol=1e-7
        )
    swept = rx.sweep(
        rx.Moran(rx.games.PeerPunishment(), 100), {"r": [2, 3]}, store=tmp_path / "a.zarr"
    )
    np.testing.assert_allclose(swept.frequency[0], both(2.0)[0])
    np.testing.assert_allclose(swept.fixation[0], both(2.0)[1])


def test_a_simulation_samples_the_stationary_distribution():
    population, runs = rx.Moran(COORDINATION, 6, beta=0.3, nu=0.2), 4000
    ends = rx.sweep(population, {}, steps=120, replicates=runs).frequency[:, 1]
    observed = np.bincount(np.rint(ends.values * 6).astype(int))
    assert (
        p_value(observed, runs * rx.stationary_distribution(population).probability.values) > ACCEPT
    )
    assert p_value(observed, runs * stats.binom.pmf(range(7), 6, 0.5)) < REJECT


def test_a_tie_goes_to_the_first_strategy_whatever_the_rounding():
    grid = {"beta": [0.01, 0.1], "win": np.linspace(1, 3, 9)}
    assert (rx.sweep(rx.Moran(RockPaperScissors(), 20), grid).phase == "R").all()


def test_a_reducible_chain_is_named():
    one_way = rx.PairwiseComparison(COORDINATION, 10, mutation=[[1, 0], [0.1, 0.9]])
    with pytest.raises(rx.InputError, match="reducible"):
        rx.rare_mutation_distribution(one_way)
    with pytest.raises(rx.InputError, match="reducible"):
        rx.stationary_distribution(rx.PairwiseComparison(COORDINATION, 10, nu=0))
    with pytest.warns(rx.ConvergenceWarning, match="reducible"):
        assert rx.sweep(one_way, {}).status == "reducible"


def test_bad_input_is_refused():
    with pytest.raises(rx.InputError, match="432,295,143 states"):
        rx.stationary_distribution(rx.Moran(rx.games.Matrix(np.eye(6)), 136))
    with pytest.raises(rx.InputError, match="less likely than float64 can hold"):
        rx.stationary_distribution(rx.Moran(COORDINATION, 10, 1000, mutation=[[0, 1], [1, 0]]))
    with pytest.raises(rx.InputError, match="fitness is negative"):
        rx.fixation_probabilities(rx.Moran(COORDINATION, 10, beta=2, fitness="linear"))
    with pytest.raises(rx.InputError, match="no effect in the rare-mutation limit"):
        rx.sweep(rx.Moran(COORDINATION), {"nu": [0.1, 0.2]})
    with pytest.raises(
        rx.InputError,
        match="takes a Moran or PairwiseComparison, or a Lattice or Network, not a Replicator",
    ):
        rx.fixation_probabilities(rx.Replicator(COORDINATION))


def test_a_fitness_of_exactly_zero_is_valid():
    # A lone cooperator earns nothing, so it never has a child.
    moran = rx.Moran(rx.games.Matrix([[3, 0], [5, 1]], ["C", "D"]), size=10, fitness="linear")
    defectors = np.arange(1, 10)
    odds = 3 * (9 - defectors) / (5 * (10 - defectors) + defectors - 1)
    expected = [[0.1, 1 / (1 + np.cumprod(odds).sum())], [0, 0.1]]
    np.testing.assert_allclose(rx.fixation_probabilities(moran), expected, atol=1e-13)
    np.testing.assert_allclose(rx.rare_mutation_distribution(moran), [0, 1], atol=1e-300)
    assert rx.sweep(moran, {"beta": [0.5, 1]}).status.values.tolist() == ["completed"] * 2
    assert rx.stationary_distribution(moran).frequency[1] > 0.99
    nothing = moran.replace(game=rx.games.Matrix([[3, 0], [5, 0]], ["C", "D"]), nu=0)
    assert rx.simulate(nothing, 50, start="D").final_state.values.tolist() == [0, 10]
    with pytest.raises(rx.InputError, match="fitness is negative"):
        rx.fixation_probabilities(moran.replace(beta=1.001))
