"""The same tests for every population, built in or a user's."""

import jax
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests import own_dynamics as own
from tests.models import Snowdrift, central_difference

GAME = Snowdrift(b=3, c=2)
DETERMINISTIC = [
    rx.Replicator(GAME),
    rx.ContinuousReplicator(GAME, nu=0.01),
    own.Logit(GAME, beta=0.5),
    own.Exponential(GAME),
    own.LogitFlow(GAME),
    own.Smith(GAME),
]
STOCHASTIC = [
    rx.WrightFisher(GAME, size=40, nu=0.05),
    rx.Moran(GAME, size=40, nu=0.05),
    rx.PairwiseComparison(GAME, size=40, nu=0.05),
    rx.Lattice(GAME, side=5, nu=0.05),
    rx.Network(GAME, "scale-free:30:2", "fermi", "sequential", nu=0.05),
    own.Sampled(GAME),
    own.Learners(GAME),
]


def each(populations):
    return pytest.mark.parametrize("population", populations, ids=lambda it: type(it).__name__)


@pytest.mark.slow
@each(DETERMINISTIC + STOCHASTIC)
def test_simulate_sweep_and_a_store_agree_and_a_run_goes_on(population, tmp_path):
    whole = rx.simulate(population, 30, seed=2, start=[0.25, 0.75])
    assert whole.frequency.min() >= 0
    np.testing.assert_allclose(whole.frequency.sum("strategy"), 1, atol=1e-6)
    assert np.ptp(whole.frequency.values[:, 0]) > 0

    rx.save(rx.simulate(population, 10, seed=2, start=[0.25, 0.75]), tmp_path / "first.nc")
    rest = rx.simulate(population, 20, start=rx.load(tmp_path / "first.nc"))
    xr.testing.assert_equal(rest.frequency, whole.frequency[10:])

    settings = {"steps": 30, "average_last": 5, "seed": 2, "start": [0.25, 0.75]}
    grid = {"c": [2, 1, 2.5]}
    swept = rx.sweep(population, grid, **settings)
    np.testing.assert_allclose(swept.frequency[0], whole.frequency[-5:].mean("time"), atol=1e-8)
    for _ in range(2):
        stored = rx.sweep(population, grid, **settings, store=tmp_path / "a.zarr", chunk_size=1)
        xr.testing.assert_equal(stored, swept)
    assert len(rx.plot.trajectory(whole).lines) == 2


@pytest.mark.slow
@each(STOCHASTIC)
def test_a_stochastic_step_is_pure_and_seeds_differ(population):
    first, *keys = jax.random.split(jax.random.key(0), 17)
    state = population.initial_state(first, np.array([0.5, 0.5]))

    def trace_and_step():
        """A new function is traced anew, so any state that Python keeps between calls shows."""
        step = jax.jit(lambda population, key: population.frequencies(population.step(key, state)))
        return [float(step(population, key)[0]) for key in keys]

    shares = trace_and_step()
    assert len(set(shares)) > 1
    assert trace_and_step() == shares
    runs = rx.sweep(population, {}, steps=30, average_last=20, replicates=8)
    assert len(np.unique(runs.frequency[:, 0])) > 4


@pytest.mark.slow
@each(DETERMINISTIC)
def test_every_analysis_finds_the_fixed_point_that_a_long_run_does(x64, population):
    def long_run(c):
        return rx.sweep(population, {"c": c}, steps=400).frequency.values

    rest = long_run(2.0)
    swept = rx.sweep(population, {})
    assert swept.status == "converged"
    [stable] = [it for it in rx.equilibria(population, starts=20) if it.stability == "stable"]
    branch = rx.continuation(population, "c", (1, 2))
    found = {
        "sweep": swept.frequency,
        "fixed_point": rx.fixed_point(population).state,
        "equilibria": stable.state,
        "basins": rx.basins(population, starts=8).state.squeeze("attractor"),
        "hysteresis": rx.hysteresis(population, "c", [1, 2]).frequency[0, 1],
        "continuation": branch.states[-1],
    }
    for name, state in found.items():
        np.testing.assert_allclose(state, rest, atol=1e-7, err_msg=name)
    assert set(branch.stability) == {"stable"}
    slope = central_difference(long_run, 2.0, 1e-3)
    np.testing.assert_allclose(rx.sensitivity(population).sel(parameter="c"), slope, atol=1e-4)
    assert rx.plot.gradient_of_selection(population).get_xlabel() == "frequency of shovel"


@pytest.mark.slow
@each([own.Logit(GAME, beta=0.5), own.LogitFlow(GAME)])
def test_the_searches_take_a_users_dynamics(population):
    data = rx.simulate(population.replace(c=1.25), 6, start=[0.1, 0.9])
    assert rx.fit(population, data, "c").parameters["c"] == pytest.approx(1.25, abs=1e-4)
    # Half shovel where both earn the same: b - 3 c / 4 = b / 2.
    best = rx.optimize(population.replace(c=1), lambda state: (state[0] - 0.5) ** 2, "c")
    assert best.parameters["c"] == pytest.approx(2, abs=1e-4)
    lines = rx.phase_boundaries(population, {"b": (2, 4), "c": (1, 3)}, resolution=2)
    np.testing.assert_allclose(lines.c, 2 * lines.b / 3, atol=1e-3)
