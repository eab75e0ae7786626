import egttools
import jax
import numpy as np
import pandas as pd
import pytest

import replijax as rx
from tests import oracle
from tests.models import plain_matrix_step

Matrix, Table = rx.games.Matrix, rx.games.Table
NUMBERS, START = [[3, 0], [5, 1]], np.array([0.6, 0.4])


@pytest.mark.parametrize(
    "game",
    [
        Matrix(NUMBERS),
        Matrix(payoffs=np.array(NUMBERS, np.float32), strategies=["C", "D"]),
        Matrix(pd.DataFrame(NUMBERS)),
        Matrix(pd.DataFrame([[0, 3], [1, 5]], index=["C", "D"], columns=["D", "C"])),
        Table([[3, 0, 0], [0, 5, 1]], group_size=2),
        Table.from_egttools(egttools.games.Matrix2PlayerGameHolder(2, np.array(NUMBERS, float))),
    ],
)
def test_every_way_to_give_payoffs_is_the_same_game(game):
    swept = rx.sweep(rx.Replicator(game, nu=0.1), {}, steps=1, start=START)
    np.testing.assert_allclose(swept.frequency, plain_matrix_step(np.array(NUMBERS), 0.1, START))


def test_a_tables_names_may_be_on_its_columns_alone():
    game = Matrix(pd.DataFrame({"C": [3, 5], "D": [0, 1]}))
    assert (game.strategies, game.matrix.tolist()) == (("C", "D"), NUMBERS)


def test_labelled_states_and_mutations_are_read_by_name():
    game, backwards = Matrix(NUMBERS, ["C", "D"]), pd.Series({"D": 0.4, "C": 0.6})
    population, finite = rx.Replicator(game), rx.Moran(game, 10)
    for start in (backwards, backwards.rename_axis("strategy").to_xarray(), backwards.to_frame().T):
        assert rx.simulate(population, 0, start=start).final_state.values.flat[0] == 0.6
    np.testing.assert_allclose(population.step(backwards), population.step(START), rtol=1e-6)
    for start in (backwards, 10 * backwards):
        assert finite._checked_start(start).tolist() == [6, 4]
    assert rx.selection_gradient(finite, 10 * backwards).counts.values.tolist() == [[6, 4]]
    mutation = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], ["D", "C"], ["D", "C"])
    assert rx.Replicator(game, mutation=mutation).mutation.tolist() == [[0.7, 0.3], [0.1, 0.9]]
    with pytest.raises(rx.InputError, match="unknown strategy 'E'"):
        rx.simulate(population, 0, start=pd.Series({"E": 0.4, "C": 0.6}))


def test_a_table_of_the_papers_game_runs_on_the_lattice(x64):
    groups = sorted(oracle.groups(5)[0].tolist(), reverse=True)
    table = [
        [oracle.payoffs(it - np.eye(4)[i], 3, 2)[i] if it[i] else 0 for it in groups]
        for i in range(4)
    ]
    lattice = rx.Lattice(Table(table, 5), 4, "von_neumann", precision="float64")
    sites = np.random.default_rng(0).integers(4, size=(4, 4))
    expected = oracle.lattice_payoffs(sites, "von_neumann", r=3, rho=2)
    np.testing.assert_allclose(jax.jit(lattice.payoffs)(sites), expected, atol=1e-12)
    with pytest.raises(rx.InputError, match=r"groups of 5 only.* 9 players"):
        lattice.replace(neighborhood="moore")


def test_a_matrix_in_larger_groups_pays_the_mean():
    np.testing.assert_allclose(
        Matrix(NUMBERS, group_size=5).payoffs(np.array([2.0, 3.0])), [3 / 4, 3]
    )


def test_a_users_mutation_matrix_takes_the_place_of_nu():
    mutation = np.array([[0.7, 0.3], [0.0, 1.0]])
    population = rx.Replicator(Matrix(NUMBERS), mutation=mutation)
    expected = plain_matrix_step(np.array(NUMBERS), 0, START) @ mutation
    np.testing.assert_allclose(rx.sweep(population, {}, steps=1, start=START).frequency, expected)
    with pytest.raises(rx.InputError, match="takes its place"):
        rx.sweep(population, {"nu": [0, 1]})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Matrix([[1, 2, 3], [4, 5, 6]]), "must be square"),
        (lambda: Matrix([[1, 2], [3]]), "rows of equal length"),
        (lambda: Matrix([1, 2]), "one row a strategy"),
        (lambda: Matrix([[1, np.nan], [3, 4]]), r"got nan at index \[0, 1\]"),
        (lambda: Matrix(NUMBERS, ["A", "A"]), "'A' is repeated"),
        (lambda: Matrix(NUMBERS, ["A"]), "as many names"),
        (lambda: Matrix(pd.DataFrame(NUMBERS, ["C", "D"]), ["D", "C"]), "would mislabel"),
        (lambda: Table(np.zeros((2, 3))), "give group_size"),
        (lambda: Table(np.zeros((3, 9)), 3), "have 10 compositions"),
        (lambda: rx.Lattice(Matrix(NUMBERS), interaction="groups"), "group_size=9"),
        (lambda: rx.Replicator(Matrix(NUMBERS), mutation=np.eye(3)), r"shape \(2, 2\)"),
        (lambda: rx.Replicator(Matrix(NUMBERS), mutation=[[0.5, 0.4], [0, 1]]), "sum to 1"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(rx.InputError, match=message):
        attempt()


@pytest.mark.parametrize(
    ("strategies", "message"),
    [
        (np.eye(2), "second table"),
        (((1, 0), (0, 2)), "second table"),
        (pd.DataFrame(np.eye(2), ["C", "D"], ["C", "D"]), "second table"),
        ({"C", "D"}, "has no order"),
        (["C", None], "None in place of a name"),
        (pd.Series(["C", np.nan]), "nan in place of a name"),
        (["C", " "], "repeated or empty"),
        (["\u00e9", "e\u0301"], "repeated or empty"),
        (3, "must list as many names"),
    ],
)
def test_what_is_no_list_of_names_is_refused(strategies, message):
    with pytest.raises(rx.InputError, match=message):
        rx.games.Matrix(np.eye(2), strategies)


@pytest.mark.parametrize(
    ("strategies", "names"),
    [
        (np.array([0, 0.5]), ("0.0", "0.5")),
        ([("C", "C"), ("C", "D")], ("('C', 'C')", "('C', 'D')")),
        ({"C": 1, "D": 0}.keys(), ("C", "D")),
    ],
)
def test_numbers_and_moves_serve_as_names(strategies, names):
    assert rx.games.Matrix(np.eye(2), strategies).strategies == names
