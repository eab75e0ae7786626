"""The kernels' accelerator forms, run on the CPU against the oracles and lowered for devices."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import replijax as rx
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax.run._compute import runs
from tests import imitation, oracle
from tests.fit import ACCEPT, REJECT, p_value
from tests.models import Rooted, matrix_map, mixed, plain_matrix_step
from tests.own_dynamics import Logit

pytestmark = pytest.mark.slow

SMALL = DeviceProfile(on_cpu=False, memory=2**22)
MODEL = {"rho": 2.0, "group_size": 4}  # for which SMALL has blocks of 128 lanes, or 8
GAME = rx.games.PunishingInstitutions(**MODEL)


def assert_suits_a_device(jitted, *arguments, **static):
    for platform in ("cuda", "tpu"):
        traced = jitted(platform).trace(*arguments, **static)
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not re.search(r"xf64|<f64|callback|lapack|geev|[Ee]igh?\b|xla_cpu", text)
        for product in re.findall(r"stablehlo.dot_general.*", text):
            assert "HIGHEST, HIGHEST" in product
    return traced, text


def on_device(population, grid, **settings):
    """A sweep in accelerator form, which must not have been left to the host."""
    forms = []
    with imitation.watching(SMALL, before=lambda call: forms.append(call.static.get("profile"))):
        result = rx.sweep(population, grid, **settings)
    assert SMALL in forms
    return result


@pytest.mark.parametrize(
    ("population", "kernel", "settings"),
    [
        (rx.Replicator(GAME), "block_kernel", {}),
        (rx.Replicator(GAME), "block_kernel", {"steps": 3}),
        (Logit(GAME), "point_kernel", {}),
        (Logit(GAME), "point_kernel", {"steps": 3}),
        (rx.Lattice(GAME, 5), "runs_kernel", {"steps": 3}),
        (rx.Lattice(GAME, 5, rule="best"), "runs_kernel", {"steps": 3}),
        (rx.Network(GAME, "scale-free:20:2", "linear"), "runs_kernel", {"steps": 3}),
        (rx.Network(GAME, "scale-free:20:2", "fermi", "sequential"), "runs_kernel", {"steps": 3}),
        (rx.WrightFisher(GAME, 21), "runs_kernel", {"steps": 3}),
        (rx.WrightFisher(GAME, 21), "first_states_kernel", {"steps": 3}),
        (rx.Moran(GAME, 20), "runs_kernel", {"steps": 3}),
        (rx.Moran(GAME, 20), "limit_kernel", {}),
        (rx.ContinuousReplicator(GAME), "point_kernel", {}),
        (rx.ContinuousReplicator(GAME), "block_kernel", {"steps": 3}),
    ],
    ids=lambda it: it if isinstance(it, str) else type(it).__name__,
)
def test_every_kernel_lowers_and_its_inner_loops_have_fixed_lengths(population, kernel, settings):
    grid = {"r": np.linspace(1, 6, 512)}
    call = imitation.first_call(
        SMALL, kernel, rx.sweep, population, grid, dtype="float32", **settings
    )
    with backend.imitating(SMALL):
        traced, text = assert_suits_a_device(
            call.kernel.for_platform, *call.arguments, **call.static
        )
    is_adaptive = isinstance(population, rx.FlowPopulation) and "steps" in settings
    assert ("while" in imitation.innermost_loops(traced.jaxpr)) == is_adaptive
    is_serial = getattr(population, "schedule", "") == "sequential" or kernel == "limit_kernel"
    if isinstance(population, rx.StochasticPopulation) and not is_serial:
        assert "scatter" not in text


def test_a_gradient_lowers():
    gradient = jax.jit(jax.grad(lambda population: rx.fixed_point(population).state[0]))
    assert_suits_a_device(lambda _: gradient, rx.Replicator(GAME))


@pytest.mark.parametrize(("steps", "last"), [(0, 1), (3, 1), (21, 10)])
def test_fixed_steps_are_the_oracles(steps, last):
    r = np.linspace(1, 6, 300)
    swept = on_device(
        rx.Replicator(GAME), {"r": r}, steps=steps, average_last=(steps and last) or None
    )
    states = [oracle.iterate(steps - back, r=r, **MODEL) for back in range(last)]
    np.testing.assert_allclose(
        swept.frequency, np.mean(states, axis=0) + 0 * r[:, None], atol=1e-12
    )


def test_the_guards_hold_without_a_table():
    """Past the range of a float, and with a strategy absent or lost, the CPU's answer stands."""
    grid = {"beta": np.geomspace(0.1, 300, 150), "nu": [0, 1e-3]}
    settings = {"steps": 30, "start": [0.5, 0, 0.25, 0.25]}
    swept = on_device(rx.Replicator(GAME), grid, **settings)
    expected = rx.sweep(rx.Replicator(GAME), grid, **settings)
    np.testing.assert_allclose(swept.frequency, expected.frequency, rtol=1e-8, atol=1e-240)
    assert (swept.frequency.sel(nu=0, strategy="C") == 0).all()


def test_a_converged_sweep_is_the_oracles_and_repacks_its_slow_cells():
    r = np.linspace(1, 6, 2000)
    with imitation.counting_lane_steps(SMALL) as counts:
        swept = rx.sweep(rx.Replicator(GAME), {"r": r}, dtype="float32")
    assert (swept.status == "converged").all()
    assert counts["host"] > 0
    assert 0 < counts["device"] < 3 * swept.steps.sum() < len(r) * swept.steps.max()
    quick = (swept.steps < 500).values
    expected = oracle.iterate(2000, r=r[quick][::9], **MODEL)
    np.testing.assert_allclose(swept.frequency[quick][::9], expected, atol=2e-5)


@pytest.mark.parametrize("strategies", [3, 9])
def test_a_random_matrix_game_with_and_without_a_table(strategies):
    payoffs = np.random.default_rng(strategies).normal(size=(strategies, strategies))
    nu = np.linspace(0, 0.1, 300)
    expected = np.full((strategies, len(nu)), 1 / strategies)
    for _ in range(9):
        expected = np.transpose(
            [plain_matrix_step(payoffs, *it) for it in zip(nu, expected.T, strict=True)]
        )
    swept = on_device(matrix_map(payoffs), {"nu": nu}, steps=9)
    np.testing.assert_allclose(swept.frequency, expected.T, atol=1e-12)


@pytest.mark.parametrize("kind", [rx.ContinuousReplicator, rx.Replicator])
def test_oscillating_cells_stay_on_the_device_in_loops_of_fixed_length(kind):
    payoffs = np.array([[0, -2, 1], [1, 0, -1.5], [-2.5, 1.2, 0]])
    nu = np.linspace(0.01, 0.03, 128)
    start = np.array([0.5, 0.3, 0.2])
    profile = DeviceProfile(on_cpu=False, memory=2**19)
    calls = {}
    with (
        imitation.counting_lane_steps(profile) as counts,
        imitation.watching(profile, lambda call: calls.setdefault(call.static.get("task"), call)),
    ):
        swept = rx.sweep(kind(rx.games.Matrix(payoffs)), {"nu": nu}, start=start, chunk_size=128)
    assert swept.status.isin(["cycle", "quasiperiodic"]).all()
    assert counts["device"] > 3 * counts["host"]
    for call in (it for it in calls.values() if it.static.get("profile") == profile):
        with backend.precision(float):
            traced = call.kernel.for_platform("cuda").trace(*call.arguments, **call.static)
            traced.lower(lowering_platforms=("cuda",))
        assert "while" not in imitation.innermost_loops(traced.jaxpr)

    def velocity(_, x, nu):
        return x * (payoffs @ x - x @ payoffs @ x / x.sum()) + nu * (x.sum() - 3 * x) / 2

    phase = (np.arange(8000) + 0.5) / 8000
    for cell in (0, 127):
        if kind is rx.Replicator:
            orbit = [start]
            for _ in range(8999):
                orbit.append(plain_matrix_step(payoffs, nu[cell], orbit[-1]))
        else:
            times = np.arange(9000) / 8
            settings = {"args": (nu[cell],), "rtol": 1e-9, "atol": 1e-12}
            orbit = solve_ivp(velocity, times[[0, -1]], start, "DOP853", times, **settings).y.T
        mean = np.average(orbit[1000:], axis=0, weights=np.exp(-1 / (phase * (1 - phase))))
        np.testing.assert_allclose(swept.frequency[cell], mean, atol=1e-5)


def test_a_payoff_that_is_not_finite_is_reported():
    with pytest.warns(rx.ConvergenceWarning, match="500 of 1,000"):
        swept = on_device(rx.Replicator(Rooted()), {"a": np.linspace(-1, 1, 1000)}, steps=2)
    assert ((swept.status == "invalid") == (swept.a < 0)).all()


@pytest.mark.parametrize(
    "population",
    [
        Logit(rx.games.PublicGoods(group_size=2), beta=2),
        pytest.param(rx.ContinuousReplicator(GAME, nu=0.01), marks=pytest.mark.slow),
    ],
)
def test_the_long_run_in_logarithms_ends_at_a_fixed_point_of_the_definition(x64, population):
    swept = on_device(population, {"r": np.linspace(0, 3, 600)})
    assert (swept.status == "converged").all()
    for r, state in zip(swept.r.values[::200], swept.frequency.values[::200], strict=True):
        there = population.replace(r=r)
        drift = there.velocity(state) if hasattr(there, "velocity") else there.step(state) - state
        np.testing.assert_allclose(drift, 0, atol=1e-9)


def test_wright_fishers_generation_is_the_exact_enumeration():
    counts, model, replicates = [2, 2, 1, 2], {"r": 2.0, "rho": 3.0, "group_size": 3}, 30_000
    population = rx.WrightFisher(GAME.replace(**model), 7, nu=0.05)
    with backend.imitating(DeviceProfile(on_cpu=False)):
        swept = rx.sweep(population, {}, steps=1, start=counts, replicates=replicates)
    for nu, fits in [(0.05, True), (0.07, False)]:
        outcomes, law = oracle.wright_fisher_law(counts, nu=nu, **model)
        observed = (np.rint(swept.frequency.values * 7)[:, None] == outcomes).all(axis=2).sum(0)
        chance = p_value(observed, law * replicates)
        assert chance > ACCEPT if fits else chance < REJECT


@pytest.mark.parametrize(
    "population",
    [
        rx.Lattice(GAME, 5),
        rx.WrightFisher(GAME, 3001, beta=0.1),
        rx.Moran(GAME, 6),
    ],
    ids=lambda it: type(it).__name__,
)
def test_random_runs_are_those_of_the_cpu_also_where_some_stop(population):
    grid, settings = {"nu": [0, 0.05], "r": [1, 3, 6]}, {"steps": 99, "average_last": 90}
    with backend.imitating(DeviceProfile(on_cpu=False)):
        wide = rx.sweep(population, grid, **settings)
    np.testing.assert_allclose(
        wide.frequency, rx.sweep(population, grid, **settings).frequency, atol=1e-12
    )


def test_batches_follow_the_devices_memory_and_one_run_is_not_padded():
    large = dataclasses.replace(SMALL, memory=4 * SMALL.memory)
    assert large.lanes(80, np.float32) == 4 * SMALL.lanes(80, np.float32)
    assert runs.runs_a_call(10**4, large) == 4 * runs.runs_a_call(10**4, SMALL)
    lattice = rx.Lattice(GAME, 5)
    call = imitation.first_call(
        DeviceProfile(on_cpu=False), "runs_kernel", rx.sweep, lattice, {}, steps=1
    )
    assert call.arguments[3].shape == (1, 5, 5)


def test_a_few_cells_go_to_the_host():
    call = imitation.first_call(
        DeviceProfile(on_cpu=False), "block_kernel", rx.sweep, mixed(), {"r": [1, 2]}
    )
    assert call.static["profile"].on_cpu
