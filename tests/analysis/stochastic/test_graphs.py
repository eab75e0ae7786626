"""Fixation and the critical ratio on graphs."""

import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax.analysis.stochastic import _graph_chain
from tests import graph_oracle as oracle
from tests.populations.structured.test_rules import CASES, SCORINGS, WEIGHTS, both, own_fermi

pytestmark = pytest.mark.slow

SMOOTH = [it for it in CASES if it[0] not in ("best", "linear")]


def constant(ratio, graph, **options):
    game = rx.games.Matrix([[0, 0], [np.log(ratio)] * 2], strategies=["old", "new"])
    return rx.Network(game, graph, "birth_death", "sequential", accounting="mean", **options)


@pytest.mark.parametrize(("rule", "schedule"), SMOOTH)
def test_exact_fixation_is_the_oracles_by_both_solvers(monkeypatch, rule, schedule):
    network, model = both(WEIGHTS, SCORINGS[0], rule=rule, schedule=schedule, nu=0.0, beta=1.3)
    eliminated = rx.fixation_probabilities(network.replace(nu=0.1))
    assert eliminated[0, 1] == pytest.approx(model.fixation()[0], rel=1e-10)
    monkeypatch.setattr(_graph_chain, "MOST_ELIMINATED", 0)
    np.testing.assert_allclose(rx.fixation_probabilities(network), eliminated, rtol=1e-8)


@pytest.mark.parametrize(("leaves", "ratio", "expected"), [(9, 1.1, 0.181863), (7, 1.5, 0.459016)])
def test_birth_death_on_a_star(leaves, ratio, expected):
    chances = rx.fixation_probabilities(constant(ratio, nx.star_graph(leaves)))
    assert chances.sel(resident="old", invader="new") == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize("ratio", [1.2, 1e9])
def test_a_regular_graph_is_isothermal_down_to_tiny_chances(ratio):
    chances = rx.fixation_probabilities(constant(ratio, nx.random_regular_graph(3, 12, seed=1)))
    expected = [(1 - 1 / it) / (1 - it**-12.0) for it in (ratio, 1 / ratio)]
    np.testing.assert_allclose([chances[0, 1], chances[1, 0]], expected, rtol=1e-8)


def test_a_frozen_mixture_never_fixes():
    game = rx.games.Matrix([[0, 0], [0, 0]])
    frozen = rx.Network(game, nx.path_graph(4), "best", "sequential")
    assert rx.fixation_probabilities(frozen).values.tolist() == [[0.25, 0], [0, 0.25]]
    with pytest.raises(rx.InputError, match="still mixed after 50 steps"):
        rx.fixation_probabilities(frozen, samples=5, max_steps=50)
    coexisting = rx.Network(
        game.replace(matrix=[[0, 1], [1, 0]]), nx.complete_graph(4), "fermi", "sequential", beta=1e4
    )
    with pytest.raises(rx.InputError, match="lower beta"):
        rx.fixation_probabilities(coexisting)


@pytest.mark.parametrize("rule", ["death_birth", "birth_death"])
def test_simulation_finds_the_exact_chance_and_time(rule):
    network, model = both(WEIGHTS, SCORINGS[2], rule=rule, schedule="sequential", nu=0.0, beta=1)
    found = rx.fixation_probabilities(network, samples=12_000)[0, 1]
    chance, updates = model.fixation()
    assert found.standard_error == pytest.approx(np.sqrt(chance * (1 - chance) / 12_000), rel=0.05)
    assert abs(found - chance) < 3.5 * found.standard_error
    assert abs(found - model._replace(beta=0).fixation()[0]) > 4.5 * found.standard_error
    assert found.fixation_time == pytest.approx(updates / 5, rel=0.08)


def test_a_users_rule_is_exact_and_simulated():
    network, model = both(WEIGHTS, SCORINGS[2], rule="fermi", nu=0.0, beta=0.4)
    own, expected = network.replace(rule=own_fermi), model.fixation()[0]
    assert rx.fixation_probabilities(own)[0, 1] == pytest.approx(expected, rel=1e-10)
    found = rx.fixation_probabilities(own, samples=500)[0, 1]
    assert abs(found - expected) < 3.5 * found.standard_error
    with pytest.raises(rx.InputError, match="nobody plays"):
        rx.fixation_probabilities(network.replace(rule=lambda view: view.own + 1))


def test_a_large_graph_is_simulated_and_a_split_one_refused():
    neutral = rx.fixation_probabilities(constant(1, nx.cycle_graph(17)), samples=2000)
    assert (abs(neutral - 1 / 17) <= 3.5 * neutral.standard_error).all()
    split = nx.Graph([(0, 1), (2, 3)])
    for analysis in (rx.fixation_probabilities, rx.critical_ratio):
        with pytest.raises(rx.InputError, match="2 parts"):
            analysis(constant(2, split))


@pytest.mark.parametrize(
    ("graph", "weight", "expected"),
    [
        (nx.cycle_graph(8), None, 3),
        (nx.petersen_graph(), None, 6),
        (nx.cycle_graph(200), None, 198 / 98),
        (nx.complete_graph(6), None, -5),
        (nx.karate_club_graph(), None, 7.767862),
        (nx.karate_club_graph(), "weight", 7.454152),
        (nx.florentine_families_graph(), None, 4.142340),
        (nx.star_graph(7), None, np.inf),
        (nx.star_graph(300), None, np.inf),
    ],
)
def test_critical_ratios(graph, weight, expected):
    assert rx.critical_ratio(graph, weight) == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_critical_ratio_of_a_random_weighted_graph(seed):
    random = np.random.default_rng(seed)
    weights = np.triu(random.lognormal(0, 2, (12, 12)), 1)
    weights += weights.T
    assert rx.critical_ratio(weights) == pytest.approx(oracle.critical_ratio(weights), rel=1e-8)


def test_the_critical_ratio_is_where_exact_fixation_turns():
    graph = nx.lollipop_graph(3, 5)
    for factor in (0.98, 1.02):
        b = factor * rx.critical_ratio(graph)
        donation = rx.games.Matrix([[b - 1, -1], [b, 0]])
        network = rx.Network(
            donation, graph, "death_birth", "sequential", accounting="mean", beta=1e-5
        )
        chances = rx.fixation_probabilities(network)
        assert (chances[1, 0] > chances[0, 1]) == (factor > 1)


def test_a_huge_graph_is_refused_before_it_is_built(monkeypatch):
    def build(*_):
        pytest.fail("the graph was built")

    monkeypatch.setattr("replijax.populations.structured.lattice.lattice_graph", build)
    monkeypatch.setattr("replijax.populations.structured.graphs.generators.Recipe.__call__", build)
    for graph in (rx.Lattice(rx.games.PublicGoods(), 20_000), "small-world:100000:4:0.1"):
        with pytest.raises(rx.InputError, match="nodes, past the limit of 5,000"):
            rx.critical_ratio(graph)
