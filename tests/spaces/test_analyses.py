"""Every analysis of a map, on a space that has one block of each kind."""

import jax
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests.spaces.models import AT_REST, Seasons, row_of

pytestmark = pytest.mark.slow

SPACE = Seasons.space
FACTORS = [0.5, 0.8, 0.4, 0.6]  # of all but the density


def ricker(growth, density, steps):
    densities = [density]
    for _ in range(steps):
        densities.append(densities[-1] * np.exp(growth * (1 - densities[-1] / 3)))
    return np.array(densities)


def test_a_run_is_its_closed_form_and_goes_on_to_the_bit():
    start = {"users": 0.9, "level": 2, "density": 0.1, "debt": 1, "price": 40}
    run = rx.simulate(Seasons(), 6, start=start)
    time = np.arange(7)
    np.testing.assert_allclose(run.users.sel(users_strategy="C"), 0.25 + 0.65 * 0.5**time)
    np.testing.assert_allclose(run.level, 0.6 + 1.4 * 0.8**time)
    np.testing.assert_allclose(run.density, ricker(1.5, 0.1, 6))
    np.testing.assert_allclose(run.debt, -2 + 3 * 0.4**time)
    np.testing.assert_allclose(run.price, -7 + 47 * 0.6**time)
    later = rx.simulate(Seasons(), 4, start=rx.simulate(Seasons(), 2, start=start))
    xr.testing.assert_equal(later.isel(time=-1), run.isel(time=-1))


def test_the_long_run_and_its_means():
    """Ricker's map flips at growth 2, and is chaotic at 3. Its mean is always its capacity."""
    orbits = rx.orbit_diagram(Seasons(), "growth", [1.9, 2.2, 3], starts=1).squeeze()
    assert orbits.status.values.tolist() == ["converged", "cycle", "chaotic"]
    assert orbits.period.values.tolist() == [1, 2, 0]
    for cell, error in enumerate([1e-9, 1e-9, 0.01]):
        np.testing.assert_allclose(row_of(orbits.isel(growth=cell), SPACE), AT_REST, atol=error)
    np.testing.assert_allclose(orbits.exponent[:2], np.log([0.9, 0.8]), atol=1e-3)
    pair = np.sort(ricker(2.2, 1, 500)[-2:])
    np.testing.assert_allclose(np.unique(orbits.state_density[1].round(7)), pair, rtol=1e-6)


def test_a_line_is_averaged_in_its_own_values():
    """With the factor -1 the price jumps between 40 and -54 for ever."""
    flipping = Seasons(inflation=-1)
    settled = rx.sweep(flipping, {}, start={"price": 40})
    assert (settled.status, settled.price) == ("cycle", pytest.approx(-7, abs=1e-8))
    counted = rx.sweep(flipping, {}, start={"price": 40}, steps=10, average_last=4)
    assert counted.price == pytest.approx(-7, abs=1e-10)


def test_growth_without_bound_has_its_own_status_in_either_direction():
    grid = {"inflation": [0.6, 1.001, 50], "start.price": [-8, 30]}
    with pytest.warns(rx.ConvergenceWarning, match="4 unbounded"):
        result = rx.sweep(Seasons(), grid)
    assert result.status.values.tolist() == [["converged"] * 2, *[["unbounded"] * 2] * 2]
    assert np.sign(result.price[1:]).values.tolist() == [[-1, 1]] * 2
    with pytest.raises(rx.InputError, match="price grows without bound"):
        rx.simulate(Seasons(inflation=50), 500)


def test_equilibria_has_one_eigenvalue_for_each_free_direction():
    stable, extinct = rx.equilibria(Seasons(), starts=50)
    np.testing.assert_allclose(row_of(stable.state, SPACE), AT_REST, atol=1e-12)
    np.testing.assert_allclose(np.sort(stable.eigenvalues), np.sort([*FACTORS, -0.5]), atol=1e-9)
    assert (stable.stability, stable.nash) == ("stable", None)
    assert (extinct.stability, extinct.state["density"]) == ("saddle", 0)
    assert extinct.eigenvalues[0] == pytest.approx(np.exp(1.5))


@pytest.mark.usefixtures("x64")
def test_a_fixed_point_and_its_derivatives():
    point = rx.fixed_point(Seasons())
    np.testing.assert_allclose(row_of(point.state, SPACE), AT_REST, atol=1e-9)

    def price(start):
        state = point.state | {"price": start}
        return rx.fixed_point(Seasons(inflation=1), state).state["price"]

    # Without any pull on the price, it stays wherever it starts.
    np.testing.assert_allclose(jax.jvp(price, (5.0,), (1.0,)), [5, 1], rtol=1e-8)


def test_basins_hysteresis_and_exponents():
    found = rx.basins(Seasons(), starts=32)
    assert found.fraction.values.tolist() == [1]
    np.testing.assert_allclose(row_of(found, SPACE), AT_REST, atol=1e-9)
    assert found.start_price.min() < 0 < found.start_price.max()
    assert -1 < found.start_level.min() < found.start_level.max() < 2
    loop = rx.hysteresis(Seasons(), "growth", [0.5, 1])
    np.testing.assert_allclose(loop.density, 3, atol=1e-9)
    exponents = rx.lyapunov_exponents(Seasons(growth=1.3), steps=1000)
    np.testing.assert_allclose(exponents, np.sort(np.log([*FACTORS, 0.3]))[::-1], atol=1e-6)


def test_a_flip_and_the_cycle_that_it_starts():
    [flip] = rx.continuation(Seasons(), "growth", (1.5, 2.3)).bifurcations
    assert (flip.kind, flip.criticality) == ("flip", "supercritical")
    assert flip.parameters["growth"] == pytest.approx(2, abs=1e-9)
    np.testing.assert_allclose(row_of(flip.state, SPACE), AT_REST, atol=1e-9)
    cycles = rx.continue_cycle(Seasons(), "growth", (1.5, 2.3), flip)
    pair = np.sort(ricker(2.3, 1, 200)[-2:])
    np.testing.assert_allclose([cycles.lowest["density"][-1], cycles.highest["density"][-1]], pair)
    expected = sorted([*np.square(FACTORS), np.prod(1 - 2.3 * pair / 3)])
    np.testing.assert_allclose(np.sort(cycles.multipliers[-1]), expected, atol=1e-8)


def test_fit_and_optimize_find_the_parameters_again():
    data = rx.simulate(Seasons(growth=1.1, inflation=0.3), 8, start={"density": 0.2, "price": 9})
    fitted = rx.fit(Seasons(), data, ["growth", "inflation"])
    assert fitted.parameters == pytest.approx({"growth": 1.1, "inflation": 0.3}, abs=1e-5)

    def miss(state):
        return (state["price"] + 6) ** 2

    best = rx.optimize(Seasons(), miss, {"inflation": (0, 1)}, start={"price": 9}, steps=2)
    assert best.parameters["inflation"] == pytest.approx(0.25, abs=1e-6)
