import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests import oracle
from tests.models import RockPaperScissors, matrix_map, mixed, plain_matrix_step


def test_each_start_ends_where_the_oracle_does():
    result = rx.basins(mixed(r=4, rho=5), starts=500)
    assert result.attractor.values.tolist() == ["PC", "PD", "D"]
    ends = oracle.iterate(300, result.start.values, r=4, rho=5)
    np.testing.assert_allclose(result.state.sel(attractor=result.destination), ends, atol=1e-9)
    assert result.fraction.sel(attractor="PD") == (ends.argmax(axis=1) == 2).mean()


def test_the_identity_game_has_four_equal_basins():
    result = rx.basins(matrix_map(np.eye(4), nu=0), starts=4096)
    np.testing.assert_allclose(result.standard_error, np.sqrt(3 / 16 / 4096), rtol=0.05)
    np.testing.assert_allclose(result.fraction, [0.25] * 4, atol=3 * np.sqrt(3 / 16 / 4096))


def test_labels_hold_along_a_scan_in_either_direction():
    r, rho = np.linspace(1, 11, 12), [2, 5]
    rising = rx.basins(mixed(), {"r": r, "rho": rho}, starts=400)
    falling = rx.basins(mixed(), {"r": r[::-1], "rho": rho[::-1]}, starts=400)
    xr.testing.assert_equal(rising, falling.sortby(["r", "rho"]))
    assert rising.attractor.values.tolist() == ["PC", "C", "PD", "D"]
    assert (rising.attractors.sel(rho=5, r=slice(2, 8)) == 3).all()
    for name in rising.attractor.values:
        assert rising.state.sel(attractor=name, strategy=name).min() > 0.9


def test_an_attractor_keeps_its_label_while_its_leader_changes():
    result = rx.basins(
        rx.Replicator(rx.games.PublicGoods(), nu=0.05), {"r": np.linspace(5, 13, 40)}, starts=4
    )
    assert result.attractor.values.tolist() == ["C/D"]


def test_a_cycle_is_reported_with_its_period_and_average():
    payoffs, state = np.diag([2.0, 1.0]), np.array([0.9, 0.1])
    for _ in range(2000):
        state = plain_matrix_step(payoffs, 0.97, state)
    average = (state + plain_matrix_step(payoffs, 0.97, state)) / 2
    result = rx.basins(matrix_map(payoffs, nu=0.97), starts=16)
    assert (result.kind.item(), result.period.item()) == ("cycle", 2)
    np.testing.assert_allclose(result.state[0], average, atol=1e-9)


@pytest.mark.slow
def test_a_quasi_periodic_orbit_is_never_a_fixed_point():
    payoffs = np.array([[0, -2, 1], [1.3, 0, -2], [-2, 0.8, 0]])
    state = np.array([0.5, 0.3, 0.2])
    total = 0
    for time in range(22_000):
        state = plain_matrix_step(payoffs, 0.02, state)
        total += state * (time >= 2000) / 20_000
    swept = rx.sweep(matrix_map(payoffs), {"nu": [0.02, 0.3]})
    assert swept.status.values.tolist() == ["quasiperiodic", "converged"]
    np.testing.assert_allclose(swept.frequency[0], total, atol=1e-3)
    assert rx.basins(matrix_map(payoffs, nu=0.02), starts=32).kind.values.tolist() == [
        "quasiperiodic"
    ]


def test_a_slow_spiral_inwards_is_no_oscillation():
    population = rx.Replicator(RockPaperScissors(loss=2))
    [onset] = rx.continuation(population, "nu", (0.4, 0)).bifurcations
    nu = onset.parameters["nu"] + np.array([-1e-3, 1e-4])
    swept = rx.sweep(population, {"nu": nu}, start=[0.5, 0.3, 0.2])
    assert swept.status.values.tolist() == ["quasiperiodic", "converged"]


@pytest.mark.slow
def test_unresolved_starts_and_continua_are_counted():
    with pytest.warns(rx.ConvergenceWarning, match="8 of 8 starts"):
        assert rx.basins(mixed(), starts=8, max_steps=1).unresolved == 1
    with pytest.warns(rx.ConvergenceWarning, match="continuum"):
        assert rx.basins(matrix_map(np.zeros((3, 3)), nu=0), starts=128).unresolved == 0.5
    with pytest.warns(rx.ConvergenceWarning, match="continuum"):
        rx.basins(matrix_map(np.zeros((3, 3)), nu=0), starts=30)


def test_phase_boundaries_meet_their_tolerance_cheaply():
    curves = rx.phase_boundaries(
        mixed(), {"r": (1, 8), "rho": (1, 8)}, tolerance=1e-4, resolution=12
    )
    assert sorted(set(curves.between.values)) == ["PC-D", "PC-PD", "PD-D"]
    assert curves.curve.max() == 2
    assert curves.evaluations < 1e-5 * (7 / 1e-4) ** 2
    for between, given, at, other, expected in [
        ("PD-D", "r", 2, "rho", 3.08742),
        ("PC-D", "r", 7, "rho", 2.81921),
        ("PC-PD", "rho", 5, "r", 3.68251),
    ]:
        curve = curves.isel(point=curves.between.values == between).sortby(given)
        assert np.interp(at, curve[given], curve[other]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("starts", "message"),
    [(0, "between 1"), ([[0.5, 0.5]], "needs 4"), ([[1, 1, 0, 0]], "sum to 1")],
)
def test_bad_starts_are_refused(starts, message):
    with pytest.raises(rx.InputError, match=message):
        rx.basins(mixed(), starts=starts)


def test_a_loose_tolerance_keeps_the_attractors_apart():
    loose = rx.basins(mixed(), starts=64, tolerance=1e-3)
    np.testing.assert_array_equal(loose.fraction, rx.basins(mixed(), starts=64).fraction)
    with pytest.raises(rx.InputError, match="tell attractors apart"):
        rx.basins(mixed(), tolerance=0.1)
