import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replijax._core.quick_math import quick_exp, quick_log

ROUNDINGS = 4 * np.finfo(float).eps
log, exp = jax.jit(quick_log), jax.jit(quick_exp)


@given(st.floats(-700, 700), st.floats(1e-12, 7))
def test_they_are_numpys_to_a_few_roundings(centre, width):
    exponents = np.r_[centre, 0] + np.linspace(-width, width, 500)[:, None]
    with jax.enable_x64(True):
        np.testing.assert_allclose(exp(exponents), np.exp(exponents), rtol=ROUNDINGS)
        values = np.exp(exponents)
        np.testing.assert_allclose(log(values), np.log(values), rtol=ROUNDINGS)


@pytest.mark.usefixtures("x64")
def test_nan_stays_nan_and_no_exponential_wraps_round():
    assert np.isnan([log(np.nan), exp(np.nan)]).all()
    low, high = exp(np.array([[-np.inf, -1e150, -720], [np.inf, 1e150, 720]]))
    assert (low < 1e-307).all()
    assert (high > 1e307).all()
