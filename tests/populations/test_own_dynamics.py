from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import replijax as rx
from tests import oracle
from tests import own_dynamics as own
from tests.models import RockPaperScissors, Snowdrift, random_table

pytestmark = pytest.mark.slow

PAIR = rx.games.PublicGoods(r=3, group_size=2)  # C earns r / 2 - 1 more than D, against anyone


@pytest.mark.parametrize(("strategies", "group_size"), [(2, 2), (3, 4), (4, 3)])
def test_expected_payoffs_are_the_multinomial_means(x64, strategies, group_size):
    table = random_table(strategies, group_size)
    groups = sorted(oracle.groups(group_size, strategies)[0].tolist(), reverse=True)
    mates = oracle.groups(group_size - 1, strategies)[0]
    for state in [np.random.default_rng(0).dirichlet([1] * strategies), np.eye(strategies)[1]]:
        chances = stats.multinomial.pmf(mates, group_size - 1, state)
        expected = [
            chances @ table[i, [groups.index((row + me).tolist()) for row in mates]]
            for i, me in enumerate(np.eye(strategies, dtype=int))
        ]
        actual = rx.games.Table(table, group_size).expected_payoffs(state)
        np.testing.assert_allclose(actual, expected, atol=1e-13)


@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_expected_payoffs_and_their_slope_in_a_huge_group(x64, share):
    def defector(x):
        return rx.games.PublicGoods(r=3, group_size=2000).expected_payoffs([x, 1 - x])[1]

    value, slope = jax.value_and_grad(defector)(share)
    assert (value, slope) == pytest.approx((3 * share * 0.9995, 3 * 0.9995), abs=1e-7)


def test_a_map_against_a_closed_form():
    r, beta = np.array([1.0, 2.5, 6]), np.array([0.5, 2])
    swept = rx.sweep(own.Logit(PAIR), {"r": r, "beta": beta})
    np.testing.assert_allclose(
        swept.frequency[..., 0], expit(np.outer(r / 2 - 1, beta)), atol=1e-12
    )
    # In a coordination game the slope at the middle is beta / 2, and in its negative -beta / 2.
    for sign, kind in ((1, "branch_point"), (-1, "flip")):
        logit = own.Logit(rx.games.Matrix(sign * np.eye(2)))
        [point] = rx.continuation(logit, "beta", (1, 3)).bifurcations
        assert (point.kind, point.parameters["beta"]) == (kind, pytest.approx(2, abs=1e-8))


def test_a_flow_against_a_closed_form():
    run = rx.simulate(own.Smith(PAIR), 10, start="D")  # defectors switch at the rate 1 / 2
    np.testing.assert_allclose(run.frequency[:, 1], np.exp(-run.time / 2), rtol=1e-7)
    run = rx.simulate(own.LogitFlow(PAIR), 4, start="D")
    assert run.time[-1] == 2
    np.testing.assert_allclose(run.frequency[:, 0], expit(0.5) * -np.expm1(-run.time), atol=1e-9)


def test_a_stochastic_population_against_a_closed_form():
    runs = rx.sweep(own.Sampled(PAIR, size=10), {}, steps=3, replicates=4000, seed=1)
    seen = np.bincount(np.rint(10 * runs.frequency.values[:, 0]).astype(int), minlength=11)

    def fit(chance):
        expected = 4000 * stats.binom.pmf(np.arange(11), 10, chance)
        return stats.chisquare(*([it[:3].sum(), *it[3:]] for it in (seen, expected))).pvalue

    assert fit(expit(0.5)) > 0.01
    assert fit(expit(0.6)) < 1e-6


def test_a_users_flow_is_drawn_on_the_simplex():
    smith = own.Smith(RockPaperScissors(win=2))
    assert [it.get_text() for it in rx.plot.simplex(smith).get_legend().get_texts()] == ["stable"]
    assert len(rx.plot.basin_map(smith, resolution=2).get_legend().get_texts()) == 1


@pytest.mark.parametrize(
    ("parent", "method"),
    [
        (rx.Replicator, "step"),
        (rx.Replicator, "stepper"),
        (rx.ContinuousReplicator, "step"),
        (rx.ContinuousReplicator, "stepper"),
        (rx.ContinuousReplicator, "velocity"),
        (rx.ContinuousReplicator, "field"),
    ],
)
def test_a_subclass_gets_its_own_dynamics(parent, method):
    target = jnp.array([0.25, 0.75])  # the parent ends near (1, 0)
    rules = {
        "step": lambda self, x: (parent.step(self.replace(beta=0), x) + target) / 2,
        "stepper": lambda self, dtype: lambda x: (x + target) / 2,
        "velocity": lambda self, x: target - x + 0 * self.field(x),
        "field": lambda self, x: target - x + 0 * parent.field(self, x),
    }
    child = type("Child", (parent,), {method: rules[method]})(PAIR, nu=0)
    np.testing.assert_allclose(rx.sweep(child, {"r": [3]}).frequency[0], target, atol=1e-9)
    np.testing.assert_allclose(rx.simulate(child, 40).final_state, target, atol=1e-9)


def test_a_stochastic_subclass_gets_its_own_step_and_no_exact_answer_of_its_parents():
    @dataclass(frozen=True)
    class Swapping(rx.Moran):
        def step(self, key, state):
            return state[::-1]

    swapping = Swapping(PAIR, size=10)
    np.testing.assert_allclose(rx.sweep(swapping, {}, steps=3, start=[3, 7]).frequency, [0.7, 0.3])
    for exact in (
        rx.fixation_probabilities,
        rx.rare_mutation_distribution,
        rx.stationary_distribution,
        rx.selection_gradient,
        lambda population: rx.sweep(population, {}),
    ):
        with pytest.raises(rx.InputError, match="Swapping has its own step"):
            exact(swapping)


@pytest.mark.parametrize(
    ("parent", "method", "rule"),
    [
        (own.Logit, "step", lambda k: lambda self, x: jax.nn.softmax(k * x)),
        (own.Smith, "velocity", lambda k: lambda self, x: k * (0.5 - x)),
        (own.Sampled, "step", lambda k: lambda self, key, state: jnp.roll(state, k)),
    ],
    ids=["map", "flow", "stochastic"],
)
def test_a_store_refuses_an_edited_rule_and_resumes_a_rewritten_one(tmp_path, parent, method, rule):
    def swept(k):
        population = type("Mine", (parent,), {method: rule(k)})(PAIR)
        return rx.sweep(population, {"r": [1, 2]}, steps=2, store=tmp_path / "run.zarr")

    assert swept(1).equals(swept(1))
    with pytest.raises(rx.InputError, match=r"the rule of Mine .* edited"):
        swept(2)


@pytest.mark.parametrize(
    ("parent", "method", "rule", "message"),
    [
        (own.Logit, "step", lambda self, x: 2 * x, r"Bad\.step leaves the simplex.*sum 2\)"),
        (own.Logit, "step", lambda self, x: x + jnp.array([1, -1]), "leaves the simplex"),
        (own.Logit, "step", lambda self, x: x[:1], r"shape \(2,\); it returned shape \(1,\)"),
        (own.Logit, "step", lambda self, x: None, "it returned nothing"),
        (own.Logit, "step", lambda self, x: x if x[0] > 0 else 1 - x, r"write jnp\.where"),
        (own.Logit, "step", rx.MapPopulation.step, r"has no step\(self, frequencies\)"),
        (own.Smith, "velocity", lambda self, x: x, r"Bad\.velocity leaves the simplex"),
        (own.Smith, "velocity", lambda self, x: x.sum(), r"it returned shape \(\)"),
        (own.Sampled, "step", lambda self, key, state: state[:1], r"it returned shape \(1,\)"),
        (own.Sampled, "frequencies", lambda self, state: state[:1], "needs 2 values"),
    ],
)
def test_a_wrong_rule_is_named(parent, method, rule, message):
    population = type("Bad", (parent,), {method: rule})(PAIR)
    attempts = [lambda: rx.simulate(population, 2), lambda: rx.sweep(population, {}, steps=2)]
    if parent is not own.Sampled:
        attempts += [lambda: rx.fixed_point(population), lambda: rx.equilibria(population)]
    for attempt in attempts:
        with pytest.raises(rx.InputError, match=message):
            attempt()


@pytest.mark.parametrize(
    ("parent", "method", "rule"),
    [
        (own.Logit, "step", lambda self, x: x + self.beta * jnp.array([0.1, -0.1])),
        pytest.param(
            own.LogitFlow,
            "velocity",
            lambda self, x: self.beta * jnp.array([0.2, -0.2]),
            marks=pytest.mark.slow,
        ),
        (own.Sampled, "step", lambda self, key, state: state + (self.beta > 0)),
    ],
    ids=["map", "flow", "stochastic"],
)
def test_leaving_the_simplex_later_is_an_error_or_a_bad_cell(parent, method, rule):
    population = type("Bad", (parent,), {method: rule})(PAIR)
    with pytest.raises(rx.InputError, match="left the simplex"):
        rx.simulate(population, 20)
    with pytest.warns(rx.ConvergenceWarning, match="left the simplex"):
        swept = rx.sweep(population, {"beta": [0, 1]}, steps=20)
    assert swept.status.values.tolist() == ["completed", "invalid"]


def test_mistakes_in_the_class_are_named():
    @dataclass(frozen=True)
    class Kindless(rx.populations.Population):
        game: rx.Game

    @dataclass(frozen=True)
    class Gameless(rx.MapPopulation):
        beta: float = 1.0

    @dataclass(frozen=True)
    class Clashing(own.Logit):
        value: float = 1.0

    for attempt, message in [
        (lambda: rx.sweep(Kindless(PAIR), {}), "subclass of rx.MapPopulation"),
        (lambda: rx.simulate(Kindless(PAIR), 1), "subclass of rx.MapPopulation"),
        (Gameless, "no field game"),
        (lambda: Clashing(PAIR), "value is a method"),
        (lambda: rx.basins(own.Sampled(PAIR)), "takes a map or a flow"),
        (lambda: rx.fixation_probabilities(own.Sampled(PAIR)), "Moran or PairwiseComparison"),
    ]:
        with pytest.raises(rx.InputError, match=message):
            attempt()


def test_a_users_mutation_may_be_a_plain_number():
    @dataclass(frozen=True)
    class Trembling(rx.MapPopulation):
        game: rx.Game
        mutation: float = 0.1

        def step(self, x):
            return jnp.array([1 - self.mutation, self.mutation])

    swept = rx.sweep(Trembling(Snowdrift()), {"mutation": [0.1, 0.3]})
    np.testing.assert_allclose(swept.frequency[:, 1], [0.1, 0.3])
