"""No label or winner depends on the unit of payoff, on names, or on a hopeless strategy."""

import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import replijax as rx
from tests import own_dynamics as own

pytestmark = pytest.mark.slow

Matrix = rx.games.Matrix
KINDS = pytest.mark.parametrize("kind", [rx.Replicator, rx.ContinuousReplicator])


def outcome(kind, payoffs, start, order, beta=1.0):
    """The long run and the equilibria, among the strategies in `order`."""
    population = kind(Matrix(payoffs), beta=beta, nu=0)
    with warnings.catch_warnings(action="ignore", category=rx.ConvergenceWarning):
        swept = rx.sweep(population, {}, start=start, max_steps=30_000)
    points = [
        it for it in rx.equilibria(population, starts=40) if it.state[order].sum() > 1 - 1e-12
    ]
    points.sort(key=lambda it: it.state[order].round(4).tolist())
    rest = swept.frequency.values[order] if swept.status == "converged" else np.zeros(len(order))
    return np.array([rest, *(it.state[order] for it in points)]), [it.stability for it in points]


@KINDS
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([1e-12, 1e-3, 1e4, 1e12]))
def test_offsets_units_orders_and_a_hopeless_strategy(kind, seed, size):
    random = np.random.default_rng(seed)
    payoffs, start, same = random.normal(size=(3, 3)), random.dirichlet([1] * 3), np.arange(3)
    states, labels = outcome(kind, payoffs, start, same)
    order = random.permutation(3)
    for changed in (
        outcome(kind, payoffs + min(size, 1e6), start, same),
        outcome(kind, payoffs * size, start, same, beta=1 / size),
        outcome(kind, payoffs[np.ix_(order, order)], start[order], np.argsort(order)),
    ):
        np.testing.assert_allclose(changed[0], states, atol=1e-7)
        assert changed[1] == labels
    # It comes first, and nobody's payoff against it differs from that against the others.
    larger = np.block([[np.full(4, -1e4 - size)], [(payoffs @ start)[:, None], payoffs]])
    changed = outcome(kind, larger, np.append(1e-9, start), same + 1)
    np.testing.assert_allclose(changed[0], states, atol=1e-7)
    assert changed[1] == [it.replace("source", "saddle") for it in labels]


@pytest.mark.parametrize(
    "population",
    [
        rx.ContinuousReplicator(Matrix([[-1, 4, 0], [0, 2, 0], [-1e16] * 3])),
        rx.ContinuousReplicator(Matrix([[-1, 4, 0], [0, 2, 0], [-1e8] * 3]), nu=1e-12),
        rx.Replicator(Matrix([[-1, 4, 0], [0, 2, 0], [-1e20] * 3]), beta=1e-14, nu=0),
        own.Imitation(Matrix([[-1, 4, 0], [0, 2, 0], [-1e8] * 3])),
    ],
)
def test_hawks_and_doves_beside_a_huge_penalty(population):
    [stable] = [it for it in rx.equilibria(population, starts=40) if it.stability == "stable"]
    swept = rx.sweep(population, {}, start=[0.1, 0.8, 0.1])
    assert swept.status == "converged"
    np.testing.assert_allclose([stable.state, swept.frequency], [[2 / 3, 1 / 3, 0]] * 2, atol=1e-9)
    if hasattr(population, "beta"):
        branch = rx.continuation(population, "beta", population.beta * np.array([1, 2]), stable)
        assert (set(branch.stability), branch.bifurcations) == ({"stable"}, [])


def test_strong_selection_keeps_an_equilibrium_apart_from_the_vertex_beside_it():
    found = rx.equilibria(
        rx.Replicator(Matrix([[0, 3, 0], [1, 0, 0], [-9, -9, -9]]), beta=100, nu=0), starts=40
    )
    [stable] = [it for it in found if it.stability == "stable"]
    assert np.log(stable.state[1]) == pytest.approx(-200)
    assert [it.stability for it in found if it.state.tolist() == [1, 0, 0]] == ["saddle"]


@dataclass(frozen=True)
class Invaders(rx.Game):
    """The others invade the first in turn; or one of them does, in a narrow window or on a bump."""

    p: float = 0.0
    window: float = 0.0
    bump: float = 0.0
    group_size: int = 2
    strategies = ("a", "b", "c")

    def payoffs(self, counts):
        in_turn = 1 - self.window - self.bump
        window = self.window * (self.p - 1) * (1.002 - self.p) / (1 + self.p**2)
        bump = self.bump * (jnp.exp(-((self.p - 7) ** 2)) - 0.5)
        return [0, in_turn * (self.p - 1) + window + bump, in_turn * (self.p - 0.002) - 1]


@KINDS
@pytest.mark.parametrize("span", [(0, 10), (0, 100), (1e6, 0), (-1e9, 1e9)])
def test_a_wide_span_loses_no_bifurcation(kind, span):
    half = np.sqrt(np.log(2))
    for changes, expected in [
        ({}, [1, 1.002]),
        ({"window": 1}, [1, 1.002]),
        ({"bump": 1}, [7 - half, 7 + half]),
    ]:
        branch = rx.continuation(kind(Invaders(**changes), nu=0), "p", span, start="a")
        assert branch.stopped == "range"
        found = sorted(it.parameters["p"] for it in branch.bifurcations)
        assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("span", [(1, 11), (0, 1e4)])
def test_a_wide_span_keeps_the_papers_close_folds(span):
    population = rx.Replicator(rx.games.PunishingInstitutions(rho=1.8))
    folds = [it.parameters["r"] for it in rx.continuation(population, "r", span, "D").bifurcations]
    assert folds == pytest.approx([8.9815295, 8.9812757], abs=1e-7)


@KINDS
def test_a_mutation_too_rare_to_matter_changes_no_eigenvalue_along_a_branch(kind):
    population = kind(Matrix([[0, -1, 1], [0.3, 1, 0], [0.2, -2, 0]]), nu=1e-30)
    branch = rx.continuation(population, "beta", (1, 2), [0.1, 0.8, 0.1])
    rates = np.outer(branch.parameters["beta"], [-2, -3])
    np.testing.assert_allclose(
        branch.eigenvalues, rates if kind is rx.ContinuousReplicator else np.exp(rates)
    )
    assert set(branch.stability) == {"stable"}
