import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import replijax as rx
from replijax._solvers.linear.floquet import product_eigenvalues
from tests import textbook
from tests.models import central_difference
from tests.own_dynamics import Smith
from tests.textbook import Bautin, Cubic, Henon, Logistic, Roessler, Takens, TwoRings

CROWDED = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
OFF_CENTRE = [0.4, 0.33, 0.27]


def cyclic(e):
    return np.array([[0, -1 - e, 1], [1, 0, -1 - e], [-1 - e, 1, 0]])


def rock_paper_scissors(e=0.9, **parameters):
    return rx.ContinuousReplicator(rx.games.Matrix(cyclic(e)), **parameters)


@functools.cache
def hopf_point():
    return rx.continuation(rock_paper_scissors(), "nu", (0.2, 0.01)).bifurcations[0]


def scipy_period(nu, payoffs=None, start=OFF_CENTRE):
    """The time between late passages through a section, integrated in logarithms."""
    payoffs = cyclic(0.9) if payoffs is None else payoffs

    def rates(_, logs):
        x = special.softmax(logs)
        return payoffs @ x - x @ payoffs @ x + nu * ((1 - x) / (len(x) - 1) / x - 1)

    def section(_, logs):
        return logs[0] - logs[1]

    section.direction = 1
    settings = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11, "max_step": 1}
    run = integrate.solve_ivp(rates, (0, 700), np.log(start), events=section, **settings)
    return np.diff(run.t_events[0])[-1]


@pytest.mark.slow
def test_the_reference_cycle_and_its_periods_derivatives():
    population = rock_paper_scissors(nu=0.05)
    orbit = rx.periodic_orbit(population)
    assert (orbit.period, orbit.stability) == (pytest.approx(9.372915, abs=1e-6), "stable")
    np.testing.assert_allclose(orbit.states.max(axis=0), 0.730027, atol=3e-6)
    np.testing.assert_allclose(orbit.states.mean(axis=0), 1 / 3, atol=1e-8)
    # By Liouville, the multipliers' product is the exponential of the divergence over a lap.
    mean_payoff = np.einsum("ti,ij,tj", orbit.states, cyclic(0.9), orbit.states) / len(orbit.times)
    divergence = -0.9 - 4 * mean_payoff - 3 * 0.05
    np.testing.assert_allclose(orbit.multipliers, [1, np.exp(orbit.period * divergence)], rtol=1e-6)
    slopes = rx.sensitivity(population, orbit)
    by_nu = central_difference(scipy_period, 0.05, 1e-4)
    assert slopes.sel(parameter="nu") == pytest.approx(by_nu, rel=1e-5)
    # Scaling both rates only changes the unit of time.
    assert slopes.sel(parameter="beta") == pytest.approx(-orbit.period - 0.05 * by_nu, rel=1e-5)


@pytest.mark.slow
def test_from_a_hopf_point_to_long_periods_near_the_boundary():
    hopf = hopf_point()
    assert (hopf.kind, hopf.criticality) == ("hopf", "supercritical")
    assert hopf.period == pytest.approx(2 * np.pi * np.sqrt(12) / 2.9)
    for nu, period in ((0.01, 14.038254), (1e-12, scipy_period(1e-12))):
        branch = rx.continue_cycle(rock_paper_scissors(), "nu", (nu, 0.1), hopf)
        assert (branch.stopped, branch.bifurcations) == ("range", [])
        assert branch.period[-1] == pytest.approx(period, abs=1e-6)
        assert set(branch.stability[1:]) == {"stable"}


@pytest.mark.slow
def test_a_cycle_stops_near_a_heteroclinic_loop_and_at_its_hopf_point():
    population = rock_paper_scissors(nu=0.05)
    branch = rx.continue_cycle(
        population, "nu", (0, 0.2), rx.periodic_orbit(population, OFF_CENTRE)
    )
    assert (branch.ends, branch.stopped) == (("heteroclinic", "hopf"), "heteroclinic")
    assert branch.parameters["nu"][-1] == pytest.approx(0.1, abs=1e-8)
    assert branch.period[0] == pytest.approx(scipy_period(branch.parameters["nu"][0]), abs=1e-5)


@pytest.mark.slow
def test_one_of_a_family_of_cycles_is_the_one_through_the_start():
    zero_sum = rock_paper_scissors(0, nu=0)
    orbit = rx.periodic_orbit(zero_sum, [0.6, 0.3, 0.1])
    assert orbit.stability == "nonhyperbolic"
    np.testing.assert_allclose(orbit.states.prod(axis=1), 0.018, rtol=1e-6)
    assert orbit.period == pytest.approx(scipy_period(0, cyclic(0), [0.6, 0.3, 0.1]), abs=1e-5)
    with pytest.raises(rx.InputError, match="one of a family"):
        rx.sensitivity(zero_sum, orbit)


@pytest.mark.slow
def test_a_subcritical_hopf_point_and_the_fold_of_its_cycles():
    population = Bautin(a=1)
    [hopf] = rx.continuation(population, "mu", (-0.5, 0.5)).bifurcations
    assert (hopf.criticality, hopf.period) == ("subcritical", pytest.approx(np.pi))
    branch = rx.continue_cycle(population, "mu", (-0.5, 0.5), hopf)
    [fold] = branch.bifurcations
    assert (fold.kind, fold.parameters["mu"]) == ("fold", pytest.approx(-0.25, abs=1e-7))
    squares = (2 * np.pi / branch.period - 2).clip(0)
    np.testing.assert_allclose(branch.parameters["mu"], squares**2 - squares, atol=1e-8)
    np.testing.assert_allclose(branch.highest[:, 0], 1 / 3 + 0.1 * np.sqrt(squares), atol=1e-6)
    across = np.exp(branch.period * 2 * squares * (1 - 2 * squares))
    np.testing.assert_allclose(branch.multipliers.prod(axis=1), across, rtol=1e-5)
    assert set(branch.stability[1:][squares[1:] < 0.499]) == {"source"}
    assert set(branch.stability[squares > 0.501]) == {"stable"}
    curve = rx.continue_bifurcation(population, fold, "a", (0.8, 1.2))
    np.testing.assert_allclose(curve.parameters["mu"], -(curve.parameters["a"] ** 2) / 4, atol=1e-7)
    assert sorted(curve.parameters["a"][[0, -1]]) == pytest.approx([0.8, 1.2])


@pytest.mark.slow
def test_a_torus_point():
    [hopf] = rx.continuation(TwoRings(), "mu", (-0.1, 0.6)).bifurcations
    [torus] = rx.continue_cycle(TwoRings(), "mu", (-0.1, 0.6), hopf).bifurcations
    assert (torus.kind, torus.parameters["mu"]) == ("torus", pytest.approx(0.39, abs=1e-7))
    curve = rx.continue_bifurcation(TwoRings(), torus, "a", (-1.2, -0.8))
    np.testing.assert_allclose(
        curve.parameters["mu"], 0.09 - 0.3 * curve.parameters["a"], atol=1e-7
    )


@pytest.mark.slow
def test_a_flows_cycle_doubles_where_scipy_sees_a_multiplier_of_minus_one():
    start = np.array([0.27, 0.25, 0.25, 0.23])
    [flip] = rx.continue_cycle(Roessler(), "c", (2.5, 4), start).bifurcations
    assert (flip.kind, flip.criticality) == ("flip", "supercritical")

    def lap(point):
        def field(_, it):
            return textbook.roessler(*it, flip.parameters["c"])

        settings = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
        return integrate.solve_ivp(field, (0, flip.period), point, **settings).y[:, -1]

    point = textbook.spread(flip.state, 0.01)
    np.testing.assert_allclose(lap(point), point, atol=1e-6)
    monodromy = [central_difference(lambda h, e=e: lap(point + h * e), 0, 1e-4) for e in np.eye(3)]
    assert np.linalg.eigvals(monodromy).real.min() == pytest.approx(-1, abs=1e-6)
    [second] = rx.continue_cycle(Roessler(), "c", (2.5, 4), flip).bifurcations
    assert second.period == pytest.approx(2 * flip.period, rel=0.01)


@pytest.mark.parametrize(
    ("cube", "word"), [(1, "supercritical"), (-1, "subcritical"), (0, "degenerate")]
)
@pytest.mark.slow
def test_the_normal_form_of_a_flip(cube, word):
    [flip] = rx.continuation(Cubic(cube=cube), "mu", (-0.1, 0.1)).bifurcations
    assert (flip.criticality, flip.parameters["mu"]) == (word, pytest.approx(0, abs=1e-9))
    if cube:
        branch = rx.continue_cycle(Cubic(), "mu", (-0.1, 0.1), flip)
        squares = (2 * branch.highest[:, 0] - 1) ** 2
        np.testing.assert_allclose(branch.parameters["mu"], cube * squares, atol=1e-9)


@pytest.mark.slow
def test_a_maps_cycle_runs_back_to_its_flip_and_round_a_fold():
    orbit = rx.periodic_orbit(Logistic(r=3.2), [0.3, 0.7])
    assert (orbit.period, orbit.multipliers[0]) == (2, pytest.approx(4 + 2 * 3.2 - 3.2**2))
    branch = rx.continue_cycle(Logistic(), "r", (2.5, 3.4), orbit)
    assert branch.ends == ("flip", "range")
    assert branch.parameters["r"][0] == pytest.approx(3, abs=1e-8)
    window = rx.continue_cycle(Logistic(), "r", (3.835, 3.8), [0.3, 0.7])
    [fold] = window.bifurcations
    assert (fold.kind, fold.period) == ("fold", 3)
    assert fold.parameters["r"] == pytest.approx(1 + np.sqrt(8), abs=1e-9)


@pytest.mark.slow
def test_a_cycle_on_a_face_has_the_multiplier_of_the_strategy_that_it_lacks():
    payoffs = [[0, 1, 0], [3, 0, 0], [-1, -1, -1]]
    population = rx.Replicator(rx.games.Matrix(payoffs, group_size=20), nu=0, beta=3)
    orbit = rx.periodic_orbit(population)
    assert (orbit.period, orbit.states[:, 2].max()) == (2, 0)
    exponents = rx.lyapunov_exponents(population, steps=1000)
    np.testing.assert_allclose(np.log(abs(orbit.multipliers)) / 2, exponents, rtol=1e-6)
    with pytest.raises(rx.InputError, match="lacks a strategy"):
        rx.continue_cycle(population, "nu", (0, 0.1), orbit)


def escapes(p, q=-0.5):
    """Whether the orbit that leaves Takens's saddle inwards passes it on the outside."""

    def beyond(_, it):
        return it[0] - 2

    def field(_, it):
        return [it[1], p + q * it[0] + it[0] ** 2 - it[0] * it[1]]

    beyond.terminal, start = True, [np.roots([1, q, p]).max() - 1e-7, 0]
    return integrate.solve_ivp(field, (0, 200), start, events=beyond, rtol=1e-11, atol=1e-13).status


@pytest.mark.slow
def test_folds_and_hopf_points_meet_at_a_bogdanov_takens_point():
    population = Takens()
    [focus] = [it for it in rx.equilibria(Takens(p=0.03), starts=50) if it.stability == "stable"]
    hopf, fold = rx.continuation(population, "p", (-0.05, 0.1), focus).bifurcations
    hopfs, folds = (rx.continue_bifurcation(population, it, "q", (-1, 1)) for it in (hopf, fold))
    np.testing.assert_allclose(hopfs.parameters["p"], 0, atol=1e-9)
    np.testing.assert_allclose(4 * folds.parameters["p"], folds.parameters["q"] ** 2, atol=1e-9)
    for [point] in (hopfs.bifurcations, folds.bifurcations):
        assert point.kind == "bogdanov_takens"
        assert [point.parameters[it] for it in "pq"] == pytest.approx([0, 0], abs=1e-7)
    assert hopfs.ends == ("range", "bogdanov_takens")
    assert not rx.continue_fold(population, fold, "q", (-1, 1)).bifurcations
    words = [it.get_text() for it in rx.plot.fold_curve([hopfs, folds]).get_legend().texts]
    assert words == ["Hopf", "fold", "Bogdanov-Takens"]
    cycles = rx.continue_cycle(population, "p", (-0.2, 0.1), hopf)
    assert (cycles.stopped, cycles.bifurcations) == ("homoclinic", [])
    assert [escapes(cycles.parameters["p"][-1] + it) for it in (-1e-6, 1e-6)] == [True, False]


@pytest.mark.slow
def test_curves_of_flips_and_of_neimark_sacker_points():
    [flip] = rx.continuation(Henon(), "a", (0.1, 1)).bifurcations
    [second] = rx.continue_cycle(Henon(), "a", (0.1, 1), flip).bifurcations
    for point, formula in ((flip, [3, -6, 3]), (second, [5, -6, 5])):
        a, b = rx.continue_bifurcation(Henon(), point, "b", (0, 0.5)).parameters.values()
        np.testing.assert_allclose(4 * a, np.polyval(formula, b), atol=1e-8)
        assert sorted(b[[0, -1]]) == pytest.approx([0, 0.5])
    [circling] = rx.continuation(Henon(a=0.5), "b", (-0.5, -1.1)).bifurcations
    curve = rx.continue_bifurcation(Henon(), circling, "a", (-2, 4))
    np.testing.assert_allclose(curve.parameters["b"], -1, atol=1e-9)
    ends = {it.kind: it.parameters["a"] for it in curve.bifurcations}
    assert ends == pytest.approx({"bogdanov_takens": -1, "resonance": 3}, abs=1e-7)


@pytest.mark.slow
def test_the_hopf_curve_of_rock_paper_scissors():
    curve = rx.continue_bifurcation(rock_paper_scissors(), hopf_point(), "beta", (0.1, 5))
    np.testing.assert_allclose(curve.parameters["nu"], 0.1 * curve.parameters["beta"], rtol=1e-8)


@given(st.integers(0, 999), st.integers(1, 60), st.floats(0, 4))
def test_each_multiplier_keeps_its_digits(seed, count, spread):
    random = np.random.default_rng(seed)
    frames, step = random.normal(size=(count, 4, 4)) + 4 * np.eye(4), np.zeros((4, 4))
    step[:2, :2] = [[0.8, -0.5], [0.5, 0.8]]
    step[2, 2], step[3, 3] = -np.exp(spread), np.exp(-spread - 0.2)
    factors = np.roll(frames, -1, axis=0) @ step @ np.linalg.inv(frames)
    found, expected = product_eigenvalues(factors), np.linalg.eigvals(step) ** count
    assert np.abs(found[:, None] / expected[None] - 1).min(axis=0).max() < 1e-7


@pytest.mark.slow
def test_a_flow_with_kinks():
    def field(_, x):
        gains = np.maximum(np.subtract.outer(cyclic(0.5) @ x, cyclic(0.5) @ x).T, 0)
        return x @ gains - x * gains.sum(axis=1)

    settings = {"events": lambda _, x: x[0] - x[1], "rtol": 1e-12, "atol": 1e-13}
    [times] = integrate.solve_ivp(field, (0, 90), OFF_CENTRE, **settings).t_events
    smith = Smith(rx.games.Matrix(cyclic(0.5)))
    orbit = rx.periodic_orbit(smith, [0.5, 0.3, 0.2])
    assert orbit.period == pytest.approx(times[-1] - times[-3], abs=1e-6)
    assert rx.continue_cycle(smith, "matrix[0,1]", (-2, -1), orbit).ends == ("range", "range")


def test_bad_input():
    with pytest.raises(rx.InputError, match="no cycle, but is at a fixed point"):
        rx.periodic_orbit(Logistic(r=2), [0.3, 0.7])
    with pytest.raises(rx.InputError, match="Moran"):
        rx.periodic_orbit(rx.Moran(CROWDED.game))
    orbit = rx.periodic_orbit(Logistic(r=3.2), [0.3, 0.7])
    with pytest.raises(rx.InputError, match="r at the start must be between"):
        rx.continue_cycle(Logistic(), "r", (3.3, 3.4), orbit)
    with pytest.raises(rx.InputError, match=r"lie outside \(0.1, 0.2\)"):
        rx.continue_cycle(rock_paper_scissors(), "nu", (0.1, 0.2), hopf_point())
    with pytest.raises(rx.InputError, match="no isolated hopf point of this population"):
        rx.continue_bifurcation(rock_paper_scissors(0.3), hopf_point(), "beta", (0.5, 2))
    with pytest.raises(rx.InputError, match="not a PeriodicOrbit"):
        rx.continue_bifurcation(Logistic(), orbit, "r", (3, 4))
    with pytest.warns(rx.ConvergenceWarning, match="max_points"):
        rx.continue_cycle(Logistic(), "r", (2.5, 3.4), orbit, max_points=5)
