import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests.models import matrix_map
from tests.own_dynamics import Learners

PAYOFFS = np.random.default_rng(3).normal(size=(3, 3))
GAME = rx.games.Matrix(PAYOFFS)


def of_random_pairs(shares):
    return np.einsum("...i,ij,...j", shares, PAYOFFS, shares)


def test_the_mean_payoff_is_averaged_step_by_step_and_stored(tmp_path):
    population = matrix_map(PAYOFFS)
    run = rx.simulate(population, 8, observe=["mean_payoff"])
    np.testing.assert_allclose(run.mean_payoff, of_random_pairs(run.frequency), rtol=1e-12)
    observe = {"mean_payoff": "mean_payoff", "scaled": lambda it, x: it.beta * x**2}
    settings = {"steps": 8, "average_last": 4, "observe": observe, "store": tmp_path / "a.zarr"}
    rx.sweep(population, {"beta": [1, 2]}, **settings)
    stored = rx.load(tmp_path / "a.zarr").sel(beta=1)
    np.testing.assert_allclose(stored.mean_payoff, run.mean_payoff[-4:].mean(), rtol=1e-12)
    np.testing.assert_allclose(stored.scaled, (run.frequency[-4:] ** 2).mean("time"), rtol=1e-12)
    other = observe | {"scaled": lambda it, x: x**3}
    with pytest.raises(rx.InputError):
        rx.sweep(population, {"beta": [1, 2]}, **settings | {"observe": other})


@pytest.mark.slow
def test_in_the_long_run_a_cycle_gives_the_mean_over_its_states():
    population = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
    result = rx.sweep(population, {"beta": [1, 3]}, observe={"square": lambda _, x: x[0] ** 2})
    assert result.period.values.tolist() == [1, 2]
    for beta in (1, 3):
        late = rx.simulate(population.replace(beta=beta), 500).frequency[-2:, 0]
        assert result.square.sel(beta=beta).item() == pytest.approx((late**2).mean().item())


def test_in_a_finite_population_nobody_plays_itself():
    run = rx.simulate(rx.Moran(GAME, size=12), 30, observe="mean_payoff")
    counts = 12 * run.frequency.values
    expected = (of_random_pairs(counts) - counts @ PAYOFFS.diagonal()) / (12 * 11)
    np.testing.assert_allclose(run.mean_payoff, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["proportional", "linear"])
def test_a_lattice_shows_its_sites_and_observing_changes_no_run(rule):
    lattice = rx.Lattice(GAME, 8, "von_neumann", rule=rule)
    observe = {
        "mean_payoff": "mean_payoff",
        "like": lambda _, it: (it == jnp.roll(it, 1, 0)).mean(),
    }
    run = rx.simulate(lattice, 6, observe=observe, snapshots=range(7))
    xr.testing.assert_equal(run.frequency, rx.simulate(lattice, 6).frequency)
    sites = run.snapshot.values
    earned = sum(PAYOFFS[sites, np.roll(sites, way, axis)] for way in (1, -1) for axis in (1, 2))
    np.testing.assert_allclose(run.mean_payoff, earned.mean(axis=(1, 2)), rtol=1e-5)
    np.testing.assert_allclose(run["like"], (sites == np.roll(sites, 1, 1)).mean(axis=(1, 2)))


def test_replicates_of_a_users_class_get_standard_errors_and_bands():
    observe = {"lead": lambda _, state: state["mix"].max()}
    grid = {"forgetting": [0.1, 0.5]}
    runs = rx.sweep(Learners(GAME), grid, steps=5, replicates=9, observe=observe)
    np.testing.assert_allclose(runs.lead, runs.frequency.max("strategy"))
    pooled = rx.pool_replicates(runs)
    error = runs.lead.values.std(axis=1, ddof=1) / 3
    np.testing.assert_allclose(pooled.lead_standard_error, error)
    np.testing.assert_allclose(pooled.standard_error, runs.frequency.std("replicate", ddof=1) / 3)
    [band] = rx.plot.trajectory(runs, observable="lead").collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx((pooled.lead + error).max())


def test_a_value_that_is_not_finite_is_not_silent():
    observe = {"root": lambda _, x: jnp.sqrt(-x[0])}
    with pytest.warns(rx.ConvergenceWarning, match="root"):
        rx.sweep(matrix_map(PAYOFFS), {"beta": [1]}, steps=1, observe=observe)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ("payoff", "mean_payoff"),
        ({"phase": lambda _, x: x[0]}, "phase"),
        ({"a": lambda x: x[0]}, "population"),
        ({"a": lambda _, x: "word"}, "observable a failed"),
    ],
)
def test_bad_observables(observe, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(matrix_map(PAYOFFS), {"beta": [1]}, observe=observe)
