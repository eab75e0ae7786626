"""What the long run is called."""

import warnings

import numpy as np
import pytest

import replijax as rx
from replijax.run._compute import blocks
from tests import own_dynamics as own
from tests.differential import references
from tests.differential.cases import random_case

Matrix = rx.games.Matrix
CASCADE = rx.Replicator(Matrix([[0, 1], [3, 0]], group_size=20))
FLIPS = [2.6828712, 3.5683489, 3.8383886]
CHAOS = np.array([[0, -12, 0, 22], [20, 0, 0, -10], [-21, -4, 0, 35], [10, -2, 2, 0]])


def cycling(extra_loss):
    return np.array([[0, -1 - extra_loss, 1], [1, 0, -1 - extra_loss], [-1 - extra_loss, 1, 0]])


def cascade_orbit(beta, steps):
    """The first strategy's share after a transient, from the closed form of the map."""
    share, shares = 0.5, np.empty(2 * steps)
    for step in range(2 * steps):
        first = share * (share + (1 - share) * np.exp(beta / 19)) ** 19
        second = (1 - share) * (share * np.exp(3 * beta / 19) + 1 - share) ** 19
        shares[step] = share = 0.001 + 0.998 * first / (first + second)
    return shares[steps:]


@pytest.mark.parametrize("distance", [1e-4, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_the_period_is_the_shortest_on_both_sides_of_each_flip(distance):
    beta = (np.array(FLIPS)[:, None] + [-distance, distance]).ravel()[0 if distance > 1e-5 else 2 :]
    swept = rx.sweep(CASCADE, {"beta": beta})
    assert swept.period.values.tolist() == [1, 2, 2, 4, 4, 8][-len(beta) :]
    assert set(swept.status.values) <= {"converged", "cycle"}


def test_across_the_cascade_chaos_has_its_average_and_every_cycle_its_period():
    beta = np.linspace(3.9, 5, 12)
    swept = rx.sweep(CASCADE, {"beta": beta})
    assert (swept.status == "chaotic").sum() > 6
    assert swept.steps.median() < 20_000
    for cell in (swept.sel(beta=it) for it in beta):
        orbit = cascade_orbit(cell.beta.item(), 20_000)
        repeats = np.flatnonzero(np.abs(orbit[1:1000] - orbit[0]) < 1e-10)
        period = repeats[0] + 1 if len(repeats) else 0
        assert (cell.status, cell.period) == ("cycle" if period else "chaotic", period)
        assert cell.frequency[0] == pytest.approx(orbit.mean(), abs=0.01)


@pytest.mark.slow
def test_a_cycle_that_attracts_slowly_in_a_spiral_is_not_quasiperiodic():
    class Swinging(own.Logit):
        def step(self, x):
            # A flip with a stable 2-cycle in one direction, and a slow rotation in two others.
            u, z = 8 * (x[0] - 0.25), (x[1] - 0.25) + 1j * (x[2] - 0.25)
            u, z = -1.2 * u / (1 + u**2) ** 0.5, self.beta * np.exp(1j) * z
            first = [0.25 + u / 8, 0.25 + z.real, 0.25 + z.imag]
            return [*first, 1 - sum(first)]

    swept = rx.sweep(
        Swinging(Matrix(CHAOS)), {"beta": [1 - 1e-4, 1 - 3e-6, 1]}, start=[0.3, 0.251, 0.25, 0.199]
    )
    assert swept.status.values.tolist() == ["cycle", "cycle", "quasiperiodic"]
    assert swept.period.values.tolist() == [2, 2, 0]


def test_one_chaotic_attractor_is_counted_once():
    result = rx.basins(CASCADE.replace(beta=4.3), starts=8)
    assert (result.kind.values.tolist(), result.fraction.item()) == (["chaotic"], 1)


@pytest.mark.slow
def test_so_is_that_of_a_flow():
    starts = np.random.default_rng(0).dirichlet([200] * 4, 4)
    result = rx.basins(rx.ContinuousReplicator(Matrix(CHAOS)), starts=starts)
    assert (result.kind.values.tolist(), result.fraction.item()) == (["chaotic"], 1)
    # Away from the boundary, the time average of a matrix game's flow is its interior rest point.
    rest = np.linalg.solve(CHAOS, np.ones(4))
    np.testing.assert_allclose(result.state[0], rest / rest.sum(), atol=0.01)


@pytest.mark.slow
def test_a_family_of_neutral_orbits_is_counted_once_and_a_limit_cycle_is_none():
    neutral = rx.basins(rx.ContinuousReplicator(Matrix(cycling(0))), starts=8)
    assert (neutral.kind.item(), neutral.family.item(), neutral.fraction.item()) == (
        "cycle",
        True,
        1,
    )
    np.testing.assert_allclose(neutral.state[0], 1 / 3, atol=1e-5)
    limit = rx.basins(rx.ContinuousReplicator(Matrix(cycling(0.9)), nu=0.05), starts=8)
    assert (limit.kind.item(), limit.family.item()) == ("cycle", False)


@pytest.mark.slow
def test_a_slow_spiral_of_a_flow_is_no_cycle():
    flow = rx.ContinuousReplicator(Matrix(cycling(0.9)))
    swept = rx.sweep(flow, {"nu": [0.099, 0.101]}, start=[0.5, 0.3, 0.2])
    assert swept.status.values.tolist() == ["cycle", "converged"]


@pytest.mark.parametrize("kind", [rx.Replicator, rx.ContinuousReplicator])
def test_a_tie_and_very_weak_selection_are_followed_to_their_limit(kind):
    tie = kind(Matrix([[1, 0, 0], [1, 1, 0], [-1, -1, -1]]), nu=0)
    swept = rx.sweep(tie, {"beta": [1e-15, 1e-8, 1]})
    assert (swept.status == "converged").all()
    np.testing.assert_allclose(swept.frequency, [[0, 1, 0]] * 3, atol=1e-9)


@pytest.mark.parametrize("kind", [rx.Replicator, rx.ContinuousReplicator])
def test_rounding_does_not_pick_the_winner_of_a_symmetric_start(kind):
    with pytest.warns(rx.ConvergenceWarning, match="repels"):
        swept = rx.sweep(kind(Matrix(np.eye(3) + 0.1), nu=0), {"beta": [0.3, 1, 7, 30]})
    assert (swept.status == "unstable").all()


def test_float32_does_not_rest_beside_a_repeller():
    for gain in (2e-3, 1e-5):
        population = rx.Replicator(Matrix([[0, 0, 0], [gain] * 3, [-1, -1, -1]]), nu=0)
        start = [1 - 1e-6, 1e-6, 0]
        point, swept = (
            rx.fixed_point(population, start),
            rx.sweep(population, {}, start=start, dtype="float32"),
        )
        assert point.status == swept.status.item() == "converged"
        np.testing.assert_allclose([point.state[1], swept.frequency[1]], 1, atol=1e-4)


def test_lyapunov_exponents_of_the_cascade():
    for beta, expected, error in [(3.7, -0.781, 1e-3), (4.3, 0.346, 0.01), (4.8, 0.311, 0.01)]:
        assert rx.lyapunov_exponents(CASCADE.replace(beta=beta)) == pytest.approx(
            [expected], abs=error
        )


@pytest.mark.slow
def test_lyapunov_exponents_of_flows():
    chaos = rx.lyapunov_exponents(
        rx.ContinuousReplicator(Matrix(CHAOS), dt=0.5), [0.3, 0.2, 0.25, 0.25], 500
    )
    assert chaos[:2] == pytest.approx([0.17, 0], abs=0.03)
    # In logarithms the flow's divergence is minus the mean payoff.
    rest = np.linalg.solve(CHAOS, np.ones(4))
    assert chaos.sum() == pytest.approx(-1 / rest.sum(), abs=0.02)


@pytest.mark.slow
def test_lyapunov_exponents_on_the_boundary_are_the_invasion_rates():
    game = Matrix([[2, 0, 0], [1.5, 0, 0], [-1000] * 3])
    for population in (
        rx.Replicator(game, nu=0),
        rx.ContinuousReplicator(game),
        own.Imitation(game),
    ):
        assert rx.lyapunov_exponents(population, steps=1000) == pytest.approx(
            [-0.5, -1002], rel=1e-6
        )
    absent = rx.lyapunov_exponents(rx.Replicator(Matrix(cycling(1)), nu=0), "s0", 10)
    assert absent == pytest.approx([1, -2])
    with pytest.warns(rx.ConvergenceWarning, match="no limit"):
        rx.lyapunov_exponents(rx.Replicator(Matrix(cycling(1)), nu=0), [0.5, 0.3, 0.2])


def test_a_neutral_centre_does_not_repel_whatever_is_added_to_the_payoffs():
    for constant in (0, 1, 5, 100):
        flow = rx.ContinuousReplicator(Matrix(np.array(cycling(0)) + constant))
        assert (rx.sweep(flow, {"beta": np.geomspace(0.01, 100, 10)}).status == "converged").all()


@pytest.mark.slow
def test_an_oscillation_that_dies_down_very_slowly_beside_vanished_strategies_converges():
    case = random_case(("table", 5, 3), False, 222)
    swept = rx.sweep(case.population(), {}, start=case.start, max_steps=40_000)
    assert swept.status == "converged"
    motion, growth = references.growth_rates(case, swept.frequency.values)
    assert motion < 1e-8
    assert growth[0] < 0


def with_a_loser(payoffs, loss):
    """One more strategy, which earns `-loss` and has no effect on the others."""
    bordered = np.pad(np.asarray(payoffs, float), ((0, 1), (0, 1)))
    bordered[-1] = -loss
    return bordered


@pytest.mark.slow
def test_a_cycle_is_a_cycle_while_a_loser_dies_out():
    """Without the loser this is zero-sum rock-paper-scissors, whose orbits are all closed."""
    flow = rx.ContinuousReplicator(Matrix(with_a_loser(cycling(0), 0.01)))
    losses = {"matrix[3,0]": [-0.003, -0.01, -0.1, -1, -1000]}
    swept = rx.sweep(flow, losses, start=[0.5, 0.2, 0.1, 0.2])
    assert (swept.status == "cycle").all()
    np.testing.assert_allclose(swept.frequency, [[1 / 3, 1 / 3, 1 / 3, 0]] * 5, atol=1e-6)


def test_a_map_of_an_interval_is_never_quasiperiodic():
    """At the end of the cascade the exponent is nearly 0, and averages converge as on a torus."""
    beta = 3.9163879598662206 + np.linspace(-2e-6, 2e-6, 5)
    with warnings.catch_warnings(action="ignore", category=rx.ConvergenceWarning):
        swept = rx.sweep(CASCADE, {"beta": beta}, start=[0.3, 0.7], max_steps=2**15)
    assert set(swept.status.values) <= {"cycle", "chaotic", "max_steps"}


def test_a_sweep_an_orbit_diagram_and_basins_give_one_answer():
    beta, start = np.linspace(2.5, 5, 60), [0.3, 0.7]
    swept = rx.sweep(CASCADE, {"beta": beta}, start=start)
    orbits = rx.orbit_diagram(CASCADE, "beta", beta, starts=[start]).squeeze()
    assert set(swept.status.values) == {"converged", "cycle", "chaotic"}
    for name in ("status", "period", "frequency"):
        np.testing.assert_array_equal(orbits[name], swept[name])
    found = rx.basins(CASCADE, {"beta": beta}, starts=[start])
    assert (found.period.sum("attractor") == swept.period).all()
    assert ((found.kind == "chaotic").any("attractor") == (swept.status == "chaotic")).all()


@pytest.mark.slow
def test_the_exponent_of_a_cycle_on_a_face_is_the_losers_if_that_is_larger():
    """The cascade's cycle of period 4 has the exponent -0.781."""
    game = Matrix(with_a_loser([[0, 1], [3, 0]], 0), group_size=20)
    population = rx.Replicator(
        game, beta=3.7, mutation=[[0.999, 0.001, 0], [0.001, 0.999, 0], [0, 0, 1]]
    )
    starts = [[0.3, 0.7, 0], [0.3, 0.6, 0.1]]
    orbits = rx.orbit_diagram(population, "matrix[2,1]", [-2, 0.9], starts=starts)
    assert (orbits.period == 4).all()
    for value in orbits["matrix[2,1]"].values:
        there = population.replace(**{"matrix[2,1]": value})
        expected = rx.lyapunov_exponents(there, starts[0], 2000)[0]
        np.testing.assert_allclose(orbits.exponent.sel({"matrix[2,1]": value}), expected, atol=2e-3)
    assert orbits.exponent[0, 0] == pytest.approx(-0.781, abs=1e-3)
    assert orbits.exponent[1, 0] > -0.7


def test_a_summary_that_is_cut_into_pieces_gives_the_same_answer(monkeypatch):
    grid = {"beta": [3.7, 3.85, 4.3]}
    whole = rx.sweep(CASCADE, grid)
    monkeypatch.setattr(blocks, "TERMS_A_CALL", 1)
    cut = rx.sweep(CASCADE, grid)
    assert cut.status.values.tolist() == ["cycle", "cycle", "chaotic"]
    np.testing.assert_array_equal(cut.period, whole.period)
    np.testing.assert_allclose(cut.frequency[:2], whole.frequency[:2], atol=1e-12)
    np.testing.assert_allclose(cut.frequency[2], whole.frequency[2], atol=0.01)
