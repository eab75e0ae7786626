"""The stationary distribution on grids, and the gradients of the exact results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests import chain_oracle
from tests.models import central_difference

RANDOM = np.random.default_rng(3).normal(size=(3, 3))
THREE = rx.Moran(rx.games.Matrix(RANDOM, strategies=("A", "B", "C")), 20, beta=0.7, nu=0.05)
DILEMMA = rx.Moran(rx.games.SocialDilemma(), 10, beta=0.5, nu=0.05)


def dense(beta=0.7, nu=0.05):
    states, chain = chain_oracle.birth_death(RANDOM, 20, beta, nu, moran=True)
    equations = np.vstack([chain.T - np.eye(len(chain)), np.ones(len(chain))])
    return states / 20, np.linalg.lstsq(equations, np.eye(len(chain) + 1)[-1])[0]


def test_a_grid_and_a_sweep_over_nu_are_the_dense_chain():
    grid = {"nu": [0, 0.01, 0.3]}
    with pytest.warns(rx.ConvergenceWarning, match="1 reducible"):
        whole = rx.stationary_distribution(THREE, grid)
    with pytest.warns(rx.ConvergenceWarning, match="1 reducible"):
        swept = rx.sweep(THREE, grid, stationary=True, observe={"square": lambda _, n: n[0] ** 2})
    assert whole.status.values.tolist() == ["reducible", "completed", "completed"]
    xr.testing.assert_allclose(swept[["frequency", "status"]], whole[["frequency", "status"]])
    for nu in grid["nu"][1:]:
        shares, chances = dense(nu=nu)
        np.testing.assert_allclose(whole.probability.sel(nu=nu), chances[::-1], atol=1e-12)
        np.testing.assert_allclose(swept.square.sel(nu=nu), chances @ (20 * shares[:, 0]) ** 2)
    panels = rx.plot.stationary_density(whole, log=False)
    np.testing.assert_allclose(panels[2].collections[0].get_array(), chances, atol=1e-12)
    assert len(rx.plot.draw(whole).lines) >= 3


def test_a_density_lumps_strategies_and_refuses_to_lose_one():
    result = rx.stationary_distribution(rx.Moran(rx.games.PeerPunishment(), 6, nu=0.1))
    chances = rx.plot.stationary_density(result, ["C+P", "D", "L"], log=False).collections[0]
    everyone = result.probability.values[result.counts.values[:, [0, 3]].sum(axis=1) == 6].sum()
    np.testing.assert_allclose(chances.get_array()[-1], everyone)
    with pytest.raises(rx.InputError, match="each of C, D, L, P once"):
        rx.plot.stationary_density(result, ["C", "D", "L"])


def test_a_stationary_sweep_is_stored_and_repeated_by_its_command(run, refused, tmp_path):
    line = "sweep --game social-dilemma --population moran --beta 0.5 --size 6 10 --nu 0.05 0.1"
    assert "--stationary" in refused(line)
    assert run(f"{line} --stationary --out a.zarr")[0] == 0
    saved = rx.load("a.zarr")
    expected = rx.stationary_distribution(DILEMMA).frequency
    np.testing.assert_allclose(saved.frequency.sel(size=10, nu=0.05), expected)
    (tmp_path / "a.toml").write_text(run("info a.zarr --config")[1])
    assert run("--config a.toml --out b.nc")[0] == 0
    np.testing.assert_array_equal(rx.load("b.nc").frequency, saved.frequency)
    assert "steps has no effect" in refused(f"{line} --stationary --steps 5")


@pytest.mark.slow
def test_the_gradient_of_a_distribution_in_both_precisions():
    def share(beta, nu):
        return rx.stationary_distribution(THREE.replace(beta=beta, nu=nu)).frequency[0]

    def expected(**changes):
        shares, chances = dense(**changes)
        return chances @ shares[:, 0]

    slopes = [
        central_difference(lambda it: expected(beta=it), 0.7, 1e-4),
        central_difference(lambda it: expected(nu=it), 0.05, 1e-5),
    ]
    np.testing.assert_allclose(jax.grad(share, (0, 1))(0.7, 0.05), slopes, rtol=1e-3)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jacfwd(share, (0, 1))(0.7, 0.05), slopes, rtol=1e-6)


RESULTS = {
    "rare_mutation_distribution": ({}, rx.rare_mutation_distribution),
    "fixation_probabilities": ({"of": rx.fixation_probabilities}, rx.fixation_probabilities),
    "stationary_distribution": (
        {"of": "stationary_distribution"},
        lambda it: rx.stationary_distribution(it).frequency,
    ),
    "waiting_time": (
        {"start": "D", "until": "C>=0.5"},
        lambda it: rx.waiting_time(it, "D", "C>=0.5").time,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_sensitivity_is_the_central_difference(name):
    arguments, analysis = RESULTS[name]
    found = rx.sensitivity(DILEMMA, **arguments)
    for parameter in ("T", "beta", "nu"):
        expected = central_difference(
            lambda it, parameter=parameter: analysis(DILEMMA.replace(**{parameter: it})).values,
            DILEMMA.value(parameter),
        )
        np.testing.assert_allclose(found.sel(parameter=parameter), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_optimize_meets_a_closed_form_and_a_chosen_time():
    """With rare mutation, the two take equal time where S = T - 1 + 2 / size."""
    best = rx.optimize(DILEMMA, lambda shares: (shares[0] - 0.5) ** 2, "S")
    assert best.parameters["S"] == pytest.approx(0.7, abs=1e-5)
    wait = {"start": "D", "until": "C>=0.5"}
    best = rx.optimize(DILEMMA, lambda time: jnp.log(time / 1e6) ** 2, "nu", **wait)
    assert rx.waiting_time(best.population, **wait).time.item() == pytest.approx(1e6, rel=1e-5)
    with pytest.raises(rx.InputError, match="nu has no effect"):
        rx.optimize(DILEMMA, lambda shares: shares[0], "nu")


@pytest.mark.parametrize(
    "population",
    [DILEMMA, rx.WrightFisher(DILEMMA.game, 10), rx.Lattice(DILEMMA.game, 3)],
    ids=lambda it: type(it).__name__,
)
def test_the_gradient_of_a_random_step_says_what_to_use(population):
    key = jax.random.key(0)

    def share(value, hold=lambda it: it):
        tuned = hold(population.replace(T=value))
        return tuned.frequencies(tuned.step(key, population.initial_state(key)))[0]

    for function in (share, jax.jit(share)):
        with pytest.raises(rx.InputError, match="differentiate stationary_distribution"):
            jax.eval_shape(jax.grad(function), 1.5)
    assert jax.eval_shape(jax.grad(lambda it: share(it, jax.lax.stop_gradient)), 1.5).shape == ()
