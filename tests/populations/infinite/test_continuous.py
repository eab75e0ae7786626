import egttools
import jax
import nashpy
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import replijax as rx
from tests.models import RockPaperScissors, central_difference, random_table


@pytest.mark.parametrize(("strategies", "group_size"), [(2, 9), (3, 2), (4, 5), (5, 3)])
def test_the_field_is_egttools(x64, strategies, group_size):
    table = random_table(strategies, group_size)
    state = np.random.default_rng(1).dirichlet([1] * strategies)
    flow = rx.ContinuousReplicator(rx.games.Table(table, group_size))
    expected = egttools.analytical.replicator_equation_n_player(state, table, group_size)
    np.testing.assert_allclose(jax.jit(flow.field)(state), expected, atol=1e-13)


@pytest.mark.parametrize("mutating", [False, True])
def test_two_player_trajectories_are_nashpys(mutating):
    random = np.random.default_rng(2)
    payoffs, starts = random.uniform(0, 3, (3, 3)), random.dirichlet([1] * 3, 2)
    mutation = 0.9 * np.eye(3) + 0.1 * random.dirichlet([1] * 3, 3) if mutating else None
    flow = rx.ContinuousReplicator(
        rx.games.Matrix(payoffs), dt=0.25, mutation=mutation, mutate_at_birth=mutating
    )
    run = rx.simulate(flow, 40, start=starts)
    assert run.time[-1] == 10
    for i, start in enumerate(starts):
        expected = nashpy.Game(payoffs).replicator_dynamics(
            start, run.time.values, mutation_matrix=mutation
        )
        np.testing.assert_allclose(run.frequency[:, i], expected, atol=1e-6)


@pytest.mark.parametrize("group_size", [5, 26], ids=["unrolled", "looped"])
@pytest.mark.slow
def test_each_of_many_starts_keeps_the_tolerance(group_size):
    table = 5 * random_table(3, group_size)
    # The resting starts must not dilute the error of the one that moves.
    starts = np.vstack([[0.5, 0.3, 0.2], np.tile([1.0, 0, 0], (999, 1))])
    flow = rx.ContinuousReplicator(rx.games.Table(table, group_size), rtol=1e-7)
    many, alone = rx.simulate(flow, 3, start=starts), rx.sweep(flow, {}, steps=3, start=starts[0])
    np.testing.assert_allclose(many.final_state[0], alone.frequency, atol=1e-12)
    assert (many.final_state[1:] == starts[1:]).all()


def test_a_sweep_for_a_fixed_time_is_the_logistic_curve():
    r = np.array([2.0, 9.0, 12.0])
    swept = rx.sweep(rx.ContinuousReplicator(rx.games.PublicGoods(), dt=0.5), {"r": r}, steps=8)
    np.testing.assert_allclose(swept.frequency[:, 0], 1 / (1 + np.exp(-4 * (r / 9 - 1))), atol=1e-9)


@pytest.mark.slow
def test_the_rest_point_of_optional_public_goods_is_a_centre_with_closed_orbits():
    flow = rx.ContinuousReplicator(rx.games.OptionalPublicGoods())
    [centre] = [it for it in rx.equilibria(flow) if it.state.min() > 0.01]
    np.testing.assert_allclose(centre.state, [0.269330, 0.269330, 0.461340], atol=1e-6)
    assert centre.stability == "nonhyperbolic"
    assert rx.sweep(flow, {}).status == "cycle"


@pytest.mark.slow
def test_the_stag_hunts_roots_fold_basins_and_gradient(x64):
    flow = rx.ContinuousReplicator(rx.games.StagHunt(F=12))
    inner = {it.stability: it.state[0] for it in rx.equilibria(flow) if 0.01 < it.state[0] < 0.99}
    assert inner == pytest.approx({"source": 0.401490, "stable": 0.616876}, abs=1e-6)
    [fold] = rx.continuation(flow, "F", (12, 5), [0.7, 0.3]).bifurcations
    assert (fold.kind, fold.parameters["F"]) == ("fold", pytest.approx(8.841848, abs=1e-6))
    assert fold.state[0] == pytest.approx(0.5, abs=1e-6)
    starts = [[0.40148, 0.59852], [0.40150, 0.59850], [0.99, 0.01]]
    assert rx.basins(flow, starts=starts).destination.values.tolist() == ["D", "C", "C"]
    slope = jax.grad(lambda F: rx.fixed_point(flow.replace(F=F)).state[0])(12.0)
    expected = central_difference(lambda F: rx.sweep(flow, {"F": F}).frequency[0], 12.0, 1e-4)
    assert slope == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_rock_paper_scissors_has_a_hopf_point_and_a_limit_cycle():
    # At the centre the real part is (loss - win) / 6 - 3 nu / 2.
    flow = rx.ContinuousReplicator(RockPaperScissors(win=1, loss=2))
    [point] = rx.continuation(flow, "nu", (0.3, 0.01)).bifurcations
    assert (point.kind, point.parameters["nu"]) == ("hopf", pytest.approx(1 / 9, abs=1e-9))
    swept = rx.sweep(flow, {"nu": [0.05, 0.2]}, start=[0.5, 0.3, 0.2])
    assert swept.status.values.tolist() == ["cycle", "converged"]
    np.testing.assert_allclose(swept.frequency, 1 / 3, atol=1e-6)


def test_a_rare_strategy_keeps_its_digits():
    payoffs = np.array([[0, -3, 1], [1, 0, -3], [-3, 1, 0]])

    def in_logs(_, logs):
        fitness = payoffs @ np.exp(logs)
        return fitness - np.exp(logs) @ fitness

    expected = solve_ivp(
        in_logs, (0, 60), np.log([0.5, 0.3, 0.2]), "DOP853", rtol=1e-12, atol=1e-12
    ).y[:, -1]
    run = rx.simulate(rx.ContinuousReplicator(rx.games.Matrix(payoffs)), 60, start=[0.5, 0.3, 0.2])
    assert expected.min() < -25
    np.testing.assert_allclose(np.log(run.final_state), expected, atol=1e-5)


@pytest.mark.slow
def test_a_negative_birth_rate_is_refused():
    with pytest.raises(rx.InputError, match="fitness is negative"):
        rx.simulate(rx.ContinuousReplicator(RockPaperScissors(), mutate_at_birth=True), 1)


def test_a_run_goes_on_from_its_own_time_and_strategies():
    flow = rx.ContinuousReplicator(rx.games.PublicGoods())
    first = rx.simulate(flow, 5)
    assert rx.simulate(flow.replace(dt=0.25), 2, start=first).time.values.tolist() == [5, 5.25, 5.5]
    with pytest.raises(rx.InputError, match="the earlier run has strategies"):
        rx.simulate(flow.replace(game=rx.games.Matrix(np.eye(2))), 1, start=first)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_payoff_changes_no_equilibrium_or_fold(unit):
    flow = rx.ContinuousReplicator(rx.games.StagHunt(c=unit))
    found = sorted(rx.equilibria(flow), key=lambda it: it.state[0])
    assert [it.stability for it in found] == ["stable", "source", "stable", "source"]
    assert [it.state[0] for it in found] == pytest.approx([0, 0.401490, 0.616876, 1], abs=1e-6)
    assert found[0].eigenvalues[0].real == pytest.approx(-unit, rel=1e-9, abs=0)
    [fold] = rx.continuation(flow, "F", (12, 5), [0.7, 0.3]).bifurcations
    assert (fold.kind, fold.parameters["F"]) == ("fold", pytest.approx(8.841848, abs=1e-6))


@pytest.mark.slow
def test_a_huge_penalty_stalls_nothing():
    def flow(penalty):
        return rx.ContinuousReplicator(rx.games.Matrix([[-1, 4, 0], [0, 2, 0], [-penalty] * 3]))

    start = [0.1, 0.8, 0.1]
    np.testing.assert_allclose(rx.fixed_point(flow(1e6), start).state, [2 / 3, 1 / 3, 0], atol=1e-5)
    run = rx.simulate(flow(1e16), 60, start=start)
    np.testing.assert_allclose(run.final_state, [2 / 3, 1 / 3, 0], atol=1e-9)
    neutral_edge = rx.ContinuousReplicator(rx.games.Matrix([[1, 1, 0], [1, 1, 2], [0, 0, 0]]))
    assert (rx.sweep(neutral_edge, {"nu": [0, 0.1]}, start=start).status == "converged").all()
    settled = rx.sweep(flow(100), {}, start=start)
    np.testing.assert_allclose(settled.frequency, [2 / 3, 1 / 3, 0], atol=1e-9)
