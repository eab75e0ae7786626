import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import replijax as rx
from replijax._core import compositions, threefry
from replijax._core.devices.profile import HOST, OLD_XLA, DeviceProfile
from replijax.populations.finite._kernels import multinomial
from replijax.populations.finite._kernels.random_groups import RandomGroups
from tests import oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.models import Rooted, Snowdrift

Game = rx.games.PunishingInstitutions


def test_the_generator_is_jaxs_threefry():
    from jax.extend.random import threefry_2x32

    key, counters = np.uint32([7, 2**32 - 5]), np.arange(20, dtype=np.uint32) * 214_748_364
    ours = threefry.threefry(key, *counters.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counters))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def draw_each(uniforms, draws, weights, *static):
    odds = multinomial.Odds.of(*weights)
    return jax.lax.map(
        lambda uniform: multinomial.binomial(uniform, draws, odds, *static), uniforms
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("on_cpu", "few"), [(True, 0), (True, multinomial.SMALL_MODE), (False, multinomial.SMALL_MODE)]
)
def test_the_binomial_has_scipys_law(x64, dtype, on_cpu, few):
    """Evenly spaced uniforms give the sampler's exact law, to one part in their number."""
    uniforms = ((np.arange(5000) + 0.5) / 5000).astype(dtype)
    cases = [(9, 1, 2), (50, 0, 1), (0, 1, 1), (30, 1, 1), (400, 2, 3), (400, 1, 25), (7, 5, 0)]
    if on_cpu:
        cases += [(10**9, 1, 0), (10**8, 1e-7, 1), (10**8, 1, 1e-7)]
    for draws, good, bad in cases:
        most, weights = 10**9 if on_cpu else 400, np.array([good, bad], dtype)
        sample = draw_each(uniforms, np.int32(draws), weights, most, DeviceProfile(on_cpu), few)
        values, counts = np.unique(sample, return_counts=True)
        expected = stats.binom.pmf(values, draws, good / (good + bad))
        np.testing.assert_allclose(counts / len(uniforms), expected, atol=2.1e-4)


@pytest.mark.parametrize(
    ("counts", "group_size"), [([400, 0, 350, 253], 5), ([37, 3], 8), ([9, 30, 1, 4, 6], 2)]
)
def test_random_groups_have_the_law_of_a_shuffle(x64, counts, group_size):
    size, n, runs = sum(counts), len(counts), 4000
    splitter = RandomGroups(
        size, group_size, n, np.float64, DeviceProfile(on_cpu=True, in_driver=False)
    )
    keys = threefry.run_keys(0, np.zeros(runs), np.arange(runs))
    players = np.asarray(jax.lax.map(lambda key: splitter.players(key, jnp.int32(counts)), keys))
    assert (players.sum(axis=2) <= counts).all()
    assert (players.sum(axis=(1, 2)) == size - size % group_size).all()

    random, people = np.random.default_rng(0), np.repeat(np.arange(n), counts)
    shuffled = random.permuted(np.tile(people, (runs, 1)), axis=1)
    independent = random.choice(people, shuffled.shape)
    mates = compositions.enumerate_all(group_size - 1, n)
    # A statistic that feels who sits with whom, and also the totals.
    ours = (players * (1 + mates.T) * np.arange(1, n + 1)[:, None]).sum(axis=(1, 2))
    for seats, fits in [(shuffled, True), (independent, False)]:
        groups = seats[:, : size - size % group_size].reshape(runs, -1, group_size)
        alike = (groups[..., None] == np.arange(n)).sum(axis=2)
        theirs = (alike**2 * np.arange(1, n + 1)).sum(axis=(1, 2))
        chance = stats.ks_2samp(ours, theirs, method="asymp").pvalue
        assert chance > ACCEPT if fits else chance < REJECT


@pytest.mark.parametrize(
    "counts",
    [[2, 1, 1, 2], pytest.param([2, 2, 1, 2], marks=pytest.mark.slow)],
    ids=["multiple", "one left over"],
)
def test_one_generation_is_the_exact_enumeration(counts):
    model, size, runs = {"r": 2.0, "rho": 3.0, "group_size": 3}, sum(counts), 30_000
    population = rx.WrightFisher(Game(**model), size, nu=0.05)
    swept = rx.sweep(population, {}, steps=1, start=counts, replicates=runs, seed=1)
    keys = jax.random.split(jax.random.key(1), runs)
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


@pytest.mark.slow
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


def test_a_generation_is_one_piece_of_machine_code_where_xla_needs_that():
    step = rx.WrightFisher(rx.games.PunishingInstitutions()).stepper(np.float32, HOST)
    program = jax.jit(step).lower(np.zeros(2, np.uint32), np.full(4, 2500, np.int32)).as_text()
    assert ("xla_cpu_small_call" in program) == OLD_XLA
