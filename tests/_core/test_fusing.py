"""A loop that XLA cannot compile into one piece would abort the process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from replijax._core.devices.backend import HOST, Kernel

A = np.random.default_rng(0).uniform(size=(4, 4)) / 2
WIDE = np.random.default_rng(1).uniform(size=(4, 300)) / 20


def smooth(xp, special, x):
    bounded = xp.tanh(x) + xp.sin(x) * xp.cos(x) + special.expit(x) + xp.clip(x, 0.1, 0.5)
    powers = xp.sqrt(x) + x**1.5 + xp.log1p(x) + xp.expm1(-x) + xp.log(x) * xp.exp(-x)
    return xp.abs(xp.roll(bounded + powers / 9, 1, 0)[np.array([1, 1, 0, 3])]) / x.max(axis=0)


STEPS = {
    "products": lambda xp, _, x: xp.einsum("il,ji,jl,kj->kl", x, A, x, A),
    "a wide product": lambda xp, _, x: WIDE @ (WIDE.T @ x),
    "safe operations": smooth,
    "a long sum": lambda xp, _, x: xp.exp(-x[:, None] * xp.linspace(0, 1, 20_000)[:, None]).mean(1),
    "a choice": lambda xp, _, x: xp.pad(x, ((1, 0), (0, 0)))[:4] % 0.3 + x.argmax(axis=0) / 9,
    "a sort": lambda xp, _, x: xp.sort(A @ x, axis=0),
    "a solve": lambda xp, _, x: xp.linalg.solve(A, x),
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.usefixtures("x64")
def test_any_loop_gives_what_numpy_does(name):
    def three_steps(x, count):
        return jax.lax.fori_loop(0, count, lambda _, x: STEPS[name](jnp, jax.scipy.special, x), x)

    def kernel(x, count):
        with jax.numpy_rank_promotion("allow"):
            return HOST.single_kernel(three_steps)(x, count)

    expected = start = np.random.default_rng(2).uniform(size=(4, 32))
    for _ in range(3):
        expected = STEPS[name](np, scipy.special, expected)
    np.testing.assert_allclose(Kernel(kernel)(start, 3), expected, rtol=1e-9)
