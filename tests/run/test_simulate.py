import jax
import numpy as np
import pytest
import xarray as xr

import replijax as rx

GAME = rx.games.PunishingInstitutions(r=4, rho=2)
LATTICE = rx.Lattice(GAME, side=9, nu=0.05)
FINITE = rx.WrightFisher(GAME, size=1000, nu=0.05)
each_stochastic = pytest.mark.parametrize(
    "population", [LATTICE, FINITE], ids=["lattice", "finite"]
)


@pytest.mark.parametrize(
    "population", [LATTICE, FINITE, rx.Replicator(GAME)], ids=["lattice", "finite", "map"]
)
def test_a_run_goes_on_as_if_it_had_never_stopped(population):
    whole = rx.simulate(population, 600, seed=3)
    rest = rx.simulate(population, 590, start=rx.simulate(population, 10, seed=3), record_every=7)
    xr.testing.assert_equal(rest.frequency, whole.frequency.sel(time=rest.time))
    xr.testing.assert_equal(rest.final_state, whole.final_state)


def test_snapshots_agree_with_the_frequencies():
    run = rx.simulate(LATTICE, 20, snapshots=[20, 0, 7])
    assert run.snapshot_time.values.tolist() == [0, 7, 20]
    for picture in run.snapshot:
        expected = np.bincount(picture.values.ravel(), minlength=4) / 81
        np.testing.assert_allclose(run.frequency.sel(time=picture.snapshot_time), expected)
    sparse = rx.simulate(LATTICE, 20, snapshots=[0, 7, 20], record_every=6)
    xr.testing.assert_equal(sparse.snapshot, run.snapshot)


def test_starts():
    names = np.where(np.eye(9), "PD", "C")
    np.testing.assert_array_equal(rx.simulate(LATTICE, 0, start=names).final_state, 1 + np.eye(9))
    drawn = rx.simulate(LATTICE.replace(side=200), 0, start=[0.1, 0, 0.6, 0.3]).frequency[0]
    np.testing.assert_allclose(drawn, [0.1, 0, 0.6, 0.3], atol=0.01)
    rounded = rx.simulate(FINITE, 0, start={"C": 1 / 3, "D": 2 / 3}).final_state
    assert rounded.values.tolist() == [0, 333, 0, 667]
    with pytest.warns(UserWarning, match="share of C rounds to none"):
        rx.simulate(FINITE, 0, start={"C": 1e-4, "D": 1 - 1e-4})


@each_stochastic
def test_the_pure_step_conserves_the_population(population):
    key = jax.random.key(0)
    state = population.initial_state(key)
    after = jax.jit(lambda population, state: population.step(key, state))(population, state)
    assert after.dtype == state.dtype
    assert population.counts(after).sum() == population.individuals
    assert (after != state).any()


@each_stochastic
def test_a_seed_fixes_each_cell_whatever_the_chunks_and_threads(population):
    def swept(**options):
        return rx.sweep(
            population, {"r": [3, 3, 5]}, steps=30, average_last=10, replicates=4, **options
        )

    first = swept(seed=5, threads=1, chunk_size=12)
    assert first.frequency.dims == ("r", "replicate", "strategy")
    xr.testing.assert_identical(first, swept(seed=5, threads=3, chunk_size=1))
    runs = np.concatenate([first.frequency, swept(seed=6).frequency]).reshape(-1, 4)
    assert len(np.unique(runs, axis=0)) == len(runs)
    alone = rx.simulate(population.replace(r=3), 30, seed=5).frequency[-10:].mean("time")
    np.testing.assert_allclose(first.frequency[0, 0], alone, atol=1e-15)


def test_phases_by_survival():
    swept = rx.sweep(rx.Replicator(GAME), {"r": [2, 8.9]})
    assert swept.phase.values.tolist() == ["D", "D"]
    assert rx.label_phases(swept, {"C": 0.05}).phase.values.tolist() == ["D", "C"]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: FINITE.replace(size=8), "size 8 is below the group size 9"),
        (lambda: FINITE.replace(size=100.5), "whole number, got 100.5"),
        (lambda: LATTICE.replace(side=2), "side must be between 3"),
        (lambda: LATTICE.replace(neighborhood="more"), "Did you mean 'moore'"),
        (lambda: rx.simulate(FINITE, 1, start=[500.5, 499.5, 0, 0]), "whole numbers"),
        (lambda: rx.simulate(FINITE, 2.5), "steps must be a whole number"),
        (lambda: rx.simulate(LATTICE, 1, start=np.zeros((9, 8))), r"needs \(9, 9\)"),
        (lambda: rx.simulate(LATTICE, 1, start=4 * np.eye(9, dtype=int)), "unknown strategy 4"),
        (lambda: rx.simulate(LATTICE, 1, start=np.full((9, 9), "X")), "unknown strategy 'X'"),
        (lambda: rx.simulate(LATTICE, 5, snapshots=[6]), "between 0 and 5, got 6"),
        (
            lambda: rx.simulate(LATTICE.replace(side=9000), 10**6, snapshots=range(10**6)),
            "take fewer",
        ),
        (lambda: rx.simulate(LATTICE, 2 * 10**9), "raise record_every"),
        (lambda: rx.sweep(LATTICE, {}), "give steps"),
        (lambda: rx.sweep(LATTICE, {}, steps=5, average_last=6), "above steps"),
        (lambda: rx.sweep(LATTICE, {}, steps=5, replicates=1.5), "whole number"),
        (lambda: rx.sweep(LATTICE, {"group_size": [3, 4]}, steps=5), "neighborhood is the group"),
        (lambda: rx.sweep(rx.Replicator(GAME), {}, replicates=2), "deterministic"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(rx.InputError, match=message):
        attempt()
