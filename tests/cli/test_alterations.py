"""`info --config` on a result that was changed after its run: it repeats that, or refuses."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import replijax as rx
from replijax.cli.configs.repeating import options_of
from replijax.results.provenance import AXES

GAME = rx.games.PublicGoods(group_size=2)
GRID = {"r": [1, 2.5, 4], "c": [0.5, 2]}
MAP, MORAN = rx.Replicator(GAME), rx.Moran(GAME, size=6)
RUNS = {
    "map": lambda: rx.sweep(MAP, GRID, steps=3),
    "together": lambda: rx.sweep(MAP, {("r", "c"): [(1, 2), (4, 0.5)]}, steps=3),
    "starts": lambda: rx.sweep(MAP, {"start": {"all D": "D", "C": [0.2, 0.8]}}, steps=3),
    "random": lambda: rx.sweep(MORAN, GRID, steps=9, replicates=3),
    "run": lambda: rx.simulate(MORAN, 9),
}


def as_the_releases_made(result):
    return result.drop_attrs().assign_attrs({k: v for k, v in result.attrs.items() if k != AXES})


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("map", lambda it: it.sel(r=1)),
        ("map", lambda it: as_the_releases_made(it).sel(r=1)),
        ("map", lambda it: it.isel(r=[2, 0]).assign_coords(label=("r", ["x", "y"]))),
        ("map", rx.label_phases),
        ("together", lambda it: it.isel(point=1)),
        ("starts", lambda it: it),
        ("random", lambda it: it.isel(replicate=[0, 1]).transpose("c", ...)),
    ],
)
def test_a_part_that_is_a_run_of_its_own_is_repeated(run, kind, change):
    part = change(RUNS[kind]())
    rx.save(part, "a.nc")
    Path("again.toml").write_text(run("info a.nc --config")[1])
    assert run("--config again.toml --quiet --out b.nc")[::2] == (0, "")
    again = rx.load("b.nc").frequency.transpose(*part.frequency.dims)
    xr.testing.assert_allclose(again.variable, part.frequency.variable)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("map", lambda it: it.sel(r=1, drop=True), "axis r was dropped"),
        ("map", lambda it: as_the_releases_made(it).sel(r=1, drop=True), "axis r was dropped"),
        ("map", lambda it: it.assign_coords(r=it.r / 2), "values that were not run"),
        ("map", lambda it: it.where(it.r > 1), "masked"),
        ("map", lambda it: it.stack(cell=["r", "c"]), "stacked"),
        ("map", lambda it: it.isel(strategy=[1, 0]), "strategies were selected"),
        ("map", lambda it: xr.concat([it, it], pd.Index([0, 1], name="nu")), "nu was added"),
        ("starts", lambda it: it.isel(start=[1, 0]), "starts were selected"),
        ("random", lambda it: it.isel(r=[1, 2]), "depends on its place"),
        ("random", lambda it: it.isel(replicate=1), "replicates were selected"),
        ("run", lambda it: it.isel(time=slice(3)), "times were selected"),
        ("run", lambda it: rx.simulate(MORAN, 9, start=it), "an earlier run"),
        ("map", lambda it: it.assign_attrs(sources='{"game": ":Mine"}'), "without a name in a .py"),
    ],
)
def test_any_other_is_refused(refused, kind, change, message):
    rx.save(change(RUNS[kind]()), "a.nc")
    assert message in refused("info a.nc --config")


def test_a_random_result_of_an_earlier_release_gets_a_warning(run):
    rx.save(as_the_releases_made(RUNS["random"]()), "a.nc")
    with pytest.warns(UserWarning, match="did not record its grid"):
        assert "replicates" in options_of(rx.load("a.nc"))
