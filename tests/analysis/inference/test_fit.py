import warnings
from dataclasses import dataclass

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr

import replijax as rx
from replijax.analysis.inference._fitting.moments import moments_of
from tests import chain_oracle, oracle

pytestmark = pytest.mark.slow

GAME = rx.games.PunishingInstitutions(r=4, rho=5)
FINITE = rx.WrightFisher(GAME, 1000, nu=0.01)
MAP = rx.Replicator(GAME, nu=0.01)
DILEMMA = rx.games.SocialDilemma(T=1.5, S=0.5)


def sampled(table, seed, size=None, sample=200):
    random = np.random.default_rng(seed)
    if size is None:
        rows = [random.multinomial(sample, it / it.sum()) for it in table.values]
    else:
        counts = np.rint(table.values * size).astype(int)
        rows = [random.multivariate_hypergeometric(it, sample) for it in counts]
    return pd.DataFrame(rows, table.index, table.columns)


def series(population, steps, seed, **options):
    return rx.simulate(population, steps, seed=seed, **options).frequency.to_pandas()


MORAN = rx.Moran(DILEMMA, 200, nu=0.01)
SETTINGS = {
    "finite": (FINITE, 200, lambda seed: series(FINITE, 50, seed)),
    "deterministic": (MAP, 200, lambda seed: series(FINITE, 50, seed)),
    "samples": (FINITE, 30, lambda seed: sampled(series(FINITE, 50, seed), seed, 1000)),
    "samples of a map": (MAP, 30, lambda seed: sampled(series(MAP, 30, seed), seed)),
    "gaps": (MORAN, 30, lambda seed: series(MORAN, 9000, seed, record_every=150, start=[10, 190])),
}


def fits_and_truth(setting, count):
    model, _, data = SETTINGS[setting]
    truth = {name: model.value(name) for name in (["T", "S"] if model is MORAN else ["r", "rho"])}
    guess = model.replace(**{name: 0.8 * value for name, value in truth.items()})
    with warnings.catch_warnings(action="ignore", category=rx.ConvergenceWarning):
        return [rx.fit(guess, data(seed), list(truth)) for seed in range(count)], truth


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_intervals_hold_the_truth_as_often_as_they_say(setting):
    count = SETTINGS[setting][1]
    fits, truth = fits_and_truth(setting, count)
    assert np.mean([it.status == "converged" for it in fits]) > 0.95
    for name, value in truth.items():
        low, high = np.array([it.intervals[name] for it in fits]).T
        held = ((low <= value) & (value <= high)).mean()
        assert 0.9 <= held <= 0.99 if count == 200 else held >= 0.83, name
        assert ((low <= 2 * value) & (2 * value <= high)).mean() < 0.3, name
    records = xr.concat([it.records for it in fits], "record")
    inside = (records.low <= records.observed) & (records.observed <= records.high)
    assert 0.92 < inside.mean() < 0.99


def test_the_moments_of_wright_fisher_are_those_of_its_runs(x64):
    """The groups make much of the noise, so the children's alone would be far off."""
    start = np.array([300, 200, 100, 400])
    runs = rx.sweep(FINITE, {}, start=start, steps=1, replicates=4000).frequency.values
    mean, covariance = moments_of(FINITE)(start / 1000, 1.0)
    assert (np.abs(runs.mean(axis=0) - mean) < 4 * runs.std(axis=0) / np.sqrt(4000)).all()
    np.testing.assert_allclose(covariance.diagonal(), runs.var(axis=0), rtol=0.1)
    assert (runs.var(axis=0) / (mean * (1 - mean) / 1000)).max() > 1.5
    large = moments_of(FINITE.replace(size=10**9))(start / 1000, 1.0)[0]
    np.testing.assert_allclose(large, oracle.iterate(1, start / 1000, r=4, rho=5, nu=0.01), 1e-6)


@pytest.mark.parametrize("process", [rx.Moran, rx.PairwiseComparison])
def test_the_moments_of_one_birth_are_the_chains(process, x64):
    matrix = np.random.default_rng(3).normal(size=(3, 3))
    states, chain = chain_oracle.birth_death(matrix, 6, 0.7, 0.05, process is rx.Moran)
    moments = jax.vmap(moments_of(process(rx.games.Matrix(matrix), 6, 0.7, 0.05)), (0, None))
    means, covariances = jax.jit(moments)(states / 6, 1.0)
    np.testing.assert_allclose(means, chain @ states / 6, atol=1e-14)
    expected = [np.cov(states.T / 6, aweights=it, ddof=0) for it in chain]
    np.testing.assert_allclose(covariances, expected, atol=1e-14)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    """Only the products of beta with the two costs have an effect."""
    data = series(FINITE, 50, 0)
    with pytest.warns(rx.ConvergenceWarning, match="cannot tell c, c_punish and beta apart"):
        found = rx.fit(MAP, data, ["r", "c", "c_punish", "beta"])
    assert (found.status, found.unidentified) == ("unidentified", ("c", "c_punish", "beta"))
    assert found.standard_errors["c"] == np.inf
    assert np.isfinite(found.intervals["r"]).all()
    without_punishers = series(MAP.replace(nu=0), 9, 0, start=[0, 0.9, 0, 0.1])
    with pytest.warns(rx.ConvergenceWarning, match="cannot fix rho"):
        rx.fit(MAP.replace(nu=0), without_punishers, ["r", "rho"])


def test_data_that_are_noisier_than_the_model_are_said_and_widen_the_intervals():
    data = series(FINITE, 50, 0)
    with pytest.warns(rx.ConvergenceWarning, match="times as much as this model's noise"):
        found = rx.fit(FINITE.replace(size=20_000), data, ["r", "rho"])
    right = rx.fit(FINITE, data, ["r", "rho"])
    assert 0.6 < right.dispersion < 1.4
    assert 0.6 < found.standard_errors["r"] / right.standard_errors["r"] < 1.5


def test_the_forms_of_data_agree_and_the_result_is_drawn_and_saved(tmp_path):
    table = series(FINITE, 25, 0)
    other = series(FINITE, 25, 1, start=[0.5, 0.2, 0.1, 0.2])
    blanked = table.values.copy()
    blanked[[3, 4, 9]] = np.nan
    names = ["r", "rho"]
    found = rx.fit(FINITE, [table.drop([3, 4, 9]), other], names)
    counts = [np.rint(1000 * it) for it in (blanked, other.values)]
    assert rx.fit(FINITE, counts, names).parameters == pytest.approx(found.parameters, rel=1e-5)
    once, twice = (rx.fit(FINITE, [table] * it, names).standard_errors["r"] for it in (1, 2))
    assert once / twice == pytest.approx(np.sqrt(2), rel=0.01)
    samples = sampled(table, 0, 1000)
    expected = rx.fit(FINITE, samples, names).parameters
    assert rx.fit(FINITE, samples / 200, names, sample_size=200).parameters == pytest.approx(
        expected
    )
    rx.save(found, tmp_path / "a.nc")
    loaded = rx.load(tmp_path / "a.nc")
    assert (loaded.intervals, loaded.population.size) == (found.intervals, 1000)
    first, _ = rx.plot.draw(loaded)
    np.testing.assert_allclose(first.lines[0].get_ydata(), table.PC.drop([3, 4, 9]))


@jax.custom_vjp
def opaque(value):
    return value


opaque.defvjp(lambda value: (value, None), lambda _, change: (change,))


@dataclass(frozen=True)
class Relaxing(rx.MapPopulation):
    game: rx.Game
    rate: float = 0.3

    def step(self, frequencies):
        return frequencies + opaque(self.rate) * (0.5 - frequencies)


def test_an_optax_optimizer_and_a_step_with_only_a_reverse_derivative():
    shares = 0.5 + 0.4 * 0.8 ** np.arange(6)
    data = np.column_stack([shares, 1 - shares])
    for optimizer in (None, optax.lbfgs()):
        found = rx.fit(Relaxing(DILEMMA), data, {"rate": (0, 1)}, optimizer=optimizer)
        assert found.intervals["rate"] == pytest.approx((0.2, 0.2), abs=1e-5)


@pytest.mark.parametrize(
    ("population", "data", "options", "message"),
    [
        (rx.Lattice(GAME, 3), [[0.25] * 4] * 2, {}, "not a Lattice"),
        (FINITE, [[500] * 4] * 2, {}, "counts 2,000 of 1,000"),
        (FINITE, [[5] * 4, [0] * 4], {}, "counts nobody"),
        (FINITE, [[[5] * 4] * 2, [[0.25] * 4] * 2], {}, "some series hold counts"),
        (FINITE, [[0.25] * 4] * 2, {"optimizer": optax.adam(1)}, "leave out optimizer"),
    ],
)
def test_bad_input_is_refused(population, data, options, message):
    with pytest.raises(rx.InputError, match=message):
        rx.fit(population, data, "r", **options)
