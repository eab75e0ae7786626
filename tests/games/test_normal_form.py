"""Games between roles, in every population that plays them, against Nashpy and OpenSpiel."""

import itertools
from dataclasses import dataclass

import jax
import matplotlib.pyplot as plt
import nashpy
import numpy as np
import pytest
from scipy import stats

import replijax as rx

NAMES = {"her": ("opera", "match"), "him": ("opera", "match")}
BATTLE = rx.games.NormalForm({"her": [[3, 0], [0, 2]], "him": [[2, 0], [0, 3]]}, NAMES)
A, B = np.random.default_rng(3).normal(size=(2, 2, 3))
UNEQUAL = rx.games.NormalForm({"row": A, "column": B})
ARRAYS = np.random.default_rng(1).normal(size=(3, 2, 3, 2))
THREE = rx.games.NormalForm(dict(zip("abc", ARRAYS, strict=True)))
STATE = {"a": np.array([0.3, 0.7]), "b": np.array([0.2, 0.5, 0.3]), "c": np.array([0.9, 0.1])}


def means_of(arrays):
    a, b, c = STATE.values()
    subscripts = ["ijk,j,k->i", "ijk,i,k->j", "ijk,i,j->k"]
    others = [(b, c), (a, c), (a, b)]
    return [
        np.einsum(it, array, *rest)
        for it, array, rest in zip(subscripts, arrays, others, strict=True)
    ]


@dataclass(frozen=True)
class Inspection(rx.games.NormalForm):
    fine: float = 3.0
    strategies = {"firm": ("comply", "cheat"), "inspector": ("check", "trust")}  # noqa: RUF012

    def payoffs(self):
        return {
            ("comply", "check"): (0, -1),
            ("comply", "trust"): (0, 0),
            ("cheat", "trust"): (1, -2),
            ("cheat", "check"): (-self.fine, 1),
        }


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rx.games.NormalForm({"row": A}), "two or more roles"),
        (
            lambda: rx.games.NormalForm({"row": A, "column": B.T}),
            r"column must have shape \(2, 3\)",
        ),
        (lambda: rx.games.NormalForm(dict.fromkeys("abc", A)), "needs 3 axes"),
        (lambda: rx.games.NormalForm({"her": A, "he": B}, NAMES), "must name those of each role"),
        (lambda: rx.games.NormalForm({"row": A, "column": B * np.nan}), "column must be finite"),
        (lambda: rx.games.Matrix(np.eye(2), np.eye(2)), "use rx.games.NormalForm"),
        (lambda: rx.games.Matrix(A), "use rx.games.NormalForm"),
        (lambda: rx.Replicator(BATTLE, beta={"she": 1}), "unknown role 'she'"),
        (lambda: rx.Replicator(BATTLE, nu={"her": 2}), r"nu\[her\] must be between 0 and 1"),
        (lambda: rx.Replicator(rx.games.PublicGoods(), beta={"C": 1}), "has no roles"),
        (lambda: rx.sweep(rx.Logit(BATTLE, {"her": 2}), {"beta": [1, 2]}), r"such as beta\[her\]"),
        (lambda: rx.stationary_distribution(rx.Moran(BATTLE)), "takes one population"),
        (lambda: rx.plot.tetrahedron(BATTLE), "use phase_portrait or cube"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(attempt, message):
    with pytest.raises(rx.InputError, match=message):
        attempt()


def test_parameters_go_by_role_and_by_strategy():
    population = rx.Replicator(BATTLE, beta={"him": 2}).replace(
        **{"nu[her]": 0.1, "table[him,opera,match]": 7}
    )
    assert population.beta == {"her": 1, "him": 2}
    assert population.nu == {"her": 0.1, "him": 0.001}
    assert population.game.payoffs()["him"].tolist() == [[2, 7], [0, 3]]


@pytest.mark.usefixtures("x64")
def test_the_map_and_the_flow_are_their_definitions():
    beta = {"a": 0.5, "b": 2, "c": 1}
    nu = {"a": 0.1, "b": 0.2, "c": 0}
    after = jax.jit(rx.Replicator(THREE, nu, beta).step)(STATE)
    rates = jax.jit(rx.ContinuousReplicator(THREE, nu, beta).velocity)(STATE)
    fitness = means_of([np.exp(beta[role] * it) for role, it in zip("abc", ARRAYS, strict=True)])
    for role, payoffs, weights in zip("abc", means_of(ARRAYS), fitness, strict=True):
        x = STATE[role]
        mutation = np.where(np.eye(len(x)), 1 - nu[role], nu[role] / (len(x) - 1))
        np.testing.assert_allclose(after[role], x * weights @ mutation / (x @ weights))
        selection = beta[role] * x * (payoffs - x @ payoffs)
        np.testing.assert_allclose(rates[role], selection + x @ mutation - x)


@pytest.mark.slow
def test_the_map_is_exact_under_extreme_selection():
    """Cheating earns 1000 e-folds against trust, and the inspector's log-odds then gain 3000."""
    start = {"firm": 0.5, "inspector": "trust"}
    run = rx.simulate(rx.Replicator(Inspection(), nu=0, beta=1000), 2, start=start)
    np.testing.assert_allclose(run.final_log_state, [-2000, 0, -np.inf, 0])
    # If she is slow to respond to him, he gives in first.
    swept = rx.sweep(rx.Replicator(BATTLE, nu=0), {"beta[her]": [1e-3, 1e4]}, start={"him": 0.9})
    assert swept.phase.values.tolist() == ["match/match", "opera/opera"]


@pytest.mark.slow
def test_a_flow_follows_nashpy_and_ends_on_a_line_of_fixed_points():
    row = np.array([[3, 2], [4, 2]])
    column = np.array([[1, 3], [2, 4]])
    flow = rx.ContinuousReplicator(rx.games.NormalForm({"her": row, "him": column}, NAMES))
    xs, ys = nashpy.Game(row, column).asymmetric_replicator_dynamics(timepoints=np.arange(6))
    run = rx.simulate(flow, 5)
    np.testing.assert_allclose(np.hstack([run.her, run.him]), np.hstack([xs, ys]), atol=1e-6)
    assert rx.sweep(flow, {}).her[0] == pytest.approx(2**0.5 - 1, abs=1e-7)


@pytest.mark.slow
def test_the_battle_of_the_sexes_has_two_conventions_and_their_basins():
    flow = rx.ContinuousReplicator(BATTLE)
    table = rx.equilibria(flow, starts=100).to_dataframe()
    assert table.stability.tolist() == ["stable", "stable", "saddle", "source", "source"]
    assert table.nash.tolist() == [True, True, True, False, False]
    assert table.strict.tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(table.loc[2, ["her.opera", "him.opera"]].tolist(), [0.6, 0.4])
    # By symmetry the basins meet on the diagonal from one miscoordination to the other.
    with pytest.warns(rx.ConvergenceWarning, match="unstable"):
        ax = rx.plot.basin_map(flow, resolution=4)
    names = [it.get_text() for it in ax.get_legend().texts]
    tiles = ax.collections[0].get_array().astype(int)
    assert [names[tiles[0, 2]], names[tiles[1, 3]]] == ["match/match", "opera/opera"]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rx.ContinuousReplicator, rx.Smith, rx.BrownVonNeumannNash])
def test_the_nash_equilibria_are_nashpys(kind):
    for seed in range({rx.ContinuousReplicator: 12, rx.Smith: 4}.get(kind, 1)):
        row, column = np.random.default_rng(seed).normal(size=(2, 3, 3))
        found = rx.equilibria(kind(rx.games.NormalForm({"row": row, "column": column})), starts=200)
        ours = [np.hstack([it.state["row"], it.state["column"]]) for it in found if it.nash]
        theirs = [np.hstack(it) for it in nashpy.Game(row, column).vertex_enumeration()]
        assert sorted(np.round(ours, 6).tolist()) == sorted(np.round(theirs, 6).tolist()), seed
        assert kind is rx.ContinuousReplicator or len(ours) == len(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tie", "k", "low", "high"), [(0.5, 1, 0.012, 0.09), (0.5, 5, 0, 0.004), (0, 1, 0, 0.004)]
)
def test_two_roles_of_rock_paper_scissors_are_chaotic_from_some_starts(tie, k, low, high):
    """The game of Sato, Akiyama and Farmer. Without chaos the exponent falls as 1 / time.

    The chaotic orbit has long calm spells, so a run this short scatters widely about 0.05.
    """
    wins = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
    arrays = {"row": wins + tie * np.eye(3), "column": wins.T - tie * np.eye(3)}
    flow = rx.ContinuousReplicator(rx.games.NormalForm(arrays))
    start = {"row": [0.5, 0.01 * k, 0.5 - 0.01 * k], "column": [0.5, 0.25, 0.25]}
    assert low <= rx.lyapunov_exponents(flow, start, 3000)[0] < high


@pytest.mark.slow
def test_a_subclass_has_parameters_and_a_cube_has_its_corners():
    fines = np.array([1.0, 3.0])
    means = rx.sweep(rx.ContinuousReplicator(Inspection()), {"fine": fines}, start={"firm": 0.6})
    assert set(means.status.values) == {"cycle"}
    # The time average of a closed orbit is the mixed equilibrium.
    np.testing.assert_allclose(means.inspector[:, 0], 1 / (1 + fines), atol=1e-6)
    np.testing.assert_allclose(means.firm[:, 0], 0.75, atol=1e-6)

    alike = np.zeros((2, 2, 2))
    alike[0, 0, 0], alike[1, 1, 1] = 2, 1
    ax = rx.plot.cube(rx.games.NormalForm(dict.fromkeys("abc", alike)), duration=200)
    stable = [it.get_data_3d() for it in ax.lines if it.get_markerfacecolor() == "black"]
    np.testing.assert_allclose(np.squeeze(stable), [[1, 1, 1], [0, 0, 0]])
    assert {"to s0/s0/s0", "to s1/s1/s1"} <= {it.get_text() for it in ax.get_legend().texts}
    plt.close("all")


@pytest.mark.parametrize("kind", [rx.Moran, rx.PairwiseComparison])
def test_the_rare_mutation_limit_is_alpha_rank(kind):
    alpharank = pytest.importorskip("open_spiel.python.egt.alpharank")  # it installs on Linux
    # There, every single mutant is equally likely, so a role with more strategies mutates more.
    population = kind(THREE, size=12, beta=0.4, nu={"a": 0.001, "b": 0.002, "c": 0.001})
    chances, _, shares, _, _ = alpharank.compute(list(ARRAYS), m=12, alpha=0.4)
    found = rx.rare_mutation_distribution(population)
    assert found.dims == ("a", "b", "c")
    np.testing.assert_allclose(found.values.ravel(), shares, rtol=1e-8)
    fixation = rx.fixation_probabilities(population)
    np.testing.assert_allclose(fixation.values - np.eye(12) / 12, chances, atol=1e-12)
    swept = rx.sweep(population, {})
    np.testing.assert_allclose(swept.b, found.sum(["a", "c"]))
    assert swept.phase == "/".join(found.sum(set("abc") - {it}).idxmax().item() for it in "abc")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rx.Moran, rx.PairwiseComparison])
def test_simulated_roles_fit_their_exact_chain(kind):
    size = 3
    steps = 8
    replicates = 6000
    nu = [0.1, 0.3]

    def chances_at_the_end(beta):
        chain = np.zeros((size + 1,) * 4)
        for counts in itertools.product(range(size + 1), repeat=2):
            shares = [np.array([it, size - it]) / size for it in counts]
            payoffs = [BATTLE.table[0] @ shares[1], shares[0] @ BATTLE.table[1]]
            for role, (old, change) in itertools.product(range(2), [(0, -1), (1, 1)]):
                x = shares[role]
                weights = np.exp(beta[role] * payoffs[role])
                if kind is rx.Moran:
                    child = (
                        x
                        * weights
                        / (x @ weights)
                        @ np.where(np.arange(2) == old, nu[role], 1 - nu[role])
                    )
                else:
                    copying = weights[1 - old] / weights.sum() * x[1 - old] * size / (size - 1)
                    child = nu[role] + (1 - nu[role]) * copying
                after = np.clip(counts + change * np.eye(2, dtype=int)[role], 0, size)
                chain[(*counts, *after)] += x[old] * child / 2
        chain = chain.reshape((size + 1) ** 2, -1)
        chain += np.diag(1 - chain.sum(axis=1))
        return np.linalg.matrix_power(chain, steps)[2 * (size + 1) + 1]

    population = kind(
        BATTLE, size, beta={"her": 1, "him": 0.2}, nu=dict(zip(NAMES, nu, strict=True))
    )
    runs = rx.sweep(
        population, {}, start={"her": [2, 1], "him": [1, 2]}, steps=steps, replicates=replicates
    )
    ends = np.rint(size * ((size + 1) * runs.her[:, 0] + runs.him[:, 0]).values).astype(int)
    seen = np.bincount(ends, minlength=(size + 1) ** 2)
    assert stats.chisquare(seen, replicates * chances_at_the_end([1, 0.2])).pvalue > 0.01
    assert stats.chisquare(seen, replicates * chances_at_the_end([0.2, 1])).pvalue < 1e-6
    whole = rx.simulate(population, 6, seed=1)
    later = rx.simulate(population, 3, start=rx.simulate(population, 3, seed=1))
    assert later.her[-1].equals(whole.her[-1])
    assert later.him[-1].equals(whole.him[-1])
