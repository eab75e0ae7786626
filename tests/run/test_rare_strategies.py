"""A frequency that is tiny is not zero."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import replijax as rx
from tests import own_dynamics as own

pytestmark = pytest.mark.slow

Matrix = rx.games.Matrix
SPIRAL = np.array([[0, -2, 1], [1, 0, -2], [-2, 1, 0]])
START = [0.5, 0.3, 0.2]
# The first strategy sinks the second far below any float, and then loses to the third.
DETOUR = Matrix([[1, 0, 0], [-99, 9, 2], [1.01, 0, 1]])
DETOUR_START = [1 - 2e-9, 1e-9, 1e-9]


def long_run(population, **options):
    return rx.sweep(population, {}, **options)


@pytest.mark.parametrize(
    "population",
    [
        rx.Replicator(DETOUR, nu=0),
        rx.ContinuousReplicator(DETOUR),
        own.Exponential(DETOUR),
        own.Imitation(DETOUR),
    ],
    ids=lambda it: type(it).__name__,
)
def test_a_strategy_comes_back_from_below_the_smallest_float(x64, population, tmp_path):
    rx.save(rx.simulate(population, 100, start=DETOUR_START), tmp_path / "first.nc")
    first = rx.load(tmp_path / "first.nc")
    assert first.final_state[1] == 0
    assert -11_000 < first.final_log_state[1] < -1900
    whole, rest = (
        rx.simulate(population, 150, start=DETOUR_START),
        rx.simulate(population, 50, start=first),
    )
    xr.testing.assert_equal(rest.final_log_state, whole.final_log_state)
    swept = long_run(population, start=DETOUR_START)
    assert swept.status == "converged"
    for end in (
        swept.frequency,
        rx.fixed_point(population, DETOUR_START).state,
        rx.basins(population, starts=[DETOUR_START]).state[0],
    ):
        np.testing.assert_allclose(end, [0, 1, 0], atol=1e-9)
    # Absent is another matter.
    np.testing.assert_allclose(
        long_run(population, start=[0.5, 0, 0.5]).frequency, [0, 0, 1], atol=1e-9
    )


def test_a_fixed_number_of_steps_times_the_comeback_exactly():
    payoffs, logs = np.array([[1, 0, 0], [-9, 9, 2], [1.1, 0, 1]]), np.log([1, 1e-9, 1e-9])
    for steps in range(1, 5000):  # noqa: B007
        logs += np.log(np.exp(payoffs) @ np.exp(logs))
        logs -= np.logaddexp.reduce(logs)
        if logs[1] > -3:
            break
    assert steps > 1000
    swept = rx.sweep(rx.Replicator(Matrix(payoffs), nu=0), {}, steps=steps, start=DETOUR_START)
    np.testing.assert_allclose(swept.frequency, np.exp(logs), rtol=1e-5)


def test_under_extreme_selection_and_in_float32():
    population = rx.Replicator(Matrix([[0, 0, 2], [3, 4, 4], [5, 0, 1]]), beta=1000, nu=0)
    for dtype in ("float64", "float32"):
        np.testing.assert_allclose(
            long_run(population, dtype=dtype).frequency, [0, 1, 0], atol=1e-9
        )
    np.testing.assert_allclose(rx.fixed_point(population).state, [0, 1, 0], atol=1e-9)
    assert rx.fixed_point(rx.Replicator(DETOUR, nu=0), [0, 1e-300, 1]).state[1] == 1


def test_a_vanishing_strategy_that_holds_an_invader_down_does_not_decide():
    # While a trace of the third is left, meeting it is all that matters to anyone's fitness.
    population = rx.Replicator(Matrix([[0, 0, 100], [1, 2, 99], [-1, 0, 99.5]]), nu=0)
    np.testing.assert_allclose(long_run(population).frequency, [0, 1, 0], atol=1e-9)


def test_a_trajectory_keeps_circling_near_the_boundary():
    def rates(_, logs):
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return SPIRAL @ shares - shares @ SPIRAL @ shares

    expected = solve_ivp(rates, (0, 3000), np.log(START), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    assert expected.min() < -1000
    flow = rx.ContinuousReplicator(Matrix(SPIRAL))
    whole = rx.simulate(flow, 3000, start=START, record_every=500)
    np.testing.assert_allclose(whole.final_log_state, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        rx.sweep(flow, {}, steps=3000, start=START).frequency, np.exp(expected), atol=1e-6
    )


@pytest.mark.parametrize("kind", [rx.Replicator, rx.ContinuousReplicator])
@pytest.mark.parametrize("loss", [2, *(it for it in (1.1, 50))])
def test_a_heteroclinic_cycle_is_reported(x64, kind, loss):
    population = kind(Matrix(np.where(SPIRAL < 0, -loss, SPIRAL)), nu=0)
    with pytest.warns(rx.ConvergenceWarning, match="add mutation"):
        swept = long_run(population, start=START)
    assert swept.status == "heteroclinic"
    assert swept.steps < 500_000
    with pytest.warns(rx.ConvergenceWarning, match="add mutation"):
        assert rx.fixed_point(population, START).status == "heteroclinic"


def test_a_start_beside_a_repelling_heteroclinic_cycle_spirals_in():
    flow = rx.ContinuousReplicator(Matrix(-SPIRAL))
    np.testing.assert_allclose(
        long_run(flow, start=[1, 1e-300, 1e-200]).frequency, 1 / 3, atol=1e-9
    )


def test_hysteresis_does_not_bring_a_loser_back_unless_it_can_invade():
    # From a share of 1e-12, the second strategy would take over at the higher beta.
    population = rx.Replicator(Matrix([[1, 0, 0], [0, 2, 0], [-1, -1, -1]]), nu=0)
    loop = rx.hysteresis(population, "beta", [1, 100], start=[0.99, 0.01, 0])
    assert (loop.phase == "s0").all()


def test_a_users_step_that_underflows_is_flagged_only_if_it_matters():
    @dataclass(frozen=True)
    class Sharp(own.Logit):
        def step(self, x):
            return jax.nn.softmax(jnp.log(x) + self.beta * self.game.expected_payoffs(x))

    assert long_run(Sharp(Matrix(np.diag([3, 2, 1])), beta=5000)).phase == "s0"
    with pytest.warns(rx.ConvergenceWarning, match="underflowed"):
        assert long_run(Sharp(DETOUR, beta=10), start=DETOUR_START).status == "invalid"
