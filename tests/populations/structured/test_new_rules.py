"""A rule that is only put in the list runs everywhere, by whichever forms it has."""

import dataclasses
import math
from dataclasses import dataclass

import jax
import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax._core.parameters import specs_of
from replijax.populations._compiling import inner
from replijax.populations.structured._kernels import graph_choices
from replijax.populations.structured._kernels.graph_runs import LoopForm
from replijax.populations.structured.rules import names
from replijax.populations.structured.rules.base import Rule
from replijax.populations.structured.rules.fermi import Fermi
from tests import graph_oracle as oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.populations.structured.test_rules import MATRIX, START, WEIGHTS, by_loops, fit

pytestmark = pytest.mark.slow


@dataclass(frozen=True)
class Restless(Rule):
    """A node keeps its strategy with a sigmoid of its payoff, and else copies by weight."""

    def odds(self, view):
        keeps = jax.nn.sigmoid(view.beta * view.payoff)
        return keeps * view.own + (1 - keeps) * view.tally(view.weights) / view.weights.sum()


class RestlessOracle(oracle.Model):
    def copied(self, state, payoffs, i):
        keeps = 1 / (1 + np.exp(-self.beta * payoffs[i]))
        odds = np.zeros(self.n)
        odds[state[i]] = keeps
        for j in self.near(i):
            odds[state[j]] += (1 - keeps) * self.weights[i, j] / self.weights[i].sum()
        return odds


@dataclass(frozen=True)
class Contrary(Rule):
    """The same, but a node that gives up takes the other of two strategies, even an absent one."""

    def odds(self, view):
        keeps = jax.nn.sigmoid(view.beta * view.payoff)
        return keeps * view.own + (1 - keeps) * (1 - view.own)

    def _loop_form(self):
        return LoopForm(contrary_in_loop)


@inner
def contrary_in_loop(model, state, node, first, second, is_stale):
    payoff = graph_choices.current_payoff(model, state, node, is_stale)
    keeps = first * (1 + math.exp(-model.beta * payoff)) < 1
    return state.sites[node] if keeps else 1 - state.sites[node]


class ContraryOracle(oracle.Model):
    def copied(self, state, payoffs, i):
        keeps = 1 / (1 + np.exp(-self.beta * payoffs[i]))
        return np.where(np.arange(2) == state[i], keeps, 1 - keeps)


@pytest.fixture(autouse=True)
def listed(monkeypatch):
    """As if the list had held these from the start, when the classes read its names."""
    monkeypatch.setitem(names.RULES, "restless", Restless())
    monkeypatch.setitem(names.RULES, "contrary", Contrary())
    for specs in (specs_of(rx.Lattice), specs_of(rx.Network)):
        rule = dataclasses.replace(specs["rule"], choices=tuple(names.RULES))
        monkeypatch.setitem(specs, "rule", rule)


GAME = rx.games.Matrix(MATRIX)
EARN = oracle.from_matrix(MATRIX)
SCHEDULES = ["synchronous", "sequential"]


def restless(structure, schedule):
    """A population, its oracle and a start. A plane lattice has stencils for the other rules."""
    options = {"rule": "restless", "schedule": schedule, "interaction": "pairs", "beta": 0.3}
    if structure == "network":
        network = rx.Network(GAME, WEIGHTS, nu=0.03, **options)
        return network, RestlessOracle(WEIGHTS, EARN, nu=0.03, **options), np.array(START)
    lattice = rx.Lattice(GAME, 3, "von_neumann", nu=0.03, **options)
    model = RestlessOracle(oracle.torus(3, [(0, 1), (1, 0)]), EARN, nu=0.03, **options)
    return lattice, model, np.array([[0, 1, 0], [0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("structure", ["lattice", "network"])
def test_a_rule_with_only_odds_follows_its_chain_in_a_sweep_and_a_run(structure, schedule):
    population, model, start = restless(structure, schedule)
    updates = 1 if schedule == "synchronous" else start.size
    chain = np.linalg.matrix_power(model.update_matrix(), updates)
    # The chance of each number of players of the second strategy, after one step.
    law = np.bincount(model.states().sum(axis=1), chain[model.number(start.ravel())])

    swept = rx.sweep(population, {"beta": [0.3, 3]}, steps=1, replicates=1000, start=start)
    counts = np.rint(swept.frequency.values[..., 1] * start.size).astype(int)
    same, other = (np.bincount(it, minlength=len(law)) for it in counts)
    assert p_value(same, 1000 * law) > ACCEPT
    assert p_value(other, 1000 * law) < REJECT

    # Along one run, each node's next strategy has the chances that the oracle gives it.
    run = rx.simulate(population, 400, start=start, snapshots=range(401))
    states = run.snapshot.values.reshape(401, -1)
    chances = (chain @ model.states())[model.number(states[:-1])]
    deciles = (10 * chances).astype(int).ravel()
    outcomes = np.bincount(2 * deciles + states[1:].ravel(), minlength=20)
    expected = [np.bincount(deciles, it.ravel(), minlength=10) for it in (1 - chances, chances)]
    assert p_value(outcomes, np.transpose(expected), len(set(deciles))) > ACCEPT


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("structure", ["lattice", "network"])
def test_a_rule_with_only_odds_has_the_oracles_chance_of_fixation(structure, schedule):
    population, model, _ = restless(structure, schedule)
    expected = model._replace(nu=0.0).fixation()[0]
    assert rx.fixation_probabilities(population)[0, 1] == pytest.approx(expected, rel=1e-10)
    if structure == "network":
        found = rx.fixation_probabilities(population, samples=500)[0, 1]
        assert abs(found - expected) < 3.5 * found.standard_error


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_rule_with_a_loop_of_its_own_follows_its_chain(schedule):
    options = {"rule": "contrary", "schedule": schedule, "interaction": "pairs", "nu": 0.0}
    network = rx.Network(GAME, WEIGHTS, beta=0.3, **options)
    model = ContraryOracle(WEIGHTS, EARN, beta=0.3, **options)
    assert network._has_loops
    assert rx.Lattice(GAME, 3, **options)._has_loops
    # It brings in an absent strategy, so a run must go on where an imitating rule's would stop.
    start = [0] * 5
    sample = by_loops(network, start, 2, 3000)
    assert fit(model, start, 2, sample) > ACCEPT
    assert fit(model._replace(beta=1), start, 2, sample) < REJECT
    assert rx.simulate(network, 20, start=start).frequency[:, 1].max() > 0


def test_the_pure_step_does_not_stop_a_rule_that_may_bring_a_strategy_back():
    network = rx.Network(GAME, nx.path_graph(3), "contrary", nu=0)
    assert network._dynamics.final_test(float) is None
    assert network.replace(rule="fermi")._dynamics.final_test(float) is not None


@pytest.mark.parametrize("samples", [None, 10])
@pytest.mark.parametrize("rule", ["contrary", lambda view: Contrary().odds(view)])
def test_nothing_fixes_under_a_rule_that_brings_a_strategy_back(rule, samples):
    with pytest.raises(rx.InputError, match="nothing ever fixes"):
        rx.fixation_probabilities(rx.Network(GAME, nx.path_graph(3), rule), samples=samples)


def test_new_odds_inherit_no_fast_form():
    class Same(Fermi):
        pass

    class Changed(Fermi):
        odds = Restless.odds

    assert Same()._loop_form() == Fermi()._loop_form()
    assert Changed()._loop_form() is None
    assert Changed()._stencil_form() is None
    assert not Changed()._only_imitates


@pytest.mark.parametrize("population", [rx.Lattice, rx.Network])
def test_the_choices_of_a_population_are_the_list(monkeypatch, population):
    monkeypatch.undo()
    assert specs_of(population)["rule"].choices == tuple(names.RULES)
