import json
from dataclasses import dataclass

import jax
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests import oracle
from tests.models import Rooted, Snowdrift, mixed

START = [0.1, 0.2, 0.3, 0.4]


@pytest.mark.parametrize(
    ("group_size", "wasteful"),
    [
        (2, True),
        (3, False),
        (5, True),
        (9, False),
        (11, True),
        (12, False),
        (20, True),
        (30, False),
    ],
)
def test_the_tuned_kernel_is_the_oracle(group_size, wasteful):
    model = {"group_size": group_size, "wasteful": wasteful, "c": 0.8, "c_punish": 1.3, "nu": 0.01}
    r, alpha = np.linspace(1, group_size + 2, 5), np.linspace(0, 1, 3)
    swept = rx.sweep(mixed(**model), {"r": r, "alpha": alpha}, steps=4, start=START)
    expected = oracle.iterate(4, START, r=r[:, None], alpha=alpha, rho=5, **model)
    np.testing.assert_allclose(swept.frequency, expected, atol=1e-12, rtol=0)


def test_a_large_odd_batch_is_the_oracle():
    r = np.linspace(1, 11, 16_385)
    swept = rx.sweep(mixed(rho=3), {"r": r}, steps=3, chunk_size=len(r))
    np.testing.assert_allclose(swept.frequency, oracle.iterate(3, r=r, rho=3), atol=1e-12, rtol=0)


def test_any_axes_in_any_order_with_static_ones_among_them():
    grid = {"nu": [0, 0.1], "group_size": [3, 2], "rho": [1, 4, 6], "beta": [0.5], "c": 2}
    swept = rx.sweep(mixed(), grid, steps=2)
    assert swept.frequency.dims == ("nu", "group_size", "rho", "beta", "strategy")
    for index in np.ndindex(swept.phase.shape):
        cell = {name: grid[name][i] for name, i in zip(swept.phase.dims, index, strict=True)}
        expected = oracle.iterate(2, r=4, c=2, **cell)
        np.testing.assert_allclose(swept.frequency[index], expected, atol=1e-13)
        assert swept.phase[index] == swept.strategy.values[expected.argmax()]


def test_zero_steps_and_an_average_of_the_last():
    np.testing.assert_array_equal(
        rx.sweep(mixed(), {}, steps=0, start="PD").frequency, [0, 0, 1, 0]
    )
    expected = np.mean([oracle.iterate(t, r=4, rho=5) for t in (3, 4, 5)], axis=0)
    np.testing.assert_allclose(rx.sweep(mixed(), {}, steps=5, average_last=3).frequency, expected)


@pytest.mark.parametrize(
    ("along", "fixed", "phases", "wasteful", "non_wasteful"),
    [
        ("rho", {"r": 2}, ["D", "PD"], 3.08742, 1.65869),
        ("rho", {"r": 7}, ["D", "PC"], 2.81921, 1.85133),
        ("rho", {"r": 10}, ["C", "PC"], 2.72945, 1.43717),
        ("r", {"rho": 5}, ["PD", "PC"], 3.68251, 3.70960),
    ],
)
def test_reference_phase_boundaries(along, fixed, phases, wasteful, non_wasteful):
    for variant, at in ((True, wasteful), (False, non_wasteful)):
        swept = rx.sweep(mixed(wasteful=variant, **fixed), {along: [at - 1e-5, at + 1e-5]})
        assert swept.phase.values.tolist() == phases


def test_the_alpha_that_favours_pc_most():
    swept = rx.sweep(mixed(), {"r": [3.509, 3.511], "alpha": np.linspace(0.2, 0.6, 81)})
    below, above = (swept.alpha.values[row] for row in (swept.phase == "PC").values)
    assert len(below) == 0
    assert 0.34 <= above.mean() <= 0.36


def test_the_slow_strip_ends_where_plain_iteration_does():
    r, rho = np.array([8.97, 8.9801, 8.9814, 8.99]), np.array([1.6, 1.8, 2.0])
    for start in ("C", "D", None):
        swept = rx.sweep(mixed(), {"r": r, "rho": rho}, start=start)
        assert (swept.status == "converged").all()
        plain = rx.sweep(mixed(), {"r": r, "rho": rho}, start=start, steps=500_000)
        np.testing.assert_allclose(swept.frequency, plain.frequency, atol=1e-10, rtol=0)
    assert swept.steps.max() > 10_000


def test_a_passage_by_a_saddle_is_not_convergence():
    low, high = 3.0, 3.2
    for _ in range(7):  # closes in on the basin boundary until the floats run out
        rho = np.linspace(low, high, 257)
        swept = rx.sweep(mixed(r=2), {"rho": rho}, tolerance=1e-6)
        assert (swept.frequency.max("strategy") > 0.99).all()
        first = int((swept.phase == "PD").argmax("rho"))
        low, high = rho[first - 1], rho[first]
    rho = low + np.array([-1e-12, 1e-12])
    swept = rx.sweep(mixed(r=2), {"rho": rho})
    np.testing.assert_allclose(swept.frequency, oracle.iterate(500, r=2, rho=rho), atol=1e-10)


def test_a_start_on_a_repelling_point_is_not_passed_off_as_converged():
    @dataclass(frozen=True)
    class Conform(Snowdrift):
        def payoffs(self, counts):
            return counts

    with pytest.warns(rx.ConvergenceWarning, match="repels"):
        assert rx.sweep(rx.Replicator(Conform(), nu=0), {}).status == "unstable"


def test_chunks_and_threads_do_not_change_a_bit():
    grid = {"r": np.linspace(1, 11, 23), "rho": np.linspace(1, 8, 17)}
    xr.testing.assert_identical(
        rx.sweep(mixed(), grid, chunk_size=7, threads=3), rx.sweep(mixed(), grid, threads=1)
    )


def test_new_values_grids_and_step_counts_do_not_recompile(caplog):
    @dataclass(frozen=True)
    class Counted(Snowdrift):
        """A class that no other test has compiled for."""

    def run_everything(population, grid, steps):
        rx.sweep(population, grid)
        rx.sweep(population, grid, steps=steps)
        rx.simulate(population, steps)
        rx.fixed_point(population)

    jax.config.update("jax_log_compiles", True)  # its context manager would miss the workers
    try:
        run_everything(rx.Replicator(Counted()), {"b": [3, 4]}, 5)
        assert "XLA compilation of jit(tables_kernel)" in caplog.text
        caplog.clear()
        grid = {"c": np.linspace(1, 2, 999), "beta": [1, 2]}
        run_everything(rx.Replicator(Counted(b=5), nu=0.01), grid, 9)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert "XLA compilation" not in caplog.text


def test_bad_cells_get_a_status_and_one_warning():
    with pytest.warns(rx.ConvergenceWarning, match="2 of 3 cells") as caught:
        swept = rx.sweep(
            rx.Replicator(Rooted()), {"a": [-1, 1e-8, 4]}, max_steps=100, start=[0.1, 0.9]
        )
    assert len(caught) == 1
    assert swept.status.values.tolist() == ["invalid", "max_steps", "converged"]
    assert swept.phase.values.tolist() == ["", "B", "A"]


def test_a_result_carries_enough_to_run_it_again():
    first = rx.sweep(mixed(alpha=0.3, nu=0.02), {"r": [2, 7]}, steps=3, start=START)
    game = getattr(rx.games, first.game)()
    population = getattr(rx, first.population)(game).replace(**json.loads(first.parameters))
    settings = {k: v for k, v in json.loads(first.settings).items() if v is not None}
    xr.testing.assert_identical(rx.sweep(population, {"r": first.r}, **settings), first)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"roh": [1]}, {}, "Did you mean 'rho'"),
        ({"r": []}, {}, "the axis r is empty"),
        ({"r": [[1, 2]]}, {}, "flat list"),
        ({"r": [1, np.nan]}, {}, r"r must be finite, got nan at index \[1\]"),
        ({"alpha": [0.5, 2]}, {}, "between 0 and 1, got 2"),
        ({"group_size": [3, 4.5]}, {}, "whole number"),
        ({"group_size": [3, 900]}, {}, "composition table"),
        ({"r": range(10**5), "rho": range(10**5)}, {}, "10,000,000,000 cells would take"),
        ({}, {"start": [0.5, 0.5]}, "start needs 4 values"),
        ({}, {"start": [0.5, 0.5, 0.5, 0.5]}, "sum to 1"),
        ({}, {"start": [1.5, -0.5, 0, 0]}, "non-negative"),
        ({}, {"steps": -1}, "steps must be between 0"),
        ({}, {"steps": 5, "average_last": 6}, "above steps"),
        ({}, {"steps": 5, "tolerance": 1e-3}, "exactly that many"),
        ({}, {"tolerance": 1e-12, "dtype": "float32"}, "finer than float32"),
    ],
)
def test_bad_input_is_refused(grid, options, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(mixed(), grid, **options)
