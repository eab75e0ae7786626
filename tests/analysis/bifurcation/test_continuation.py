import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import replijax as rx
from tests import oracle
from tests.models import RockPaperScissors, Rooted, central_difference, matrix_map, mixed

FOLDS = {1.6: [], 1.8: [8.9812757, 8.9815295], 2.0: [8.9796133, 8.9806861]}


def folds_in_r(span=(8.9, 9.1), **model):
    return rx.continuation(mixed(**model), "r", span, start=[0, 0, 0, 1])


def places(branch, name):
    return sorted(point.parameters[name] for point in branch.bifurcations)


@pytest.mark.parametrize("span", [(8, 10), (8.9, 9.1), (10, 8), (1, 11)])
@pytest.mark.parametrize("rho", FOLDS)
def test_reference_folds(rho, span):
    branch = folds_in_r(span, rho=rho)
    assert [point.kind for point in branch.bifurcations] == ["fold"] * len(FOLDS[rho])
    np.testing.assert_allclose(places(branch, "r"), FOLDS[rho], atol=1e-7, rtol=0)
    assert ("saddle" in branch.stability) == bool(FOLDS[rho])
    assert branch.stopped == "range"
    np.testing.assert_allclose(branch.parameters["r"][[0, -1]], span, atol=1e-12)
    stepped = oracle.iterate(1, branch.states, r=branch.parameters["r"], rho=rho)
    np.testing.assert_allclose(stepped, branch.states, atol=1e-9)


def test_the_cusp_and_the_folds_just_beside_it():
    population = mixed(rho=1.8)
    curve = rx.continue_fold(population, folds_in_r(rho=1.8).bifurcations[0], "rho", (1.5, 2.2))
    [cusp] = curve.bifurcations
    assert cusp.kind == "cusp"
    assert cusp.parameters["r"] == pytest.approx(8.982188, abs=1e-6)
    assert cusp.parameters["rho"] == pytest.approx(1.68592, abs=1e-4)
    assert cusp.parameters["rho"] == pytest.approx(scipy_cusp(), abs=2e-6)
    np.testing.assert_allclose(curve.parameters["rho"][[0, -1]], 2.2)
    assert len(folds_in_r((8, 10), rho=1.68592).bifurcations) == 2
    assert len(folds_in_r((8, 10), rho=1.6859).bifurcations) == 0


def r_on_the_branch(cooperators, group_size=9, **model):
    """With the share of C as its coordinate, the branch needs no continuation."""

    def moved(unknown):
        state = np.array([unknown[0], cooperators, unknown[1], 1 - cooperators - sum(unknown[:2])])
        return (oracle.iterate(1, state, r=unknown[2], group_size=group_size, **model) - state)[:3]

    return optimize.root(moved, [0, 0, group_size], tol=1e-14).x[2]


def scipy_cusp():
    """The rho at which the least slope of r along the branch is zero."""

    def least_slope(rho):
        def slope(share):
            return central_difference(lambda x: r_on_the_branch(x, rho=rho), share, 3e-4)

        return optimize.minimize_scalar(slope, bounds=(0.2, 0.8)).fun

    return optimize.brentq(least_slope, 1.68, 1.69, xtol=1e-8)


def scipy_turning_points(**model):
    r_at = functools.partial(r_on_the_branch, **model)
    shares = np.linspace(0.03, 0.95, 47)
    slopes = np.sign(np.diff([r_at(share) for share in shares]))
    return sorted(
        r_at(
            optimize.minimize_scalar(
                lambda x, i=i: -slopes[i] * r_at(x), tuple(shares[i : i + 3])
            ).x
        )
        for i in np.flatnonzero(np.diff(slopes))
    )


@pytest.mark.parametrize(
    "model",
    [
        {"group_size": 9, "rho": 2.2, "alpha": 0.3, "nu": 1e-4},
        {"group_size": 9, "rho": 2.5, "alpha": 0.4, "nu": 5e-3},
        {"group_size": 10, "rho": 2.2, "alpha": 0.4, "nu": 1e-3},
    ],
)
@pytest.mark.slow
def test_folds_of_other_models_are_scipys(model):
    expected = scipy_turning_points(**model)
    assert len(expected) == 2
    branch = folds_in_r((model["group_size"] - 1, model["group_size"] + 1), **model)
    np.testing.assert_allclose(places(branch, "r"), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("max_step", [0.05, 0.007])
@pytest.mark.parametrize("span", [(0.0, 0.4), (0.4, 0.0)])
def test_rock_paper_scissors_has_a_neimark_sacker_point(span, max_step):
    root = np.exp(2j * np.pi / 3)
    selection = 1 + (1 + np.exp(1) * root + np.exp(-2) / root) / (1 + np.exp(1) + np.exp(-2))
    population = rx.Replicator(RockPaperScissors(win=1, loss=2))
    [point] = rx.continuation(population, "nu", span, max_step=max_step).bifurcations
    assert point.kind == "neimark_sacker"
    assert point.parameters["nu"] == pytest.approx(2 / 3 * (1 - 1 / abs(selection)), abs=1e-9)


# At the centre of the coordination game the eigenvalue is (1 - 2 nu) (1 + tanh(1/2)).
PITCHFORK = (1 - 1 / (1 + np.tanh(0.5))) / 2


@pytest.mark.parametrize("max_step", [0.05, 0.007])
@pytest.mark.parametrize(
    ("span", "start"), [((0.01, 0.4), None), ((0.4, 0.01), None), ((0.01, 0.4), [1, 0])]
)
def test_a_coordination_game_has_a_pitchfork(span, start, max_step):
    [point] = rx.continuation(
        matrix_map(np.eye(2)), "nu", span, start, max_step=max_step
    ).bifurcations
    assert point.kind == "branch_point"
    assert point.parameters["nu"] == pytest.approx(PITCHFORK, abs=1e-8)


def test_switching_at_the_pitchfork_gives_both_side_branches():
    population = matrix_map(np.eye(2))
    [point] = rx.continuation(population, "nu", (0.4, 0)).bifurcations
    side = rx.continuation(population, "nu", (0.4, 0), start=point)
    np.testing.assert_allclose(sorted(side.states[[0, -1], 0]), [0, 1], atol=1e-9)
    assert side.parameters["nu"].max() == pytest.approx(PITCHFORK, abs=1e-6)
    assert "source" not in side.stability


def test_two_eigenvalues_that_cross_together_are_seen():
    [point] = rx.continuation(matrix_map(np.eye(3)), "nu", (0.4, 0.01)).bifurcations
    selection = 1 + (np.e - 1) / (np.e + 2)
    assert point.parameters["nu"] == pytest.approx(2 / 3 * (1 - 1 / selection), abs=1e-9)


def test_a_flip():
    [point] = rx.continuation(matrix_map(np.eye(2)), "nu", (0.5, 1)).bifurcations
    assert point.kind == "flip"
    assert point.parameters["nu"] == pytest.approx(1 - PITCHFORK, abs=1e-9)


@dataclass(frozen=True)
class HawkDove(rx.Game):
    prize: float = 1.0
    group_size: int = 2
    strategies = ("hawk", "dove")

    def payoffs(self, counts):
        fight = jnp.where(counts[0] == 2, self.prize / 2 - 1, self.prize)
        return [fight, jnp.where(counts[1] == 2, self.prize / 2, 0.0)]


@pytest.mark.slow
def test_a_branch_that_leaves_the_simplex_says_so_and_is_kept():
    branch = rx.continuation(rx.Replicator(HawkDove(), nu=0), "prize", (1, 3))
    assert branch.stopped == "simplex"
    assert branch.parameters["prize"][-1] == pytest.approx(2, abs=1e-6)
    assert branch.states.min() >= 0


def test_switching_from_a_vertex_to_the_interior():
    population = rx.Replicator(HawkDove(), nu=0)
    [point] = rx.continuation(population, "prize", (1, 3), "hawk").bifurcations
    assert (point.kind, point.parameters["prize"]) == ("branch_point", pytest.approx(2, abs=1e-9))
    inner = rx.continuation(population, "prize", (1, 3), point)
    np.testing.assert_allclose(inner.states[-1], rx.sweep(population, {}).frequency, atol=1e-9)


@pytest.mark.slow
def test_an_unstable_equilibrium_is_followed_both_ways():
    population = rx.Replicator(RockPaperScissors(loss=2), nu=0.01)
    [centre] = rx.equilibria(population)
    branch = rx.continuation(population, "nu", (0.001, 0.3), centre)
    np.testing.assert_allclose(branch.parameters["nu"][[0, -1]], [0.001, 0.3])


@pytest.mark.slow
def test_an_early_end_warns_and_keeps_the_points():
    with pytest.warns(rx.ConvergenceWarning, match="stopped at a = "):
        branch = rx.continuation(rx.Replicator(Rooted(), nu=0.1), "a", (1, -1))
    assert branch.stopped == "stalled"
    assert 0 <= branch.parameters["a"][-1] < 1e-4
    with pytest.warns(rx.ConvergenceWarning, match="max_points"):
        assert len(rx.continuation(mixed(), "r", (1, 11), max_points=5).states) == 5


@pytest.mark.slow
def test_sensitivities_match_finite_differences():
    slopes = rx.sensitivity(mixed(r=8, rho=2))
    expected = central_difference(lambda rho: oracle.iterate(600, r=8, rho=rho), 2.0)
    np.testing.assert_allclose(slopes.sel(parameter="rho"), expected, atol=1e-8)
    slopes = rx.sensitivity(mixed(), folds_in_r(rho=2).bifurcations[0])
    for name, value in {"rho": 2.0, "alpha": 0.5, "nu": 1e-3}.items():
        expected = central_difference(
            lambda v, n=name: folds_in_r(**{"rho": 2, n: v}).bifurcations[0].parameters["r"], value
        )
        assert slopes.sel(parameter=name) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_hysteresis_differs_exactly_between_the_folds():
    r = np.linspace(8.979, 8.9815, 11)
    scan = rx.hysteresis(mixed(rho=2), "r", r, start="D")
    bistable = (r > FOLDS[2][0]) & (r < FOLDS[2][1])
    np.testing.assert_array_equal(scan.phase[0] != scan.phase[1], bistable)
    assert (scan.phase.sel(direction="up")[bistable] == "D").all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: rx.continuation(mixed(), "r", (9, 9)), "two different ends"),
        (lambda: rx.continuation(mixed(), "group_size", (3, 9)), "static"),
        (lambda: rx.continuation(mixed(), "alpha", (0, 2)), "between 0 and 1"),
        (lambda: rx.continuation(rx.Lattice(mixed().game), "r", (1, 2)), "not a Lattice"),
        (
            lambda: rx.continuation(
                rx.Replicator(RockPaperScissors(loss=2)), "nu", (0.02, 0.3), [0.5, 0.3, 0.2]
            ),
            "leads to no fixed point",
        ),
        (
            lambda: rx.continue_fold(mixed(), folds_in_r(rho=2).bifurcations[0], "rho", (3, 4)),
            "between 3 and 4",
        ),
        (lambda: rx.continue_fold(mixed(), None, "rho", (1, 4)), "takes a fold"),
        (lambda: rx.hysteresis(mixed(), "r", []), "empty"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(rx.InputError, match=message):
        attempt()


def test_hysteresis_without_mutation_lets_a_loser_come_back():
    scan = rx.hysteresis(mixed(nu=0, rho=1), "r", [5, 12])
    assert scan.phase.values.tolist() == [["D", "C"], ["D", "C"]]
