"""Phases as sets of survivors."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb

import replijax as rx
from replijax.plot import palettes
from replijax.plot._parts import outcomes
from replijax.results.phases import Phases
from replijax.spaces.coordinates import Coordinates

DILEMMA = rx.Replicator(rx.games.SocialDilemma(), nu=0)
PLANE = {"T": np.linspace(0.03, 2.03, 17), "S": np.linspace(-0.97, 1.03, 17)}


@pytest.fixture(scope="module")
def plane():
    return rx.sweep(DILEMMA, PLANE, coexistence=1e-3)


def test_the_snowdrift_quadrant_is_where_both_survive(plane):
    assert ((plane.phase == "C+D") == ((plane["T"] > 1) & (plane.S > 0))).all()
    assert set(np.unique(plane.phase)) == {"C", "D", "C+D"}
    leaders = rx.label_phases(plane)
    assert set(np.unique(leaders.phase)) == {"C", "D"}
    xr.testing.assert_equal(rx.label_phases(leaders, coexistence=1e-3).phase, plane.phase)


def test_refinement_follows_the_survivors_and_a_store_keeps_them(plane, run):
    settings = {"coexistence": 1e-3, "refine": 3, "refine_tolerance": 1, "store": "run.zarr"}
    refined = rx.sweep(DILEMMA, PLANE, **settings)
    assert (refined.status == "inferred").any()
    np.testing.assert_array_equal(refined.phase, plane.phase)
    share = f"C+D {float((plane.phase == 'C+D').mean()):.1%}"
    assert share in run("info run.zarr")[1]
    assert run("plot run.zarr --coexistence 0.2")[0] == 0
    with pytest.raises(rx.InputError, match="coexistence is"):
        rx.sweep(DILEMMA, PLANE, **settings | {"coexistence": 0.1})


@given(st.integers(2, 40), st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.6]))
def test_any_number_of_strategies_gets_the_literal_names(count, seed, share):
    names = tuple(f"s{number}" for number in range(count))
    values = np.random.default_rng(seed).dirichlet(np.full(count, 0.1), (3, 4))
    values[0, 0] = np.nan
    found = Phases(Coordinates.of_strategies(names), {}, share).of(values)
    rows = values.reshape(12, -1)[1:]
    expected = ["+".join(itertools.compress(names, it > share)) or "none" for it in rows]
    assert found.ravel().tolist() == ["", *expected]


def test_each_role_has_its_survivors_and_intervals_go_by_their_width():
    roles = Coordinates(
        rx.Space(a=rx.Simplex("C", "D"), n=rx.Interval(0, 1), b=rx.Simplex("x", "y"))
    )
    assert Phases(roles, {}, 0.1).of(np.array([0.5, 0.5, 0.3, 0.05, 0.95])) == "C+D/y"
    species = Coordinates(rx.Space(prey=rx.Interval(0, np.inf), hunters=rx.Interval(2, 12)))
    states = np.array([[0.2, 2.5], [0.2, 3.5], [0, 2]])
    assert Phases(species, {}, 0.1).of(states).tolist() == ["prey", "prey+hunters", "none"]


def test_runs_with_different_winners_are_no_coexistence():
    moran = rx.Moran(rx.games.PublicGoods(r=2, group_size=2), size=4, nu=0)
    runs = rx.sweep(moran, {}, steps=500, replicates=21, coexistence=0.01)
    pooled = rx.pool_replicates(runs)
    assert pooled.frequency.min() > 0.1
    assert pooled.phase.item() == "CD"[int((runs.phase == "D").sum() > 10)]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_their_colours_differ_in_grey(count):
    own = list(rx.plot.colors(["C", "D", "O", "PC"][:count]).values())
    sets = [it for size in range(count) for it in itertools.combinations(own, size + 1)]
    greys = np.sort([np.dot(to_rgb(it), (0.3, 0.59, 0.11)) for it in palettes.blends(sets)])
    assert np.diff(greys).min() > min(0.13, 0.55 / len(sets))


def test_a_diagram_names_them_in_related_colours(plane):
    assert {it.get_text() for it in rx.plot.phase_diagram(plane).texts} == {"C", "D", "C+D"}
    colors = outcomes.phase_colors(plane)
    warmth = {name: np.subtract(*to_rgb(it)[::2]) for name, it in colors.items()}
    assert warmth["C"] < warmth["C+D"] < warmth["D"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"coexistence": True}, "a share below 1"),
        ({"coexistence": 5}, "between 0 and 1"),
        ({"coexistence": 0.1, "survival": {"C": 0.1}}, "give only one"),
    ],
)
def test_a_bad_share_is_refused(given, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(DILEMMA, {}, **given)


def test_a_games_parameter_of_that_name_keeps_its_flag(run, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import dataclasses, replijax as rx\n"
        "@dataclasses.dataclass(frozen=True)\n"
        "class Mine(rx.games.SocialDilemma):\n"
        "    coexistence: float = 0.0\n"
    )
    assert run("sweep --game mine.py:Mine --coexistence 0.1 0.2 --steps 1 --out run.nc")[0] == 0
    assert rx.load("run.nc").coexistence.values.tolist() == [0.1, 0.2]
