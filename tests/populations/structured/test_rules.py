"""Every rule and schedule against an exact Markov chain, in each of the forms that run it."""

from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax._core import threefry
from replijax.populations.structured._kernels import any_graph, graph_state
from replijax.populations.structured.rules.names import RULES
from tests import graph_oracle as oracle
from tests.fit import ACCEPT, REJECT, p_value

WEIGHTS = np.array(
    [[0, 1, 2, 0.5, 0], [1, 0, 1, 0, 0], [2, 1, 0, 0, 0], [0.5, 0, 0, 0, 3], [0, 0, 0, 3, 0]]
)
MATRIX = [[1.0, -0.4], [1.5, 0.2]]
START = [0, 1, 0, 0, 1]
# For each built-in rule, a similar one whose chain its samples must not fit.
NEIGHBOURING = {
    "proportional": "death_birth",
    "death_birth": "proportional",
    "fermi": "linear",
    "linear": "fermi",
    "best": "linear",
    "birth_death": "death_birth",
}
CASES = [
    (rule, schedule)
    for rule in RULES
    for schedule in ("synchronous", "sequential")
    if (rule, schedule) != ("birth_death", "synchronous") and RULES[rule]._loop_form()
]
SCORINGS = [
    {"interaction": "groups"},
    {"interaction": "groups", "accounting": "mean"},
    {"interaction": "pairs"},
    {"interaction": "pairs", "accounting": "mean", "self_interaction": True},
]


def game_and_oracle(scoring):
    if scoring["interaction"] == "pairs":
        return rx.games.Matrix(MATRIX), oracle.from_matrix(MATRIX)
    return rx.games.PublicGoods(r=2.6), oracle.public_goods(2.6)


def both(weights, scoring, **options):
    game, earn = game_and_oracle(scoring)
    return rx.Network(game, weights, **scoring, **options), oracle.Model(
        weights, earn, **scoring, **options
    )


def by_loops(population, start, steps, count):
    runs, ends = population._loops(), []
    for key in threefry.run_keys(0, np.zeros(count), np.arange(count)):
        runs.begin(key, np.array(start, np.int8))
        runs.advance(0, steps)
        ends.append(runs.sites.copy())
    return np.array(ends)


def by_definition(population, start, count):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(population.step, (0, None)))(keys, np.array(start)))


def fit(model, start, steps, sample):
    law = model.law(start, steps)
    return p_value(np.bincount(model.number(sample), minlength=len(law)), law * len(sample))


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_documented_under_its_name(rule):
    assert f'"{rule}"' in rx.Network.__doc__
    assert f'`"{rule}"`' in (Path(__file__).parents[3] / "docs/networks.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("scoring", SCORINGS, ids=lambda it: "-".join(map(str, it.values())))
@pytest.mark.parametrize(("rule", "schedule"), CASES)
def test_the_loops_follow_the_chain_and_not_the_neighbouring_one(rule, schedule, scoring):
    network, model = both(WEIGHTS, scoring, rule=rule, schedule=schedule, nu=0.03, beta=1.3)
    sample = by_loops(network, START, 2, 3000)
    assert fit(model, START, 2, sample) > ACCEPT / 10  # among 44 such tests
    assert fit(model._replace(rule=NEIGHBOURING[rule]), START, 2, sample) < REJECT
    # Where changes are rare, the two schedules all but agree.
    if rule != "birth_death" and (rule, scoring) != ("linear", SCORINGS[0]):
        other = "sequential" if schedule == "synchronous" else "synchronous"
        assert fit(model._replace(schedule=other), START, 2, sample) < REJECT


@pytest.mark.slow
@pytest.mark.parametrize("scoring", SCORINGS, ids=lambda it: "-".join(map(str, it.values())))
@pytest.mark.parametrize("rule", NEIGHBOURING)
def test_the_definitions_chances_are_the_oracles_in_every_state(x64, rule, scoring):
    network, model = both(WEIGHTS, scoring, rule=rule, schedule="sequential", beta=1.3)
    chances = jax.jit(lambda it, states: jax.vmap(it._updates(float).chances)(states))
    ours = chances(network, model.states()) / (1 if rule == "birth_death" else len(WEIGHTS))
    np.testing.assert_allclose(ours, [model.replacements(it) for it in model.states()], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "schedule", "scoring", "weights"),
    [
        ("proportional", "synchronous", SCORINGS[0], WEIGHTS),
        ("death_birth", "sequential", SCORINGS[1], WEIGHTS),
        ("fermi", "sequential", SCORINGS[0], nx.to_numpy_array(nx.path_graph(5))),
        ("birth_death", "sequential", SCORINGS[3], WEIGHTS),
    ],
)
def test_the_pure_step_follows_the_chain(rule, schedule, scoring, weights):
    network, model = both(weights, scoring, rule=rule, schedule=schedule, nu=0.03, beta=1.3)
    sample = by_definition(network, START, 10_000)
    assert fit(model, START, 1, sample) > ACCEPT
    assert fit(model._replace(rule=NEIGHBOURING[rule]), START, 1, sample) < REJECT


@pytest.mark.slow
@pytest.mark.parametrize("scoring", SCORINGS, ids=lambda it: "-".join(map(str, it.values())))
def test_fermis_own_loop_on_a_regular_graph(scoring):
    weights, start = nx.to_numpy_array(nx.circulant_graph(6, [1, 2])), [0, 1, 1, 0, 0, 0]
    network, model = both(weights, scoring, rule="fermi", schedule="sequential", nu=0.02, beta=2)
    sample = by_loops(network, start, 2, 5000)
    assert fit(model, start, 2, sample) > ACCEPT
    assert fit(model._replace(beta=0.2), start, 2, sample) < REJECT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "neighborhood", "scoring"),
    [
        ("proportional", "von_neumann", SCORINGS[3]),
        ("death_birth", "triangular", SCORINGS[1]),
        ("fermi", "moore", SCORINGS[2]),
        ("fermi", "triangular", SCORINGS[0]),
        ("linear", "von_neumann", SCORINGS[0]),
        ("linear", "moore", SCORINGS[3]),
        ("best", "von_neumann", SCORINGS[2]),
    ],
)
def test_a_stencil_gives_each_site_its_exact_chances(rule, neighborhood, scoring):
    offsets = {"von_neumann": [], "triangular": [(1, -1)], "moore": [(1, -1), (1, 1)]}[neighborhood]
    game, earn = game_and_oracle(scoring)
    options = {**scoring, "rule": rule, "nu": 0.03, "beta": 1.3}
    model = oracle.Model(oracle.torus(5, [(0, 1), (1, 0), *offsets]), earn, **options)
    lattice = rx.Lattice(game, 5, neighborhood, **options)
    sites = np.random.default_rng(1).integers(2, size=25)
    sample = by_definition(lattice, sites.reshape(5, 5), 10_000).reshape(-1, 25)
    observed = (sample[..., None] == np.arange(2)).sum(axis=0)
    assert p_value(observed, model.children(sites) * 10_000, 25) > ACCEPT
    wrong = model._replace(rule=NEIGHBOURING[rule]).children(sites)
    assert p_value(observed, wrong * 10_000, 25) < REJECT


@pytest.mark.parametrize(
    ("neighborhood", "expected"),
    [
        ("ring", nx.cycle_graph(4)),
        ("von_neumann", nx.grid_2d_graph(4, 4, periodic=True)),
        ("moore", nx.strong_product(nx.cycle_graph(4), nx.cycle_graph(4))),
        ("cubic", nx.grid_graph([4, 4, 4], periodic=True)),
        ("honeycomb", nx.hexagonal_lattice_graph(2, 4, periodic=True)),
    ],
)
def test_each_lattice_is_networkxs(neighborhood, expected):
    ours = rx.Lattice(rx.games.PublicGoods(), 4, neighborhood)._topology
    assert nx.is_isomorphic(nx.Graph(ours.matrix()), expected)


@pytest.mark.parametrize(
    ("rule", "schedule"), [it for it in CASES if it[0] not in ("best", "linear")]
)
def test_the_strongest_selection_is_its_limit(rule, schedule):
    network, model = both(WEIGHTS, SCORINGS[0], rule=rule, schedule=schedule, nu=0.0, beta=1e300)
    sample = by_loops(network, START, 1, 1500)
    assert model.law(START, 1)[model.number(sample)].min() > 0
    assert fit(model, START, 1, sample) > ACCEPT


@pytest.mark.parametrize("rule", ["best", "linear"])
def test_rounding_breaks_no_tie(rule):
    """In alternate stripes everybody earns 0.6 times 4, but by different sums."""
    stripes = np.indices((6, 6))[0] % 2
    game = rx.games.Matrix([[0.1, 0.2], [0.3, 0.0]])
    lattice = rx.Lattice(game, 6, "von_neumann", nu=0, rule=rule)
    assert 0.1 + 0.1 + 0.2 + 0.2 != 0.3 + 0.3
    for schedule in ("synchronous", "sequential"):
        run = rx.simulate(lattice.replace(schedule=schedule), 20, start=stripes)
        np.testing.assert_array_equal(run.final_state, stripes)


@dataclass(frozen=True)
class Crowding(rx.Game):
    """A user's game that is not linear in the counts, and has no payoff for an absent strategy."""

    a: float = 1.0
    group_size: int = 3
    strategies = ("x", "y", "z")

    def payoffs(self, counts):
        return self.a * jnp.sin(jnp.roll(counts, 1)) + 1 / counts


def crowding(own, others):
    members = [own, *others]
    return np.sin(members.count((own - 1) % 3)) + 1 / members.count(own)


@pytest.mark.parametrize("schedule", ["synchronous", "sequential"])
def test_a_hub_gets_the_same_payoffs_from_its_moving_window(monkeypatch, schedule):
    network = rx.Network(Crowding(), "scale-free:400:2", "fermi", schedule, nu=0.3)
    whole = rx.simulate(network, 30).final_state
    monkeypatch.setattr(any_graph, "TABLE_ROWS", 100)
    monkeypatch.setattr(any_graph, "WINDOW_ROWS", 10)
    np.testing.assert_array_equal(rx.simulate(network, 30).final_state, whole)


@given(st.integers(0, 10**6), st.sampled_from(["sum", "mean"]))
def test_payoffs_on_random_graphs_are_the_oracles(seed, accounting):
    graph = nx.connected_watts_strogatz_graph(9, 4, 0.6, seed=seed)
    sites = np.random.default_rng(seed).integers(3, size=9)
    runs = rx.Network(Crowding(), graph, accounting=accounting)._loops()
    runs.begin(np.zeros(2, np.uint32), sites)
    model = oracle.Model(nx.to_numpy_array(graph), crowding, 3, accounting=accounting)
    np.testing.assert_allclose(runs._state.payoffs, model.payoffs(sites), atol=1e-12)


def test_neighbours_and_steps_get_independent_numbers():
    lattice = rx.Lattice(rx.games.PublicGoods(), 20_000, "ring", nu=0.5)
    first, second = rx.simulate(lattice, 2, snapshots=[1, 2]).snapshot.values
    others = [second, *(np.roll(first, shift) for shift in (1, 2, 3, 4, 256))]
    others.append(rx.simulate(lattice, 1, seed=1).final_state.values)
    for other in others:
        assert p_value(np.bincount(2 * first + other), np.full(4, 5000)) > ACCEPT


def own_fermi(view):
    copies = view.weights / (1 + jnp.exp(view.beta * (view.payoff - view.payoffs)))
    return view.tally(copies) + view.own * (view.weights - copies).sum()


def test_a_users_rule_follows_its_chain():
    network, model = both(WEIGHTS, SCORINGS[2], rule="fermi", nu=0.03, beta=1.3)
    sample = by_definition(network.replace(rule=own_fermi), START, 10_000)
    assert fit(model, START, 1, sample) > ACCEPT
    assert fit(model._replace(beta=1), START, 1, sample) < REJECT


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda view: view.strategy, r"shape \(2,\); it returned shape \(\)"),
        (lambda view: view.payof, "rule <lambda> failed at line .* AttributeError"),
        (lambda view: -view.own, "the rule's odds are negative"),
    ],
)
def test_a_mistake_in_a_users_rule_is_explained(rule, message):
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(rx.Network(rx.games.PublicGoods(), WEIGHTS, rule), 1)


@pytest.mark.parametrize("scoring", SCORINGS[:3], ids=lambda it: "-".join(map(str, it.values())))
@pytest.mark.parametrize("weighted", [False, True])
def test_a_hubs_running_sum_stays_the_oracles_payoff(scoring, weighted):
    """The hub's own strategy changes too, and an absent strategy has no payoff."""
    weights = nx.to_numpy_array(nx.barabasi_albert_graph(120, 1, seed=6))
    assert weights.sum(axis=1).max() >= 16
    if weighted:
        weights *= np.add.outer(np.arange(120), np.arange(120)) % 7 / 10 + 0.1
    in_pairs = scoring["interaction"] == "pairs"
    game, earn, n = (*game_and_oracle(scoring), 2) if in_pairs else (Crowding(), crowding, 3)
    runs = rx.Network(game, weights, "death_birth", "sequential", nu=0.4, **scoring)._loops()
    runs.begin(np.zeros(2, np.uint32), np.arange(120) % n)
    runs.advance(0, 30)
    ours = runs._advance.__self__
    payoffs = [graph_state.payoff_of(ours._model, ours.state, node) for node in range(120)]
    expected = oracle.Model(weights, earn, n, **scoring).payoffs(runs.sites.tolist())
    np.testing.assert_allclose(payoffs, expected, atol=1e-12)
