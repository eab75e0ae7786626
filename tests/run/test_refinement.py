import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import replijax as rx
from replijax._core.status import Code
from replijax.results.phases import Phases
from replijax.run._grid.refinement import Refinement
from replijax.run._plan import Plan
from replijax.spaces.chart import Chart
from replijax.spaces.coordinates import Coordinates
from tests.models import mixed
from tests.own_dynamics import Logit, Sampled
from tests.run.test_cluster import local_cluster

DILEMMA = rx.games.SocialDilemma()
PLANE = {"T": np.linspace(0, 2, 19), "S": np.linspace(-1, 1, 14)}


def assert_computed_cells_are_the_full_sweeps(refined, full):
    computed = refined.status != "inferred"
    assert 0 < computed.mean() < 1
    for name in full:
        xr.testing.assert_equal(refined[name].where(computed), full[name].where(computed))


def test_a_plane_needs_a_tenth_of_its_cells():
    grid = {"r": np.linspace(1, 11, 200), "rho": np.linspace(1, 8, 200)}
    refined, full = (rx.sweep(mixed(), grid, refine=it) for it in (4, None))
    assert_computed_cells_are_the_full_sweeps(refined, full)
    assert (refined.status != "inferred").mean() < 0.1
    assert (refined.phase == full.phase).all()
    assert abs(refined.frequency - full.frequency).max() < 0.1


@pytest.mark.parametrize(
    ("population", "settings"),
    [
        (Logit(DILEMMA, beta=8), {"steps": 30, "observe": "mean_payoff"}),
        (rx.Moran(DILEMMA, size=20), {}),
        (rx.WrightFisher(DILEMMA, 500), {"steps": 30, "replicates": 2, "survival": {"C": 0.05}}),
        (rx.Lattice(DILEMMA, 12, beta=5), {"steps": 30, "average_last": 5}),
        pytest.param(
            rx.ContinuousReplicator(DILEMMA, nu=0.01),
            {"start": [0.437, 0.563]},
            marks=pytest.mark.slow,
        ),
        pytest.param(Sampled(DILEMMA, 400, beta=8), {"steps": 9}, marks=pytest.mark.slow),
    ],
    ids=lambda it: type(it).__name__,
)
def test_a_computed_cell_is_the_full_sweeps_for_any_population(population, settings):
    refined = rx.sweep(population, PLANE, refine=2, refine_tolerance=0.3, **settings)
    full = rx.sweep(population, PLANE, **settings)
    assert_computed_cells_are_the_full_sweeps(refined, full)
    assert (refined.phase == full.phase).mean() > 0.97


def refined_picture(is_second, levels):
    """Refine a known picture of two phases. Gives the computed cells, and the picture found."""
    truth = np.stack([~is_second, is_second], axis=-1).astype(float)
    outputs = {"code": np.full(is_second.shape, Code.PENDING), "frequency": truth * np.nan}
    refinement = Refinement(levels, 0.1, tuple(range(is_second.ndim)), has_replicates=False)
    two = Coordinates.of_strategies(("first", "second"))
    while len(wanted := refinement.wanted(outputs, Phases(two), Chart(two))):
        place = np.unravel_index(wanted, is_second.shape)
        outputs["code"][place], outputs["frequency"][place] = Code.CONVERGED, truth[place]
    refinement.fill(outputs, [np.arange(n, dtype=float) for n in is_second.shape])
    return outputs["code"] == Code.CONVERGED, outputs["frequency"][..., 1] > 0.5


@given(st.lists(st.integers(2, 23), min_size=1, max_size=3), st.integers(1, 6), st.integers(0, 99))
def test_a_flat_boundary_is_found_exactly_on_a_grid_of_any_shape(shape, levels, seed):
    random = np.random.default_rng(seed)
    places = np.stack(np.indices(shape), axis=-1) - random.uniform(0, shape)
    picture = places @ random.normal(size=len(shape)) > 0
    np.testing.assert_array_equal(refined_picture(picture, levels)[1], picture)


def test_a_thin_spur_is_followed_and_an_island_is_missed():
    x, y = np.indices((65, 65))
    spur, island = (x < 5) | ((abs(y - 24) < 2) & (x < 60)), np.hypot(x - 40, y - 56) < 3
    computed, found = refined_picture(spur | island, 4)
    np.testing.assert_array_equal(found, spur)
    assert not computed[island].any()


def test_an_interrupted_store_resumes_without_computing_a_cell_twice(tmp_path, monkeypatch):
    population, counts, compute = rx.Replicator(DILEMMA), [], Plan.compute
    settings = {"refine": 2, "steps": 40, "threads": 1, "chunk_size": 16}
    whole = rx.sweep(population, PLANE, **settings)

    def counted(plan, cells, cancelled):
        counts.append(len(cells))
        if len(counts) == 4:
            raise KeyboardInterrupt
        return compute(plan, cells, cancelled)

    monkeypatch.setattr(Plan, "compute", counted)
    with pytest.raises(KeyboardInterrupt, match="the same call resumes"):
        rx.sweep(population, PLANE, store=tmp_path / "a.zarr", **settings)
    assert set(np.unique(rx.load(tmp_path / "a.zarr").status)) == {"completed", "pending"}
    resumed = rx.sweep(population, PLANE, store=tmp_path / "a.zarr", **settings)
    xr.testing.assert_equal(resumed, whole)
    assert sum(counts) - counts[3] <= (whole.status == "completed").sum() + 16
    with pytest.raises(rx.InputError, match="refine"):
        rx.sweep(population, PLANE, store=tmp_path / "a.zarr", **settings | {"refine": None})


def test_a_cluster_refines_to_the_same_bits():
    population, settings = rx.Replicator(DILEMMA), {"refine": 2, "steps": 40}
    with local_cluster(2, processes=False) as client:
        remote = rx.sweep(population, PLANE, client=client, **settings)
    xr.testing.assert_equal(remote, rx.sweep(population, PLANE, **settings))


@pytest.mark.parametrize(
    ("grid", "settings", "message"),
    [
        ({"T": [1, 3, 2]}, {"refine": 2}, "rise or fall"),
        (PLANE, {"refine": -1}, "refine must be"),
        (PLANE, {"refine_tolerance": 0.1}, "give refine too"),
    ],
)
def test_bad_input(grid, settings, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(rx.Replicator(DILEMMA), grid, **settings)
