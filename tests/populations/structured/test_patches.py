"""The loop that skips a lattice's uniform patches must give the stencil's very bits."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import replijax as rx
from replijax.populations.structured import lattice as module
from tests.models import Rooted, mixed, random_table

pytestmark = pytest.mark.slow


def both_ways(monkeypatch, lattice, call):
    assert lattice._has_loops
    skipping = call(lattice)
    monkeypatch.setattr(module, "FEWEST_FOR_PATCHES", 10**6)
    assert not lattice._has_loops
    return skipping, call(lattice)


@pytest.mark.parametrize(
    "lattice",
    [
        rx.Lattice(mixed(r=4, rho=3.47).game, 67),
        rx.Lattice(mixed(r=2, rho=5).game, 64, beta=1e4, nu=0),
        rx.Lattice(rx.games.Table(random_table(3, 9), group_size=9), 65, nu=0.1, accounting="mean"),
        pytest.param(
            rx.Lattice(mixed(r=3).game, 64, "von_neumann", rule="death_birth"),
            marks=pytest.mark.slow,
        ),
        pytest.param(rx.Lattice(rx.games.PublicGoods(), 64, beta=0), marks=pytest.mark.slow),
    ],
)
def test_a_run_has_the_stencils_bits(monkeypatch, lattice):
    def run(lattice):
        return rx.simulate(lattice, 150, seed=3, snapshots=[1, 40])

    skipping, plain = both_ways(monkeypatch, lattice, run)
    xr.testing.assert_equal(skipping.drop_vars("frequency"), plain.drop_vars("frequency"))
    np.testing.assert_allclose(skipping.frequency, plain.frequency, rtol=1e-15)


def test_a_payoff_that_is_not_finite_fails_its_cell_alone(monkeypatch):
    def sweep(lattice):
        with pytest.warns(rx.ConvergenceWarning):
            return rx.sweep(lattice, {"a": [-1, 1]}, steps=4)

    lattice = rx.Lattice(Rooted(group_size=9), 64)
    skipping, plain = both_ways(monkeypatch, lattice, sweep)
    assert skipping.status.values.tolist() == ["invalid", "completed"]
    np.testing.assert_allclose(skipping.frequency, plain.frequency, rtol=1e-14)


def test_so_has_a_run_on_registers_of_the_other_width(tmp_path):
    program = f"""
import pytest
from replijax.populations.structured._kernels import simd
simd.REGISTER_BYTES = 32 if simd.REGISTER_BYTES == 64 else 64
raise SystemExit(pytest.main([{__file__!r}, "-q", "-m", "", "-k", "stencils_bits"]))
"""
    own_cache = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.call([sys.executable, "-c", program], env=own_cache) == 0
