import functools

import jax
import numpy as np
import pytest
from scipy import stats

import replijax as rx
from replijax._core import threefry
from replijax.populations._kernels import urns
from tests import oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.models import Rooted, Snowdrift

Game = rx.games.PunishingInstitutions


def test_the_generator_is_jaxs_threefry():
    from jax.extend.random import threefry_2x32

    key, counters = np.uint32([7, 2**32 - 5]), np.arange(20, dtype=np.uint32) * 214_748_364
    ours = threefry.threefry(key, *counters.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


@functools.partial(jax.jit, static_argnums=0)
def draw_each(sampler, uniforms, *arguments):
    return jax.lax.map(lambda uniform: sampler(uniform, *arguments), uniforms)


def sampled_law(sampler, dtype, *arguments):
    """Evenly spaced uniforms give the sampler's exact law, to one part in their number."""
    uniforms = ((np.arange(5000) + 0.5) / 5000).astype(dtype)
    draws = draw_each(sampler, uniforms, *arguments)
    values, counts = np.unique(draws, return_counts=True)
    return values, counts / len(uniforms)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_urns_have_scipys_laws(x64, dtype):
    for draws, good, bad in [
        (5, 7, 9),
        (9, 1, 9),
        (4, 0, 6),
        (4, 6, 0),
        (0, 0, 0),
        (12, 9, 7),
        (60, 90, 50),
        (3000, 10**8, 3 * 10**8),
    ]:
        values, shares = sampled_law(urns.hypergeometric, dtype, *np.int32([draws, good, bad]))
        expected = stats.hypergeom.pmf(values, good + bad, good, draws) if draws else 1
        np.testing.assert_allclose(shares, expected, atol=2.1e-4)
    for draws, good, bad in [
        (9, 1, 2),
        (50, 0, 1),
        (10**9, 1, 0),
        (10**8, 1e-7, 1),
        (10**8, 1, 1e-7),
    ]:
        values, shares = sampled_law(urns.binomial, dtype, np.int32(draws), dtype(good), dtype(bad))
        np.testing.assert_allclose(
            shares, stats.binom.pmf(values, draws, good / (good + bad)), atol=2.1e-4
        )


@pytest.mark.parametrize("counts", [[2, 1, 1, 2], [2, 2, 1, 2]], ids=["multiple", "one left over"])
def test_one_generation_is_the_exact_enumeration(counts):
    model, size, runs = {"r": 2.0, "rho": 3.0, "group_size": 3}, sum(counts), 30_000
    population = rx.WrightFisher(Game(**model), size, nu=0.05)
    swept = rx.sweep(population, {}, steps=1, start=counts, replicates=runs, seed=1)
    keys = jax.random.split(jax.random.key(0), runs)
    stepped = jax.jit(jax.vmap(population.step, (0, None)))(keys, np.array(counts))
    outcomes, law = oracle.wright_fisher_law(counts, nu=0.05, **model)
    mean = law @ outcomes
    with_replacement = oracle.iterate(1, np.divide(counts, size), nu=0.05, **model)
    for sample in (np.rint(swept.frequency.values * size), np.asarray(stepped)):
        observed = (sample[:, None] == outcomes).all(axis=2).sum(axis=0)
        assert p_value(observed, law * runs) > ACCEPT
        assert (
            p_value(observed, stats.multinomial.pmf(outcomes, size, with_replacement) * runs)
            < REJECT
        )
        np.testing.assert_allclose(sample.mean(axis=0), mean, atol=0.025)
        np.testing.assert_allclose(sample.var(axis=0), law @ (outcomes - mean) ** 2, rtol=0.04)


def test_it_approaches_the_map_as_it_grows():
    sizes = np.array([10**3, 10**5, 10**7])
    swept = rx.sweep(rx.WrightFisher(Game(rho=2)), {"size": sizes}, steps=2, replicates=16)
    errors = np.sqrt(
        ((swept.frequency - oracle.iterate(2, r=4, rho=2)[None, None]) ** 2).mean(
            ["replicate", "strategy"]
        )
    )
    assert (errors * np.sqrt(sizes) > 0.1).all()
    assert (errors * np.sqrt(sizes) < 2).all()


def test_neutral_fixation_is_one_in_n():
    population, runs = rx.WrightFisher(Snowdrift(), size=11, nu=0, beta=0), 8000
    ends = rx.sweep(population, {}, steps=200, start=[1, 10], replicates=runs).frequency[:, 0]
    assert set(ends.values) == {0, 1}
    assert stats.binomtest(int(ends.sum()), runs, 1 / 11).pvalue > ACCEPT


@pytest.mark.parametrize("strategy", Game.strategies)
def test_a_vertex_stays_without_mutation_at_any_strength(strategy):
    run = rx.simulate(rx.WrightFisher(Game(rho=50), 1000, nu=0, beta=100), 20, start=strategy)
    assert (run.frequency.sel(strategy=strategy) == 1).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tiny_mutation_rate_is_honoured(dtype):
    population = rx.WrightFisher(Snowdrift(), size=10**6, nu=1e-7)
    swept = rx.sweep(population, {}, steps=1, start="shovel", replicates=5000, dtype=dtype)
    assert float(swept.frequency[:, 1].sum()) * 10**6 == pytest.approx(500, abs=75)


def test_a_payoff_that_is_not_finite_is_reported():
    with pytest.warns(rx.ConvergenceWarning, match="1 of 2"):
        swept = rx.sweep(rx.WrightFisher(Rooted(), 100), {"a": [-1, 1]}, steps=3)
    assert swept.status.values.tolist() == ["invalid", "completed"]
