"""Steep flows, symmetric games, canards, and the ends of a span."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import circulant

import replijax as rx
from replijax.games import Matrix
from tests import textbook
from tests.differential.compare_auto import symmetric_game
from tests.models import matrix_map

pytestmark = pytest.mark.slow

CYCLIC = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]])


def points(branch, name="nu"):
    return [(it.kind, pytest.approx(it.parameters[name], abs=1e-8)) for it in branch.bifurcations]


@dataclass(frozen=True)
class Steep(rx.FlowPopulation):
    game: rx.Game
    beta: float = 1.0
    nu: float = 1.0

    def velocity(self, x):
        fitness = jnp.exp(self.beta * self.game.expected_payoffs(x))
        return x * (fitness - x @ fitness) + self.nu * (1 - 3 * x) / 2


@pytest.mark.parametrize("beta", [1.0, 20.0, 60.0])
def test_the_hopf_point_of_a_steep_flow(beta):
    """The centre's eigenvalues are beta / 6 - 1.5 nu +- 0.866i beta."""
    onset = beta / 9
    branch = rx.continuation(Steep(Matrix(CYCLIC + 1 / 3), beta), "nu", (2 * onset, onset / 2))
    assert points(branch) == [("hopf", onset)]
    assert branch.bifurcations[0].period == pytest.approx(4 * np.pi / np.sqrt(3) / beta)


def test_a_start_that_is_slow_only_beside_the_steepest_part_is_no_fixed_point():
    flow = Steep(Matrix(CYCLIC + 1 / 3), 60.0)
    branch = rx.continuation(flow, "nu", (20, 10), start=[0.34, 0.33, 0.33])
    np.testing.assert_allclose(branch.states, 1 / 3, atol=1e-9)


@pytest.mark.parametrize("n", [3, 4])
def test_a_side_branch_crosses_the_centre_of_a_coordination_game(n):
    """There one eigenvalue turns stable and others unstable; the centre's are 1/n - n nu/(n-1)."""
    flow = rx.ContinuousReplicator(Matrix(np.eye(n)), nu=0.01)
    branch = rx.continuation(flow, "nu", (0.01, 0.4), start="s0")
    assert points(branch) == [("fold", 0.25), ("branch_point", (n - 1) / n**2)]
    assert branch.states[-1, 0] < 0.05  # it goes straight on, and not along the central branch


def test_the_tip_of_a_symmetric_side_branch_is_no_fold():
    population = matrix_map(circulant([1, 0.3, 0, 0.3]), nu=0.01)
    [centre, *_] = rx.continuation(population, "nu", (0.4, 0.01)).bifurcations
    side = rx.continuation(population, "nu", (0.01, 0.4), start=[0.49, 0.49, 0.01, 0.01])
    assert points(side) == [("branch_point", centre.parameters["nu"])]


def test_switching_at_a_crossing_of_many_branches_gives_one_smooth_branch():
    flow = rx.ContinuousReplicator(Matrix(np.eye(3)))
    [crossing] = rx.continuation(flow, "nu", (0.4, 0.01)).bifurcations
    side = rx.continuation(flow, "nu", (0.01, 0.4), crossing)
    equal_pairs = [np.allclose(side.states[:, i], side.states[:, i - 1]) for i in range(3)]
    assert sum(equal_pairs) == 1
    assert side.parameters["nu"][[0, -1]] == pytest.approx(0.01)


@pytest.mark.parametrize("payoffs", [np.eye(4), circulant([1, 0.4, 0, 0, 0.4])])
def test_a_scan_of_a_symmetric_game_has_each_branch_once(payoffs):
    population = matrix_map(payoffs, nu=0.02)
    scan = rx.bifurcation_scan(population, "nu", (0.01, 0.4), resolution=11, progress=False)
    for value in (0.05, 0.17, 0.39):
        passes = sum(np.count_nonzero(np.diff(it.parameters["nu"] > value)) for it in scan.branches)
        assert passes == len(rx.equilibria(population.replace(nu=value)))


def test_a_scan_does_not_wander_in_the_simplex_that_rests_without_selection():
    scan = rx.bifurcation_scan(matrix_map(np.eye(3), nu=0), "beta", (0, 1), resolution=5)
    assert len(scan.branches) == 7  # the vertices, the middles of the edges, and the centre


def test_a_side_branch_of_cycles_has_its_branch_point():
    """AUTO-07p has it at this value on the symmetric cycle, and calls it a fold on this one."""
    flow = rx.ContinuousReplicator(Matrix(symmetric_game(np.random.default_rng(23), 5)))
    start = [0.366, 0.152, 0.19, 0.213, 0.079]
    [hopf, *_] = rx.continuation(flow, "nu", (0.29, 0.28), start=start).bifurcations
    cycles = rx.continue_cycle(flow, "nu", (0.1, 0.3), hopf)
    assert [it for it in points(cycles) if it[0] != "flip"] == [("branch_point", 0.1407618775)]


def test_two_pairs_that_cross_at_once_are_two_hopf_points():
    column = [0, 1, -2, 1, -2]
    branch = rx.continuation(rx.ContinuousReplicator(Matrix(circulant(column))), "nu", (0.2, 0.02))
    assert points(branch) == [("hopf", 0.08)] * 2
    expected = 2 * np.pi / np.abs(np.fft.fft(column)[1:3].imag / 5)
    assert sorted(it.period for it in branch.bifurcations) == pytest.approx(sorted(expected))


@pytest.mark.parametrize("other_end", [0.02, 0.3])
@pytest.mark.parametrize("is_last", [True, False])
def test_a_point_on_an_end_of_the_span_is_found(other_end, is_last):
    span = (other_end, 1 / 9) if is_last else (1 / 9, other_end)
    branch = rx.continuation(rx.ContinuousReplicator(Matrix(CYCLIC)), "nu", span)
    assert points(branch) == [("hopf", 1 / 9)]
    span = (other_end, 2 / 9) if is_last else (2 / 9, other_end)
    branch = rx.continuation(rx.ContinuousReplicator(Matrix(np.eye(3))), "nu", span)
    assert points(branch) == [("branch_point", 2 / 9)]


@dataclass(frozen=True)
class Roots(rx.Game):
    a: float = rx.parameter(0.5, low=0, high=1)
    group_size: int = 2
    strategies = ("A", "B")

    def payoffs(self, counts):
        return [counts[1] * (1 + jnp.sqrt(self.a)), counts[0] * (2 + jnp.sqrt(1 - self.a))]


@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
def test_a_span_may_begin_and_end_at_a_root(span):
    branch = rx.continuation(rx.ContinuousReplicator(Roots()), "a", span)
    a = branch.parameters["a"]
    assert (a[[0, -1]].tolist(), branch.stopped) == (pytest.approx(span, abs=1e-15), "range")
    expected = (1 + np.sqrt(a)) / (3 + np.sqrt(a) + np.sqrt(1 - a))
    np.testing.assert_allclose(branch.states[:, 0], expected, atol=1e-7)


@dataclass(frozen=True)
class RootedCycle(rx.Game):
    a: float = rx.parameter(0.0, low=0)
    group_size: int = 2
    strategies = ("R", "P", "S")

    def payoffs(self, counts):
        return jnp.roll(counts, 1) - (1.9 + jnp.sqrt(self.a)) * jnp.roll(counts, -1)


def test_the_root_of_a_parameter_that_stays_at_zero_spoils_no_cycle():
    flow = rx.ContinuousReplicator(RootedCycle())
    [hopf] = rx.continuation(flow, "nu", (0.2, 0.05)).bifurcations
    assert hopf.criticality == "supercritical"
    assert rx.continue_cycle(flow, "nu", (0.05, 0.2), hopf).period[-1] == pytest.approx(9.372915)


@dataclass(frozen=True)
class VanDerPol(rx.FlowPopulation):
    game: rx.Game
    p: float = 1.2

    def velocity(self, x):
        u, v = textbook.spread(x, 0.04)
        return textbook.gathered([v - u**3 / 3 + u, 0.02 * (self.p - u)], 0.04)


def test_a_canard_is_followed_through_its_explosion():
    flow = VanDerPol(textbook.blank(3))
    start = 1 / 3 + 0.04 * np.array([1.2, -0.624, -0.576])
    [hopf] = rx.continuation(flow, "p", (1.2, 0.9), start=start).bifurcations
    cycles = rx.continue_cycle(flow, "p", (0.9, 1.2), hopf)
    assert cycles.ends == ("hopf", "range")

    def rates(_, z):
        return [z[1] - z[0] ** 3 / 3 + z[0], 0.02 * (0.9 - z[0])]

    run = solve_ivp(
        rates, (0, 600), [2, 0], "LSODA", events=lambda _, z: z[0], rtol=1e-10, atol=1e-12
    )
    [crossings] = run.t_events
    assert cycles.period[-1] == pytest.approx(crossings[-1] - crossings[-3], rel=1e-6)
