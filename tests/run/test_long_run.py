"""What the long run is called."""

import numpy as np
import pytest

import replijax as rx
from tests import own_dynamics as own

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
