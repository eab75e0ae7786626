"""Repeated games and subgames."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from tests import oracle
from tests.models import Snowdrift, central_difference

DILEMMA = [[3, 0], [5, 1]]
Repeated, Subgame = rx.games.Repeated, rx.games.Subgame


@jax.jit
def matrix_of(game):
    return jax.vmap(game.expected_payoffs)(np.eye(len(game.strategies))).T


def test_reference_values(x64):
    expected = [
        [2.9899, 0.0401, 2.960402, 1.515],
        [4.9401, 1.0299, 1.069002, 2.985],
        [3.009402, 1.020002, 2.25, 2.25],
        [3.965, 0.535, 2.25, 2.951092],
    ]
    np.testing.assert_allclose(matrix_of(Repeated(DILEMMA, error=0.01)), expected, atol=1e-6)


CHANCES = st.lists(st.sampled_from([0, 0.2, 0.7, 1]), min_size=5, max_size=5)


@given(CHANCES, CHANCES, st.sampled_from([0, 0.05]), st.sampled_from([0, 0.5, 0.9]))
def test_a_discounted_game_is_the_sum_over_its_rounds(first, second, error, discount):
    p, q = (np.array(it) * (1 - 2 * error) + error for it in (first, second))
    rows = [
        np.outer([a, 1 - a], [b, 1 - b]).ravel() for a, b in zip(p, q[[0, 2, 1, 3, 4]], strict=True)
    ]
    outcomes, total = rows[4], 0
    for played in range(400):
        total += (1 - discount) * discount**played * outcomes @ np.ravel(DILEMMA)
        outcomes = outcomes @ np.array(rows[:4])
    with jax.enable_x64(True):
        game = Repeated(DILEMMA, {"p": first, "q": second}, error, discount)
        np.testing.assert_allclose(matrix_of(game)[0, 1], total, atol=1e-12)


@pytest.mark.slow
def test_against_axelrod(x64):
    import axelrod  # slow to import

    def payoff(first, second, turns, noise):
        match = axelrod.Match((first, second), turns, noise=noise, seed=1)
        match.play()
        return match.final_score_per_turn()[0]

    # Every cycle of outcomes has a length that divides 12, and begins within three rounds.
    pure = Repeated(DILEMMA, "pure")
    moves = [[float(it == "C") for it in name] for name in pure.strategies]

    def player(chances):
        return axelrod.MemoryOnePlayer(
            chances, axelrod.Action.C if chances[0] else axelrod.Action.D
        )

    def endless(first, second):
        early, late = (it * payoff(player(first), player(second), it, 0) for it in (12, 24))
        return (late - early) / 12

    expected = [[endless(first, second) for second in moves] for first in moves]
    np.testing.assert_allclose(matrix_of(pure), expected, atol=1e-12)
    theirs = (axelrod.TitForTat, axelrod.WinStayLoseShift, axelrod.GTFT)
    noisy = np.array([[payoff(a(), b(), 8000, 0.1) for b in theirs] for a in theirs])
    for error, agrees in ((0.1, True), (0.03, False)):
        ours = matrix_of(Repeated(DILEMMA, ["TFT", "WSLS", "GTFT"], error))
        assert (np.abs(ours - noisy).max() < 0.08) == agrees


def test_the_stage_is_swept_and_differentiated(x64):
    """Tit for tat keeps defectors out if the discount is above (T - R) / (T - P)."""
    game = Repeated(rx.games.SocialDilemma(), ["TFT", "ALLD"], discount=0.5)
    result = rx.sweep(rx.Replicator(game, nu=0), {"T": [1.9, 2.1]}, start=[0.999, 0.001], steps=999)
    assert result.phase.values.tolist() == ["TFT", "ALLD"]
    for name in ("T", "error"):

        def payoff(value, name=name):
            return matrix_of(game.replace(**{name: value}))[1, 0]

        np.testing.assert_allclose(jax.grad(payoff)(0.3), central_difference(payoff, 0.3), 1e-7)


def test_a_subgame_is_a_face_of_the_whole(x64):
    face = Subgame(rx.games.PunishingInstitutions(r=3), ["D", "PC", "C"])
    population = pickle.loads(pickle.dumps(rx.Replicator(face, nu=0).replace(rho=2)))
    expected = oracle.iterate(1, [0.3, 0.5, 0, 0.2], r=3, rho=2, nu=0)[[3, 0, 1]]
    np.testing.assert_allclose(population.step(np.array([0.2, 0.3, 0.5])), expected)
    np.testing.assert_allclose(face.mutation_matrix(0.1)[0], [0.9, 0.01, 0.09])


def test_subgames_of_other_kinds_of_game():
    matrix = np.arange(9.0).reshape(3, 3)
    np.testing.assert_allclose(
        matrix_of(Subgame(rx.games.Matrix(matrix), ["s2", "s0"])), [[8, 6], [2, 0]]
    )
    own = Subgame(Snowdrift(group_size=2), ["wait", "shovel"]).replace(b=5)
    np.testing.assert_allclose(matrix_of(own), [[0, 5], [3, 4]])
    np.testing.assert_allclose(
        matrix_of(Subgame(Repeated(DILEMMA), ["ALLD", "ALLC"])), [[1, 5], [0, 3]], atol=1e-6
    )
    roles = rx.games.NormalForm({"a": matrix, "b": -matrix})
    kept = Subgame(roles, {"a": roles.strategies["a"][1:]})
    np.testing.assert_allclose(kept.payoffs()["b"], -matrix[1:])


@pytest.mark.slow
@pytest.mark.parametrize("make", [rx.ContinuousReplicator, rx.Moran, rx.WrightFisher, rx.Lattice])
def test_a_repeated_game_plays_as_its_matrix_in_any_population(make, tmp_path):
    game = Repeated(DILEMMA, ["ALLD", "TFT"], error=0.25)
    with jax.enable_x64(True):
        plain = rx.games.Matrix(np.asarray(matrix_of(game)), game.strategies)
    size = {"side": 3} if make is rx.Lattice else {}
    rx.save(rx.simulate(make(game, **size), 3), tmp_path / "a.nc")
    expected = rx.simulate(make(plain, **size), 3).frequency
    np.testing.assert_allclose(rx.load(tmp_path / "a.nc").frequency, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Repeated(rx.games.PublicGoods()), "two players"),
        (lambda: Repeated(DILEMMA, ["TFT", "TTF"]), "unknown strategy 'TTF'"),
        (lambda: Repeated(DILEMMA, {"a": (1, 0, 1), "b": "TFT"}), "after CC, CD, DC and DD"),
        (lambda: Repeated(DILEMMA, error=2), "error must be between 0 and 1"),
        (lambda: Subgame(rx.games.PeerPunishment(), ["C"]), "two or more"),
        (lambda: Subgame(rx.games.PeerPunishment(), ["C", "Q"]), "unknown strategy 'Q'"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(rx.InputError, match=message):
        make()
