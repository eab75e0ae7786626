import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from tests import oracle
from tests.models import Rooted, Shifted, Snowdrift, central_difference, mixed

START = [0.1, 0.2, 0.3, 0.4]
BOUNDARY = [[1.0, 0, 0, 0], [0, 0, 0, 1.0], [0, 0.5, 0.5, 0], [0.2, 0.3, 0, 0.5]]
step = jax.jit(lambda population, state: population.step(state))


@pytest.mark.parametrize(
    ("wasteful", "expected"),
    [
        (True, [0.040409367759, 0.123923695635, 0.332683203681, 0.502983732925]),
        (False, [0.044329081291, 0.114313655736, 0.377337057587, 0.464020205386]),
    ],
)
def test_one_step_reference_values(x64, wasteful, expected):
    population = mixed(r=4, rho=3.5, wasteful=wasteful)
    np.testing.assert_allclose(step(population, np.array(START)), expected, atol=1e-12, rtol=0)
    swept = rx.sweep(population, {}, steps=1, start=START)
    np.testing.assert_allclose(swept.frequency, expected, atol=1e-12, rtol=0)


@given(
    weights=st.tuples(*[st.integers(0, 9)] * 4).filter(any),
    r=st.floats(0, 12),
    rho=st.floats(0, 9),
    nu=st.floats(0, 1),
    beta=st.floats(0, 5),
)
def test_step_is_the_oracles_anywhere_on_the_simplex(weights, **model):
    state = np.array(weights) / sum(weights)
    with jax.enable_x64(True):
        actual = step(mixed(**model), state)
    np.testing.assert_allclose(actual, oracle.iterate(1, state, **model), atol=1e-13, rtol=0)


def test_step_keeps_the_dtype_of_its_input_and_maps_over_parameters(x64):
    assert step(mixed(), np.float32(START)).dtype == np.float32
    r = np.array([2.0, 7.0])
    stepped = jax.jit(jax.vmap(lambda r: mixed(r=r).step(START)))(r)
    np.testing.assert_allclose(stepped, oracle.iterate(1, START, r=r, rho=5), atol=1e-13)


@pytest.mark.parametrize("offset", [1000, -1000])
def test_an_offset_in_all_payoffs_changes_nothing(x64, offset):
    population = rx.Replicator(Shifted(offset=offset))
    expected = oracle.iterate(1, START, r=4, rho=5)
    np.testing.assert_allclose(step(population, np.array(START)), expected, atol=1e-12)
    swept = rx.sweep(population, {}, steps=1, start=START)
    np.testing.assert_allclose(swept.frequency, expected, atol=1e-12)


@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-11), ("float32", 1e-3)])
@pytest.mark.parametrize(
    "model", [{"rho": 500}, {"beta": 1000}, {"rho": 500, "beta": 1000}, {"beta": 12}]
)
def test_strong_selection_is_exact(x64, model, dtype, accuracy):
    model = {"r": 4.1, "rho": 3.3} | model
    for start in [START, *BOUNDARY, [1e-20, 0.5, 0.5, 0]]:
        expected = oracle.precise_step(start, **model)
        actual = step(mixed(**model), np.array(start, dtype))
        np.testing.assert_allclose(actual, expected, atol=accuracy)
        swept = rx.sweep(mixed(**model), {}, steps=2, start=start, dtype=dtype)
        np.testing.assert_allclose(
            swept.frequency, oracle.precise_step(expected, **model), atol=accuracy
        )


jacobian = jax.jit(jax.jacrev(lambda population, state: population.step(state), argnums=(0, 1)))


@pytest.mark.parametrize("nu", [0.0, 0.01])
@pytest.mark.parametrize("state", [START, *BOUNDARY])
def test_derivatives_match_finite_differences_on_the_boundary_too(x64, state, nu):
    state, model = np.array(state), {"r": 4.0, "rho": 3.0, "alpha": 0.4, "nu": nu, "beta": 0.7}
    by_parameter, by_state = jacobian(mixed(**model), state)
    for name, value in model.items():
        expected = central_difference(
            lambda v, n=name: oracle.iterate(1, state, **model | {n: v}), value
        )
        np.testing.assert_allclose(by_parameter.value(name), expected, atol=1e-7)
    for j, along in enumerate(np.eye(4)):
        expected = central_difference(
            lambda t, a=along: oracle.iterate(1, state + t * a, **model), 0, 1e-7
        )
        np.testing.assert_allclose(by_state[:, j], expected, atol=1e-6, rtol=1e-6)


def test_an_unused_infinite_payoff_does_not_spoil_a_gradient(x64):
    def shovellers(c):
        return rx.Replicator(Snowdrift(c=c)).step(jnp.array([0.3, 0.7]))[0]

    slope = jax.jit(jax.grad(shovellers))(2.0)
    assert slope == pytest.approx(central_difference(jax.jit(shovellers), 2.0), rel=1e-6)


def test_simulate_follows_the_oracle_and_records_the_last_step():
    run = rx.simulate(mixed(r=8.9, rho=2), 25, start=START, record_every=10)
    assert run.frequency.dims == ("time", "strategy")
    assert run.time.values.tolist() == [0, 10, 20, 25]
    expected = [oracle.iterate(t, START, r=8.9, rho=2) for t in run.time.values]
    np.testing.assert_allclose(run.frequency, expected, atol=1e-13)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_million_steps_stay_on_the_simplex(dtype):
    population, slack = mixed(r=8.98, rho=1.7), 8 * np.finfo(dtype).eps
    swept = rx.sweep(population, {}, steps=10**6, dtype=dtype).frequency
    run = rx.simulate(population.replace(group_size=3, r=3), 10**6, record_every=997, dtype=dtype)
    for frequency in (swept, run.frequency):
        assert frequency.dtype == dtype
        assert frequency.min() > 0
        assert abs(frequency.sum("strategy") - 1).max() < slack


def test_simulate_refuses_a_payoff_that_is_not_finite():
    with pytest.raises(rx.InputError, match="not finite"):
        rx.simulate(rx.Replicator(Rooted(a=-1)), 3)
