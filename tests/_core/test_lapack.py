"""No kernel hands LAPACK a batch that jaxlib would split among the threads that kernels run on."""

import math
import subprocess
import sys

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest

from replijax._core.devices import lapack
from replijax._core.devices.backend import Kernel

MATRICES = np.random.default_rng(0).normal(size=(6, 10, 9, 9)) + 4 * np.eye(9)


def batches_in(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name in lapack.ROUTINES:
            yield math.prod(equation.invars[0].aval.shape[:-2])
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from batches_in(inner)


def in_a_loop(matrices):
    return jax.lax.fori_loop(0, 2, lambda _, it: jnp.linalg.inv(it), matrices)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda it: jnp.linalg.svd(it)[1], np.linalg.svd(MATRICES)[1]),
        (jax.vmap(lambda it: jnp.linalg.solve(it, it @ it)), MATRICES),
        (in_a_loop, MATRICES),
    ],
)
def test_a_large_batch_becomes_small_ones_with_the_same_result(function, expected, x64):
    kernel = Kernel(lambda matrices: function(matrices))
    np.testing.assert_allclose(kernel(MATRICES), expected, atol=1e-9)
    assert max(batches_in(jax.make_jaxpr(function)(MATRICES).jaxpr)) == 60
    assert max(batches_in(kernel.for_platform("cpu").trace(MATRICES).jaxpr.jaxpr)) == 2


@pytest.mark.slow
def test_an_orbit_diagram_of_ten_strategies_finishes_on_two_threads():
    program = """
import numpy as np, replijax as rx
population = rx.Replicator(rx.games.Matrix(np.random.default_rng(1).normal(size=(10, 10))), nu=0.01)
print(rx.orbit_diagram(population, "beta", np.linspace(0.5, 2, 51), threads=2).sizes["beta"])
"""
    assert subprocess.check_output([sys.executable, "-c", program], timeout=600) == b"51\n"
