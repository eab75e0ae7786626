"""Rules with parameters and memories: against a literal loop, in each form that runs them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax._core import threefry
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax.populations.structured._draws import WordDraws
from tests import graph_oracle as oracle
from tests import memory_oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.populations.structured.test_rules import (
    MATRIX,
    SCORINGS,
    START,
    WEIGHTS,
    Crowding,
    both,
    by_definition,
    crowding,
    fit,
)

THREE = [[1.0, -0.4, 0.3], [1.5, 0.2, -0.7], [0.1, 0.9, 0.45]]
RULES = {
    "aspiration": (rx.rules.Aspiration, memory_oracle.Aspiration, (0.8, 0.4)),
    "logit": (rx.rules.MyopicLogit, memory_oracle.Logit, ()),
    "q_learning": (rx.rules.QLearning, memory_oracle.QLearning, (0.6, 0.8, 0.2)),
    "reputation": (rx.rules.Reputation, memory_oracle.Reputation, (3.0, 0.5, 1)),
}
MISTAKES = {
    "aspiration": ["other schedule", "memory first", "new payoff"],
    "logit": ["other schedule"],
    "q_learning": ["other schedule", "memory first", "new payoff"],
    "reputation": ["other schedule", "before mutation"],
}
PAIRS = rx.games.Matrix(MATRIX, strategies=["C", "D"])
SCHEDULES = ["synchronous", "sequential"]


def numbers_of(size, steps, schedule):
    """The nodes and uniform numbers of each step of a run with seed 0."""
    [key] = threefry.run_keys(0, np.zeros(1), np.zeros(1))

    @jax.jit
    def of_step(time):
        draws = WordDraws(threefry.derive(key, time, 1), jnp.eye(2))
        return draws.sequential(size)

    with jax.enable_x64(True):
        drawn = jax.tree.map(np.asarray, [of_step(time) for time in range(steps)])
    return [
        list(zip(nodes if schedule == "sequential" else range(size), u, m / 2**31, strict=True))
        for nodes, (u, m) in drawn
    ]


def agrees(run, expected):
    history, memories = expected
    return np.array_equal(run.snapshot.values, history) and all(
        np.allclose(run[f"final_state_{name}"].values.reshape(it.shape), it, rtol=0, atol=1e-9)
        for name, it in memories.items()
    )


def with_oracle(graph, name, scoring, schedule, cls=rx.Network):
    ours, literal, values = RULES[name]
    in_pairs = scoring["interaction"] == "pairs"
    game, earn = (
        (rx.games.Matrix(THREE), oracle.from_matrix(THREE)) if in_pairs else (Crowding(), crowding)
    )
    options = {**scoring, "schedule": schedule, "nu": 0.2, "beta": 0.7}
    network = cls(game, graph, ours(*values), **options)
    return (
        network,
        oracle.Model(network.graph.matrix().toarray(), earn, 3, **options),
        literal(*values),
    )


def with_hub():
    """Node 0 keeps a running sum. Some weights are not dyadic, so that sums round."""
    weights = nx.to_numpy_array(nx.star_graph(17))
    weights[0, 1:4] = weights[1:4, 0] = 0.3, 2, 1.1
    weights[1, 2] = weights[2, 1] = weights[2, 5] = weights[5, 2] = 0.7
    return weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "graph", "scoring", "schedule"),
    [
        ("aspiration", WEIGHTS, SCORINGS[0], "sequential"),
        ("aspiration", WEIGHTS, SCORINGS[3], "synchronous"),
        ("logit", WEIGHTS, SCORINGS[3], "sequential"),
        ("logit", WEIGHTS, SCORINGS[1], "synchronous"),
        ("q_learning", with_hub(), SCORINGS[2], "sequential"),
        ("q_learning", WEIGHTS, SCORINGS[0], "synchronous"),
        ("reputation", with_hub(), SCORINGS[1], "sequential"),
        ("reputation", WEIGHTS, SCORINGS[2], "synchronous"),
        ("reputation", "complete:7", SCORINGS[3], "sequential"),
        ("logit", "complete:7", SCORINGS[0], "synchronous"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_built_in_rule_is_the_literal_loop_and_no_other_order(name, graph, scoring, schedule):
    network, model, literal = with_oracle(graph, name, scoring, schedule)
    run = rx.simulate(network, 8, snapshots=range(9))
    start = run.snapshot.values[0].tolist()
    steps = numbers_of(len(start), 8, schedule)
    assert agrees(run, memory_oracle.run(model, literal, start, steps))
    for mistake in MISTAKES[name]:
        assert not agrees(run, memory_oracle.run(model, literal, start, steps, mistake)), mistake


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "schedule"),
    [("logit", "sequential"), ("q_learning", "synchronous"), ("reputation", "sequential")],
)
def test_so_is_the_definition_that_an_accelerator_runs(name, schedule):
    network, model, literal = with_oracle(WEIGHTS, name, SCORINGS[0], schedule)
    with backend.imitating(DeviceProfile(on_cpu=False)):
        run = rx.simulate(network, 8, start=START, snapshots=range(9))
    assert agrees(run, memory_oracle.run(model, literal, START, numbers_of(5, 8, schedule)))


@dataclass(frozen=True)
class Respected(rx.Network):
    def payoffs(self, state):
        return super().payoffs(state) + 2 * state["reputation"]


@dataclass(frozen=True)
class Ranked(rx.Network):
    """A payoff here depends on every node, however far away."""

    def payoffs(self, state):
        return super().payoffs(state) + 5 * state["reputation"] / state["reputation"].max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "schedule", "bonus"),
    [
        (Respected, "sequential", lambda it: 2 * it),
        (Ranked, "sequential", lambda it: 5 * it / it.max()),
        (Ranked, "synchronous", lambda it: 5 * it / it.max()),
    ],
)
def test_a_subclasss_payoffs_read_the_memories_of_that_moment(cls, schedule, bonus):
    ring = nx.cycle_graph(9)
    network, model, literal = with_oracle(ring, "reputation", SCORINGS[2], schedule, cls)
    run = rx.simulate(network, 12, snapshots=range(13))
    given = (model, literal, run.snapshot.values[0].tolist(), numbers_of(9, 12, schedule))

    def of_memories(memories):
        return bonus(np.array([it["reputation"] for it in memories]))

    assert agrees(run, memory_oracle.run(*given, bonus=of_memories))
    assert not agrees(run, memory_oracle.run(*given))


class LogitOracle(oracle.Model):
    def copied(self, state, payoffs, i):
        odds = memory_oracle.Logit().odds(self, list(state), payoffs, None, i)
        return odds / odds.sum()


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_draws_of_a_rule_give_its_exact_chain(schedule):
    network, model = both(WEIGHTS, SCORINGS[2], rule="logit", schedule=schedule, nu=0.1, beta=0.6)
    model = LogitOracle(*model)
    sample = by_definition(network, START, 20_000)
    assert fit(model, START, 1, sample) > ACCEPT
    assert fit(model._replace(nu=0.0), START, 1, sample) < REJECT
    assert (
        fit(model._replace(schedule=SCHEDULES[schedule == SCHEDULES[0]]), START, 1, sample) < REJECT
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "game"),
    [("reputation", rx.games.PublicGoods(4.5)), ("aspiration", PAIRS), ("logit", Crowding())],
)
def test_updates_in_batches_give_the_states_of_one_at_a_time(rule, game):
    options = {"rule": rule, "schedule": "sequential", "precision": "float64", "nu": 0.05}
    lattice = rx.Lattice(game, 40 if rule == "aspiration" else 16, "von_neumann", **options)
    run = rx.simulate(lattice, 12)
    with backend.imitating(DeviceProfile(on_cpu=False)):
        plain = rx.simulate(lattice, 12)
    for name in run:
        np.testing.assert_allclose(run[name], plain[name], atol=1e-12)


@dataclass(frozen=True)
class Witness(rx.Rule):
    """Notes all that it sees, and moves on to the next strategy."""

    def initial_memory(self, key):
        return {"mark": jax.random.uniform(key, (2,)), "seen": jnp.zeros(9)}

    def odds(self, view):
        return jnp.roll(view.own, 1)

    def remember(self, view, choice):
        marks = view.weights @ view.memories["mark"]
        products = view.weights * view.payoffs * view.strategies
        numbers = view.payoff, products.sum(), view.spans.max(), choice
        return {"seen": jnp.concatenate([jnp.array(numbers), marks, view.alternatives])}


@pytest.mark.slow
@pytest.mark.parametrize("scoring", [SCORINGS[1], SCORINGS[3]])
def test_a_stencil_shows_each_site_what_the_oracle_sees(scoring):
    in_pairs = scoring["interaction"] == "pairs"
    game, earn = (
        (rx.games.Matrix(THREE), oracle.from_matrix(THREE)) if in_pairs else (Crowding(), crowding)
    )
    lattice = rx.Lattice(game, 5, "triangular", nu=0, rule=Witness(), **scoring)
    model = oracle.Model(oracle.torus(5, [(0, 1), (1, 0), (1, -1)]), earn, 3, **scoring)
    run = rx.simulate(lattice, 1, snapshots=0)
    sites = run.snapshot.values.ravel().tolist()
    marks = run.snapshot_mark.values.reshape(25, 2)
    payoffs = model.payoffs(sites)
    expected = [
        [
            *(payoffs[i], model.weights[i] @ (payoffs * sites), model.payoff_range(0, 1)),
            *((sites[i] + 1) % 3, *model.weights[i] @ marks),
            *np.log(memory_oracle.Logit().odds(model, sites, payoffs, None, i)),
        ]
        for i in range(25)
    ]
    np.testing.assert_allclose(run.final_state_seen.values.reshape(25, 9), expected, atol=2e-5)
    np.testing.assert_array_equal(run.final_state_mark, run.snapshot_mark[0])
    assert len(np.unique(marks)) == 50


def test_the_sites_of_a_stencil_get_independent_numbers():
    lattice = rx.Lattice(PAIRS, 150, "von_neumann", rule="aspiration", beta=0, nu=0)
    first, second = rx.simulate(lattice, 2, start="C", snapshots=[1, 2]).snapshot.values
    for other in (second, *(np.roll(first, *it) for it in [(1, 0), (1, 1), (75, 0)])):
        assert p_value(np.bincount((2 * first + other).ravel()), np.full(4, 150**2 / 4)) > ACCEPT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "schedule"),
    [
        ("fermi", "sequential"),
        ("proportional", "synchronous"),
        ("linear", "synchronous"),
        ("best", "sequential"),
    ],
)
def test_a_named_rule_on_a_complete_graph_follows_its_chain(rule, schedule):
    scoring = SCORINGS[0] if rule == "fermi" else SCORINGS[2]
    stored, model = both(1 - np.eye(5), scoring, rule=rule, schedule=schedule, nu=0.03, beta=0.4)
    sample = by_definition(stored.replace(graph="complete:5"), START, 10_000)
    assert fit(model, START, 1, sample) > ACCEPT
    assert fit(model._replace(rule="death_birth"), START, 1, sample) < REJECT


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_large_complete_graph_lists_no_edge_and_reaches_the_logit_equilibrium(schedule):
    network = rx.Network(PAIRS, "complete:100000", "logit", schedule, accounting="mean", nu=0)
    run = rx.simulate(network, 12)
    share = 0.5
    for _ in range(100):
        share = 1 / (1 + np.exp(np.diff(np.array(MATRIX) @ [share, 1 - share])[0]))
    assert run.frequency[-1, 0] == pytest.approx(share, abs=0.005)
    assert "neighbours" not in vars(network.graph)
    with pytest.raises(rx.InputError, match="listing the edges of complete:100000"):
        rx.simulate(network.replace(rule="birth_death", schedule="sequential"), 1)


@pytest.mark.slow
def test_fixation_under_a_memory_is_simulated():
    network = rx.Network(PAIRS, nx.cycle_graph(4), rx.rules.Reputation(prestige=0), "sequential")
    with pytest.raises(rx.InputError, match="give samples"):
        rx.fixation_probabilities(network)
    found = rx.fixation_probabilities(network, samples=300)[0, 1]
    exact = rx.fixation_probabilities(network.replace(rule="fermi"))[0, 1]
    assert abs(found - exact) < 3.5 * found.standard_error
    with pytest.raises(rx.InputError, match="nothing ever fixes"):
        rx.fixation_probabilities(network.replace(rule="aspiration"), samples=5)


def rule_with(**methods):
    usual = {
        "initial_memory": lambda self, key: {"m": 0.0},
        "odds": lambda self, view: view.own,
    }
    return type("Mine", (rx.Rule,), usual | methods)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"odds": rx.Rule.odds}, "Mine has no odds"),
        ({"odds": lambda self, view: view.memory["n"]}, "Mine.odds failed .*KeyError"),
        ({"initial_memory": lambda self, key: 0.5}, "must return a dict .* returned a float"),
        ({"initial_memory": lambda self, key: {"strategy": 1}}, "rename that memory"),
        ({"remember": lambda self, view, choice: None}, "returned nothing"),
        ({"remember": lambda self, view, choice: {"n": 1}}, "'n', which initial_memory lacks"),
        ({"remember": lambda self, view, choice: {"m": view.own}}, r"of shape \(2,\), but"),
        ({"remember": lambda self, view, choice: {"m": view.memory["m"] / 0}}, "a memory is NaN"),
        ({"odds": lambda self, view: 0 * view.own}, "all 0"),
        (
            {"initial_memory": rx.Rule.initial_memory, "remember": lambda *_: {}},
            "remember but no initial_memory",
        ),
    ],
)
def test_a_mistake_in_a_rule_is_explained(methods, message):
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(
            rx.Lattice(PAIRS, 3, "ring", rule=rule_with(**methods)(), schedule="sequential"), 1
        )


def test_a_whole_number_that_becomes_real_is_not_cut_off():
    rule = rule_with(
        initial_memory=lambda self, key: {"m": 0, "n": 0, "count": 0},
        remember=lambda self, view, choice: {
            "m": view.memory["m"] + 0.25,
            "n": view.memory["m"],
            "count": view.memory["count"] + 1,
        },
    )
    run = rx.simulate(rx.Lattice(PAIRS, 3, rule=rule()), 3)
    assert [run[f"final_state_{it}"].values.flat[0] for it in ("m", "n", "count")] == [0.75, 0.5, 3]
    assert run.final_state_count.dtype.kind == "i"


def test_code_that_takes_a_state_with_memories_for_an_array_is_refused():
    @dataclass(frozen=True)
    class Subsidised(rx.Lattice):
        def payoffs(self, state):
            return super().payoffs(state) + (state == 0)

    with pytest.raises(rx.InputError, match=r"state\['strategy'\]"):
        rx.simulate(Subsidised(PAIRS, 3, rule="aspiration"), 1)
    with pytest.raises(rx.InputError, match=r"reads view\.alternatives"):
        rx.simulate(Subsidised(PAIRS, 3, rule="logit"), 1)
    with pytest.raises(rx.InputError, match=r"write Aspiration\(\)"):
        rx.Lattice(PAIRS, rule=rx.rules.Aspiration)
